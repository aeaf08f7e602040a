"""Finite sets of settings that stand for a region."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optdes.common import caps, checks, memory
from optdes.common.arrays import Array
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import Factors
from optdes.regions.region import Region, distinct, name_of

GridSize = int | Mapping[str, int] | None  # the points on every interval, or on each by name

_POINTS_PER_AXIS = {1: 401, 2: 41, 3: 13, 4: 7, 5: 5}  # beyond that, ends and middle
_LARGEST_DEFAULT_GRID = 20_000
_LARGEST_LISTING = 60_000_000  # settings times columns; a larger finite region is searched
_COARSEST_AXIS = 5  # points; with many levels the intervals give way down to this
_SAMPLE, _SAMPLE_BESIDE_A_GRID = 2048, 1024
_STRETCHES = [1.0, 1.5, 4.0, 1e6]  # a quarter each: inside, some on faces, most on edges, vertices
_MOST_PROJECTED = 3000  # enough to trace the boundary
_SPARSE = 200  # feasible points; so few suggest pieces that the grid has missed
_SEARCHED, _MOST_FOUND = 2**16, 2000
_CACHED = 8192  # settings whose columns can be written one by one within the cache
_COPIES = 3  # of the settings or their rows, that are alive at once
_MOST_SPARED = 20  # constraints tried when explaining an empty region; each takes a grid


def product(axes: Sequence[Any]) -> Array:
    """Every combination of the axes' values, the last axis running fastest."""
    sizes = [len(axis) for axis in axes]
    if len(axes) < 2:
        return np.array(axes, dtype=float).T.reshape(math.prod(sizes), len(axes))
    half = len(axes) // 2  # whole rows are written many times faster than columns
    head, tail = product(axes[:half]), product(axes[half:])
    points = np.empty((len(head), len(tail), len(axes)))
    points[:, :, :half], points[:, :, half:] = head[:, None], tail
    return points.reshape(-1, len(axes))


def sobol(count: int, dimension: int, seed: int = 0) -> Array:
    """At least `count` scrambled Sobol points of the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed).random_base2(math.ceil(math.log2(count)))


def from_unit_cube(factors: Factors, unit: Array) -> Array:
    """Uniform over each interval, and over each factor's levels."""
    points = unit * (factors.high - factors.low)
    points += factors.low
    np.minimum(points, factors.high, out=points)
    levelled = [(j, factor.levels) for j, factor in enumerate(factors) if factor.levels]
    for start in range(0, len(unit), _CACHED):
        part = slice(start, start + _CACHED)
        for j, levels in levelled:
            points[part, j] = np.take(
                levels, (unit[part, j] * len(levels)).astype(int), mode="clip"
            )
    return points


def listed(region: Region, columns: int) -> Array | None:
    """Every setting of a finite region, if a matrix with that many `columns` fits in memory."""
    points = region.candidates
    if points is None:
        count = math.prod(len(factor.levels) for factor in region.factors)
        if not region.is_finite or count * max(columns, len(region.factors)) > _LARGEST_LISTING:
            return None
        points = product([factor.levels for factor in region.factors])
    _check_size(len(points), columns)
    return points[region.contains(points)] if region.constraints else points


def covering(region: Region, grid: GridSize = None, columns: int = 1) -> Array:
    """A grid where one fits and a Sobol sample, with the points outside moved to the boundary.

    `grid` is the number of points on each interval, or a mapping of such numbers by factor.
    """
    points = _feasible(region, grid, columns)
    if not len(points):
        raise OptdesError(
            f"The region is empty: no setting within the factors' ranges meets "
            f"{listing(_conflict(region))}. Relax a constraint or widen a range."
        )
    return points


def is_empty(region: Region) -> bool:
    restricted = bool(region.constraints) or region.candidates is not None
    return restricted and not len(_feasible(region, None, 1))


def _feasible(region: Region, grid: GridSize, columns: int) -> Array:
    factors = region.factors
    if region.candidates is not None:
        return region.candidates[region.contains(region.candidates)]
    counts = _counts(factors, grid)
    total, parts = math.prod(counts), []
    if grid is not None:
        _check_size(total, max(columns, len(factors)))
    if grid is not None or total <= _LARGEST_DEFAULT_GRID:
        axes = [f.levels or np.linspace(f.low, f.high, n) for f, n in zip(factors, counts)]
        parts.append(product(axes))
    if not parts or factors.continuous.sum() > 2:
        # Optimal points favour vertices, edges and faces, so most of the sample is pushed there.
        unit = sobol(_SAMPLE_BESIDE_A_GRID if parts else _SAMPLE, len(factors)) - 0.5
        stretch = np.resize(_STRETCHES, len(unit))[:, None] ** factors.continuous
        parts.append(from_unit_cube(factors, np.clip(0.5 + unit * stretch, 0, 1)))
    points = np.vstack(parts)
    if not region.constraints:
        return distinct(points)
    inside = region.contains(points)
    outside = points[~inside]
    chosen = np.random.default_rng(0).permutation(len(outside))[:_MOST_PROJECTED]
    moved, reached = region.project(outside[chosen])
    points = np.vstack([points[inside], moved[reached]])
    if grid is None and (region.boundary.opaque.any() or len(points) < _SPARSE):
        # With no slope to follow, a small piece can only be found by sampling.
        sample = from_unit_cube(factors, sobol(_SEARCHED, len(factors), seed=1))
        points = np.vstack([points, sample[region.contains(sample)][:_MOST_FOUND]])
    return distinct(points)


def _counts(factors: Factors, grid: GridSize) -> list[int]:
    combinations = math.prod(len(factor.levels) or 1 for factor in factors)
    intervals = int(factors.continuous.sum())
    default = _POINTS_PER_AXIS.get(intervals, 3)
    while default > _COARSEST_AXIS and combinations * default**intervals > _LARGEST_DEFAULT_GRID:
        default = default // 4 * 2 + 1
    wanted = grid if isinstance(grid, Mapping) else dict.fromkeys(factors.names, grid)
    given = {factors[name].name: n for name, n in wanted.items() if n is not None}
    sizes = {name: checks.whole(n, "grid, the points per factor,", 2) for name, n in given.items()}
    return [len(factor.levels) or sizes.get(factor.name, default) for factor in factors]


def _check_size(count: int, columns: int) -> None:
    most = min(caps.GRID_POINTS, caps.GRID_CELLS // columns)
    if count > most:
        size = f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"
        raise OptdesError(
            f"A grid of {size} points is beyond the limit of {most:,} for this model. Use fewer; "
            "on an interval the support points move off the grid anyway."
        )
    cells = count * columns
    if cells > memory.ROOM:
        memory.require(_COPIES * cells, f"A grid of {count:,} points", "Use fewer.")


def _conflict(region: Region) -> list[str]:
    """Constraints that cannot hold together, none of which can be spared."""
    kept = list(region.constraints)
    for constraint in region.constraints[:_MOST_SPARED]:
        others = [other for other in kept if other is not constraint]
        smaller = Region({factor.name: factor for factor in region.factors}, others)
        smaller.candidates = region.candidates
        if is_empty(smaller):
            kept = others
    return [f"'{name_of(constraint)}'" for constraint in kept]
