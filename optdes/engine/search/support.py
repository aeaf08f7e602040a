"""Steps on a design's support that need no new bound: merging, moving and rounding points.

Radii are in units of the local scale, over which a point's rows change by their own size.
"""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array, pool_by_leader, squared_norms
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import CertifiedDesign, Smoothing, stacks
from optdes.engine.search.polish import FIRM, Iterate, has_room, polish
from optdes.engine.search.singular import made_singular
from optdes.engine.search.space import Space
from optdes.engine.weights.simplify import Support

COINCIDENT = 1e-3  # joining points this close costs about the square of it, which is no loss
_PINNED_SCALE = 1e-6  # of the range, for a point on a kink, whose own scale is zero
_ALIKE = 4  # rows and costs may differ by this many radii; any more means a jump between them
_MOST_MOVED = 5000  # coordinates; beyond that, adding peaks to the support is quicker
_MOST_MOVED_FOR_E = 150  # where ties among eigenvalues make each step dear, and the steps many
_UNMOVED_SOFTNESS = 1e-9  # with no Newton steps to take, the smoothing can be all but exact
_MOST_MEETINGS = 4
_SAME_SETTING = 1e-5  # two of a unit's settings that Newton's method has brought together
_SHORT_DIGITS = 4  # beyond the first digit of the scale
_LAST_DIGITS = 2e-8  # of the scale: the error with which Newton's method places a point
_SAME_ROWS = 1e-6  # rounding that changes rows or costs by more has crossed a jump


def merge_neighbours(
    space: Space, points: Array, weights: Array, radius: float
) -> tuple[Array, Array]:
    """Join each point to a heavier one within `radius`, at their weighted mean."""
    domain, (points, scale) = space.domain, _canonical(space, points, radius)
    reach = radius * np.maximum(scale, _PINNED_SCALE * domain.width)
    rows, costs = stacks.end_to_end(space.rows(points)), space.costs(points)
    leaders, allowed = np.full(len(points), -1), _ALIKE * radius
    for i in np.argsort(-weights, kind="stable"):
        if leaders[i] < 0:
            near = (np.abs(points - points[i]) <= reach[i]).all(axis=1) & (leaders < 0)
            near = np.flatnonzero(near)
            apart = squared_norms(rows[:, near] - rows[:, [i]]).mean(axis=0)
            alike = apart <= allowed**2 * (1 + squared_norms(rows[:, i]).mean())
            alike &= (np.abs(costs[near] - costs[i]) <= allowed).all(axis=1)
            leaders[near[alike]] = i
    heads, centres, totals = pool_by_leader(points, weights, leaders)
    if len(heads) == len(points):
        return points, weights
    low, high = domain.cell(points[heads])
    centres = np.clip(centres, low, high)
    centres, inside = domain.pull(centres, scale[heads])
    return np.where(inside[:, None], centres, points[heads]), totals


def _canonical(space: Space, points: Array, radius: float) -> tuple[Array, Array]:
    """The points with their scales. Within a whole unit, too, settings this close are joined."""
    scale = space.scales(points)
    joined = space.domain.canonical(points, radius * scale)
    if np.array_equal(joined, points):
        return points, scale
    joined, inside = space.domain.pull(joined, space.scales(joined))
    points = np.where(inside[:, None], joined, points)
    return points, space.scales(points)


def support_on(space: Space, points: Array) -> Support:
    """These points, for the steps that change weights only."""
    return Support(space.objective, space.rows(points), space.costs(points))


def drop_dependent(space: Space, points: Array, weights: Array) -> tuple[Array, Array]:
    """The same covariance on as few of the points as Carathéodory's theorem promises."""
    weights = support_on(space, points).drop_dependent(weights)
    return points[weights > 0], weights[weights > 0]


def without_dust(space: Space, design: CertifiedDesign, loss: float) -> CertifiedDesign:
    """Without the points that have no real weight, as far as that costs no more than `loss`."""
    weights = support_on(space, design.points).drop_dust(design.weights, design.certificate, loss)
    points, weights = design.points[weights > 0], weights[weights > 0]
    return replace(design, points=points, weights=weights, value=space.value(points, weights))


def _unmoved(space: Space, points: Array, weights: Array) -> Iterate:
    return Iterate.at(space, points, weights, Smoothing.of(space.objective, _UNMOVED_SOFTNESS))


def is_worth_moving(space: Space, points: Array) -> bool:
    most = _MOST_MOVED_FOR_E if space.objective.has_least_eigenvalue else _MOST_MOVED
    return points.size <= most and has_room(space, points)


def move_support(
    space: Space,
    points: Array,
    weights: Array,
    softness: float,
    deadline: Deadline,
    needed: float = -np.inf,
) -> Iterate:
    """`polish`, and again whenever points have met."""
    if not space.domain.has_intervals:
        return _unmoved(space, points, weights)
    points, weights = drop_dependent(space, points, weights)
    if not is_worth_moving(space, points):
        return _unmoved(space, points, weights)
    for _ in range(_MOST_MEETINGS):
        moved = polish(space, points, weights, softness, deadline, needed=needed)
        points, weights = merge_neighbours(space, moved.points, moved.weights, COINCIDENT)
        points, weights = drop_dependent(space, points, weights)
        if len(points) == len(moved.points) or moved.value <= needed or not moved.stationary:
            break
        softness = min(softness, FIRM)
    return moved


def round_settings(space: Space, points: Array) -> Array:
    """Make exact the coordinates that are bounds or short decimals, but for their last digits."""
    domain, scale = space.domain, space.scales(points)
    with np.errstate(divide="ignore"):
        digits = np.clip(_SHORT_DIGITS - np.floor(np.log10(scale)), -300, 300).astype(int)
    short = np.vectorize(lambda x, n: round(float(x), int(n)), otypes=[float])(points, digits)
    short = np.where(np.abs(short - points) <= _LAST_DIGITS * scale, short, points)
    for bound in (domain.factors.low, domain.factors.high):
        short = np.where(np.abs(bound - points) <= _LAST_DIGITS * scale, bound, short)
    short = np.clip(short, domain.factors.low, domain.factors.high)
    with np.errstate(invalid="ignore"):
        rows = np.abs(space.rows(short, strict=False) - space.rows(points))
        costs = np.abs(space.costs(short, strict=False) - space.costs(points))
        same = (rows.max(axis=(0, 2, 3)) < _SAME_ROWS) & (costs < _SAME_ROWS).all(axis=1)
    return np.where((same & domain.contains(short))[:, None], short, points)


def rounded(space: Space, design: Iterate) -> Iterate:
    """With the points and weights as they would be returned: short, and within the limits."""
    points = design.points
    if space.stack > 1:
        points = _canonical(space, points, _SAME_SETTING)[0]
    points = made_singular(space, round_settings(space, points), design.weights)
    weights = within_limits(design.weights, space.costs(points))
    return replace(design, points=points[weights > 0], weights=weights[weights > 0])
