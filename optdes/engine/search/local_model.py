"""The quadratic model of the objective in the support points and their weights together."""

from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.compiled.domain import Domain
from optdes.compiled.stencil import Stencil
from optdes.engine.objective import Expansion, Objective

_FLAT = 1e-5  # curvatures are of order 1; with so little, nearby designs are as good
_SHARED_DAMPING = 0.1  # of the residual, so that it vanishes as fast as Newton's method needs
_EMPTIED = 1e-6  # of a weight: the step has taken it to zero, but for rounding
_MOST_WALL_PASSES = 5  # what is still crossed then is cut off
_GRAZING = 1e-6  # of a move: it runs along the wall, and not through it
_DEPENDENT = 1e-13  # a ridge, for walls that are all but one


class Movable(Protocol):
    """What moving a support needs of a `Space`. Points come in whole copies of it."""

    objective: Objective
    domain: Domain

    @property
    def noise(self) -> float: ...

    def rows(self, points: Array, strict: bool = True) -> Array: ...

    def costs(self, points: Array, strict: bool = True) -> Array: ...

    def scales(self, points: Array) -> Array: ...


class LocalModel:
    """The model at one design, in variables scaled by the roots of the weights.

    The variables are the changes of weight that keep their sum, and then each point's moves in
    the directions that the region leaves open to it.

    Attributes:
        residual: The length of the gradient.
        flat: Whether some direction has no curvature.
    """

    def __init__(
        self,
        space: Movable,
        points: Array,
        weights: Array,
        at: Expansion,
        scale: Array,
        fixed_weights: bool,
    ) -> None:
        self._weights, self._stencil = weights, Stencil(space.domain, points, scale, space.noise)
        basis = np.linalg.qr(np.sqrt(weights)[:, None], mode="complete")[0]
        self._simplex = basis[:, :0] if fixed_weights else basis[:, 1:]
        gradient, hessian = self._derivatives(space, at, fixed_weights)
        bends, self._axes = np.linalg.eigh(hessian)
        self._bends, self._pulls = np.abs(bends), gradient @ self._axes
        # Along a level valley, following the error of the differences would only spoil the rest.
        self._pulls[(self._bends < _FLAT) & (np.abs(self._pulls) < self._stencil.error)] = 0.0
        self.flat = bool((self._bends < _FLAT).any())
        self.residual = float(np.linalg.norm(self._pulls))

    def _derivatives(
        self, space: Movable, at: Expansion, fixed_weights: bool
    ) -> tuple[Array, Array]:
        """The gradient and Hessian. Sets each open direction, and the point that owns it."""
        stencil, count, sqrt_weights = self._stencil, len(self._weights), np.sqrt(self._weights)
        nodes = stencil.nodes.shape[:2]
        rows = space.rows(stencil.flat_nodes, strict=False)
        costs = space.costs(stencil.flat_nodes, strict=False)
        heights = at.derivative(rows, costs).reshape(nodes)
        basis, bends = stencil.restrict(stencil.slopes(heights), stencil.curvatures(heights))
        owners, columns = np.nonzero(squared_norms(basis.mT) > 1 / 2)  # the lengths are 0 or 1
        directions = basis[owners, :, columns]
        self._owners, self._directions = owners, directions

        def along(values: Array) -> Array:
            """Derivatives of nodes x points x ... values along each open direction."""
            moves = directions * sqrt_weights[owners, None]
            return np.einsum("va,va...->v...", moves, stencil.slopes(values)[owners])

        # Each variable changes P by left'right + right'left, to first order.
        g = rows[:, :count]
        by_point = np.moveaxis(rows.reshape(len(rows), *nodes, *rows.shape[2:]), 0, 2)
        left, right = g[:, owners], along(by_point).swapaxes(0, 1)
        gradient, cost_slopes = along(heights), along(costs.reshape(*nodes, costs.shape[1]))
        if not fixed_weights:
            left = np.concatenate([g, left], axis=1)
            right = np.concatenate([g * sqrt_weights[:, None, None] / 2, right], axis=1)
            cost_slopes = np.vstack([costs[:count] * sqrt_weights[:, None], cost_slopes])
        hessian = at.curvature(left, right, cost_slopes) if left.size else np.zeros((0, 0))
        # The second-order changes of P: of a point with itself, and with its own weight.
        first = len(hessian) - len(owners)
        own = np.einsum("va,vab->vb", directions, bends[owners]) @ directions.T
        hessian[first:, first:] += own * (owners[:, None] == owners)
        if fixed_weights:
            return gradient, hessian
        moving = first + np.arange(len(owners))
        hessian[owners, moving] += gradient / sqrt_weights[owners]
        hessian[moving, owners] += gradient / sqrt_weights[owners]
        hessian = np.vstack([self._simplex.T @ hessian[:first], hessian[first:]])
        hessian = np.hstack([hessian[:, :first] @ self._simplex, hessian[:, first:]])
        return np.concatenate([(heights[0] * sqrt_weights) @ self._simplex, gradient]), hessian

    def _stiffness(self, radius: float) -> Array:
        shared = _SHARED_DAMPING * self.residual
        return self._bends + (np.abs(self._pulls) + shared) / radius + TINY

    def promised(self) -> float:
        """The gain that a step of radius 1 would make."""
        return float(self._pulls @ (self._pulls / self._stiffness(1.0))) / 2

    def step(self, radius: float) -> tuple[Array, Array, Array, float]:
        """New points and weights, which of the old points remain, and the step's length."""
        step = self._within_walls(radius)
        change, moves = self._parts(step)
        weights = self._weights + change
        kept = weights > _EMPTIED * self._weights
        points = self._stencil.move(moves[None])[0]
        return points[kept], weights[kept] / weights[kept].sum(), kept, float(np.abs(step).max())

    def _parts(self, step: Array) -> tuple[Array, Array]:
        """The changes of the weights, and each point's move."""
        sqrt_weights, split = np.sqrt(self._weights), self._simplex.shape[1]
        moves = np.zeros((len(sqrt_weights), self._stencil.size))
        np.add.at(moves, self._owners, step[split:, None] * self._directions)
        return sqrt_weights * (self._simplex @ step[:split]), moves / sqrt_weights[:, None]

    def _within_walls(self, radius: float) -> Array:
        """The damped Newton step, with each wall that it runs into held in turn.

        Cutting a step off at a wall would undo the moves that the others made to go with it.
        """
        firmness = np.sqrt(self._stiffness(radius))
        root = self._axes / firmness
        free = step = root @ (self._pulls / firmness)
        sqrt_weights = np.sqrt(self._weights)
        normals, slack = self._stencil.walls
        emptied, hit = np.zeros(len(sqrt_weights), dtype=bool), np.zeros(slack.shape, dtype=bool)
        for _ in range(_MOST_WALL_PASSES):
            change, moves = self._parts(step)
            negative = (change < -self._weights) & ~emptied
            beyond = np.einsum("nwa,na->nw", normals, moves) - slack
            through = (beyond > _GRAZING * np.abs(moves).max(axis=1, initial=0)[:, None]) & ~hit
            if not (negative.any() or through.any()):
                break
            emptied, hit = emptied | negative, hit | through
            points, walls = np.nonzero(hit & ~emptied[:, None])
            across = (normals[points, walls] @ self._directions.T) * (
                points[:, None] == self._owners
            )
            # A point that leaves the support has nowhere to go.
            rows = block_diag(
                self._simplex[emptied],
                np.vstack([across, np.eye(len(self._owners))[emptied[self._owners]]]),
            )
            levels = np.zeros(len(rows))
            levels[: emptied.sum() + len(points)] = np.r_[
                -sqrt_weights[emptied], slack[points, walls] * sqrt_weights[points]
            ]
            step = free + root @ _shortest(rows @ root, levels - rows @ free)
        return step


def _shortest(rows: Array, levels: Array) -> Array:
    """The shortest x with rows @ x = levels, for rows that may depend on each other."""
    lengths = np.sqrt(squared_norms(rows)) + TINY
    rows = rows / lengths[:, None]
    return np.linalg.solve(rows @ rows.T + _DEPENDENT * np.eye(len(rows)), levels / lengths) @ rows
