"""The settings that an observation may take, given its unit's between factors and its place."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optdes.common.arrays import TINY, Array, group_members, spread_sample, squared_norms
from optdes.compiled.domain import LEVELS_APART, Domain
from optdes.compiled.units.rules import UnitRules
from optdes.inputs.factors import Factor
from optdes.regions import Region, grids
from optdes.regions.region import distinct

# The grid only has to put a start on every hill, since Newton's method climbs from there.
_FREE_SETTINGS = 300
_ALL_SETTINGS = 30_000  # an exchange looks at each many times
_BETWEEN_SETTINGS = (30, 2000)
_POINTS_PER_AXIS = (3, 101)
_STEEP = 4  # if the anchors span less than the range over this, their surroundings get a grid too
_PROJECTED_WITH = 5  # settings of the free factors, when between factors are moved into the region


@dataclass(frozen=True)
class Choices:
    """For each setting of the between factors and each different row of the schedule, N settings.

    Where fewer are feasible they repeat, and `counts` says how many differ.
    """

    settings: Array  # between settings x rows of the schedule x N x factors
    counts: Array

    @classmethod
    def of(cls, points: Array, cells: Array, shape: tuple[int, int]) -> "Choices":
        """From feasible settings and the flat index of each one's cell."""
        counts = np.bincount(cells, minlength=math.prod(shape))
        rows = group_members(cells, counts, counts.max())
        return cls(points[rows].reshape(*shape, -1, points.shape[1]), counts.reshape(shape))

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, groups: Array | slice) -> "Choices":
        return Choices(self.settings[groups], self.counts[groups])


