"""Users' tables of runs: their `weight`, `count` and `unit` columns."""

import difflib
import re
from collections.abc import Collection

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.factors import Factors
from optdes.inputs.tables import TableSource, as_table

_SHARES = "w wt n reps replicates runs share prob probability proportion percent freq frequency"
_MISSPELT = 0.8  # difflib's likeness: one or two slips in a short word
_MOST_REPLICATES = 1e9  # more is a response or an identifier


def spare_name(name: str, factors: Collection[object]) -> str:
    """The header of a table's own column, with _ added if a factor has taken it."""
    while name in (str(factor).casefold() for factor in factors):
        name += "_"
    return name


class Sheet:
    """A design or run sheet. `headers` has those of `weight`, `count` and `unit` that it holds."""

    def __init__(self, source: TableSource, factors: Factors, what: str) -> None:
        self._factors = factors
        own = {name: spare_name(name, factors.names) for name in ("weight", "count", "unit")}
        self.table = table = as_table(source, [*factors.names, *own.values()], what)
        self.headers = {name: header for name, header in own.items() if table.find(header)}
        others = self.other_columns()
        for header in others:
            # Ignoring a misspelt column of weights would silently make them all equal.
            word, absent = re.sub(r"\W", "", header.casefold()), own.keys() - self.headers.keys()
            for name in difflib.get_close_matches(word, absent, 1, _MISSPELT):
                if word not in (name, f"{name}s"):
                    raise OptdesError(
                        f"In {table.source}, rename '{header}' to '{own[name]}', or remove it."
                    )
                self.headers[name] = header
        if not self.headers.keys() & {"weight", "count"}:
            for header in others:
                if header.casefold().strip(" (%)") in [*_SHARES.split(), ""]:
                    raise OptdesError(
                        f"In {table.source}, call the column '{header}' '{own['weight']}' or "
                        f"'{own['count']}' to say what it holds, or remove it."
                    )

    def other_columns(self, *known: str) -> list[str]:
        """The headers that are neither factors, nor the sheet's own, nor `known`."""
        used = [self.table.find(n) for n in (*self._factors.names, *self.headers.values(), *known)]
        return [header for header in self.table.columns if header not in used]

    def points(self) -> Array:
        return self._factors.encode(self.table)

    def unit_labels(self) -> Array:
        return self.table.labels(self.headers["unit"])

    @property
    def has_weights(self) -> bool:
        """Whether its rows are shares and not runs; beside a `count`, a `weight` is ignored."""
        return "weight" in self.headers and "count" not in self.headers

    def check_whole_units(self) -> None:
        if self.has_weights:
            raise OptdesError(
                f"{self.table.source} has both `unit` and `weight`; give units a `count`."
            )

    def shares(self) -> Array:
        """Each row's share of the whole, from the weights or the numbers of runs."""
        if self.has_weights:
            return self.table.shares(self.headers["weight"])
        counts = self.counts()
        return counts / counts.sum()

    def counts(self) -> Array:
        """The number of runs in each row."""
        if (header := self.headers.get("count")) is None:
            return np.ones(len(self.table))
        counts = self.table.numbers(header)
        wrong = (counts < 0) | (counts % 1 != 0) | (counts > _MOST_REPLICATES)
        if wrong.any() or not counts.any():
            row = int(wrong.argmax())
            raise OptdesError(
                f"{self.table.where(row, header)}: {counts[row]:g} is not a number of runs. Give "
                "whole numbers, not all zero, or call the column `weight`."
            )
        return counts
