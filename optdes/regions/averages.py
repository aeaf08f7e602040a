"""Quadrature for the uniform distribution on a region, which the I criterion averages over."""

import math

import numpy as np
from scipy import linalg, special

from optdes.common.arrays import TINY, Array
from optdes.errors import OptdesError
from optdes.regions import grids
from optdes.regions.cells import may_be_linear
from optdes.regions.cut_cells import LEAST_ORDER, MOST_NESTED, cut_cell_rule
from optdes.regions.region import Region

Rule = tuple[Array, Array]  # nodes and their masses
GROWTH = 4  # of the budget, from one rule to the next
_LISTED_COLUMNS = 60  # a finite region is listed if a model of this size could be
_ONE_PANEL = 200  # nodes; with fewer, one Gauss rule is better than several
_PANEL_ORDER = 8
_NODES_PER_PANEL, _NODES_PER_HALVING = 10, 24  # leaves a third of the panels for the ends
_FINEST_PANEL = 40  # halvings of the range; a narrower panel has no digits left
_LINEARITY_POINTS, _LINEAR = 64, 1e-10  # a plane that fits so many margins so well is exact
_FLAT = 1e-12  # of the unit cube: a normal or an inner radius this short is zero
_LEAST_ROOM, _PINCHED = 1e-6, 1e-5  # of the unit cube, and of that: together, its rounding
_CORNER_DIGITS = 11  # Qhull repeats a corner where more planes meet than need to
_MOST_TRIANGULATED = 6  # dimensions; beyond that the simplices are too many
_OVERSAMPLING = 16  # of a bounding box, most of which lies outside
_MOST_JACOBI_NODES = 1000  # scipy's roots lose accuracy beyond that


def uniform_rule(region: Region, budget: int) -> Rule:
    """Roughly `budget` settings, with masses that sum to 1."""
    points = grids.listed(region, _LISTED_COLUMNS)
    if points is not None:
        masses = np.ones(len(points))
    elif not region.constraints:
        points, masses = _box(region, budget)
    elif region.is_finite:
        points = grids.from_unit_cube(region.factors, grids.sobol(budget, len(region.factors)))
        masses = 1.0 * region.contains(points)
    else:
        points, masses = _polytope(region, budget) or cut_cell_rule(region, budget)
    if not masses.sum() > 0:
        raise OptdesError(
            f"Cannot average over the region ({region}): it is empty, or has no volume. "
            "Give the I criterion a table of settings as `over`."
        )
    used = masses > 0
    if not used.all():
        points, masses = points[used], masses[used]
    return points, masses / masses.sum()


def is_sampled(region: Region) -> bool:
    """Whether its rules rest on sampling, unless it is a polytope with few corners."""
    return bool(region.constraints) and region.factors.continuous.sum() > MOST_NESTED


def _gauss(edges: Array, order: int) -> Rule:
    nodes, masses = special.roots_sh_legendre(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * masses).ravel()


