"""Observations grouped into units, and their exact information."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optdes.common.arrays import Array, pool_equal
from optdes.common.linalg import whitening
from optdes.compiled.information import LOG_RANGE, UnitInformation
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet
from optdes.models import Regression
from optdes.models.nodes import Nodes

_SUM_OF_SHARES = 0.05  # a column `weight` that sums to 1 within this holds shares, not kilograms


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
    def of_one_unit(cls, points: Array, counts: Array) -> "Layout":
        return cls(points, counts, np.zeros(len(points), dtype=int), np.ones(1, dtype=int))

    @classmethod
    def read(cls, sheet: Sheet, regression: Regression) -> "Layout":
        """From a table with a column per factor, `unit` if there are units, and maybe `count`."""
        table, headers, grouped = sheet.table, sheet.headers, regression.has_units
        if headers.keys() == {"weight"}:
            weights = table.numbers(headers["weight"], percent=True)
            if abs(weights.sum() - 1) < _SUM_OF_SHARES:
                raise OptdesError(
                    f"{table.source} has weights, but whole runs are needed here. Give a row for "
                    "each run, or a column `count` with the number of runs in each row."
                )
        if grouped and "unit" not in headers:
            raise OptdesError(
                f"{table.source} needs a column `unit`, because the observations of one unit are "
                "correlated in this model."
            )
        if not grouped:
            sheet.warn_of_ignored_units()
        counts = sheet.counts
        units = pd.factorize(sheet.unit_labels)[0] if grouped else np.zeros(len(table), int)
        entries = np.column_stack([units, sheet.points()])
        if regression.is_ordered:
            order = np.argsort(units, kind="stable")
            entries = np.repeat(entries[order], counts[order].astype(int), axis=0)
            totals = np.ones(len(entries))
        else:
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

    @property
    def firsts(self) -> Array:
        """The first setting of each kind of unit."""
        return self.points[np.unique(self.kinds, return_index=True)[1]]

    def varying(self) -> tuple[Array, Array]:
        """Which factors vary within some unit, and which only from one unit to another."""
        firsts = self.firsts
        within = (self.points != firsts[self.kinds]).any(axis=0)
        return within, ~within & (np.ptp(firsts, axis=0) > 0)

    def over_nodes(self, nodes: Nodes) -> "Layout":
        """With complete settings: each kind once for every node, by its share of the copies."""
        if not len(nodes.variables):
            return self
        count, size = len(nodes), len(self.points)
        points = np.hstack(
            [np.tile(self.points, (count, 1)), np.repeat(nodes.values, size, axis=0)]
        )
        kinds = (self.kinds + len(self.copies) * np.arange(count)[:, None]).ravel()
        copies = np.outer(nodes.masses, self.copies).ravel()
        seen = None if self.seen is None else np.tile(self.seen, count)
        return Layout(points, np.tile(self.counts, count), kinds, copies, seen)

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

    def information_rows(self, information: UnitInformation, basis: Array | None = None) -> Array:
        """Rows whose outer products sum to the total information; guesses x rows x columns."""
        rows = self.increments(information, basis) * np.sqrt(self.copies[self.kinds])[:, None, None]
        return rows.reshape(len(rows), -1, rows.shape[3])

    def increments(self, information: UnitInformation, basis: Array | None = None) -> Array:
        """The rows that each entry is expected to add to its unit. They come kind by kind."""
        sizes = np.bincount(self.kinds)
        starts, parts, places = np.cumsum(sizes) - sizes, [], []
        # Units go in batches of like sizes, so that none is padded to more than twice its own.
        batches = np.frexp(sizes)[1]
        for batch in np.unique(batches):
            kinds = np.flatnonzero(batches == batch)
            slots = np.arange(sizes[kinds].max())
            is_used = slots < sizes[kinds, None]
            entries = starts[kinds, None] + slots * is_used
            rows = information.rows(self.points[entries], self.counts[entries] * is_used, basis)
            parts.append(rows[:, is_used])
            places.append(entries[is_used])
        depth = max(part.shape[2] for part in parts)  # a larger unit has more rows for variances
        parts = [np.pad(x, [(0, 0), (0, 0), (0, depth - x.shape[2]), (0, 0)]) for x in parts]
        added = np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]
        return added if self.seen is None else added * np.sqrt(self.seen)[:, None, None]

    def raw_rows(
        self, regression: Regression, thetas: Array, columns: Array | slice = slice(None)
    ) -> Array:
        """As `information_rows`, in the user's own units."""
        shifts = regression.intensity(regression.for_each_response(self.points), thetas)[1].max(
            axis=1
        )
        if np.abs(shifts).max() > LOG_RANGE:
            raise OptdesError(
                f"The information in one observation is about exp({shifts.max():.0f}), which is "
                "too extreme to be realistic. Check the intercept and the units of the factors."
            )
        rows = self.information_rows(UnitInformation(regression, thetas, shifts, columns))
        return rows * np.exp(shifts / 2)[:, None, None]

    def covariance(self, regression: Regression, thetas: Array, columns: Array) -> Array:
        """At each guess, the inverse of the information on these columns, and 0 for the others."""
        root = self.covariance_root(regression, thetas, columns)
        return root @ root.mT

    def covariance_root(self, regression: Regression, thetas: Array, columns: Array) -> Array:
        """R such that RR' is that covariance."""
        has_variances = columns.max() >= len(regression.names)
        size = len(regression.parameters if has_variances else regression.names)
        root = np.zeros((len(thetas), size, len(columns)))
        root[:, columns] = whitening(self.raw_rows(regression, thetas, columns))
        return root
