"""The Wald test of a plan, from its information."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.criteria import Targets
from optdes.errors import OptdesError
from optdes.models import Normal
from optdes.problem import Problem
from optdes.sizing.freedom import Freedom, freedom_of
from optdes.sizing.hypothesis import Hypothesis

Change = Callable[[Array], Array]  # guesses in, other guesses out

_SURE = 1e6  # a noncentrality beyond which power is taken not to grow; scipy's series is slow there


@dataclass(frozen=True)
class Signal:
    """The guesses at which a plan's power is judged, with the test's noncentrality at each.

    That is negative where the effect lies on the wrong side of a one-sided test. Where the
    variance is estimated, `of_copies` gives the degrees of freedom.
    """

    thetas: Array
    masses: Array
    noncentrality: Array
    of_copies: Freedom | None

    def freedoms(self, copies: float = 1.0) -> Array:
        return np.array([np.inf]) if self.of_copies is None else self.of_copies(copies)

    def freedom(self) -> float:
        """The least among the guesses."""
        return float(self.freedoms().min())


class WaldTest:
    """A hypothesis on a problem, and the chance that a plan rejects it.

    Attributes:
        estimates_variance: Whether the analysis takes its variance from the residuals.
        is_exact: Whether the statistic is then t or F, as in the linear normal model.
    """

    def __init__(
        self,
        problem: Problem,
        test: Targets,
        alpha: float,
        alternative: str = "two-sided",
        known_sigma: bool = False,
    ) -> None:
        checks.instance(problem, Problem, "The problem")
        self.problem, self._scenario, model = problem, problem.compiled.scenario, problem.model
        self.hypothesis = Hypothesis(problem, test, alpha, alternative)
        self.known_sigma = checks.flag(known_sigma, "known_sigma")
        is_known = bool(model._expressions) and not problem.compiled.regression.effects
        self.estimates_variance = model.has_dispersion and not self.known_sigma and not is_known
        self.is_exact = isinstance(model, Normal) and model.mean is None and model._cv is None

    def check_effect(self) -> None:
        if self.problem.model.beta is None and self.problem.robust is None:
            raise OptdesError(
                "Power depends on the size of the effect: give the model beta and sigma."
            )

    def check_side(self, goal: float) -> None:
        """Refuse a power that no size reaches, since the effect is not on the side to be shown."""
        hypothesis = self.hypothesis
        sign = hypothesis.sign
        if not sign:
            return
        thetas, masses = self._scenario.decisive(lambda at: sign * hypothesis.values(at)[:, 0])
        values = hypothesis.values(thetas)
        share = masses @ (sign * values[:, 0] > 0)
        if share > goal:
            return
        fault = f"the effect assumed, {hypothesis.effect(values[0])}, is not on that side"
        if len(masses) > 1:
            fault = f"only {share:.0%} of the prior is on that side"
        raise OptdesError(
            f"No plan reaches a power of {goal:g}: the test is to show that {hypothesis.claim()}, "
            f"but {fault}. The goal is on the wrong side; check `alternative`, the margin and beta."
        )

    def signal(self, layout: Layout, share: float = 1.0, change: Change = np.positive) -> Signal:
        """With only this `share` of the effect, measured from the null hypothesis.

        Every guess undergoes the `change` first.
        """

        def noncentrality(thetas: Array) -> Array:
            return self._noncentrality(layout, share, change(thetas))

        thetas, masses = self._scenario.decisive(noncentrality)
        freedom = None
        if self.estimates_variance:
            freedom = freedom_of(self.problem.compiled, layout, thetas, self.hypothesis.gradients)
        return Signal(thetas, masses, noncentrality(thetas), freedom)

    def power(self, signal: Signal, copies: float = 1.0, variance: float = 1.0) -> float:
        """That of so many copies of the plan, if all variances are `variance` times the model's."""
        freedom = signal.freedoms(copies)
        if freedom.min() < 1:
            return 0.0
        shift = np.clip(signal.noncentrality * copies / variance, -_SURE, _SURE)
        freedom = freedom if self.is_exact else np.array([np.inf])
        if self.hypothesis.sign:
            chances = _one_sided(shift, freedom, self.hypothesis.alpha)
        else:
            chances = _two_sided(shift, len(self.hypothesis), freedom, self.hypothesis.alpha)
        return float(signal.masses @ chances)

    def standard_error(self, layout: Layout) -> float:
        """The largest among the tested functions; under a prior, its root mean square."""
        thetas, masses = self._scenario.decisive(lambda at: -np.log(self._variance(layout, at)))
        return float(np.sqrt(masses @ self._variance(layout, thetas)))

    def _covariance(self, layout: Layout, thetas: Array) -> Array:
        compiled = self.problem.compiled
        gradients = self.hypothesis.estimands.checked(thetas)[1]
        covariance = layout.covariance(compiled.regression, thetas, compiled.fitted_columns)
        return gradients.mT @ covariance @ gradients

    def _noncentrality(self, layout: Layout, share: float, thetas: Array) -> Array:
        values, sign = self.hypothesis.values(thetas), self.hypothesis.sign
        covariance = self._covariance(layout, self._weakened(thetas, values, share))
        squares = np.vecdot(values, np.linalg.solve(covariance, values[:, :, None])[:, :, 0])
        return share**2 * squares * (np.sign(sign * values[:, 0]) if sign else 1)

    def _weakened(self, thetas: Array, values: Array, share: float) -> Array:
        """The nearest guesses with that share of the effect, where those are sure to be valid."""
        model, hypothesis = self.problem.model, self.hypothesis
        any_predictor_will_do = model.mean is None and model.link not in ("inverse", "identity")
        if share == 1 or not any_predictor_will_do or not hypothesis.estimands.is_linear:
            return thetas
        moves = (share - 1) * values @ np.linalg.pinv(hypothesis.gradients)
        return thetas + np.pad(moves, [(0, 0), (0, thetas.shape[1] - moves.shape[1])])

    def _variance(self, layout: Layout, thetas: Array) -> Array:
        return self._covariance(layout, thetas).diagonal(axis1=1, axis2=2).max(axis=1)


def _two_sided(shift: Array, count: int, freedom: Array, alpha: float) -> Array:
    if freedom.max() == np.inf:
        return 1 - special.chndtr(special.chdtri(count, alpha), count, shift.clip(0))
    from scipy import stats

    critical = stats.f.isf(alpha, count, freedom)
    return np.where(shift > 0, stats.ncf.sf(critical, count, freedom, shift.clip(0)), alpha)


def _one_sided(shift: Array, freedom: Array, alpha: float) -> Array:
    distance = np.sign(shift) * np.sqrt(np.abs(shift))
    if freedom.max() == np.inf:
        return special.ndtr(distance + special.ndtri(alpha))
    from scipy import stats

    return stats.nct.sf(stats.t.isf(alpha, freedom), freedom, distance)
