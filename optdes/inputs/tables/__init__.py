"""The one reader of users' tables, and the writer of output files."""

from optdes.inputs.tables.reading import TableSource, as_table
from optdes.inputs.tables.table import Table
from optdes.inputs.tables.text import read_text
from optdes.inputs.tables.writing import check_outputs, table_format, write_bytes, write_table

__all__ = [
    "Table",
    "TableSource",
    "as_table",
    "check_outputs",
    "read_text",
    "table_format",
    "write_bytes",
    "write_table",
]
