"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from optdes.common.arrays import Array

_OTHER = {".": ",", ",": "."}
_SPACES = " '\u2019\xa0\u2009\u202f"
_ASCII = str.maketrans("\u2212\u2013", "--", _SPACES + "%")
_SIGN = "[-+\u2212\u2013]?"
_TAIL = r"(?:[eE][-+]?\d{1,4})?(?:[ \xa0\u202f]?%)?"
_EITHER_WAY = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}"
_NO_VALUE = re.compile(r"|[-–—.?]+|n[./]?[ad]\.?|<na>|nan|null|none|missing|[-+]?inf(inity)?|#.*")


def _by_mark(pattern: str) -> dict[str, re.Pattern[str]]:
    """`pattern` for whole lines, with M the decimal mark and G a group of three digits."""
    return {
        mark: re.compile(
            f"^{pattern}$".replace("M", f"[{mark}]").replace(
                "G", rf"(?:[{other}{_SPACES}]\d{{3}})"
            ),
            re.MULTILINE | re.ASCII,
        )
        for mark, other in _OTHER.items()
    }


_NUMBER = _by_mark(rf"{_SIGN}(?:(?:\d+|[1-9]\d{{0,2}}G+)(?:M\d*)?|M\d+){_TAIL}")
_DECIMAL = _by_mark(rf"(?!{_EITHER_WAY}$){_SIGN}\d*M\d+{_TAIL}")
_GROUPED = _by_mark(rf"{_SIGN}[1-9]\d{{0,2}}(?:G+M\d+|GG+){_TAIL}")


def is_numeral(cell: str) -> bool:
    """Whether a trimmed cell is a number under either convention."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell is what people and programs put where a number is lacking."""
    return _NO_VALUE.fullmatch(cell.casefold()) is not None


def is_gap(cell: str) -> bool:
    """Whether a trimmed cell says that no number was recorded. An infinite one was."""
    return is_missing(cell) and "inf" not in cell.casefold()


def _is_ambiguous(cell: str) -> bool:
    """Whether the mark could as well separate thousands, as in 1,234."""
    return re.fullmatch(_EITHER_WAY, cell) is not None


def marks_shown(cells: Iterable[str]) -> list[str]:
    """The decimal marks that some trimmed cell proves, in order of appearance."""
    text = "\n".join(cells)
    present = [mark for mark in _OTHER if mark in text]
    if len(present) == 1 and _DECIMAL[present[0]].search(text):
        return present
    found = {m: _DECIMAL[m].search(text) or _GROUPED[m].search(text) for m in _OTHER if present}
    return [mark for _, mark in sorted((hit.start(), m) for m, hit in found.items() if hit)]


def usual_mark(cells: Array, default: str) -> str | None:
    """The decimal mark that the first rows of a table show; None if they show both."""
    marks = marks_shown(cell.strip() for cell in cells[:1000].ravel()) or [default]
    return marks[0] if len(marks) == 1 else None


def parse(cells: Sequence[str], percent: bool, usual: str | None) -> Array:
    """One column of trimmed cells as floats; not finite where a cell is no clear number.

    The table's `usual` mark counts only when the column does not show its own decimal mark.
    """
    text = "\n".join(cells)
    shown = marks_shown(cells)
    known = shown[0] if shown else usual
    mark = known or "."
    other = _OTHER[mark]
    if known and text.isascii() and other not in text and "_" not in text:
        try:
            return np.array([float(cell.replace(mark, ".")) for cell in cells])
        except ValueError:
            pass
    # A wrong guess is off by a factor of 1000, so thousands need proof in the column itself.
    grouped = _GROUPED[mark].search(text) is not None

    def number(cell: str) -> float:
        if not _NUMBER[mark].fullmatch(cell) or (cell.endswith("%") and not percent):
            return np.nan
        if _is_ambiguous(cell) and not (known if mark in cell else grouped):
            return np.nan
        value = float(cell.translate(_ASCII).replace(other, "").replace(mark, "."))
        return value / 100 if cell.endswith("%") else value

    values = {cell: number(cell) for cell in set(cells)}
    return np.array([values[cell] for cell in cells])


def complaint(cell: str) -> str:
    """Why `parse` refused a cell, and the remedy."""
    if _is_ambiguous(cell):
        whole = re.sub("[.,]", "", cell)
        decimal = cell.rstrip("0").rstrip(".,") if cell.endswith("0") else cell + "0"
        return f"could mean {whole} or a decimal; write either {whole} or {decimal}"
    if is_numeral(cell) and cell.endswith("%"):
        return "is a percentage; write it as a plain number"
    if is_numeral(cell) and re.search("[.,]", cell):
        return "does not read as a number here; use one decimal mark throughout the column"
    return "is not a finite number; correct it or delete the row"
