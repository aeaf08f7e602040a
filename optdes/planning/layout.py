"""Observations grouped into units, and their exact information."""

import difflib
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdes.arrays import Array
from optdes.design import spare_name
from optdes.errors import OptdesError, OptdesWarning
from optdes.factors import Factors
from optdes.models import PoissonGamma, Regression
from optdes.models.units import unit_rows
from optdes.objective import whitening
from optdes.search.landscape import Landscape
from optdes.search.setup import Setup
from optdes.search.standards import Judge
from optdes.tables import Table, as_table

_SHARES = "w wt n reps replicates runs share prob probability proportion percent freq frequency"


@dataclass(frozen=True)
class Layout:
    """Each kind of unit takes `counts[i]` observations at `points[i]`, for its i in `kinds`.

    There are `copies` units of each kind. Without a unit effect there is one kind and one copy.
    """

    points: Array
    counts: Array
    kinds: Array
    copies: Array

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

    @property
    def totals(self) -> Array:
        """The observations behind each entry of `points`."""
        return self.counts * self.copies[self.kinds]

    @property
    def size(self) -> float:
        return float(self.totals.sum())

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
        if other is None:
            return self
        return Layout(
            np.vstack([self.points, other.points]),
            np.append(self.counts, other.counts),
            np.append(self.kinds, other.kinds + len(self.copies)),
            np.append(self.copies, other.copies),
        )

    def information_rows(self, rows: Array, roots: Array, shape: Array | None) -> Array:
        """Rows whose outer products sum to the total information, from those of the points."""
        if shape is None:
            return rows * np.sqrt(self.totals)[:, None]
        counts = np.sqrt(self.counts)
        rows = unit_rows(rows * counts[:, None], roots * counts, self.kinds, shape)
        return rows * np.sqrt(np.append(self.copies[self.kinds], self.copies))[:, None]

    def raw_rows(self, regression: Regression, thetas: Array) -> Array:
        """As `information_rows`, in the user's own units."""
        f, logs = regression.intensity(self.points, thetas)
        if logs.max() > 600 or logs.max(axis=1).min() < -600:
            raise OptdesError(
                f"The information in one observation is about exp({logs.max():.0f}), which no "
                "study has. Check the intercept and the units of the factors."
            )
        roots = np.exp(logs / 2)
        shape = thetas[:, -1] if isinstance(regression.model, PoissonGamma) else None
        return self.information_rows(f * roots[:, :, None], roots, shape)

    def covariance(self, regression: Regression, thetas: Array) -> Array:
        """The inverse of the total information, at each guess."""
        root = whitening(self.raw_rows(regression, thetas))
        return root @ root.mT

    def judge(self, setup: Setup) -> Judge:
        """The log information per observation, at any guesses."""

        def log_information(thetas: Array) -> Array:
            landscape = Landscape(setup.for_plan(None, None, 1.0), thetas, near=self.points[:2000])
            rows, roots = landscape.rows(self.points), landscape.roots(self.points)
            rows = self.information_rows(rows, roots, relative_shape(landscape))
            return landscape.objective.values(rows, np.full(rows.shape[1], 1 / self.size))

        return log_information


def relative_shape(landscape: Landscape) -> Array | None:
    """The unit effect's shape on the scale of the landscape's rows, or None if there is none."""
    if not isinstance(landscape.setup.regression.model, PoissonGamma):
        return None
    return landscape.thetas[:, -1] * np.exp(-np.clip(landscape.shifts, -600, 600))


def design_table(source: Any, factors: Factors, what: str) -> tuple[Table, dict[str, str]]:
    """The table, and the headers of those of `weight`, `count` and `unit` that it has."""
    own = {name: spare_name(name, factors.names) for name in ("weight", "count", "unit")}
    table = as_table(source, [*factors.names, *own.values()], what)
    found = {name: header for name, header in own.items() if table.find(header)}
    used = [table.find(name) for name in (*factors.names, *found.values())]
    for header in (header for header in table.columns if header not in used):
        # Ignoring a misspelt column of weights would silently make them all equal.
        word = re.sub(r"\W", "", header.casefold())
        for name in difflib.get_close_matches(word, own.keys() - found.keys(), 1, 0.8):
            if word not in (name, f"{name}s"):
                raise OptdesError(
                    f"In {table.source}, rename '{header}' to '{own[name]}', or remove it."
                )
            found[name] = header
    if not found.keys() & {"weight", "count"}:
        for header in table.columns:
            if header not in used and header.casefold().strip(" (%)") in [*_SHARES.split(), ""]:
                raise OptdesError(
                    f"In {table.source}, call the column '{header}' '{own['weight']}' or "
                    f"'{own['count']}' to say what it holds, or remove it."
                )
    return table, found


def read_layout(source: Any, regression: Regression, what: str) -> Layout:
    """Runs from a table with a column per factor, `unit` if there are units, and maybe `count`."""
    factors, grouped = regression.factors, isinstance(regression.model, PoissonGamma)
    table, columns = design_table(source, factors, what)
    if "weight" in columns and "count" not in columns and "unit" not in columns:
        weights = table.numbers(columns["weight"], percent=True)
        if abs(weights.sum() - 1) < 0.05:
            raise OptdesError(f"{table.source} has weights; list runs, or give each a `count`.")
    if grouped and "unit" not in columns:
        raise OptdesError(f"{table.source} needs a column `unit`: a unit's counts share an effect.")
    counts = read_counts(table, columns)
    units = pd.factorize(table.labels(columns["unit"]))[0] if grouped else np.zeros(len(table), int)
    entries = np.column_stack([units, factors.encode(table)])[counts > 0]
    entries, places = np.unique(entries, axis=0, return_inverse=True)
    if "count" in columns and len(entries) < len(table):
        warnings.warn(
            f"In {table.source}, `count` is read as the number of runs at each setting, "
            f"{counts.sum():g} in all. If it is the response, rename it.",
            OptdesWarning,
            stacklevel=2,
        )
    kinds = np.unique(entries[:, 0], return_inverse=True)[1]
    return Layout(
        entries[:, 1:],
        np.bincount(places, counts[counts > 0]),
        kinds,
        np.ones(kinds.max() + 1, int),
    )


def read_counts(table: Table, columns: dict[str, str]) -> Array:
    if "count" not in columns:
        return np.ones(len(table))
    counts = table.numbers(columns["count"])
    for row in np.flatnonzero(
        (counts < 0) | (counts % 1 != 0) | (counts > 1e9) | (not counts.any())
    )[:1]:
        raise OptdesError(
            f"{table.where(row, columns['count'])}: {counts[row]:g} is not a number of runs. Give "
            "whole numbers, not all zero, or call the column `weight`."
        )
    return counts
