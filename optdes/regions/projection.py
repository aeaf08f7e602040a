"""Moving many settings into a region at once."""

import numpy as np

from optdes.common.arrays import EPS, TINY, Array, squared_norms
from optdes.regions.constraints import BOUNDARY_SLACK, Boundary, Linearisation

_VIOLATED = 1e-10  # of a step's length: less is the error of solving for it
_RIDGE = 1e-13  # lets normals that depend on each other be active together
_MOST_STEPS = 40
_GRACE_STEPS, _PROGRESS = 8, 0.9  # after these, a step must shrink the miss to this share
_NO_SLOPE = 1e200  # so large a miss was divided by no slope at all, and no step can mend it
_MOST_STRETCH = 3  # a parabola's root lies within 2 steps, unless a bound has cut the step short
_LANDED = 10 * EPS  # a relative miss that further steps could only move about
_ONTO_BOUND = 1e-11  # of a step: one that ends this near a bound was meant to reach it


def shortest_step(normals: Array, slack: Array, equal: Array) -> tuple[Array, Array]:
    """For each of n problems, the shortest d with normals @ d <= slack (== where `equal`).

    Returns d and the multipliers. A dual active-set method, run on all problems in step; the
    normals have unit length or are zero, and infinite slack switches a row off.
    """
    n, m, size = normals.shape
    width = min(m, size + 1)
    step, multipliers = np.zeros((n, size)), np.zeros((n, m))
    active, todo = np.zeros((n, m), dtype=bool), np.arange(n)
    for _ in range(4 * width + 4):
        excess = np.einsum("nmd,nd->nm", normals[todo], step[todo]) - slack[todo]
        excess = np.where(active[todo], -np.inf, np.where(equal[todo], np.abs(excess), excess))
        pull = np.where(equal[todo], 0.0, multipliers[todo])
        drop = pull.min(axis=1) < 0
        add = excess.max(axis=1) > _VIOLATED * np.sqrt(squared_norms(step[todo]))
        add &= ~drop & (active[todo].sum(axis=1) < width)
        active[todo[drop], pull[drop].argmin(axis=1)] = False
        active[todo[add], excess[add].argmax(axis=1)] = True
        todo = todo[drop | add]
        if not len(todo):
            break
        used = max(1, active[todo].sum(axis=1).max())
        slots = todo[:, None], np.argsort(~active[todo], axis=1, kind="stable")[:, :used]
        rows = normals[slots] * active[slots][:, :, None]
        gram = rows @ rows.mT + _RIDGE * np.eye(used)
        solved = np.linalg.solve(gram, -np.where(active[slots], slack[slots], 0.0)[:, :, None])
        multipliers[todo] = 0.0
        multipliers[slots] = solved[:, :, 0]
        step[todo] = -(rows.mT @ solved)[:, :, 0]
    return step, multipliers


