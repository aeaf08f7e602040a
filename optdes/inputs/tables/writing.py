"""Output files: complete or not there at all, and never over an input."""

import contextlib
import io
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from optdes.common.checks import is_number
from optdes.errors import OptdesError
from optdes.inputs.tables.spelling import FORMULA
from optdes.inputs.tables.text import FilePath, as_path

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]')
_SHEET_ROWS = 2**20


def check_outputs(outputs: Iterable[FilePath], inputs: Iterable[FilePath]) -> None:
    """Refuse, before any work is done, outputs that cannot or must not be written."""
    taken = [(as_path(path), "the input") for path in inputs]
    for output in map(as_path, outputs):
        if os.path.isdir(output):
            raise OptdesError(f"The output {output} is a directory; name a file in it.")
        if not os.path.isdir(os.path.dirname(os.path.realpath(output))):
            raise OptdesError(f"The folder of the output {output} does not exist; create it first.")
        for other, role in taken:
            if _same_file(output, other):
                raise OptdesError(
                    f"The output {output} would overwrite {role} {other}; choose another name."
                )
        taken.append((output, "the other output"))


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return len({os.path.normcase(os.path.realpath(path)) for path in (first, second)}) == 1


def write_bytes(path: FilePath, data: bytes) -> None:
    """Write atomically: a failure leaves what was at `path` untouched."""
    given = as_path(path)
    target = Path(os.path.realpath(given))  # a link stays a link
    scratch = target.parent / f".optdes-{uuid.uuid4().hex}.tmp"
    try:
        if given.exists() and not given.is_file():
            given.write_bytes(data)  # a pipe or device is written to, never replaced
            return
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise OptdesError(
            f"Cannot write {path}: {error.strerror}. Choose another place, or close the file if "
            "another program has it open."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def table_format(path: FilePath) -> str:
    """The suffix of a table to be written, if it is one that `write_table` knows."""
    suffix = as_path(path).suffix.lower()
    if suffix != ".xlsx" and suffix not in _DELIMITERS:
        raise OptdesError(f"Cannot tell the format of {path}; end its name in .csv, .tsv or .xlsx.")
    return suffix


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write `frame` without its index as CSV, TSV or xlsx, according to the suffix."""
    suffix = table_format(path)
    columns = [
        [str(name), *series.astype(object).where(series.notna(), "")]
        for name, series in frame.items()
    ]
    if suffix == ".xlsx":
        write_bytes(path, _workbook(columns, path))
        return
    fields = [map(_field, column) for column in columns]
    text = "".join(_DELIMITERS[suffix].join(row) + "\n" for row in zip(*fields))
    # Excel shows accents in UTF-8 only after a byte-order mark.
    write_bytes(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _field(value: object) -> str:
    text = str(value)
    if isinstance(value, (float, int)) or is_number(value):
        return text.removesuffix(".0")
    if FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _workbook(columns: list[list[Any]], path: FilePath) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if any(len(column) > _SHEET_ROWS for column in columns):
        raise OptdesError(f"{path} would have more rows than a sheet holds; write a .csv instead.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        # Left to itself, openpyxl rounds floats to 16 digits and takes "=..." for a formula.
        made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        made.data_type = "n" if is_number(value) and math.isfinite(value) else "s"
        if made.data_type == "s" and FORMULA.match(made.value):
            made.quotePrefix = True  # still text after the cell is edited
        return made

    for row in zip(*columns):
        sheet.append([None if value == "" else cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
