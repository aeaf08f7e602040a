"""From whatever the user passes to a table."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from optdes.common import caps, checks
from optdes.common.labelled import as_frame
from optdes.errors import OptdesError
from optdes.inputs.tables.delimited import read_delimited
from optdes.inputs.tables.table import Table
from optdes.inputs.tables.text import FilePath, as_path, decode, read_bytes
from optdes.inputs.tables.workbook import read_workbook

TableSource: TypeAlias = (
    FilePath | pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, Any]] | Table
)


def as_table(source: TableSource, expected: Sequence[str] = (), what: str = "the table") -> Table:
    """A file, data frame, mapping of columns or list of rows as a `Table`.

    `expected` holds names the caller will look for, which helps to find a file's header,
    delimiter and sheet. `what` names a table that is not a file in messages.
    """
    if isinstance(source, Table):
        return source
    frame = as_frame(source)
    if frame is not None:
        return Table(frame, what, expected, "frame" if frame is source else "values")
    if isinstance(source, (str, os.PathLike)):
        try:
            return _from_file(as_path(source), expected)
        except MemoryError:
            raise OptdesError(f"{source} does not fit in memory; use a smaller file.") from None
    if isinstance(source, (list, tuple)) and all(isinstance(row, Mapping) for row in source):
        names = dict.fromkeys(name for row in source for name in row)
        source = {name: [row.get(name) for row in source] for name in names}
    if not isinstance(source, Mapping):
        raise OptdesError(
            f"Give {what} as a file name, a DataFrame, a mapping from names to columns or a list "
            f"of rows that map names to values, not as {type(source).__name__}."
        )
    checks.short_ranges(source, what)
    return Table(_from_columns(source, what), what, expected, "values")


def _from_file(path: Path, expected: Sequence[str]) -> Table:
    # By content, since exports often carry the wrong suffix.
    data = read_bytes(path, caps.TABLE_FILE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, path.name, expected)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise OptdesError(
            f"{path.name} is an old (xls) or password-protected workbook; save it as xlsx or CSV."
        )
    return read_delimited(decode(data, path.name), path.name, expected)


def _from_columns(source: Mapping[str, Any], what: str) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for name, values in source.items():
        try:
            if not pd.api.types.is_list_like(values, allow_sets=False):
                raise TypeError
            columns[name] = pd.Series(values).reset_index(drop=True)
        except (TypeError, ValueError, OverflowError):
            raise OptdesError(
                f"Column '{name}' of {what} must be a list of values, not {values!r:.80}."
            ) from None
        first = next(iter(columns))
        if len(columns[name]) != len(columns[first]):
            raise OptdesError(
                f"In {what}, column '{name}' has {len(columns[name])} value(s) but '{first}' has "
                f"{len(columns[first])}; give one value per row in each."
            )
    return pd.DataFrame(columns)
