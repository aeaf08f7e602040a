"""Weights on a working set, by a primal-dual interior-point method."""

import numpy as np
from scipy.linalg import lapack

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.feasibility import feasible_value, within_limits
from optdes.engine.objective import Certificate, Expansion, Objective, Smoothing


def newton_weights(
    objective: Objective, rows: Array, costs: Array, start: Array, accuracy: float, monitor: Monitor
) -> tuple[Array, Certificate]:
    """Weights within `accuracy` of the best on these rows; `start` may have zeros."""
    if objective.is_plain(costs):
        path = _Path(Smoothing.of(objective, 1.0), rows, costs, start)
        if path.state.value == -np.inf:  # no weights on these rows estimate the targets
            return start, objective.rough_certificate(costs)
        if path.gap > accuracy:
            path.enter(min(path.gap, 1.0) / 10)
        for _ in range(80):
            if path.gap <= accuracy or monitor.deadline.expired or not path.step():
                break
        return path.weights, path.state.certificate()
    # Kinks, limits and singular optima are followed patiently: centre, then sharpen.
    barrier = 0.1
    path = _Path(Smoothing.of(objective, barrier), rows, costs, 0.9 * start + 0.1 / len(start))
    best = np.inf, path.weights, objective.rough_certificate(costs)
    if path.state.value == -np.inf:
        return best[1:]
    path.enter(barrier)
    while barrier > accuracy / 1e3 and not monitor.deadline.expired:
        for _ in range(30):
            if not path.step(barrier) or path.gap <= 2 * barrier or monitor.deadline.expired:
                break
        certificate = objective.certificate(path.state.directions, path.state.multipliers)
        if barrier <= accuracy or monitor.deadline.expired:
            weights = within_limits(path.weights, costs)
            ceiling = certificate.ceiling(certificate.sensitivity(rows, costs).max())
            gap = ceiling - feasible_value(objective, rows, weights, costs)
            if gap <= best[0]:
                best = gap, weights, certificate
            if gap <= accuracy:
                break
        barrier /= 8
        path.sharpen(max(barrier, 1e-7))
    return best[1:]


class _Path:
    """Positive weights and their slacks, on the way along the central path."""

    def __init__(self, smoothing: Smoothing, rows: Array, costs: Array, start: Array) -> None:
        self._smoothing, self._rows, self._costs = smoothing, rows, costs
        self._go(start)
        if self.state.value == -np.inf:
            self._go(0.9 * start + 0.1 / len(start))

    def _go(self, weights: Array) -> None:
        self.weights = weights / weights.sum()
        self.state = self._smoothing.expand(self._rows, self.weights, self._costs)
        self.gap = np.inf
        if self.state.value > -np.inf:
            self.gap = float(self.state.gradient.max() - self.weights @ self.state.gradient)

    def enter(self, barrier: float) -> None:
        """Lift the weights off zero, to where weight times slack totals about `barrier`."""
        count = len(self.weights)
        self._slack = self.state.gradient.max() - self.state.gradient + barrier
        self._go(np.maximum(self.weights, np.minimum(barrier / self._slack, 0.5) / count))

    def sharpen(self, softness: float) -> None:
        self._smoothing = self._smoothing.recentred(self.state, softness)
        self._go(self.weights)

    def step(self, barrier: float | None = None) -> bool:
        """One Newton step towards `barrier`, or Mehrotra's choice of it. False if none gains."""
        weights, state = self.weights, self.state
        system = _System(state, weights, self._slack)
        if barrier is None:
            pull, change, slack_change = system.predicted_step(min(self.gap, 1.0) / 300)
        else:
            pull = barrier / len(weights)
            change, slack_change = system.step(pull)
        length, merit = _longest(weights, change), state.value + pull * np.log(weights).sum()
        for _ in range(25):
            self._go(weights + length * change)
            if self.state.value + pull * np.log(self.weights).sum() >= merit - 1e-13 * (
                1 + abs(merit)
            ):
                self._slack += _longest(self._slack, slack_change) * slack_change
                return True
            length /= 2
        self._go(weights)
        return False


def _longest(values: Array, change: Array) -> float:
    """The step length, at most 1, that stays just inside the positive orthant."""
    return 0.995 / max(-float((change / values).min()), 0.995)


class _System:
    """The Newton equations on the simplex, factorised once for predictor and corrector."""

    def __init__(self, state: Expansion, weights: Array, slack: Array) -> None:
        self._weights, self._slack, self._ratio = weights, slack, slack / weights
        self._gradient = state.gradient - weights @ state.gradient
        for damping in (1e-14, 1e-11, 1e-8, 1e-5, 1e-2, 10.0):
            matrix = state.hessian()
            matrix *= -1
            diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
            diagonal += self._ratio + damping * np.abs(diagonal)
            self._factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
            if not failed:
                break
        self._balance = self._solve(np.ones(len(weights)))
        self._balance /= self._balance.sum()

    def _solve(self, right: Array) -> Array:
        return lapack.dpotrs(self._factor, right, lower=1)[0]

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
        reached = (weights + _longest(weights, change) * change) @ (
            slack + _longest(slack, slack_change) * slack_change
        )
        total = weights @ slack
        barrier = max(total * min(reached / total, 1.0) ** 3, least) / len(weights)
        change, slack_change = self.step(barrier - change * slack_change)
        if change @ (self._gradient + barrier / weights) <= 0:
            change, slack_change = self.step(barrier)
        return barrier, change, slack_change
