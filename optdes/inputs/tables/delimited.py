"""CSV, TSV and similar text as a table."""

import csv
import io
import re
from collections.abc import Sequence

import numpy as np

from optdes.errors import OptdesError
from optdes.inputs.tables.layout import TOP_ROWS, Header, Rows, find_header, to_frame
from optdes.inputs.tables.numerals import marks_shown, usual_mark
from optdes.inputs.tables.spelling import FORMULA
from optdes.inputs.tables.table import Table

# Rarest in ordinary text first, which settles ties.
_DELIMITERS = "\t;,|"
_SAMPLE = 2**20


def read_delimited(text: str, source: str, expected: Sequence[str]) -> Table:
    delimiter, header, quoted = _dialect(text[:_SAMPLE], source, expected)
    rows = _split(text, delimiter, source)
    if "'" in text:
        rows.cells = [c[1:] if c[:1] == "'" and FORMULA.match(c) else c for c in rows.cells]
    if _has_row_names(rows, header, delimiter, quoted):
        rows.cells.insert(sum(rows.widths[: header.at]), "")
        rows.widths[header.at] += 1
    else:
        _refuse_ragged(rows, header, delimiter, source)
    frame = to_frame(rows, header.at, source)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    mark = usual_mark(frame.to_numpy(), "," if delimiter == ";" else ".")
    return Table(frame, source, expected, "file", "." if delimiter == "," else mark)


def _dialect(sample: str, source: str, expected: Sequence[str]) -> tuple[str, Header, bool]:
    """The delimiter, the header under it, and whether rows start with a quote as R's do."""
    quoted = bool(re.search(r'^"[^\n]*\n"', sample, re.MULTILINE))
    headers = {d: find_header(_top(sample, d), expected) for d in _DELIMITERS + " "}

    def splits(delimiter: str) -> bool:
        # Under a lone name, commas and spaces are part of the values: 0,5 or "low dose".
        header = headers[delimiter]
        return header.usual > 1 and (header.named > 1 or quoted or delimiter in "\t;")

    best = max(_DELIMITERS, key=lambda d: (headers[d].hits, splits(d), headers[d].agreement))
    spaced = headers[" "]
    if not splits(best) and splits(" ") and spaced.hits >= headers[best].hits:
        plausible = not headers[best].hits and not source.lower().endswith(".csv")
        if quoted or plausible or spaced.hits > headers[best].hits:
            best = " "
    return best, headers[best], quoted


def _top(sample: str, delimiter: str) -> Rows:
    rows = Rows()
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    try:
        for number, row in enumerate(reader, 1):
            rows.add(number, row)
            if len(rows.numbers) == TOP_ROWS:
                break
    except csv.Error:
        pass  # reported by the full reading, if this is the delimiter
    return rows


def _split(text: str, delimiter: str, source: str, strict: bool = False) -> Rows:
    rows, number = Rows(), 0
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    try:
        for row in reader:
            # Two ditto marks pair up as quotes around the rows between them.
            if strict and any("\n" in cell and cell[0] in delimiter + "\n" for cell in row):
                raise csv.Error
            number += 1
            rows.add(number, row)
    except csv.Error:
        raise OptdesError(
            f'{source}, row {number + 1} has a stray quote (") or an overlong cell; '
            "close or remove the quote, or shorten the cell."
        ) from None
    # A loose quote is harmless within a line, but across lines it swallows rows.
    if reader.line_num > number and not strict:
        return _split(text, delimiter, source, strict=True)
    return rows


def _has_row_names(rows: Rows, header: Header, delimiter: str, quoted: bool) -> bool:
    """Whether this is R's write.table, whose header has no cell above the row names."""
    width = header.named + 1
    if set(rows.widths[header.at + 1 :]) != {width} or rows.widths[header.at] != header.named:
        return False
    body = rows.cells[sum(rows.widths[: header.at + 1]) :]
    names = body[::width]
    if len(set(names)) < len(names) or not "".join(body[width - 1 :: width]).strip():
        return False
    if quoted or delimiter != ",":
        return quoted or not marks_shown(names)
    # Unquoted decimal commas also add a cell to each row, so ask for more.
    counted = all(name == str(i) for i, name in enumerate(names, 1))
    return counted and bool(marks_shown(body) or not "".join(body[1::width]).isdigit())


def _refuse_ragged(rows: Rows, header: Header, delimiter: str, source: str) -> None:
    widths, ends = np.array(rows.widths), np.cumsum(rows.widths)
    uneven = [
        i for i in np.flatnonzero(widths != widths[header.at : header.at + 1]) if i > header.at
    ]
    if not uneven:
        return
    named, starts = header.named, ends - widths
    # Where the last column has gaps, a trailing comma may be an empty cell pushed out by "1,5".
    shiftable = (
        delimiter == ","
        and len(uneven) < len(widths) - header.at - 1
        and any(not rows.cells[s + named - 1].strip() for s in starts[widths == named])
    )
    for i in uneven:
        extra = rows.cells[starts[i] + widths[header.at] : ends[i]]
        if widths[i] < named or "".join(extra).strip() or (extra and shiftable):
            names = rows.top()[header.at]
            remedy = (
                f"fill in column '{names[widths[i]]}', or delete the row if it is not data"
                if widths[i] < named
                else f"name every column, and put quotes around a value that contains {delimiter!r}"
            )
            raise OptdesError(
                f"{source}, row {rows.numbers[i]} has {widths[i]} cell(s) but the header in row "
                f"{rows.numbers[header.at]} has {named}; {remedy}."
            )
