"""A region as the search sees it: a grid, cells in which all is smooth, and lines to look along."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample
from optdes.common.memory import batches
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import Factor
from optdes.regions import Region, grids
from optdes.regions.constraints import Boundary
from optdes.regions.projection import project
from optdes.regions.region import distinct

_SAMPLE = 1000  # of a list, as starts for a search
_BESIDE = 1e-10  # how close to a kink or jump, as a share of the range, its neighbours lie
_SETTINGS_PER_BREAK = 100  # grid points that are copied onto each break
_MOST_LEVELS_ON_A_LINE = 64  # a factor with more is crossed in doubling jumps
_FIRST_STEP = 1 / 8  # of the local scale, over which a function hardly changes
_EVEN_STATIONS = 17  # on every line, for features far from the point it passes through
_USUAL_STATIONS = 40  # with the geometric steps
_MOST_NEIGHBOUR_INTERVALS = 5  # in more dimensions no grid point is near another
_MOST_NEIGHBOUR_FACTORS = 8
LEVELS_APART = 1e3  # in ranges of an interval, so that neighbours share their levels
_ROOT_CELLS = 1024  # two roots of a break within one cell are missed, and found as a rough peak
_MOST_ROOTS = 64  # of one expression; each multiplies the grid
_BISECTIONS = 64  # more than a float has digits
_ZERO = 1e-15  # of the range: a root this near zero may be zero itself


class Domain:
    """A region as the search walks it.

    Attributes:
        grid: Settings that cover the region.
        is_listed: Whether the grid is the whole region.
        width: The length of each interval, and 0 for a factor with levels.
        sources: For each coordinate, the place of its factor in the region.
        is_smooth: Whether the model and the boundary are known to have no kink or jump.
        breaks: For some axes, the values at which the model has a kink or a jump.
        stations: For some axes, further values that every search looks at.
    """

    def __init__(
        self,
        region: Region,
        breaks: Sequence[Expression],
        parameters: Mapping[str, float],
        columns: int,
        all_breaks_known: bool = False,
        stations: Mapping[int, Array] | None = None,
    ) -> None:
        """The roots of `breaks`, at these `parameters`, cut intervals into cells."""
        self.region, self.factors, self._columns = region, region.factors, columns
        self.boundary: Boundary = region.boundary
        self.sources = np.arange(len(self.factors))
        self.width = (self.factors.high - self.factors.low) * self.factors.continuous
        breaks = [*breaks, *(b for e in region.boundary.expressions for b in e.kinks)]
        has_breaks = any(expression.names for expression in breaks)
        self.is_smooth = all_breaks_known and not has_breaks and region.boundary.is_smooth
        self.breaks = {
            axis: roots
            for axis, factor in enumerate(self.factors)
            if not factor.levels and len(roots := roots_of(factor, breaks, parameters))
        }
        self.stations = dict(stations or {})
        listed = grids.listed(region, columns)
        if listed is not None and len(listed):
            self.grid, self.is_listed = listed, True
        else:  # which also explains why a region is empty
            self.grid, self.is_listed = self.covering(None, columns), False

    @property
    def has_intervals(self) -> bool:
        return bool(self.width.any())

    @property
    def yardstick(self) -> Array:
        """What each coordinate is measured against, so that the nearest point keeps its levels."""
        spans = (self.factors.high - self.factors.low) / LEVELS_APART + TINY
        return np.where(self.width > 0, self.width, spans)

    def unlisted(self) -> "Domain":
        """The same with only a sample for its grid, so that it is searched and not scanned."""
        domain = copy.copy(self)
        domain.grid, domain.is_listed = self.grid[spread_sample(len(self.grid), _SAMPLE)], False
        vars(domain).pop("neighbours", None)
        return domain

    def joined(self, others: Sequence["Domain"]) -> "Domain":
        """One for the models of all these domains, which have the same region."""
        domain, every = copy.copy(self), [self, *others]
        vars(domain).pop("neighbours", None)
        domain.is_smooth = all(x.is_smooth for x in every)
        domain.breaks = _united([x.breaks for x in every])
        domain.stations = _united([x.stations for x in every])
        domain.is_listed = all(x.is_listed for x in every)
        if not domain.is_listed:
            domain.grid = distinct(np.vstack([x.grid for x in every if not x.is_listed]))
        return domain

    def include(self, points: Array) -> None:
        """Add these settings of the region to the grid."""
        if not self.is_listed:
            self.grid = distinct(np.vstack([self.grid, points]))
            vars(self).pop("neighbours", None)

    def covering(self, grid: grids.GridSize, columns: int) -> Array:
        """A grid of the size that the user asks for, with settings at each axis's `marks`."""
        points = grids.covering(self.region, grid, columns)
        parts = [points]
        for axis in sorted({*self.breaks, *self.stations}):
            sample = points[spread_sample(len(points), _SETTINGS_PER_BREAK)]
            copies = np.tile(sample, (len(self.marks(axis)), 1))
            copies[:, axis] = np.repeat(self.marks(axis), len(sample))
            moved, inside = self.pull(copies, self.width * (np.arange(len(self.width)) != axis))
            parts.append(moved[inside])
        return distinct(np.vstack(parts)) if len(parts) > 1 else points

    def marks(self, axis: int) -> Array:
        """Each break on this axis, with a neighbour on either side; and its stations."""
        roots = self.breaks.get(axis, np.empty(0))
        marks = (roots[:, None] + _BESIDE * self.width[axis] * np.array([-1, 0, 1])).ravel()
        marks = np.append(marks, self.stations.get(axis, ()))
        return np.clip(marks, self.factors.low[axis], self.factors.high[axis])

    def cell(self, points: Array) -> tuple[Array, Array]:
        """How far each coordinate can move smoothly; a level or a break cannot move at all."""
        free = self.factors.continuous
        low = np.where(free, self.factors.low, points)
        high = np.where(free, self.factors.high, points)
        for axis, roots in self.breaks.items():
            x, gap = points[:, axis], _BESIDE * self.width[axis]
            after = np.searchsorted(roots, x)
            low[:, axis] = np.append(self.factors.low[axis], roots + gap)[after]
            high[:, axis] = np.append(roots - gap, self.factors.high[axis])[after]
            on_break = (x < low[:, axis]) | (x > high[:, axis])
            low[on_break, axis] = high[on_break, axis] = x[on_break]
        return low, high

    def pull(self, points: Array, scale: Array) -> tuple[Array, Array]:
        """Nearby settings of the region, in the metric of `scale`, and which were reached."""
        return project(self.boundary, points, self.factors.low, self.factors.high, scale)

    def contains(self, points: Array) -> Array:
        return self.region.contains(points)

    def canonical(self, points: Array, reach: Array | None = None) -> Array:
        """The points in their one spelling, where there are several; a setting has no other."""
        return points

    def setting(self, point: Array) -> dict[str, object]:
        """The point in the user's terms."""
        return self.factors.setting(point)

    def line_axes(self, points: Array) -> Array:
        """The coordinates along which to look from these points."""
        return np.arange(len(self.factors))

    def lines(
        self, points: Array, scale: Array, ratio: float = 2.0, axes: Array | None = None
    ) -> list[tuple[Array, Array]]:
        """For each factor, settings in order along it through each point, and which are feasible.

        Steps grow from a fraction of `scale` to the whole range, so no steepness is missed.
        """
        lines, along, factors = [], [], list(self.factors)
        for axis in self.line_axes(points):
            factor = factors[axis]
            if factor.low < factor.high and (axes is None or axis in axes):
                values = self._stations(axis, factor, points[:, axis], scale[:, axis], ratio)
                line = np.repeat(points[:, None], values.shape[1], axis=1)
                line[:, :, axis] = values
                lines.append(line)
                along.append(axis)
        if not len(self.boundary):
            return [(line, np.ones(line.shape[:2], dtype=bool)) for line in lines]
        flat = np.vstack([points[:0], *(line.reshape(-1, len(self.factors)) for line in lines)])
        metrics = [self._metric(line, axis) for line, axis in zip(lines, along)]
        moved, inside = self.pull(flat, np.vstack([points[:0], *metrics]))
        ends = np.cumsum([line.shape[0] * line.shape[1] for line in lines])
        return [
            (part.reshape(line.shape), mask.reshape(line.shape[:2]))
            for line, part, mask in zip(lines, np.split(moved, ends), np.split(inside, ends))
        ]

    def _metric(self, line: Array, axis: int) -> Array:
        """For pulling in each setting: the first beyond a boundary goes back along its line.

        It then marks where the line leaves the region, which may be a vertex.
        """
        metric = np.tile(self.width, (*line.shape[:2], 1))
        if self.width[axis] and not self.boundary.equalities.any():
            inside = self.contains(line.reshape(-1, line.shape[2])).reshape(line.shape[:2])
            padded = np.pad(inside, ((0, 0), (1, 1)))
            metric[~inside & (padded[:, :-2] | padded[:, 2:])] *= np.arange(line.shape[2]) == axis
        return metric.reshape(-1, line.shape[2])

    def around(self, points: Array, scale: Array, ratio: float = 2.0) -> Array:
        """The points, and the feasible settings on lines through as many as there is room for."""
        some = self.line_batches(points)[0]
        lines = self.lines(points[some], scale[some], ratio)
        return np.vstack([points, *(line[ok] for line, ok in lines)])

    def line_batches(self, points: Array) -> list[slice]:
        """Runs of these points, whose lines have room in memory along with their rows."""
        factors = list(self.factors)
        counts = [len(factors[axis].levels) or _USUAL_STATIONS for axis in self.line_axes(points)]
        stations = np.minimum(counts, _MOST_LEVELS_ON_A_LINE).sum()
        return batches(len(points), stations * max(len(factors), self._columns))

    def _stations(self, axis: int, factor: Factor, x: Array, scale: Array, ratio: float) -> Array:
        if factor.levels:
            levels = np.array(factor.levels)
            if len(levels) <= _MOST_LEVELS_ON_A_LINE:
                return np.tile(levels, (len(x), 1))
            jumps = 2 ** np.arange(int(np.log2(len(levels))) + 1)
            places = np.searchsorted(levels, x)[:, None] + np.r_[-jumps[::-1], 0, jumps]
            return levels.take(places, mode="clip")
        width = self.width[axis]
        first = np.where(scale > 0, scale, width) * _FIRST_STEP
        steps = first[:, None] * ratio ** np.arange(np.log(width / first.min()) / np.log(ratio))
        fixed = np.append(np.linspace(factor.low, factor.high, _EVEN_STATIONS), self.marks(axis))
        values = [x[:, None] - steps, x[:, None], x[:, None] + steps, np.tile(fixed, (len(x), 1))]
        return np.sort(np.clip(np.hstack(values), factor.low, factor.high), axis=1)

    @cached_property
    def neighbours(self) -> Array | None:
        """Each grid point's nearest ones, or None in so many dimensions that none is near."""
        size = int(self.factors.continuous.sum())
        if not 0 < size <= _MOST_NEIGHBOUR_INTERVALS or len(self.factors) > _MOST_NEIGHBOUR_FACTORS:
            return None
        from scipy.spatial import KDTree

        span = self.factors.high - self.factors.low
        unit = (
            self.grid
            / np.where(span > 0, span, 1)
            * np.where(self.factors.continuous, 1, LEVELS_APART)
        )
        # The point itself, two along each axis, and in a plane or more two diagonal ones.
        count = min(len(unit), 3 if size == 1 else 2 * size + 3)
        return KDTree(unit).query(unit, list(range(1, count + 1)))[1]