def half_spaces(
    local: Linearisation, points: Array, low: Array, high: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Unit normals and slack of the constraints, then the bounds, in units of `scale`.

    Also returns each constraint's slope, which is zero where it does not bind or cannot move.
    """
    slopes = local.slopes * scale[:, None, :]
    lengths = np.sqrt(squared_norms(slopes))
    usable = (lengths > 0) & np.isfinite(local.margins) & (local.excess > -np.inf)
    divisor = np.where(usable, lengths, 1.0)
    box = np.eye(points.shape[1]) * (scale > 0)[:, None, :]
    normals = np.hstack([slopes * (usable / divisor)[:, :, None], box, -box])
    room = np.hstack([high - points, points - low]) / np.tile(np.where(scale > 0, scale, 1), 2)
    slack = np.hstack([
        np.where(usable, -local.margins / divisor, np.inf),
        np.where(np.tile(scale > 0, 2), room, np.inf),
    ])  # fmt: skip
    return normals, slack, lengths * usable


def _step_inside(
    constraints: Boundary,
    local: Linearisation,
    binding: Array,
    points: Array,
    low: Array,
    high: Array,
    scale: Array,
) -> Array:
    """The shortest step that meets the linearised constraints, in units of `scale`.

    Most steps have only the worst constraint and the bounds to meet, which is far quicker.
    """
    rows, units = np.arange(len(points)), np.where(scale > 0, scale, np.inf)
    worst = np.where(binding, np.inf, local.excess).argmax(axis=1)
    normal, margin = local.slopes[rows, worst] * scale, local.margins[rows, worst]
    step = _onto_plane(normal, margin, (low - points) / units, (high - points) / units)
    reached = local.margins + np.einsum("nmd,nd->nm", local.slopes, step * scale)
    others = ((reached > 0) & (local.excess > -np.inf)) | binding
    others[rows, worst] = False
    if constraints.is_curved:
        left = constraints.margins(points + step * scale)[rows, worst]
        step *= _stretch(margin, reached[rows, worst], left)[:, None]
    hard = others.any(axis=1)
    if hard.any():
        parts = points[hard], low[hard], high[hard], scale[hard]
        normals, slack, lengths = half_spaces(local.take(hard), *parts)
        equal = np.pad(binding[hard] & (lengths > 0), ((0, 0), (0, 2 * points.shape[1])))
        step[hard] = shortest_step(normals, slack, equal)[0]
    return step


def _stretch(margin: Array, expected: Array, found: Array) -> Array:
    """The multiple of a step at which a parabola through these margins is zero.

    It lands on a sphere at once, where Newton's method would take six steps.
    """
    with np.errstate(all="ignore"):
        slope, bend = 1 - expected / margin, (found - expected) / margin
        stretch = 2 / (slope + np.sqrt(slope**2 - 4 * bend))
    return np.where(stretch < _MOST_STRETCH, stretch, 1.0)


def _onto_plane(normal: Array, margin: Array, least: Array, most: Array) -> Array:
    """The shortest step within these bounds that takes the margin to zero, or nearest to it."""
    length = np.sqrt(squared_norms(normal))[:, None] + TINY
    direction = -np.sign(margin)[:, None] * normal / length
    needed, distance = np.abs(margin) / length[:, 0], np.zeros(len(normal))
    room = np.where(direction > 0, most, -least)
    speed, free = np.abs(direction), room > 0
    for _ in range(normal.shape[1]):  # each pass that is not the last stops a coordinate
        made = np.vecdot(speed * ~free, room)
        rate = np.vecdot(speed * free, speed)
        distance = np.where(rate > 0, (needed - made) / np.where(rate > 0, rate, 1), distance)
        stopped = free & (distance[:, None] * speed > room)
        if not stopped.any():
            break
        free &= ~stopped
    return np.sign(direction) * np.where(free, distance[:, None] * speed, room)


def project(
    constraints: Boundary,
    points: Array,
    low: Array,
    high: Array,
    scale: Array,
    held: Array | None = None,
) -> tuple[Array, Array]:
    """Nearby settings that meet the bounds and constraints, and which of them got there.

    Distances are in units of `scale`; a zero there pins the coordinate. `held` marks, for each
    setting, inequalities on whose boundary it is to stay.
    """
    points = np.clip(points, low, high)
    if not len(constraints) or not len(points):
        return points, np.ones(len(points), dtype=bool)
    low, high, scale = (np.broadcast_to(x, points.shape) for x in (low, high, scale))
    equal = np.broadcast_to(constraints.equalities, (len(points), len(constraints)))
    equal = equal if held is None else equal | held
    inside, previous = np.zeros(len(points), dtype=bool), np.full(len(points), np.inf)
    todo = np.arange(len(points))
    if held is None and not constraints.has_opaque_callable:  # that has no slopes to be spared
        inside, may = constraints.sort(points)
        todo = np.flatnonzero(~inside & (may | scale.any(axis=1)))
    for taken in range(_MOST_STEPS + 1 if len(todo) else 0):
        local = constraints.linearise(points[todo])
        inside[todo] = local.worst <= BOUNDARY_SLACK
        binding = equal[todo] & (local.excess > -np.inf)
        miss = np.where(binding, np.abs(local.excess), local.excess).max(axis=1)
        # Newton's method has reached rounding level, or is going nowhere.
        stuck = (miss > _PROGRESS * previous[todo]) & (
            (taken > _GRACE_STEPS) | (miss <= BOUNDARY_SLACK)
        )
        going = (miss > _LANDED) & (miss < _NO_SLOPE) & ~stuck
        previous[todo] = miss
        if taken == _MOST_STEPS or not going.any():
            break
        todo, local = todo[going], local.take(going)
        parts = points[todo], low[todo], high[todo], scale[todo]
        step = _step_inside(constraints, local, binding[going], *parts)
        moved, reach = points[todo] + step * scale[todo], _ONTO_BOUND * np.abs(step * scale[todo])
        moved = np.where(moved < low[todo] + reach, low[todo], moved)
        points[todo] = np.where(moved > high[todo] - reach, high[todo], moved)
    return points, inside
