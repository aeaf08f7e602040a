"""The Wald test of a plan, from its information."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.compiled.estimands import Estimands, entries
from optdes.compiled.layout import Layout
from optdes.errors import OptdesError, listing
from optdes.problem import Problem
from optdes.uncertainty import ParameterSet, Prior


class WaldTest:
    """The hypothesis that every one of some functions of the parameters is zero."""

    def __init__(self, problem: Problem, test: Any, alpha: float) -> None:
        checks.instance(problem, Problem, "The problem")
        self.problem, self.alpha = problem, checks.probability(alpha, "alpha")
        self.estimands = Estimands(entries(test, "test"), problem.parameters)
        gradients = self.estimands.checked(problem._theta[None, :-1])[1][0]
        self.count = gradients.shape[1]
        if np.linalg.matrix_rank(gradients / np.abs(gradients).max(axis=0)) < self.count:
            raise OptdesError(
                f"The hypotheses on {listing(self.estimands.labels)} overlap; drop one."
            )

    def check_effect(self) -> None:
        if self.problem.model.beta is None and self.problem.robust is None:
            raise OptdesError(
                "Power depends on the size of the effect: give the model beta and sigma."
            )

    def _moments(self, layout: Layout, thetas: Array) -> tuple[Array, Array]:
        values, gradients = self.estimands.checked(thetas[:, :-1])
        covariance = layout.covariance(self.problem.compiled.regression, thetas)
        return values, gradients.mT @ covariance @ gradients

    def _noncentrality(self, layout: Layout, thetas: Array) -> Array:
        values, covariance = self._moments(layout, thetas)
        return np.vecdot(values, np.linalg.solve(covariance, values[:, :, None])[:, :, 0])

    def _variance(self, layout: Layout, thetas: Array) -> Array:
        return self._moments(layout, thetas)[1].diagonal(axis1=1, axis2=2).max(axis=1)

    def guesses(self, merit: Any) -> tuple[Array, Array]:
        """The guesses to average over; for maximin, the one with the least `merit`."""
        uncertainty = self.problem._uncertainty
        if isinstance(uncertainty, Prior):
            return uncertainty.rule(1)
        if isinstance(uncertainty, ParameterSet):
            return uncertainty.minimiser(merit)[None], np.ones(1)
        return self.problem._theta[None], np.ones(1)

    def power(self, layout: Layout, scale: float = 1.0) -> tuple[float, Array, Array]:
        """The power of `scale` copies of the layout, and the guesses and masses behind it."""
        thetas, masses = self.guesses(partial(self._noncentrality, layout))
        shift = np.clip(scale * self._noncentrality(layout, thetas), 0, 1e6)
        critical = special.chdtri(self.count, self.alpha)
        return float(masses @ (1 - special.chndtr(critical, self.count, shift))), thetas, masses

    def standard_error(self, layout: Layout) -> float:
        """The largest among the tested functions; under a prior, its root mean square."""
        thetas, masses = self.guesses(lambda thetas: -np.log(self._variance(layout, thetas)))
        return float(np.sqrt(masses @ self._variance(layout, thetas)))
