"""Finite differences at many settings at once, and steps along the region's boundary."""

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.domain import Domain
from optdes.regions.projection import half_spaces, project, shortest_step

_TOUCHING = 1e-7  # a boundary this close, in units of the scale, is in contact
_STEP_FACTOR = 0.3  # times the cube root of the noise, where truncation and rounding balance
_STEP_RANGE = (2e-5, 1e-2)  # shorter steps lose second derivatives, and longer ones are not local
_ERROR_MARGIN = 5  # over truncation and rounding, for third derivatives above 1
_OPEN = 1e-13  # a direction this nearly orthogonal to every binding normal is free
_MOST_CROSSED = 30  # with more moving coordinates, mixed second derivatives are left out


class Stencil:
    """Nodes for differences, in units of `scale` around each point, for the axes that can move.

    Evaluate a function at `nodes` (stencil x points x factors) and pass the values in.

    Attributes:
        error: About the most by which a slope is off, for a function of order 1.
        walls: After `restrict`, each point's unit normals of the bounds and constraints, and its
            distance from each.
    """

    def __init__(self, domain: Domain, points: Array, scale: Array, noise: float) -> None:
        """`noise` is the relative rounding error of the functions to be differentiated."""
        self._boundary, self.points = domain.boundary, points
        self._low, self._high = domain.cell(points)
        self._scale = np.minimum(scale, self._high - self._low)
        self._axes = axes = np.flatnonzero(self._scale.any(axis=0))
        self._held: Array | None = None
        self._base, self._movable = points, self._scale
        share = float(np.clip(_STEP_FACTOR * noise ** (1 / 3), *_STEP_RANGE))
        step, self.error = share * self._scale, _ERROR_MARGIN * (share**2 + noise / share)
        # The stencil is central, or one-sided where it would leave the cell.
        first = np.where(points + step > self._high, -step, step)
        central = (points - step >= self._low) & (first >= 0)
        shifts = [(points + s) - points for s in (first, np.where(central, -step, 2 * first))]
        moving = self._scale[:, axes].T > 0
        self._a, self._b = (
            np.where(moving, s[:, axes].T / np.where(moving, self._scale[:, axes].T, 1), default)
            for s, default in zip(shifts, (1.0, -1.0))
        )
        a, b = (np.eye(points.shape[1])[axes, None] * s for s in shifts)
        self._pairs = i, j = np.triu_indices(len(axes) if len(axes) <= _MOST_CROSSED else 0, 1)
        self.nodes = points + np.concatenate([0 * points[None], a, b, a[i] + a[j], b[i] + b[j]])

    @staticmethod
    def most_nodes(scale: Array) -> int:
        """For one of the points that have these scales."""
        size = int(scale.any(axis=0).sum())
        return 1 + 2 * size + (size * (size - 1) if size <= _MOST_CROSSED else 0)

    @property
    def size(self) -> int:
        return len(self._axes)

    @property
    def flat_nodes(self) -> Array:
        return self.nodes.reshape(-1, self.points.shape[1])

    def slopes(self, values: Array) -> Array:
        """First derivatives, points x axes x ..., of values laid out as stencil x points x ..."""
        a, b = (x.reshape(x.shape + (1,) * (values.ndim - 2)) for x in (self._a, self._b))
        rise = values[1 : 1 + 2 * self.size] - values[0]
        slopes = (rise[: self.size] * (b / a) - rise[self.size :] * (a / b)) / (b - a)
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0).swapaxes(0, 1)

    def curvatures(self, values: Array) -> Array:
        """Second derivatives, points x axes x axes."""
        (i, j), a, b = self._pairs, self._a, self._b
        rise_a, rise_b, both_a, both_b = np.split(
            values[1:] - values[0], np.cumsum([self.size, self.size, len(i)])
        )
        result = np.zeros((len(self.points), self.size, self.size))
        np.einsum("kii->ik", result)[...] = 2 * (rise_b / b - rise_a / a) / (b - a)
        mixed = (both_a - rise_a[i] - rise_a[j]) / (a[i] * a[j])
        mixed += (both_b - rise_b[i] - rise_b[j]) / (b[i] * b[j])
        result[:, i, j] = result[:, j, i] = mixed.T / 2
        return np.nan_to_num(result, posinf=0.0, neginf=0.0)

    def restrict(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """The directions still open to an ascent, and the Hessian along the boundary.

        The directions are orthonormal columns, padded with zero columns. `move` then keeps each
        point on the boundaries that its gradient presses against.
        """
        scale, axes = self._scale[:, self._axes], self._axes
        if len(self._boundary):
            basis, hessian, upper, lower = self._along_constraints(gradient, hessian)
        else:
            upper = ((self._high - self.points)[:, axes] <= _TOUCHING * scale) & (gradient >= 0)
            lower = ((self.points - self._low)[:, axes] <= _TOUCHING * scale) & (gradient <= 0)
            basis = np.eye(self.size) * ~(upper | lower)[:, None, :]
            sides = np.vstack([np.eye(self.size), -np.eye(self.size)])
            room = np.hstack(
                [(self._high - self.points)[:, axes], (self.points - self._low)[:, axes]]
            )
            slack = room / np.tile(np.where(scale > 0, scale, 1), 2)
            self.walls = np.broadcast_to(sides, (len(room), *sides.shape)), slack
        self._base, self._movable = self.points.copy(), self._scale.copy()
        at_bound = np.where(upper, self._high[:, axes], self._low[:, axes])
        self._base[:, axes] = np.where(upper | lower, at_bound, self.points[:, axes])
        self._movable[:, axes] *= ~(upper | lower)
        return basis, hessian

    def along_walls(self) -> Array:
        """As from `restrict`, the directions that keep each point on every boundary it touches."""
        level = np.zeros((len(self.points), self.size, self.size))
        self.restrict(np.zeros(level.shape[:2]), level)
        normals, slack = self.walls
        return self.restrict(np.einsum("kmd,km->kd", normals, slack <= _TOUCHING), level)[0]

    def _along_constraints(self, gradient: Array, hessian: Array) -> tuple[Array, ...]:
        boundary, axes, count = self._boundary, self._axes, len(self._boundary)
        local = boundary.linearise(self.points)
        normals, slack, lengths = half_spaces(
            local, self.points, self._low, self._high, self._scale
        )
        normals = normals[:, :, axes]
        equal = np.pad(boundary.equalities & (lengths > 0), ((0, 0), (0, slack.shape[1] - count)))
        pressure = np.einsum("kmd,kd->km", normals, gradient)
        touching = equal | (slack <= _TOUCHING)
        _, forces = shortest_step(normals, np.where(touching, -pressure, np.inf), equal)
        held = equal | (forces > 0)
        self._held, self.walls = held[:, :count], (normals, np.where(held, np.inf, slack.clip(0)))
        # On a curved boundary, the Hessian that matters is the Lagrangian's.
        margins = boundary.margins(self.flat_nodes).reshape(*self.nodes.shape[:2], count)
        multipliers = forces[:, :count] / np.where(lengths > 0, lengths, 1)
        pull = (np.where(self._held, margins, 0.0) * multipliers).sum(axis=2)
        blocked = normals * held[:, :, None]
        pinned = np.eye(self.size) * (self._scale[:, axes] == 0)[:, None, :]
        sizes, directions = np.linalg.eigh(blocked.mT @ blocked + pinned)
        upper, lower = np.split(held[:, count:], 2, axis=1)
        basis = directions * (sizes < _OPEN)[:, None, :]
        return basis, hessian - self.curvatures(pull), upper[:, axes], lower[:, axes]

    def move(self, steps: Array) -> Array:
        """The settings reached by `steps` (tries x points x axes); a point that cannot go stays."""
        tries, shape = len(steps), (-1, self.points.shape[1])
        targets = np.tile(self._base, (tries, 1, 1))
        targets[:, :, self._axes] += steps * self._movable[:, self._axes]
        low, high, scale = (np.tile(x, (tries, 1)) for x in (self._low, self._high, self._movable))
        held = None if self._held is None else np.tile(self._held, (tries, 1))
        moved, inside = project(self._boundary, targets.reshape(shape), low, high, scale, held)
        return np.where(inside.reshape(tries, -1, 1), moved.reshape(targets.shape), self.points)
