"""Weights on a working set: the choice of a Newton method, and the interior-point ones.

A few rows go to an active set, and E and c to a semidefinite program. A larger smooth
problem takes Mehrotra's predictor and corrector. Kinks, limits and singular optima follow the
central path of a logarithmic barrier, while their smoothing falls along with it.
"""

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.linalg import damped_solver
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import Expansion, Objective, Smoothing, Solution
from optdes.engine.objective.expansion import FIRMEST
from optdes.engine.weights.active_set import active_set_weights
from optdes.engine.weights.orthant import interior, longest_step
from optdes.engine.weights.semidefinite import semidefinite_weights

_FEW_ROWS, _FEW_USED = 120, 50  # up to so many, an active set is quicker than an interior point
_FIRST_BARRIER, _LEAST_SLACK = 0.03, 0.3  # as shares of the gap, which counts as 1 at most
_FIRST_SOFTNESS = 0.1  # and the barrier with it, where there is smoothing
_MOST_STEPS = 80  # of Mehrotra's method, which usually takes under 10
_LEAST_BARRIER = 1 / 300  # of the gap; aiming lower leaves the central path
_MOST_CENTRING_STEPS = 30
_BARRIER_FALL = 8  # between two centrings
_LAST_BARRIER = 1e-3  # of the accuracy; if the gap is still open there, the smoothing is at fault
_MOST_HALVINGS = 25
# A step that widens the gap by more has starved a point that needs little weight, but some.
_GAP_GROWTH = 2
_MERIT_ROUNDING = 1e-13


def is_semidefinite(objective: Objective) -> bool:
    """Whether the objective is a least eigenvalue at one guess, and so needs no smoothing."""
    is_single = objective.targets.shape[2] == 1 and objective.partial
    return objective.guesses == 1 and (objective.has_least_eigenvalue or is_single)


