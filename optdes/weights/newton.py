"""Weights on a working set, by a primal-dual interior-point method."""

import numpy as np
from scipy.linalg import lapack

from optdes.arrays import Array
from optdes.clock import Clock
from optdes.objective import Certificate, Expansion, Objective
from optdes.weights.feasibility import within_limits

_RIDGE = 1e-18  # only so that rows which span no more than the targets can be factorised


def newton_weights(
    objective: Objective, rows: Array, costs: Array, start: Array, accuracy: float, clock: Clock
) -> tuple[Array, Certificate]:
    """Weights within `accuracy` of the best on these rows; `start` may have zeros.

    Every weight stays positive, so even near a singular optimum the gradient is a certificate.
    """
    count, soft = len(start), not objective.smooth or costs.shape[1] > 0
    ridge = _RIDGE * objective.partial

    def expand(weights: Array, softness: float) -> Expansion:
        return Expansion(objective, rows, weights, costs, softness, ridge)

    softness, weights = 0.1, start
    state = expand(weights, softness)
    if soft or objective.partial or state.value == -np.inf:
        weights = 0.9 * start + 0.1 / count
        state = expand(weights, softness)
    gap = state.gradient.max() - weights @ state.gradient
    if gap <= accuracy and not soft:
        return weights, state.certificate()
    slack = state.gradient.max() - state.gradient + max(gap, accuracy) / 10
    barrier = (softness if soft else min(gap, 1.0) / 10) / count
    weights = np.maximum(weights, np.minimum(barrier / slack, 0.5 / count))
    weights /= weights.sum()
    state = expand(weights, softness)
    for _ in range(300 if soft else 80):
        gap = state.gradient.max() - weights @ state.gradient
        if clock.expired or (gap <= accuracy and (not soft or softness <= accuracy / 4)):
            break
        if soft and gap <= 2 * softness:
            # A sharp minimum is followed patiently: sharpen only once the design is centred.
            softness /= 5
            barrier, state = softness / count, expand(weights, softness)
        system = _System(state, weights, slack)
        if soft:
            change, slack_change = system.step(barrier)
        else:
            barrier, change, slack_change = system.predicted_step(min(gap, 1.0) / 300)
        length = _longest(weights, change)
        merit = state.value + barrier * np.log(weights).sum()
        for _ in range(30):
            trial = weights + length * change
            trial /= trial.sum()
            moved = expand(trial, softness)
            if moved.value + barrier * np.log(trial).sum() >= merit - 1e-13 * (1 + abs(merit)):
                break
            length /= 2
        else:
            break
        weights, state = trial, moved
        slack = slack + _longest(slack, slack_change) * slack_change
    return within_limits(weights, costs), state.certificate()


def _longest(values: Array, change: Array) -> float:
    """The step length, at most 1, that stays just inside the positive orthant."""
    return 0.995 / max(-float((change / values).min()), 0.995)


class _System:
    """The Newton equations on the simplex, factorised once for predictor and corrector."""

    def __init__(self, state: Expansion, weights: Array, slack: Array) -> None:
        self._weights, self._slack, self._ratio = weights, slack, slack / weights
        self._gradient = state.gradient - weights @ state.gradient
        for damping in 10.0 ** np.arange(-14, 4, 2):
            matrix = state.hessian()
            matrix *= -1
            diagonal = np.einsum("ii->i", matrix)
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
