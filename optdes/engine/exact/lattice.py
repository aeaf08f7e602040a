"""Settings that can be dialled in."""

import copy
from collections.abc import Mapping

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array, spread_sample, squared_norms
from optdes.compiled.domain import Domain
from optdes.engine.objective import stacks
from optdes.engine.search.induced import InducedSpace
from optdes.errors import OptdesError
from optdes.inputs.factors import Factors
from optdes.regions.grids import product

Resolution = float | Mapping[str, float] | None  # a step for every interval, or for some by name

_DEFAULT_STEPS = 100  # across an interval whose settings must be told apart
_SMALL_CHANGE = 0.1  # of the longest row; being off by so much costs about 1% of a run
_MOST_HALVINGS, _MOST_STATIONS, _LINES = 24, 600, 6  # a jump is steep however often it is halved
_ON_LATTICE = 1e-9  # in steps: an end of the range this near a multiple is that multiple
_KEPT_DIGITS = 6  # beyond the step's first
_MOST_FULL_AXES = 3  # up to so many, all the neighbouring points are few enough to offer
_MOST_PAIRS, _RANDOM_NEIGHBOURS = 100, 40  # and beyond that, a sample of about as many


class Lattice:
    """Multiples of each factor's `resolution`. With `every`, other intervals get stations too."""

    def __init__(
        self, domain: Domain, stated: Factors, resolution: Resolution, every: bool
    ) -> None:
        """`stated` are the region's factors, as the user knows them."""
        self._domain, factors = domain, domain.factors
        self._steps: Array = domain.width / _DEFAULT_STEPS if every else np.zeros(len(factors))
        self._origin = factors.low.copy()
        self._finer: dict[int, Array] = {}  # by axis, the places of its stations, in steps
        self._is_default = self._steps > 0
        if resolution is not None and not isinstance(resolution, Mapping):
            resolution = {factor.name: resolution for factor in stated if not factor.levels}
        for name, step in (resolution or {}).items():
            if stated[name].levels:
                raise OptdesError(
                    f"The factor '{name}' has levels already, so it takes no resolution."
                )
            # Where the units fix a factor's values, it has no coordinates to move.
            axes = (domain.sources == stated.names.index(name)) & factors.continuous
            self._steps[axes] = checks.positive(step, f"The resolution of '{name}'")
            self._origin[axes], self._is_default[axes] = 0.0, False
        self.axes = np.flatnonzero(self._steps)
        self._first = np.ceil(self._places(factors.low[None])[0] - _ON_LATTICE)
        self._last = np.floor(self._places(factors.high[None])[0] + _ON_LATTICE)
        for axis in self.axes[self._first > self._last]:
            raise OptdesError(
                f"No multiple of {self._steps[axis]:g} lies in the range of "
                f"'{stated.names[domain.sources[axis]]}'. Give it a finer resolution."
            )

    def graded(self, space: InducedSpace) -> "Lattice":
        """With each default step halved until the rows hardly change across it."""
        graded, sources = copy.copy(self), self._domain.sources
        graded._finer = {}
        for source in np.unique(sources[self._is_default]):
            axes = np.flatnonzero((sources == source) & self._is_default)
            places = self._halved(space, axes[0])
            if len(places) > _DEFAULT_STEPS + 1:
                graded._finer |= dict.fromkeys(axes.tolist(), places)
        return graded

    def _halved(self, space: InducedSpace, axis: int) -> Array:
        through = space.reference[spread_sample(len(space.reference), _LINES)]
        places = np.arange(_DEFAULT_STEPS + 1.0)
        for _ in range(_MOST_HALVINGS):
            lines = np.repeat(through[:, None], len(places), axis=1)
            lines[:, :, axis] = self._origin[axis] + places * self._steps[axis]
            rows = stacks.end_to_end(space.rows(lines.reshape(-1, lines.shape[2]), strict=False))
            rows = np.nan_to_num(rows).reshape(len(rows), *lines.shape[:2], -1)
            changes = squared_norms(np.diff(rows, axis=2)).mean(axis=0).max(axis=0)
            steep = changes > _SMALL_CHANGE**2 * squared_norms(rows).mean(axis=0).max()
            if not steep.any() or len(places) > _MOST_STATIONS:
                break
            places = np.union1d(places, (places[:-1] + places[1:])[steep] / 2)
        return places

    def _places(self, points: Array) -> Array:
        return ((points - self._origin)[:, self.axes]) / self._steps[self.axes]

    def snapped(self, points: Array, offsets: Array | None = None) -> Array:
        """The feasible ones among the nearest lattice points, each moved by each of `offsets`."""
        if not len(self.axes) or not len(points):
            return points
        domain, axes = self._domain, self.axes
        offsets = np.zeros((1, len(axes))) if offsets is None else offsets
        exact = self._places(points)
        places = np.clip(np.round(exact)[:, None] + offsets, self._first, self._last)
        for column, axis in enumerate(axes.tolist()):
            finer = self._finer.get(axis)
            if finer is not None:
                ranks = np.interp(exact[:, column], finer, np.arange(len(finer))).round()
                moved_to = (ranks[:, None] + offsets[:, column]).astype(int)
                places[:, :, column] = finer.take(moved_to, mode="clip")
        points = np.repeat(points, len(offsets), axis=0)
        points[:, axes] = self._origin[axes] + places.reshape(-1, len(axes)) * self._steps[axes]
        for axis in axes.tolist():  # 3 * 0.1 is to read 0.3
            finest = self._steps[axis] * np.diff(self._finer.get(axis, [0, 1])).min()
            points[:, axis] = points[:, axis].round(_KEPT_DIGITS - int(np.log10(finest) // 1))
        free = domain.width * (self._steps == 0)
        moved, inside = domain.pull(np.unique(points, axis=0), free)
        return moved[inside]

    def around(self, points: Array) -> Array:
        """Lattice points near these. Factors move together too, as an equality requires."""
        size = len(self.axes)
        if size <= _MOST_FULL_AXES:
            return self.snapped(
                points, product([range(-2, 3) if size < _MOST_FULL_AXES else range(-1, 2)] * size)
            )
        pairs = (np.eye(size)[:, None] - np.eye(size)).reshape(-1, size)
        random = np.random.default_rng(0).integers(-1, 2, (_RANDOM_NEIGHBOURS, size))
        return self.snapped(
            points, np.vstack([np.eye(size), -np.eye(size), pairs[:_MOST_PAIRS], random])
        )