def _interval(count: int) -> Rule:
    """A rule on [0, 1]; given enough nodes, its panels shrink towards steep ends."""
    if count < _ONE_PANEL:
        return _gauss(np.array([0.0, 1.0]), count)
    ends = 2.0 ** -np.arange(4, min(_FINEST_PANEL, 4 + count // _NODES_PER_HALVING))
    middle = np.linspace(0, 1, count // _NODES_PER_PANEL + 1)
    return _gauss(np.unique([*ends, *middle, *(1 - ends)]), _PANEL_ORDER)


def _tensor(rules: list[Rule]) -> Rule:
    nodes, masses = zip(*rules)
    return grids.product(nodes), grids.product(masses).prod(axis=1)


def _order(budget: float, size: int) -> int:
    """The nodes on each axis of a Gauss rule in so many dimensions; 0 where sampling must serve.

    A rule is checked against the next, so one that would repeat the last is of no use.
    """
    order, last = (int(nodes ** (1 / size)) for nodes in (budget, budget / GROWTH))
    return order if order >= LEAST_ORDER and order > last else 0


def _box(region: Region, budget: int) -> Rule:
    factors = region.factors
    combinations = math.prod(len(factor.levels) or 1 for factor in factors)
    count = _order(budget / combinations, max(1, factors.continuous.sum()))
    if not count:
        points = grids.from_unit_cube(factors, grids.sobol(budget, len(factors)))
        return points, np.ones(len(points))
    sizes = [len(factor.levels) for factor in factors]
    unit, masses = _tensor(
        [((np.arange(n) + 0.5) / n, np.ones(n)) if n else _interval(count) for n in sizes]
    )
    return grids.from_unit_cube(factors, unit), masses


def _polytope(region: Region, budget: int) -> Rule | None:
    """Gauss rules on a triangulation, where linear constraints tie only continuous factors."""
    factors, boundary = region.factors, region.boundary
    free = factors.continuous
    unit = grids.sobol(_LINEARITY_POINTS, len(factors))
    margins = boundary.margins(grids.from_unit_cube(factors, unit))
    if boundary.has_alternatives or not np.isfinite(margins).all() or not may_be_linear(region):
        return None
    basis = np.column_stack([unit[:, free], np.ones(len(unit))])
    planes = np.linalg.lstsq(basis, margins)[0].T
    if not (np.abs(basis @ planes.T - margins) <= _LINEAR * np.abs(margins).max(axis=0)).all():
        return None
    planes /= np.abs(planes).max(axis=1, keepdims=True) + TINY
    discrete = grids.product([factor.levels for factor in factors if factor.levels][:64])
    nodes, masses = _flat_polytope(
        planes, boundary.equalities | _pinched(planes), budget // len(discrete)
    )
    points = np.empty((len(discrete), len(nodes), len(factors)))
    points[:, :, ~free] = discrete[:, None]
    points[:, :, free] = factors.low[free] + nodes * (factors.high - factors.low)[free]
    return points.reshape(-1, len(factors)), np.tile(masses, len(discrete))


def _pinched(planes: Array) -> Array:
    """Which inequalities leave no room at all, as a <= b with a >= b, and so are equalities."""
    from scipy.optimize import linprog

    count, size = len(planes), planes.shape[1] - 1
    # In the cone over the region, all the room that there is can be had at once, and scaled to 1.
    within = np.c_[np.eye(size), -np.ones(size), np.zeros((size, count))]
    found = linprog(
        np.r_[np.zeros(size + 1), -np.ones(count)],
        np.vstack([np.c_[planes, np.eye(count)], within]),
        np.zeros(count + size),
        bounds=[(0, None)] * size + [(1, 1 / _LEAST_ROOM)] + [(0, 1)] * count,
    )
    return found.x[size + 1 :] < _PINCHED if found.success else np.zeros(count, dtype=bool)


def _flat_polytope(planes: Array, equal: Array, budget: int) -> Rule:
    """A rule on the part of the unit cube where planes @ (u, 1) <= 0, or == 0 where `equal`."""
    from scipy.optimize import linprog
    from scipy.spatial import Delaunay, HalfspaceIntersection

    size = planes.shape[1] - 1
    origin = np.linalg.lstsq(planes[equal, :-1], -planes[equal, -1])[0]
    axes = linalg.null_space(planes[equal, :-1], rcond=_LINEAR) if equal.any() else np.eye(size)
    normals = np.vstack([planes[~equal, :-1], np.eye(size), -np.eye(size)])
    offsets = np.concatenate([planes[~equal, -1], -np.ones(size), np.zeros(size)])
    normals, offsets, rank = normals @ axes, offsets + normals @ origin, axes.shape[1]
    lengths = np.linalg.norm(normals, axis=1)
    normals, offsets, lengths = (x[lengths > _FLAT] for x in (normals, offsets, lengths))
    if rank == 0:
        return origin[None], np.ones(1)
    ball = linprog([0] * rank + [-1], np.c_[normals, lengths], -offsets, bounds=(None, None))
    if not ball.success or ball.x[-1] < _FLAT:
        return origin[None], np.zeros(1)
    if rank == 1:
        ends = ball.x[0] + ball.x[1] * np.array([[[-1.0], [1.0]]])
        nodes, masses = _on_simplices(ends, budget)
    else:
        corners = HalfspaceIntersection(np.c_[normals, offsets], ball.x[:-1]).intersections
        corners = corners[
            np.unique(corners.round(_CORNER_DIGITS) + 0.0, axis=0, return_index=True)[1]
        ]
        if rank > _MOST_TRIANGULATED and len(corners) > rank + 1:
            nodes = corners.min(axis=0) + grids.sobol(_OVERSAMPLING * budget, rank) * np.ptp(
                corners, axis=0
            )
            masses = 1.0 * (nodes @ normals.T + offsets <= 0).all(axis=1)
        else:
            single = len(corners) == rank + 1
            simplices = corners[None] if single else corners[Delaunay(corners).simplices]
            nodes, masses = _on_simplices(simplices, budget)
    return origin + nodes @ axes.T, masses


def _on_simplices(simplices: Array, budget: int) -> Rule:
    """Stroud's conical product rule, or Sobol points where even three nodes an axis are many."""
    rank = simplices.shape[2]
    count, powers = _order(budget / len(simplices), rank), np.arange(rank, 0, -1)
    if rank == 1:
        unit, masses = _tensor([_interval(budget // len(simplices))])
    elif count:
        unit, masses = _tensor(
            [special.roots_sh_jacobi(min(count, _MOST_JACOBI_NODES), k, 1) for k in powers]
        )
    else:
        unit = 1 - grids.sobol(2 + budget // len(simplices), rank) ** (1 / powers)
        masses = np.ones(len(unit))
    left = np.cumprod(np.c_[np.ones(len(unit)), 1 - unit], axis=1)
    barycentric = left * np.c_[unit, np.ones(len(unit))]
    volumes = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    return (barycentric @ simplices).reshape(-1, rank), np.outer(volumes, masses).ravel()