def newton_weights(
    objective: Objective,
    rows: Array,
    costs: Array,
    last: Solution,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """Weights within `accuracy` of the best on these rows; the `last` ones may have zeros."""
    if is_semidefinite(objective):
        even = np.full(rows.shape[1], 1 / rows.shape[1])
        if objective.value(rows, even) == -np.inf:  # no weights on these rows estimate the targets
            return even, objective.rough_certificate(costs)
        return semidefinite_weights(objective, rows, costs, last, accuracy, deadline)
    is_small = len(costs) <= _FEW_ROWS and np.count_nonzero(last[0]) <= _FEW_USED
    method = active_set_weights if is_small else _predict_and_correct
    if not objective.is_plain(costs):
        method = _centre_and_sharpen
    return method(objective, rows, costs, last[0], accuracy, deadline)


def _predict_and_correct(
    objective: Objective,
    rows: Array,
    costs: Array,
    start: Array,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """Mehrotra's method, for a smooth objective with a regular optimum."""
    path = _Path(Smoothing.of(objective, 1.0), rows, costs, start)
    if path.state.value == -np.inf:  # no weights on these rows estimate the targets
        return start, objective.rough_certificate(costs)
    if path.gap > accuracy:
        path.enter(_FIRST_BARRIER * min(path.gap, 1.0))
    for _ in range(_MOST_STEPS):
        if path.gap <= accuracy or deadline.expired or not path.step(_LEAST_BARRIER, fixed=False):
            break
    return path.weights, path.state.certificate()


def _centre_and_sharpen(
    objective: Objective,
    rows: Array,
    costs: Array,
    start: Array,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """For kinks, limits and singular optima: the smoothing falls along with the barrier."""
    barrier = _FIRST_SOFTNESS
    path = _Path(Smoothing.of(objective, barrier), rows, costs, interior(start))
    least_gap, best = np.inf, (path.weights, objective.rough_certificate(costs))
    if path.state.value == -np.inf:
        return best
    path.enter(barrier)
    while barrier > _LAST_BARRIER * accuracy and not deadline.expired:
        for _ in range(_MOST_CENTRING_STEPS):
            if not path.step(barrier) or path.gap <= 2 * barrier or deadline.expired:
                break
        if barrier <= accuracy or deadline.expired:
            certificate = objective.certificate(path.state.directions, path.state.multipliers)
            weights = within_limits(path.weights, costs)
            value = objective.feasible_value(rows, weights, costs)
            gap = certificate.ceiling_on(rows, costs) - value
            if gap <= least_gap:
                least_gap, best = gap, (weights, certificate)
            if gap <= accuracy:
                break
        barrier /= _BARRIER_FALL
        path.sharpen(max(barrier, FIRMEST))
    return best


class _Path:
    """Positive weights and their slacks, on the way along the central path."""

    def __init__(self, smoothing: Smoothing, rows: Array, costs: Array, start: Array) -> None:
        self._smoothing, self._rows, self._costs = smoothing, rows, costs
        self._go(start)
        if self.state.value == -np.inf:
            self._go(interior(start))

    def _go(self, weights: Array) -> None:
        self.weights = weights / weights.sum()
        self.state = self._smoothing.expand(self._rows, self.weights, self._costs)
        self.gap = np.inf
        if self.state.value > -np.inf:
            self.gap = float(self.state.gradient.max() - self.weights @ self.state.gradient)

    def enter(self, barrier: float) -> None:
        """Lift the weights off zero, to where weight times slack totals about `barrier`."""
        shares = np.minimum(barrier / self._slacks(barrier), 0.5)
        self._go(np.maximum(self.weights, shares / len(shares)))
        # Lifting can widen the gap many times over, and slacks from before it would block steps.
        self._slack = self._slacks(max(barrier, _LEAST_SLACK * min(self.gap, 1.0)))

    def _slacks(self, least: float) -> Array:
        return self.state.gradient.max() - self.state.gradient + least

    def sharpen(self, softness: float) -> None:
        self._smoothing = self._smoothing.recentred(self.state, softness)
        self._go(self.weights)

    def step(self, barrier: float, fixed: bool = True) -> bool:
        """One Newton step towards `barrier`. False if none gains.

        Unless `fixed`, the barrier is Mehrotra's choice, but at least this share of the gap.
        """
        weights, state = self.weights, self.state
        system = _System(state, weights, self._slack)
        if not fixed:
            pull, change, slack_change = system.predicted_step(barrier * min(self.gap, 1.0))
        else:
            pull = barrier / len(weights)
            change, slack_change = system.step(pull)
        length, merit = longest_step(weights, change), state.value + pull * np.log(weights).sum()
        enough = merit - _MERIT_ROUNDING * (1 + abs(merit))
        widest = np.inf if fixed else _GAP_GROWTH * max(self.gap, weights @ self._slack)
        for _ in range(_MOST_HALVINGS):
            self._go(weights + length * change)
            if (
                self.state.value + pull * np.log(self.weights).sum() >= enough
                and self.gap <= widest
            ):
                self._slack += longest_step(self._slack, slack_change) * slack_change
                return True
            length /= 2
        self._go(weights)
        return False


class _System:
    """The Newton equations on the simplex, factorised once for predictor and corrector."""

    def __init__(self, state: Expansion, weights: Array, slack: Array) -> None:
        self._weights, self._slack, self._ratio = weights, slack, slack / weights
        self._gradient = state.gradient - weights @ state.gradient

        def curvature() -> Array:
            hessian = state.hessian()
            return np.negative(hessian, out=hessian)

        self._solve = damped_solver(curvature, self._ratio)
        self._balance = self._solve(np.ones(len(weights)))
        self._balance /= self._balance.sum()

    def step(self, products: float | Array) -> tuple[Array, Array]:
        """The changes that aim each weight times its slack at `products`."""
        pull = products / self._weights
        change = self._solve(self._gradient + pull)
        change -= change.sum() * self._balance
        return change, pull - self._slack - self._ratio * change

    def predicted_step(self, least: float) -> tuple[float, Array, Array]:
        """Mehrotra's choice of the barrier, but in total at least `least`, and its step."""
        weights, slack = self._weights, self._slack
        change, slack_change = self.step(0.0)
        moved = weights + longest_step(weights, change) * change
        reached = moved @ (slack + longest_step(slack, slack_change) * slack_change)
        total = weights @ slack
        barrier = max(total * min(reached / total, 1.0) ** 3, least) / len(weights)
        change, slack_change = self.step(barrier - change * slack_change)
        if change @ (self._gradient + barrier / weights) <= 0:
            change, slack_change = self.step(barrier)
        return barrier, change, slack_change
