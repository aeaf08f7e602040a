"""A workbook stripped to its cells.

openpyxl warns of, or fails on, many styles, print areas and extensions. None bears on a value.
"""

import io
import re
import zipfile
from html import escape

from optdes.common import caps
from optdes.inputs.tables.text import too_large

_END_OF_CELLS = re.compile(rb"</(\w+:|)sheetData>|<(\w+:|)sheetData\s*/>")
_NAMES = re.compile(rb"<((?:\w+:)?definedNames)>.*?</\1>", re.DOTALL)
_STYLES = "xl/styles.xml"
_PLAIN_STYLES = (
    '<styleSheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
    "<numFmts>{formats}</numFmts><fonts><font/></fonts><fills><fill><patternFill/></fill></fills>"
    "<borders><border/></borders><cellStyleXfs><xf/></cellStyleXfs><cellXfs>{cells}</cellXfs>"
    '<cellStyles><cellStyle name="Normal" xfId="0"/></cellStyles></styleSheet>'
)


def cells_only(data: bytes, source: str) -> bytes:
    bare = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(bare, "w") as copy:
        if sum(member.file_size for member in archive.infolist()) > caps.TABLE_FILE_BYTES:
            raise too_large(f"{source}, unpacked,", caps.TABLE_FILE_BYTES)
        names = set(archive.namelist())
        for name in names - {_STYLES}:
            copy.writestr(name, _without_extras(archive.read(name)))
        styles = archive.read(_STYLES) if _STYLES in names else b"<styleSheet/>"
        copy.writestr(_STYLES, _formats_only(styles))
    return bare.getvalue()


def _without_extras(part: bytes) -> bytes:
    end = _END_OF_CELLS.search(part)
    if end is not None:
        return part[: end.end()] + b"</%sworksheet>" % (end[1] or end[2] or b"")
    return _NAMES.sub(b"", part)


def _formats_only(styles: bytes) -> str:
    """Number formats stay, since only they tell a date from a number."""
    from openpyxl.xml.functions import fromstring

    root = fromstring(styles)
    formats = "".join(
        f'<numFmt numFmtId="{int(x.get("numFmtId"))}" formatCode="{escape(x.get("formatCode"))}"/>'
        for x in root.iterfind("{*}numFmts/{*}numFmt")
    )
    used = [int(x.get("numFmtId", 0)) for x in root.iterfind("{*}cellXfs/{*}xf")] or [0]
    cells = "".join(f'<xf numFmtId="{number}"/>' for number in used)
    return _PLAIN_STYLES.format(formats=formats, cells=cells)
