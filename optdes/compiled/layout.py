"""Observations grouped into units, and their exact information."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optdes.common.arrays import Array, pool_equal
from optdes.common.linalg import whitening
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet
from optdes.models import Regression
from optdes.models.unit_effect import increments, unit_rows

_SUM_OF_SHARES = 0.05  # a column `weight` that sums to 1 within this holds shares, not kilograms
LOG_RANGE = 600  # an intensity beyond exp(±600) would overflow a covariance


@dataclass(frozen=True)
class Layout:
    """Each kind of unit takes `counts[i]` observations at `points[i]`, for its i in `kinds`.

    There are `copies` units of each kind. Without a unit effect there is one kind and one copy.
    With dropout, a kind's entries stand in order, and `seen` is the chance that each is observed.
    """

    points: Array
    counts: Array
    kinds: Array
    copies: Array
    seen: Array | None = None

    @classmethod
    def of_slots(cls, settings: Array, slots: Array, grouped: bool) -> "Layout":
        """From a row of indices into `settings` for each unit."""
        slots = np.sort(slots if grouped else slots.reshape(1, -1), axis=1)
        kinds, copies = np.unique(slots, axis=0, return_counts=True) if grouped else (slots, [1])
        keys = kinds + len(settings) * np.arange(len(kinds))[:, None]
        keys, counts = np.unique(keys, return_counts=True)
        return cls(
            settings[keys % len(settings)], counts, keys // len(settings), np.asarray(copies)
        )

    @classmethod
    def read(cls, sheet: Sheet, grouped: bool) -> "Layout":
        """From a table with a column per factor, `unit` if there are units, and maybe `count`."""
        table, headers = sheet.table, sheet.headers
        if headers.keys() == {"weight"}:
            weights = table.numbers(headers["weight"], percent=True)
            if abs(weights.sum() - 1) < _SUM_OF_SHARES:
                raise OptdesError(f"{table.source} has weights; list runs, or give each a `count`.")
        if grouped and "unit" not in headers:
            raise OptdesError(
                f"{table.source} needs a column `unit`: a unit's counts share an effect."
            )
        if not grouped:
            sheet.warn_of_ignored_units()
        counts = sheet.counts
        units = pd.factorize(sheet.unit_labels)[0] if grouped else np.zeros(len(table), int)
        entries = np.column_stack([units, sheet.points()])
        entries, totals = pool_equal(entries[counts > 0], counts[counts > 0])
        kinds = np.unique(entries[:, 0], return_inverse=True)[1]
        return cls(entries[:, 1:], totals, kinds, np.ones(kinds.max() + 1, int))

    @property
    def totals(self) -> Array:
        """The observations behind each entry of `points`."""
        return self.counts * self.copies[self.kinds]

    @property
    def size(self) -> float:
        return float(self.totals.sum())

    @property
    def units(self) -> int:
        return int(self.copies.sum())

    def expected_size(self) -> tuple[float, float]:
        """How many observations and units are expected to be seen, after any dropout."""
        if self.seen is None:
            return self.size, self.units
        firsts = np.unique(self.kinds, return_index=True)[1]
        return float(self.totals @ self.seen), float(self.copies @ self.seen[firsts])

    def observations(self) -> tuple[Array, Array]:
        """For every observation, its index into `points` and its unit, unit by unit."""
        each = [
            np.repeat(np.flatnonzero(self.kinds == k), self.counts[self.kinds == k].astype(int))
            for k in range(len(self.copies))
        ]
        sizes = np.repeat([len(one) for one in each], self.copies)
        indices = np.concatenate([np.tile(one, n) for one, n in zip(each, self.copies)])
        return indices, np.repeat(np.arange(len(sizes)), sizes)

    def joined(self, other: "Layout | None") -> "Layout":
        """These runs and others, which have been made and so cannot drop out."""
        if other is None:
            return self
        return Layout(
            np.vstack([self.points, other.points]),
            np.append(self.counts, other.counts),
            np.append(self.kinds, other.kinds + len(self.copies)),
            np.append(self.copies, other.copies),
            None if self.seen is None else np.append(self.seen, np.ones(len(other.counts))),
        )

    def information_rows(self, rows: Array, roots: Array, precision: Array | None) -> Array:
        """Rows whose outer products sum to the total information, from those of the points."""
        if precision is None:
            return rows * np.sqrt(self.totals)[:, None]
        if self.seen is not None:
            added = self.increments(rows, roots, precision)
            return added * np.sqrt(self.copies[self.kinds])[:, None]
        counts = np.sqrt(self.counts)
        rows = unit_rows(rows * counts[:, None], roots * counts, self.kinds, precision)
        return rows * np.sqrt(np.append(self.copies[self.kinds], self.copies))[:, None]

    def increments(self, rows: Array, roots: Array, precision: Array | None) -> Array:
        """The row that each entry is expected to add to its unit. The entries come kind by kind."""
        assert precision is not None
        sizes, counts, added = np.bincount(self.kinds), np.sqrt(self.counts), np.empty_like(rows)
        rows, roots = rows * counts[:, None], roots * counts
        for size in np.unique(sizes):
            entries = np.flatnonzero(sizes[self.kinds] == size).reshape(-1, size)
            added[:, entries] = increments(rows[:, entries], roots[:, entries], precision)
        return added if self.seen is None else added * np.sqrt(self.seen)[:, None]

    def raw_rows(self, regression: Regression, thetas: Array) -> Array:
        """As `information_rows`, in the user's own units."""
        f, logs = regression.intensity(self.points, thetas)
        if logs.max() > LOG_RANGE or logs.max(axis=1).min() < -LOG_RANGE:
            raise OptdesError(
                f"The information in one observation is about exp({logs.max():.0f}), which no "
                "study has. Check the intercept and the units of the factors."
            )
        roots = np.exp(logs / 2)
        precision = regression.unit_precision(thetas)
        return self.information_rows(f * roots[:, :, None], roots, precision)

    def covariance(self, regression: Regression, thetas: Array, columns: Array) -> Array:
        """At each guess, the inverse of the information on these columns, and 0 for the others."""
        root = self.covariance_root(regression, thetas, columns)
        return root @ root.mT

    def covariance_root(self, regression: Regression, thetas: Array, columns: Array) -> Array:
        """R such that RR' is that covariance."""
        root = np.zeros((len(thetas), len(regression.names), len(columns)))
        root[:, columns] = whitening(self.raw_rows(regression, thetas)[:, :, columns])
        return root