class ChoiceGrid:
    """Choices that cover the region; on a listed region, all there are.

    Attributes:
        visits: For each observation of the largest unit, its row of the schedule.
        choices: For the settings of the between factors at which a unit can be made.
        is_complete: Whether those are all the choices there are.
    """

    def __init__(self, rules: UnitRules, domain: Domain, anchors: Array) -> None:
        self._rules, self._domain, self.is_complete = rules, domain, domain.is_listed
        self._schedule, self.visits = np.unique(rules.schedule, axis=0, return_inverse=True)
        if self.is_complete:
            choices = self._group(domain.grid)
        else:
            self._free = _cover(domain, rules.free, anchors, _FREE_SETTINGS)
            room = _ALL_SETTINGS // (len(self._free) * len(self._schedule))
            between = _cover(domain, rules.between, anchors, int(np.clip(room, *_BETWEEN_SETTINGS)))
            choices = self._combine(self._into_region(between), self._free)
        longest = self.longest(choices)
        if longest.max(initial=0) < rules.sizes[0]:
            raise rules.off_region(int(longest.max(initial=0)))
        self.choices = choices.take(longest >= rules.sizes[0])

    def longest(self, choices: Choices) -> Array:
        """The most observations that a unit can take at each setting of the between factors."""
        return np.cumprod(choices.counts[:, self.visits] > 0, axis=1).sum(axis=1)

    def between(self, choices: Choices) -> Array:
        return choices.settings[:, self.visits[0], 0][:, self._rules.between]

    @cached_property
    def neighbours(self) -> Array:
        """For each setting of the between factors, itself and the nearest along the intervals."""
        between, width = self.between(self.choices), self._domain.width[self._rules.between]
        if not width.any():
            return np.arange(len(between))[:, None]
        from scipy.spatial import KDTree

        span = np.where(width > 0, width, (np.ptp(between, axis=0) + TINY) / LEVELS_APART)
        count = min(len(between), 1 + 2 * int((width > 0).sum()))
        return KDTree(between / span).query(between / span, list(range(1, count + 1)))[1]

    def at(self, between: Array, extra: Array) -> Choices:
        """The choices for units that exist already; `extra` are their free factors' settings."""
        if not self.is_complete:
            return self._combine(between, np.vstack([self._free, extra]))
        known = self.between(self.choices)
        return self.choices.take(
            np.array([np.abs(known - x).sum(axis=1).argmin() for x in between])
        )

    def nearest(self, choices: Choices, visit: int, points: Array) -> Array:
        """The index of the choice nearest each of `points` (between settings x n x factors)."""
        span, free = self._domain.yardstick, self._rules.free
        offered, wanted = (x[..., free] / span[free] for x in (choices.settings[:, visit], points))
        distances = (squared_norms(offered - x[:, None]) for x in wanted.swapaxes(0, 1))
        return np.transpose([distance.argmin(axis=1) for distance in distances])

    def _group(self, points: Array) -> Choices:
        matches = (points[:, None, self._rules.scheduled] == self._schedule).all(axis=2)
        rows, visits = np.nonzero(matches)
        if not len(rows):
            raise self._rules.off_region(0)
        between, groups = np.unique(
            points[rows][:, self._rules.between], axis=0, return_inverse=True
        )
        shape = len(between), len(self._schedule)
        return Choices.of(points[rows], groups * shape[1] + visits, shape)

    def _product(self, between: Array, free: Array) -> Array:
        rules = self._rules
        points = np.empty((len(between), len(self._schedule), len(free), len(rules.factors)))
        points[..., rules.between] = between[:, None, None]
        points[..., rules.scheduled] = self._schedule[:, None]
        points[..., rules.free] = free
        return points.reshape(-1, len(rules.factors))

    def _combine(self, between: Array, free: Array) -> Choices:
        """Every combination, with the free factors moved into the region where they can be."""
        movable = self._domain.width * np.isin(np.arange(len(self._domain.width)), self._rules.free)
        points, inside = self._domain.pull(self._product(between, free), movable)
        if not inside.any():
            raise self._rules.off_region(0)
        shape = len(between), len(self._schedule)
        return Choices.of(points[inside], np.flatnonzero(inside) // len(free), shape)

    def _into_region(self, between: Array) -> Array:
        """The settings, and others where constraints cut them off or tie them together."""
        domain, axes = self._domain, self._rules.between
        if not len(domain.boundary) or not len(axes):
            return between
        points = self._product(between, self._free[spread_sample(len(self._free), _PROJECTED_WITH)])
        moved, inside = domain.pull(points, domain.width)
        found = distinct(np.vstack([moved[inside], domain.grid])[:, axes])
        return distinct(np.vstack([between, found[spread_sample(len(found), len(between) // 2)]]))


def _cover(domain: Domain, axes: Array, anchors: Array, budget: int) -> Array:
    """About `budget` settings of some factors, with those of the anchors and of any kinks."""
    if not len(axes):
        return np.empty((1, 0))
    factors, known = [list(domain.factors)[j] for j in axes], anchors[:, axes]
    marks = [domain.marks(j) for j in axes]
    parts = [known, _grid(factors, marks, budget)]
    narrowed = [
        replace(f, low=max(f.low, x.min() - np.ptp(x)), high=min(f.high, x.max() + np.ptp(x)))
        if not f.levels and 0 < _STEEP * np.ptp(x) < f.high - f.low
        else f
        for f, x in zip(factors, known.T)
    ]
    if narrowed != factors:
        parts.append(_grid(narrowed, marks, budget))
    return distinct(np.vstack(parts))


def _grid(factors: list[Factor], marks: list[Array], budget: int) -> Array:
    combinations = math.prod(len(factor.levels) or 1 for factor in factors)
    intervals = sum(not factor.levels for factor in factors)
    count = int(np.clip((budget / combinations) ** (1 / max(intervals, 1)), *_POINTS_PER_AXIS))
    count -= 1 - count % 2  # an odd number has the middle
    axes = [
        f.levels or np.union1d(np.linspace(f.low, f.high, count), x) for f, x in zip(factors, marks)
    ]
    if math.prod(map(len, axes)) <= 2 * budget:
        return grids.product(axes)
    points = grids.covering(Region({factor.name: factor for factor in factors}))
    return points[spread_sample(len(points), budget)]
