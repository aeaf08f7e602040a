"""The least distance between a unit's values of some factors.

Units come as `settings` (... x slots x factors) and `counts` (... x slots).
"""

from collections.abc import Mapping

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.factors import Factor, Factors
from optdes.regions.constraints import BOUNDARY_SLACK, Linearisation

_REPEATED = 1e300  # the excess of a unit with replicates, which no step can mend


class Gaps:
    """It is empty if there are none. `axes` are the factors' places in the region."""

    def __init__(
        self, stated: Mapping[str, float], factors: Factors, free: Array, size: int
    ) -> None:
        """The `free` factors are chosen for each of a unit's observations, up to so many."""
        self._factors = [factors[name] for name in stated]
        self.axes = np.array([factors.names.index(name) for name in stated], dtype=int)
        self._gaps = np.array(list(stated.values()))
        self._sizes = (np.abs(factors.low) + np.abs(factors.high))[self.axes]
        self._slack = BOUNDARY_SLACK * self._sizes
        for j, factor in enumerate(self._factors):
            if factor.labels or self.axes[j] not in free:
                raise OptdesError(
                    f"A gap is for a number that is chosen for each observation of a unit, but "
                    f"'{factor.name}' is a category, keeps one value, or follows a schedule. Take "
                    "it out of `gap`."
                )
            self._check_room(factor, j, size)

    def __len__(self) -> int:
        return len(self.axes)

    def _check_room(self, factor: Factor, j: int, size: int) -> None:
        packed = self._pushed(factor, j, np.full((1, size), factor.low), 1)
        room = int((packed <= factor.high + self._slack[j]).sum())
        if room < size:
            raise OptdesError(
                f"The range cannot hold the gap: {size} observations that are at least "
                f"{self._gaps[j]:g} apart do not fit into {factor.describe()}, which has room for "
                f"{room}. Give a smaller gap, fewer observations, or a wider range."
            )

    def _pushed(self, factor: Factor, j: int, values: Array, sign: int) -> Array:
        """Sorted rows, each value moved just clear of the one before. A sign of -1 mirrors them."""
        values, levels = values.copy(), np.append(np.sort(sign * np.array(factor.levels)), np.inf)
        for slot in range(1, values.shape[1]):
            least = values[:, slot - 1] + self._gaps[j]
            if factor.levels:
                least = levels.take(np.searchsorted(levels, least - self._slack[j]), mode="clip")
            is_used = values[:, slot - 1] > -np.inf
            values[is_used, slot] = np.fmax(values[:, slot], least)[is_used]
        return values

    def separated(self, settings: Array, counts: Array) -> Array:
        """Units x slots x factors, moved apart in the same order. Replicates stay together."""
        settings = settings.copy()
        for j, (axis, factor) in enumerate(zip(self.axes, self._factors)):
            values = np.where(counts > 0, settings[:, :, axis], np.nan)
            order = np.argsort(values, axis=1, kind="stable")
            values = np.take_along_axis(values, order, axis=1)
            is_used = ~np.isnan(values)
            later = np.minimum(self._pushed(factor, j, values, 1), factor.high)
            mirrored = np.where(is_used, -later, -np.inf)[:, ::-1]
            earlier = -self._pushed(factor, j, mirrored, -1)[:, ::-1]
            values = np.where(is_used, np.maximum(earlier, factor.low), factor.low)
            np.put_along_axis(settings[:, :, axis], order, values, axis=1)
        return settings

    def shortfalls(self, offered: Array, settings: Array, counts: Array) -> Array:
        """By how many gaps each setting (... x choices x factors) is too near each slot."""
        apart = np.abs(offered[..., :, None, self.axes] - settings[..., None, :, self.axes])
        missing = np.maximum(1 - (apart + self._slack) / self._gaps, 0).sum(axis=-1)
        return missing * (counts[..., None, :] > 0)

    def crowded(self, settings: Array, counts: Array, allowance: float = 0.0) -> Array:
        """Which slots have replicates, or miss a gap by more than this share of it."""
        if not len(self):
            return np.zeros(counts.shape, dtype=bool)
        others = self.shortfalls(settings, settings, counts) * ~np.eye(counts.shape[-1], dtype=bool)
        return (counts > 1) | (counts > 0) & (others > allowance).any(axis=-1)

    def linearise(self, settings: Array, counts: Array, places: Array, size: int) -> Linearisation:
        """A constraint for each pair of neighbours, on the `size` coordinates of an atom.

        `places` has the coordinate of each slot's factors.
        """
        values = np.where(counts[..., None] > 0, settings[:, :, self.axes], np.nan)
        order = np.argsort(values, axis=1, kind="stable")
        margins = self._gaps - np.diff(np.take_along_axis(values, order, axis=1), axis=1)
        coordinates = np.eye(size)[places[order, self.axes]]
        is_used = ~np.isnan(margins)
        excess = np.where(is_used, margins / self._sizes, -np.inf)
        slopes = -np.diff(coordinates, axis=1) * is_used[..., None]
        margins = np.where(is_used, margins, -self._gaps)
        is_repeated = (counts > 1).any(axis=1)
        margins[is_repeated], slopes[is_repeated], excess[is_repeated] = self._gaps, 0.0, _REPEATED
        flat = len(settings), margins.shape[1] * len(self)
        return Linearisation(
            margins.reshape(flat), slopes.reshape(*flat, size), excess.reshape(flat)
        )
