"""The Wald test of a plan, from its information."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.compiled.estimands import Estimands
from optdes.compiled.layout import Layout
from optdes.criteria import Targets, read_targets
from optdes.errors import OptdesError, listing
from optdes.problem import Problem

_SURE = 1e6  # a noncentrality whose power is 1; scipy's series is slow beyond it


@dataclass(frozen=True)
class Alternative:
    """The guesses at which a plan's power is judged, with the test's noncentrality at each."""

    thetas: Array
    masses: Array
    noncentrality: Array


class WaldTest:
    """The hypothesis that every one of some functions of the parameters is zero."""

    def __init__(self, problem: Problem, test: Targets, alpha: float) -> None:
        checks.instance(problem, Problem, "The problem")
        self.problem, self.alpha = problem, checks.probability(alpha, "alpha")
        self._scenario = problem.compiled.scenario
        self.estimands = Estimands(read_targets(test, "test"), problem.parameters)
        gradients = self.estimands.checked(self._scenario.centre[None, :-1])[1][0]
        self._count = gradients.shape[1]
        if np.linalg.matrix_rank(gradients / np.abs(gradients).max(axis=0)) < self._count:
            raise OptdesError(
                f"The hypotheses on {listing(self.estimands.labels)} overlap; drop one."
            )

        if problem.compiled.has_fixed_blocks:
            self._check_within_blocks(gradients)

    def _check_within_blocks(self, gradients: Array) -> None:
        compiled = self.problem.compiled
        if (lost := ~compiled.estimable(compiled.anchors, gradients)).any():
            raise OptdesError(
                f"The fixed blocks absorb {listing(np.compress(lost, self.estimands.labels))}. "
                "Test a contrast that varies within a unit, or make unit_sigma finite."
            )

    def can_estimate_dispersion(self, layout: Layout) -> bool:
        """Whether a residual degree of freedom is left, if the family needs one."""
        compiled = self.problem.compiled
        fitted = len(compiled.fitted_columns) + (layout.units if compiled.has_fixed_blocks else 0)
        return not self.problem.model.has_dispersion or layout.size > fitted

    def check_effect(self) -> None:
        if self.problem.model.beta is None and self.problem.robust is None:
            raise OptdesError(
                "Power depends on the size of the effect: give the model beta and sigma."
            )

    def alternative(self, layout: Layout) -> Alternative:
        thetas, masses = self._scenario.decisive(partial(self._noncentrality, layout))
        return Alternative(thetas, masses, self._noncentrality(layout, thetas))

    def power(self, alternative: Alternative, copies: float = 1.0) -> float:
        """The power of so many copies of the plan."""
        shift = np.clip(copies * alternative.noncentrality, 0, _SURE)
        critical = special.chdtri(self._count, self.alpha)
        return float(alternative.masses @ (1 - special.chndtr(critical, self._count, shift)))

    def standard_error(self, layout: Layout) -> float:
        """The largest among the tested functions; under a prior, its root mean square."""
        thetas, masses = self._scenario.decisive(lambda at: -np.log(self._variance(layout, at)))
        return float(np.sqrt(masses @ self._variance(layout, thetas)))

    def _moments(self, layout: Layout, thetas: Array) -> tuple[Array, Array]:
        compiled = self.problem.compiled
        values, gradients = self.estimands.checked(thetas[:, :-1])
        covariance = layout.covariance(compiled.regression, thetas, compiled.fitted_columns)
        return values, gradients.mT @ covariance @ gradients

    def _noncentrality(self, layout: Layout, thetas: Array) -> Array:
        values, covariance = self._moments(layout, thetas)
        return np.vecdot(values, np.linalg.solve(covariance, values[:, :, None])[:, :, 0])

    def _variance(self, layout: Layout, thetas: Array) -> Array:
        return self._moments(layout, thetas)[1].diagonal(axis1=1, axis2=2).max(axis=1)