def _united(marks: Sequence[Mapping[int, Array]]) -> dict[int, Array]:
    axes = sorted({axis for own in marks for axis in own})
    return {j: np.unique(np.concatenate([own.get(j, ()) for own in marks])) for j in axes}


def roots_of(factor: Factor, breaks: Sequence[Expression], parameters: Mapping[str, Any]) -> Array:
    """Where those of `breaks` that depend on this factor alone change sign."""
    roots = [np.empty(0)]
    for expression in breaks:
        if set(expression.names) - {*parameters, "pi"} != {factor.name}:
            continue

        def sign(x: Array, expression: Expression = expression) -> Array:
            return np.sign(expression({**parameters, factor.name: x}))

        x = np.linspace(factor.low, factor.high, _ROOT_CELLS + 1)
        signs = sign(x)
        crossed = np.flatnonzero(np.abs(np.diff(signs)) > 0)[:_MOST_ROOTS]
        # Keep a side of known sign on the left, so that bisection ends on an exact zero.
        flip = signs[crossed] == 0
        left, right = x[crossed + flip], x[crossed + ~flip]
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            same = sign(middle) == signs[crossed + flip]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        near = np.abs(right) < _ZERO * (factor.high - factor.low)
        roots.append(np.where(near & (sign(0 * right) == 0), 0.0, right))
    return np.unique(np.concatenate(roots))
