"""Ceilings on boxes that a boundary crosses.

Where a room r is at least 0, f is at most f + νr for any ν >= 0, or for an equality any ν at all.
The choice of ν can thus make a ceiling loose, but never wrong.
"""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.engine.proof.quadratics import Quadratic

_ON_FACE = 1e-6  # the weight of a coordinate at its range's end, whose slope need not vanish
_RIDGE = 1e-12  # lets rooms that depend on each other be fitted together


@dataclass(frozen=True)
class Room:
    """What must not be negative in each box; all 0 in a box that has no such room.

    `error` is the part of its top that is error, by which an equality's room can be turned round.
    """

    quadratic: Quadratic
    error: Array
    is_equality: Array

    def added(self, function: Quadratic, multiplier: Array) -> Quadratic:
        room, turned = self.quadratic, np.maximum(-multiplier, 0.0)
        top = function.top + multiplier * room.top + 2 * turned * self.error
        slopes, bends = (
            function.slopes + multiplier * room.slopes,
            function.bends + multiplier * room.bends,
        )
        return Quadratic(top, slopes, bends, function.size + 2 * np.abs(multiplier) * room.size)

    def allowed(self, multiplier: Array) -> Array:
        multiplier = np.where(np.isfinite(multiplier), multiplier, 0.0)
        return np.where(self.is_equality, multiplier, np.maximum(multiplier, 0.0))

    def take(self, chosen: Array) -> "Room":
        return Room(self.quadratic.take(chosen), self.error[chosen], self.is_equality[chosen])


def lagrangian(function: Quadratic, rooms: list[Room], on_face: Array) -> tuple[Quadratic, Array]:
    """The function plus multiples of the rooms, chosen for a low ceiling; and the multipliers."""
    multipliers = np.zeros((len(rooms), len(function.top)))
    if len(rooms) > 1:
        fitted = _least_squares(function, rooms, on_face)
        lower = _with(function, rooms, fitted).ceiling < function.ceiling
        multipliers = np.where(lower, fitted, 0.0)
    for k, room in enumerate(rooms):
        multipliers[k] = 0.0
        multipliers[k] = _best_alone(_with(function, rooms, multipliers), room)
    return _with(function, rooms, multipliers), multipliers


def _with(function: Quadratic, rooms: list[Room], multipliers: Array) -> Quadratic:
    for room, multiplier in zip(rooms, multipliers):
        if multiplier.any():
            function = room.added(function, multiplier)
    return function


def _least_squares(function: Quadratic, rooms: list[Room], on_face: Array) -> Array:
    """Multipliers that cancel the slopes together, as at a corner where several rooms meet."""
    normals = np.array([room.quadratic.slopes for room in rooms]).transpose(2, 0, 1)
    lengths = np.abs(normals).max(axis=2, keepdims=True) + TINY
    weighted = normals / lengths * np.where(on_face.T, _ON_FACE, 1.0)[:, None]
    gram = weighted @ (normals / lengths).mT + _RIDGE * np.eye(len(rooms))
    found = np.linalg.solve(gram, -weighted @ function.slopes.T[:, :, None]) / lengths
    return np.array([room.allowed(x) for room, x in zip(rooms, found[:, :, 0].T)])


def _best_alone(function: Quadratic, room: Room) -> Array:
    """The linear part of the ceiling is least at 0, or where one slope is cancelled."""
    own = room.quadratic
    tries = room.allowed(np.vstack([0 * function.top, -function.slopes / own.slopes]))
    linear = np.abs(function.slopes + tries[:, None] * own.slopes).sum(axis=1)
    curved = np.abs(own.bends).sum(axis=(0, 1)) / 2  # as likely to help as to harm
    ceilings = linear + tries * (own.top - room.error) + np.abs(tries) * (room.error + curved)
    return np.take_along_axis(tries, np.argmin(np.fmin(ceilings, np.inf), axis=0)[None], 0)[0]


def along_boundary(function: Quadratic, room: Room) -> Quadratic:
    """One that is level across the room's boundary, so that only its curvature along it counts.

    Here the multiplier is linear, ν + w't. Its top is infinite where that could be negative.
    """
    own = room.quadratic
    length = np.sqrt((own.slopes**2).sum(axis=0)) + TINY
    normal = own.slopes / length
    first = -(function.slopes * normal).sum(axis=0) / length
    bent = np.einsum("ijn,jn->in", function.bends + first * own.bends, normal)
    tilt = -(2 * bent - (bent * normal).sum(axis=0) * normal) / length
    centre, spread = own.top - room.error, np.abs(tilt).sum(axis=0)
    multiplier = first - centre * (tilt * normal).sum(axis=0) / length
    base, product = room.added(function, multiplier), tilt[:, None] * own.slopes
    left_out = spread * (np.abs(own.bends).sum(axis=(0, 1)) + room.error)
    usable = room.is_equality | (multiplier > 2 * spread)
    usable &= np.isfinite(base.size + spread) & np.isfinite(product).all(axis=(0, 1))
    return Quadratic(
        np.where(usable, base.top + left_out, np.inf),
        np.where(usable, base.slopes + centre * tilt, 0.0),
        np.where(usable, base.bends + (product + product.swapaxes(0, 1)) / 2, 0.0),
        base.size + 2 * spread * own.size,
    )
