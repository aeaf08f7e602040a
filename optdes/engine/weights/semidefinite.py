"""Weights for the least eigenvalue, by a primal-dual method for the semidefinite program.

With v the weights over that eigenvalue, and Aᵢ an atom's information with the fixed part added,

    minimise Σ vᵢ  such that  S = Σ vᵢAᵢ − KK' ⪰ 0,  v >= 0  and  room = −costs'v >= 0.

The dual matrix X is the certificate's UU'. Steps take Nesterov and Todd's direction, with
Mehrotra's corrector. A single target has one eigenvalue, so this also serves c.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, lapack

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.linalg import Solve, damped_solver
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import Certificate, Objective, Solution, stacks

_MOST_STEPS = 60  # 10 to 25 are usual
_PROGRESS, _MOST_IDLE = 0.9, 4  # so many steps that leave this much of the gap are lost in rounding
_WORTH_CHECKING = 3  # times the accuracy: the method's own gap, at which the true one is measured
_SAFE_GAP = 1e-6  # and below this it is measured anyway, since rounding may spoil later steps
_LEAST_BARRIER = 0.2  # of the accuracy; aiming lower only costs digits
_TO_BOUNDARY = 0.95
_RIDGE = 1e-8  # keeps the first point inside, whatever the last weights were
_LEAST_INWARD = 1e-4  # a start any nearer the boundary is too far off the central path
_REFINEMENTS, _ROUGH_GAP = 3, 1e-4  # passes for a step's digits, which a wider gap can do without


def semidefinite_weights(
    objective: Objective,
    rows: Array,
    costs: Array,
    last: Solution,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """Weights within `accuracy` of the best on these rows, if rounding and time allow."""
    path = _Path(objective, rows, costs, last)
    least_gap, idle = np.inf, 0
    best = np.full(rows.shape[1], 1 / rows.shape[1]), objective.rough_certificate(costs)
    for left in range(_MOST_STEPS, 0, -1):
        is_last = not path.step(_LEAST_BARRIER * accuracy) or left == 1 or deadline.expired
        if not is_last and path.gap >= max(_WORTH_CHECKING * accuracy, _SAFE_GAP):
            continue
        weights, directions, multipliers = path.answer()
        weights = within_limits(weights / weights.sum(), costs)
        certificate = objective.certificate(directions[None], multipliers)
        gap = certificate.ceiling_on(rows, costs) - objective.feasible_value(rows, weights, costs)
        idle = 0 if gap < _PROGRESS * least_gap else idle + 1
        if gap <= least_gap:
            least_gap, best = gap, (weights, certificate)
        if is_last or gap <= accuracy or idle == _MOST_IDLE:
            break
    return best


@dataclass(frozen=True)
class _Point:
    """Each primal variable with its dual. It also serves as a step."""

    weights: Array
    slack: Array
    room: Array
    multipliers: Array
    surplus: Array  # S
    dual: Array  # X

    @property
    def complementarity(self) -> float:
        linear = self.weights @ self.slack + self.room @ self.multipliers
        return float(linear + np.vdot(self.surplus, self.dual))

    def moved(self, step: "_Point", lengths: tuple[float, float]) -> "_Point":
        """By the first length in the primal variables, and by the second in the dual ones."""
        pairs = zip(vars(self).values(), vars(step).values())
        return _Point(*(x + lengths[i % 2] * change for i, (x, change) in enumerate(pairs)))

    def longest(self, step: "_Point", share: float) -> tuple[float, float]:
        """Primal and dual lengths of at most 1 that go this share of the way to the boundary."""
        falls = list(map(_fall, vars(self).values(), vars(step).values()))
        return share / max(*falls[::2], share), share / max(*falls[1::2], share)


def _fall(value: Array, change: Array) -> float:
    """The largest share that a positive vector or diagonal matrix loses by the change."""
    if value.ndim == 1:
        return float((-change / value).max(initial=0.0))
    scale = np.sqrt(value.diagonal())
    return float(-lapack.dsyev(change / scale / scale[:, None], compute_v=0)[0][0])


class _Path:
    """The program in the present point's coordinates, which at first whiten equal weights."""

    def __init__(self, objective: Objective, rows: Array, costs: Array, last: Solution) -> None:
        self._costs, (_, count, self._stack, _) = costs, rows.shape
        _, sizes, axes = np.linalg.svd(objective.root(rows, np.full(count, 1 / count))[0])
        reached = sizes > objective.sole.least_reach()  # in the others S could never be regular
        self._transform = axes[reached].T / sizes[reached]
        self._rows = stacks.flat(rows[0]) @ self._transform
        fixed, targets = (
            objective.fixed[0] @ self._transform,
            self._transform.T @ objective.targets[0],
        )
        targets = targets / np.linalg.norm(targets, 2)
        self._fixed, self._needed = fixed.T @ fixed, targets @ targets.T
        self._at = self._balanced(self._start(*last))

    @property
    def gap(self) -> float:
        """By the method's own account, as a share of the optimum."""
        return self._at.complementarity / float(self._at.weights.sum())

    def _start(self, weights: Array, certificate: Certificate) -> _Point:
        """Between the last solution and a point deep inside, as far in as its gap is wide."""
        (count, limits), identity = self._costs.shape, np.eye(len(self._fixed))
        directions = np.linalg.lstsq(self._transform, certificate.directions[0])[0]
        dual, multipliers = self._feasible(directions @ directions.T, certificate.multipliers)
        gap = 1 - np.vdot(dual, self._needed) / self._least_total(weights)
        share = float(np.clip(gap, _LEAST_INWARD, 1.0))
        # The costs are of order 1, so these multipliers take little of any slack.
        inner, charges = self._feasible(identity, np.full(limits, 1 / max(limits, 1)))
        dual = (1 - share) * dual + share * inner / 2
        multipliers = (1 - share) * multipliers + share * charges / 2
        weights = (1 - share) * weights + share / count
        weights *= (1 + share) * self._least_total(weights)
        return _Point(
            weights=weights,
            slack=1 - self._traces(dual) + self._costs @ multipliers,
            room=np.maximum(-weights @ self._costs, 0) + share,
            multipliers=multipliers,
            surplus=self._information(weights) - self._needed + weights.sum() * _RIDGE * identity,
            dual=dual,
        )

    def _feasible(self, dual: Array, multipliers: Array) -> tuple[Array, Array]:
        """Both scaled to leave no slack negative."""
        largest = (self._traces(dual) - self._costs @ multipliers).max()
        return dual / largest, multipliers / largest

    def _least_total(self, weights: Array) -> float:
        """The multiple of these weights that has the information that is needed."""
        information = self._information(weights) + _RIDGE * np.eye(len(self._fixed))
        return float(eigvalsh(self._needed, information)[-1])

    def _information(self, weights: Array) -> Array:
        return (
            self._rows.T * weights.repeat(self._stack)
        ) @ self._rows + weights.sum() * self._fixed

    def _traces(self, matrix: Array) -> Array:
        own = stacks.by_atom(np.vecdot(self._rows @ matrix, self._rows), self._stack)
        return own + np.vdot(matrix, self._fixed)

    def _schur(self, at: _Point) -> Array:
        """The Schur complement. In balanced coordinates, its entries are tr AᵢAⱼ."""
        matrix = stacks.information_products(self._rows.reshape(len(at.weights), self._stack, -1))
        if self._fixed.any():
            cross = self._traces(self._fixed) - np.vdot(self._fixed, self._fixed) / 2
            matrix += cross[:, None]
            matrix += cross
        if len(at.room):
            matrix += (self._costs * (at.multipliers / at.room)) @ self._costs.T
        return matrix

    def step(self, least: float) -> bool:
        """Move on, aiming at a gap of at least `least`. False if rounding leaves no step."""
        at = self._at
        try:
            solve = damped_solver(lambda: self._schur(at), at.slack / at.weights)
            affine = self._direction(at, solve, 0.0, None)
            share = at.moved(affine, at.longest(affine, 1.0)).complementarity / at.complementarity
            size = len(at.weights) + len(at.room) + len(at.dual)
            barrier = max(np.clip(share, 0, 1) ** 2 * self.gap, least) * at.weights.sum() / size
            step = self._direction(at, solve, barrier, affine)
            moved = at.moved(step, at.longest(step, _TO_BOUNDARY))
            if not np.isfinite(moved.complementarity):
                return False
            self._at = self._balanced(moved)
        except np.linalg.LinAlgError:
            return False
        return True

    def _balanced(self, at: _Point) -> _Point:
        """Change coordinates so that S and X are one diagonal matrix, as Nesterov and Todd do.

        Near the optimum both are all but singular, and in fixed coordinates lose their digits.
        """
        first, second = np.linalg.cholesky(at.surplus), np.linalg.cholesky(at.dual)
        axes, sizes, _ = np.linalg.svd(second.T @ first)
        change = second @ axes / np.sqrt(sizes)
        self._transform, self._rows = self._transform @ change, self._rows @ change
        self._fixed, self._needed = (change.T @ x @ change for x in (self._fixed, self._needed))
        return replace(at, surplus=np.diag(sizes), dual=np.diag(sizes))

    def _direction(self, at: _Point, solve: Solve, barrier: float, affine: _Point | None) -> _Point:
        """Newton's step that aims every product at `barrier`, less those of the `affine` step."""
        costs = self._costs
        aims: list[Any] = [barrier, barrier, barrier * np.eye(len(at.dual))]
        if affine is not None:
            products = affine.weights * affine.slack, affine.room * affine.multipliers
            aims = [aim - x for aim, x in zip(aims, (*products, affine.dual @ affine.surplus))]
        sizes = at.dual.diagonal()
        centre = (aims[2] + aims[2].T) / (sizes[:, None] + sizes) - at.dual

        def following(change: Array) -> _Point:
            """The changes that follow from that of the weights."""
            room = -(at.weights + change) @ costs - at.room
            surplus = self._information(at.weights + change) - self._needed - at.surplus
            slack = (aims[0] - at.slack * change) / at.weights - at.slack
            multipliers = (aims[1] - at.multipliers * room) / at.room - at.multipliers
            return _Point(change, slack, room, multipliers, surplus, centre - surplus)

        # Each pass removes what the step still leaves of the dual equations.
        step = following(0 * at.weights)
        is_rough = affine is None or self.gap > _ROUGH_GAP
        for _ in range(1 if is_rough else _REFINEMENTS):
            excess = self._traces(at.dual + step.dual) + at.slack + step.slack
            excess -= 1 + costs @ (at.multipliers + step.multipliers)
            step = following(step.weights + solve(excess))
        return step

    def answer(self) -> tuple[Array, Array, Array]:
        """Weights of any total, the certificate's directions, and the limits' multipliers."""
        at = self._at
        return at.weights, self._transform * np.sqrt(at.dual.diagonal()), at.multipliers
