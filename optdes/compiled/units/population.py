"""Groups of like units: who gets what."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.design import noiseless_ranks
from optdes.inputs.factors import Factors
from optdes.inputs.sheets import spare_name


@dataclass(frozen=True)
class Population:
    """Each group's unit takes `counts[i, j]` observations at `settings[i, j]`, in that order.

    Slots with a count of 0 come last, and repeat the first setting. `amounts` are the groups'
    numbers of units, or their shares of all units.
    """

    settings: Array  # groups x slots x factors
    counts: Array
    amounts: Array

    @classmethod
    def of_rows(cls, points: Array, units: Array, amounts: Array | None = None) -> "Population":
        """A group for each unit, from a row for each observation; `units` count from 0."""
        order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
        used = np.arange(sizes.max()) < sizes[:, None]
        rows = (np.cumsum(sizes) - sizes)[:, None] + np.arange(sizes.max()) * used
        amounts = np.ones(len(sizes), dtype=int) if amounts is None else amounts
        return cls(points[order[rows]], used.astype(int), amounts)

    def __len__(self) -> int:
        return len(self.amounts)

    @property
    def sizes(self) -> Array:
        return self.counts.sum(axis=1)

    @property
    def is_counted(self) -> bool:
        """Whether the amounts are numbers of units, and not shares."""
        return self.amounts.dtype.kind == "i"

    def unit(self, group: int) -> Array:
        """A row for each observation of the group's unit."""
        return np.repeat(self.settings[group], self.counts[group], axis=0)

    def take(self, groups: Array) -> "Population":
        return Population(self.settings[groups], self.counts[groups], self.amounts[groups])

    def merged(self, ordered: bool) -> "Population":
        """Like units as one group; unless `ordered`, with a slot for each different setting.

        Every count must be 0 or 1, as from `of_rows`.
        """
        points, codes = np.unique(self.settings[self.counts > 0], axis=0, return_inverse=True)
        slots = np.full(self.counts.shape, len(points))
        slots[self.counts > 0] = codes
        slots, groups = np.unique(slots if ordered else np.sort(slots), axis=0, return_inverse=True)
        amounts = np.bincount(groups, self.amounts).astype(self.amounts.dtype)
        used = slots < len(points)
        starts = used if ordered else used & (np.diff(slots, prepend=-1) > 0)
        places = np.nonzero(used)[0], (np.cumsum(starts, axis=1) - 1)[used]
        counts = np.zeros((len(slots), starts.sum(axis=1).max()), dtype=int)
        np.add.at(counts, places, 1)
        settings = np.repeat(points[slots[:, :1]], counts.shape[1], axis=1)
        settings[places] = points[slots[used]]
        return Population(settings, counts, amounts)

    def sorted(self, factors: Factors, between: Array) -> "Population":
        """By the factors in `between`, then by size, then by the settings in turn."""
        # Settings that differ by noise alone must tie, so that the next slot decides.
        levels = noiseless_ranks(factors, self.settings.reshape(-1, len(factors)))
        ranks = np.unique(levels, axis=0, return_inverse=True)[1]
        first = levels.reshape(self.settings.shape)[:, 0, between]
        keys = np.column_stack([first, self.sizes, ranks.reshape(self.counts.shape), -self.counts])
        return self.take(np.lexsort(keys.T[::-1]))

    def pooled(self, factors: Factors) -> tuple[Array, Array]:
        """The different settings, and the share of all planned observations at each."""
        used, totals = self.counts > 0, self.counts * self.amounts[:, None]
        points, ranks = self.settings[used], noiseless_ranks(factors, self.settings[used])
        _, first, places = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
        return points[first], np.bincount(places, totals[used]) / totals.sum()

    def layout(self, seen: Array | None) -> Layout:
        """With dropout, `seen` has the chance for each slot of each group."""
        groups, slots = np.nonzero(self.counts)
        seen = None if seen is None else seen[groups, slots]
        points, counts = self.settings[groups, slots], self.counts[groups, slots]
        return Layout(points, counts, groups, self.amounts, seen)

    def frame(self, factors: Factors) -> pd.DataFrame:
        """A row for each observation of each group's unit, with its `share` and any `units`."""
        groups = np.repeat(np.arange(len(self)), self.sizes)
        table = factors.frame(
            np.repeat(self.settings.reshape(-1, len(factors)), self.counts.ravel(), 0)
        )
        own = {"group": groups + 1, "share": self.amounts[groups] / self.amounts.sum()}
        if self.is_counted:
            own["units"] = self.amounts[groups]
        for place, (name, values) in enumerate(own.items()):
            table.insert(place, spare_name(name, factors.names), values)
        return table
