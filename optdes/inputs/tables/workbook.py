"""An xlsx workbook as a table."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.errors import OptdesError, listing
from optdes.inputs.tables.bare_workbook import cells_only
from optdes.inputs.tables.layout import Rows, find_header, to_frame
from optdes.inputs.tables.numerals import usual_mark
from optdes.inputs.tables.spelling import as_text
from optdes.inputs.tables.table import Table


class _Numeral(str):
    """The text of a cell that is typed as a number. Text alone shows where the header is."""

    number: object


def _shown(value: object) -> str:
    if not checks.is_number(value):
        return as_text(value)
    cell = _Numeral(as_text(value))
    cell.number = value
    return cell


def read_workbook(data: bytes, source: str, expected: Sequence[str]) -> Table:
    try:
        sheets = _sheets(cells_only(data, source), source)
    except (OptdesError, MemoryError):
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML parsers raise
        raise OptdesError(
            f"{source} is damaged or not an xlsx workbook; save it again as xlsx or CSV."
        ) from None
    headers = {title: find_header(rows, expected) for title, rows in sheets.items()}
    most = max((header.hits for header in headers.values()), default=0)
    best = [title for title, header in headers.items() if header.hits == most]
    if len(best) != 1:
        cause = f"several sheets that could be meant ({listing(best)})" if best else "no data"
        raise OptdesError(f"{source} has {cause}; save the table as a file of its own.")
    rows, at = sheets[best[0]], headers[best[0]].at
    if len(sheets) > 1:
        source += f", sheet '{best[0]}'"
    frame = to_frame(rows, at, source)
    cells = frame.to_numpy()
    mark = usual_mark(cells, ".")
    typed = np.frompyfunc(lambda cell: getattr(cell, "number", cell), 1, 1)(cells)
    frame = pd.DataFrame(typed, frame.index, frame.columns, dtype=object)
    return Table(frame, source, expected, "file", mark)


def _sheets(data: bytes, source: str) -> dict[str, Rows]:
    """The visible sheets that hold anything, their rows padded to one width."""
    found: dict[str, dict[int, list[str]]] = {}
    formulas: dict[tuple[str, int], list[int]] = {}
    for title, number, cells in _rows(data, source, values=False):
        found.setdefault(title, {})[number] = [_shown(cell.value) for cell in cells]
        columns = [i for i, cell in enumerate(cells) if cell.data_type == "f"]
        if columns:
            formulas[title, number] = columns
    # openpyxl gives either formulas or their stored values, so formulas cost a second pass.
    for title, number, cells in _rows(data, source, values=True) if formulas else ():
        for i in formulas.get((title, number), ()):
            if cells[i].value is None and cells[i].data_type != "str":  # "str": the result is ""
                raise OptdesError(
                    f"{source}, sheet '{title}', row {number}, column {cells[i].column_letter} "
                    "holds a formula without a stored value; open the workbook in a spreadsheet "
                    "program and save it again."
                )
            found[title][number][i] = _shown(cells[i].value)
    sheets = {title: Rows() for title in found}
    for title, lines in found.items():
        width = max(map(len, lines.values()))
        for number, row in lines.items():
            sheets[title].add(number, row + [""] * (width - len(row)))
    return {title: rows for title, rows in sheets.items() if rows.numbers}


def _rows(data: bytes, source: str, values: bool) -> Iterator[tuple[str, int, Sequence[Any]]]:
    import openpyxl

    room = caps.TABLE_FILE_BYTES // 10  # in cells, since empty ones take no space in the file
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # some programs store a size that leaves rows out
        width = height = 0
        for number, cells in enumerate(sheet.iter_rows(), 1):
            width, height = max(width, len(cells)), height + bool(cells)
            if max(width * height, number) > room:
                raise OptdesError(f"{source} has too many cells; delete unused rows and columns.")
            if cells:
                yield sheet.title, number, cells
        room -= width * height
