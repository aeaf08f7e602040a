"""A study's units, sorted into kinds that have the same settings and so the same covariance."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array, group_members
from optdes.compiled.layout import Layout


@dataclass(frozen=True)
class Kinds:
    """There are `numbers` units that take `counts[k, j]` observations at `settings[k, j]`.

    Slots with a count of 0 come last.
    """

    settings: Array
    counts: Array
    numbers: Array

    @classmethod
    def expected(cls, layout: Layout) -> "Kinds":
        """Of a plan. A unit that drops out is of a shorter kind, so the numbers are averages."""
        sizes = np.bincount(layout.kinds)
        entries = group_members(layout.kinds, sizes, sizes.max())
        slots = np.arange(sizes.max())
        seen = (slots < sizes[:, None]) * (1.0 if layout.seen is None else layout.seen[entries])
        leaving = -np.diff(seen, axis=1, append=0.0)
        kinds, lasts = np.nonzero(leaving > 0)
        counts = layout.counts[entries[kinds]] * (slots <= lasts[:, None])
        numbers = layout.copies[kinds] * leaving[kinds, lasts]
        return cls(layout.points[entries[kinds]], counts, numbers)


@dataclass(frozen=True)
class Cells:
    """Where each observation of a run sheet stands: in which slot of which unit.

    Attributes:
        kind: That of each unit.
    """

    kinds: Kinds
    kind: Array
    units: Array
    slots: Array

    @classmethod
    def of(cls, points: Array, codes: Array, units: Array, is_ordered: bool) -> "Cells":
        """The observations have the settings `points[codes]`, and their `units` count from 0.

        A unit's replicates share a slot, unless it `is_ordered`.
        """
        within = np.arange(len(codes)) if is_ordered else codes
        keys = units * (within.max() + 1) + within
        _, firsts, cells, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        sizes = np.bincount(units[firsts])
        members = group_members(units[firsts], sizes, sizes.max())
        is_used = np.arange(sizes.max()) < sizes[:, None]
        table = np.hstack([codes[firsts][members], counts[members] * is_used])
        table, kind, numbers = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        kinds = Kinds(points[table[:, : sizes.max()]], table[:, sizes.max() :], numbers)
        return cls(kinds, kind, units, cells - (np.cumsum(sizes) - sizes)[units])

    def sums(self, values: Array) -> Array:
        """From a value for each observation to units x slots."""
        shape = len(self.kind), self.kinds.counts.shape[1]
        cells = self.units * shape[1] + self.slots
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)

    def by_kind(self, values: Array) -> Array:
        """The sums over each kind's units."""
        totals = np.zeros((len(self.kinds.numbers), *values.shape[1:]))
        np.add.at(totals, self.kind, values)
        return totals

    def at_observations(self, values: Array) -> Array:
        """From kinds x slots to a value for each observation."""
        return values[self.kind[self.units], self.slots]
