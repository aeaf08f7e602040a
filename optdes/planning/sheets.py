"""Users' tables of runs: their `weight`, `count` and `unit` columns."""

import difflib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.design import spare_name
from optdes.errors import OptdesError, OptdesWarning
from optdes.inputs.factors import Factors
from optdes.inputs.tables import Table, as_table
from optdes.models import PoissonGamma, Regression

_SHARES = "w wt n reps replicates runs share prob probability proportion percent freq frequency"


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
