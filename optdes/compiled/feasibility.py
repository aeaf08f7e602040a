"""Weights that meet the limits, each of which reads: the mean of a column of costs is <= 0."""

import numpy as np

from optdes.common.arrays import TINY, Array

# Each is a share of the mean absolute cost.
_LIMIT_SLACK = 1e-12  # an excess that rounding explains
_EXACT = 1e-15  # what tilting aims at, so that the weights still pass after another rounding
_LEAST_COST = 1e-3  # costs are of order 1; a design that happens to have none gets slack too

_MOST_TILTS = 8  # each may bring one more limit into play
_DEPENDENT = 1e-13  # an equality is two limits with opposite costs
_SHUT_OUT = 1e-9  # above the error of the linear program
_VISIBLE = 1e-6  # of a limit's scale: the least that an excess over it may come to


def meets_limits(weights: Array, costs: Array, slack: float = _LIMIT_SLACK) -> bool:
    return bool((weights @ costs <= slack * (_LEAST_COST + weights @ np.abs(costs))).all())


def within_limits(weights: Array, costs: Array) -> Array:
    """The weights, tilted just enough to undo a solver's small excess over the limits."""
    binding = np.zeros(costs.shape[1], dtype=bool)
    for _ in range(_MOST_TILTS):
        if meets_limits(weights, costs, _EXACT):
            break
        binding |= weights @ costs > 0
        excess = weights @ costs[:, binding]
        centred = costs[:, binding] - excess
        tilt = np.linalg.lstsq(centred.T * weights @ centred, excess, rcond=_DEPENDENT)[0]
        weights = weights * np.maximum(1 - centred @ tilt, 0.0)
        weights /= weights.sum()
    return weights


def scale_of(costs: Array, typical: Array) -> Array:
    """For each limit, the size of cost that matters; `typical` is that where information lies.

    A multiplier is about 1 over the room that its limit leaves, which so sets the scale. The
    largest cost says little, since on a steep cost it can be larger by any factor.
    """
    room, sizes = -costs.min(axis=0), np.abs(costs)
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    excess = np.where(room > 0, costs.max(axis=0), least)
    candidates = np.array([typical, room, excess / _VISIBLE, sizes.max(axis=0) + TINY])
    return np.where(candidates > 0, candidates, np.inf).min(axis=0)


def _balanced(costs: Array) -> tuple[Array, Array]:
    """The rows of costs with no entry above 1, and each one's divisor.

    That does not change which rows can be mixed to meet the limits. Without it, HiGHS would have to
    weigh a steep cost's small entries against its large ones, and it ignores any below 1e-9.
    """
    divisors = np.maximum(np.abs(costs).max(axis=1), 1.0)
    return costs / divisors[:, None], divisors


def usable_rows(costs: Array) -> Array:
    """Which rows have weight in some design that meets the limits."""
    from scipy.optimize import linprog

    costs, _ = _balanced(costs)
    usable = np.ones(len(costs), dtype=bool)
    for _ in range(costs.shape[1]):
        # A mixture of the limits that no row undercuts shuts out every row that exceeds it.
        distinct = np.unique(costs[usable], axis=0)
        mixture = linprog(
            -distinct.mean(axis=0), -distinct, np.zeros(len(distinct)), bounds=(0, 1)
        ).x
        if mixture is None:
            break
        shut = usable & (costs @ mixture > _SHUT_OUT)
        if not shut.any():
            break
        usable &= ~shut
    return usable


def slackest_weights(costs: Array) -> tuple[Array, float, Array]:
    """Weights with the least worst excess, that excess, and which limits set it."""
    from scipy.optimize import linprog

    costs, divisors = _balanced(costs)
    distinct, first = np.unique(costs, axis=0, return_index=True)
    count, limits = distinct.shape
    answer = linprog(
        np.r_[np.zeros(count), 1.0],
        A_ub=np.c_[distinct.T, -np.ones(limits)],
        b_ub=np.zeros(limits),
        A_eq=np.r_[np.ones(count), 0.0][None],
        b_eq=[1.0],
        bounds=np.c_[np.r_[np.zeros(count), -np.inf], np.full(count + 1, np.inf)],
    )
    weights = np.zeros(len(costs))
    weights[first] = np.maximum(answer.x[:-1], 0.0)
    excess, weights = float((weights @ costs).max()), weights / divisors
    return weights / weights.sum(), excess, answer.ineqlin.marginals < 0
