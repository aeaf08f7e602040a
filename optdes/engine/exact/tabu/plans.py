"""A batch of plans, each with its value and what is needed to score changes to it."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.linalg import lapack

from optdes.common.arrays import Array, squared_norms
from optdes.engine.exact.tabu.ground import Ground, fingerprints
from optdes.engine.objective import Part, means

_RIDGE = 1e-7  # lets a singular plan climb out; a regular one has eigenvalues near 1
_SINGULAR = 0.3 / _RIDGE  # the trace of an inverse that the ridge holds up
_LOST_RANK = 10.0  # in log information, beside which no gain matters
_NO_EXCESS = 1e-10  # of a cost, for each run: rounding in their sum
# A walk follows a power mean in place of a minimum, which is level under most changes.
_EIGENVALUE_ORDER, GUESS_ORDER = 6, 30


@dataclass(frozen=True)
class Background:
    """What the runs that stay as they are contribute, and how many runs there are in all."""

    information: Array
    spent: Array
    keys: Array
    runs: int


@dataclass(frozen=True)
class Plans:
    """Every array has a leading axis over the plans, and then one over the guesses if it varies.

    Attributes:
        root: L, with LL' the inverse of M.
        aside: The root of the second form that the criterion needs; see `updates`.
        values: Each guess's log information, with the least eigenvalue softened.
        merit: What the walk climbs, before any price for the limits.
        value: The true log information, or -inf if the plan is singular or breaks a condition.
    """

    settings: Array
    rows: Array
    sqrt_lambda: Array
    costs: Array
    spent: Array
    root: Array
    aside: Array
    values: Array
    merit: Array
    value: Array

    def take(self, chosen: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Judge:
    """Makes `Plans` from settings."""

    def __init__(self, ground: Ground, background: Background) -> None:
        self.ground, self.background = ground, background
        self._known = background.information + _RIDGE * np.eye(ground.objective.size)

    def plans(self, settings: Array, like: Plans | None = None) -> Plans:
        """The plans with these settings. Runs that are as in `like` are not worked out again."""
        ground, (count, runs, _) = self.ground, settings.shape
        guesses, size = len(ground.objective.masses), ground.objective.size
        if like is None:
            plan, run = np.nonzero(np.ones((count, runs)))
            rows, sqrt_lambda = (
                np.empty((count, guesses, runs, size)),
                np.empty((count, guesses, runs)),
            )
            costs = np.empty((count, runs, len(self.background.spent)))
        else:
            plan, run = np.nonzero((settings != like.settings).any(axis=2))
            rows, sqrt_lambda, costs = like.rows.copy(), like.sqrt_lambda.copy(), like.costs.copy()
        if len(plan):
            own_rows, own_sqrt_lambda = ground.observations(settings[plan, run])
            rows[plan, :, run], sqrt_lambda[plan, :, run] = (
                own_rows.swapaxes(0, 1),
                own_sqrt_lambda.T,
            )
            costs[plan, run] = ground.costs(settings[plan, run])
        return self.assessed(settings, rows, sqrt_lambda, costs)

    def assessed(self, settings: Array, rows: Array, sqrt_lambda: Array, costs: Array) -> Plans:
        ground, objective = self.ground, self.ground.objective
        root = _inverse_roots(self._known + ground.information(rows, sqrt_lambda))
        aside, values, true_values = _criterion(objective, root)
        trace = squared_norms(root[:, 0]).sum(axis=1)
        spent = self.background.spent + costs.sum(axis=1)
        faults = 1 * ~(trace < min(_SINGULAR, 2 / ground.least)) + self.too_many(settings)
        merit = means.log_mean(values, objective.masses, min(objective.pooling, GUESS_ORDER))
        allowed = (faults == 0) & (self.excess(spent) == 0)
        value = np.where(allowed, objective.pooled(true_values), -np.inf)
        merit = np.nan_to_num(merit - _LOST_RANK * faults, nan=-np.inf)
        return Plans(settings, rows, sqrt_lambda, costs, spent, root, aside, values, merit, value)

    def excess(self, spent: Array) -> Array:
        """By how much these totals break the limits, for each run."""
        return np.maximum(spent / self.background.runs - _NO_EXCESS, 0).sum(axis=-1)

    def too_many(self, settings: Array) -> Array:
        """How many runs of each plan are at a setting with more than `max_replicates`."""
        most = self.ground.max_replicates
        if most is None:
            return np.zeros(len(settings))
        keys = fingerprints(settings)
        return np.count_nonzero(self.replicates(keys, keys[:, :, None]) > most, axis=(1, 2))

    def replicates(self, keys: Array, asked: Array) -> Array:
        """How many runs have the keys in `asked` (plans x runs x choices), beside each run."""
        count, runs = keys.shape
        groups = np.arange(count * runs, dtype=np.uint64).reshape(count, runs)
        groups //= np.uint64(runs if self.ground.precision is None else self.ground.per_unit)
        kept = self.background.keys + groups[:, :1]
        known = np.sort(np.append(keys + groups, kept))
        asked = asked + groups[:, :, None]
        return np.searchsorted(known, asked, "right") - np.searchsorted(known, asked)


def _inverse_roots(information: Array) -> Array:
    """Upper triangles L with LL' the inverse. LAPACK on one at a time beats numpy's batches."""
    roots = np.empty_like(information)
    size = information.shape[-1]
    for matrix, root in zip(information.reshape(-1, size, size), roots.reshape(-1, size, size)):
        factor, failed = lapack.dpotrf(matrix.T)
        root[...] = np.eye(size) / np.sqrt(_RIDGE) if failed else lapack.dtrtri(factor)[0]
    return roots


def _criterion(objective: Part, root: Array) -> tuple[Array, Array, Array]:
    """`Plans.aside`, and each guess's softened and true log information."""
    rank = objective.rank
    if objective.is_whole_determinant:
        aside, values = root[..., :0], -2 * np.log(root.diagonal(axis1=2, axis2=3)).mean(axis=2)
    elif objective.is_determinant:
        basis, triangle = np.linalg.qr(root.mT @ objective.targets, mode="complete")
        aside = root @ basis[..., rank:]
        values = -2 * np.log(np.abs(triangle.diagonal(axis1=2, axis2=3))).mean(axis=2)
    elif objective.order == 1:
        spread = root.mT @ objective.targets
        trace = squared_norms(spread).sum(axis=2)
        aside, values = root @ spread / np.sqrt(trace)[..., None, None], -np.log(trace / rank)
    else:
        axes, sizes, _ = np.linalg.svd(root.mT @ objective.targets, full_matrices=False)
        logs = -2 * np.log(sizes)
        aside = root @ (axes * np.sqrt(means.shares(logs, 1.0, 2))[..., None, :])
        softened = means.log_mean(logs, 1 / rank, _EIGENVALUE_ORDER)
        return aside, softened + objective.offsets, logs.min(axis=2) + objective.offsets
    return aside, values + objective.offsets, values + objective.offsets
