"""Where the header and the data lie among the rows of a file or sheet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from optdes.errors import OptdesError
from optdes.inputs.tables.numerals import is_missing, is_numeral
from optdes.inputs.tables.spelling import as_text, fold

TOP_ROWS = 200


def _extent(row: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


@dataclass
class Rows:
    """Rows of text with their numbers. The list is flat: a list per row is slow to collect."""

    cells: list[str] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)

    def add(self, number: int, row: list[str]) -> None:
        """Keep the row unless it is blank."""
        if "".join(row).strip():
            self.cells += row
            self.widths.append(len(row))
            self.numbers.append(number)

    def top(self) -> list[list[str]]:
        ends = np.cumsum([0, *self.widths[:TOP_ROWS]])
        return [[as_text(cell) for cell in self.cells[a:b]] for a, b in pairwise(ends)]


@dataclass(frozen=True)
class Header:
    """A row that may be the header, and how well it fits."""

    at: int  # position among the rows that are not blank
    hits: int  # expected names in it
    named: int  # its cells, up to the last name
    usual: int  # cells in a typical row, up to the last filled one
    agreement: float  # share of the next rows that have as many cells


def find_header(rows: Rows, expected: Sequence[str]) -> Header:
    """The row with most expected names; failing that, the first full row of words."""
    top = rows.top() or [[]]
    extents = [_extent(row) for row in top]
    usual = Counter(reversed(extents[len(top) // 2 :])).most_common(1)[0][0]
    full = [min(extent, usual) for extent in extents]
    wanted = {fold(name) for name in expected}
    hits = [len(wanted.intersection(map(fold, row))) for row in top]
    data = next((i for i, row in enumerate(top) if full[i] == usual and any(_shape(row))), None)
    if any(hits):
        at = max(range(len(top)), key=lambda i: (hits[i], full[i]))
    elif data:
        # A title as wide as the table gives itself away by the blank row under it.
        gaps = (np.diff(rows.numbers[:3]) > 1).tolist()
        titled = data == 2 and gaps == [True, False] and not any(map(is_missing, top[1][:usual]))
        at = max(range(data), key=lambda i: (full[i], titled and i == 1))
    else:
        at = next(i for i in range(len(top)) if full[i] >= min(usual, 2))
    alike = [len(row) == len(top[at]) for row in top[at + 1 :]]
    return Header(at, hits[at], extents[at], usual, sum(alike) / max(len(alike), 1))


def _shape(row: Sequence[str]) -> list[bool]:
    return [is_numeral(cell) for cell in row[: _extent(row)]]


def to_frame(rows: Rows, at: int, source: str) -> pd.DataFrame:
    """The rows under the header at `at`, as text, indexed by their numbers in the file."""
    if len(rows.numbers) <= at + 1:
        raise OptdesError(f"{source} has no data; it needs a header row and rows under it.")
    top = rows.top()
    header = top[at][: _extent(top[at])]
    if all(is_numeral(cell) for cell in header if cell):
        raise OptdesError(
            f"{source}, row {rows.numbers[at]} holds numbers where column names are expected; "
            "add a header row above it."
        )
    for number, row in zip(rows.numbers, top[:at]):
        if any(_shape(row)) and [_shape(row)] == [_shape(below) for below in top[at + 1 : at + 2]]:
            raise OptdesError(
                f"{source}, row {number} looks like data but lies above the header in row "
                f"{rows.numbers[at]}; move it below the header or delete it."
            )
    starts = np.cumsum([0, *rows.widths])[at + 1 : -1]
    cells = np.array(rows.cells, dtype=object)[starts[:, None] + np.arange(len(header))]
    return pd.DataFrame(cells, index=rows.numbers[at + 1 :], columns=header, dtype=object)
