"""Numbers and tables as text and as HTML."""

import html
import math
from typing import Any

import pandas as pd

from optdes.common.arrays import Array

DIGITS, ALL_DIGITS = 7, 17  # significant: those that results usually show, and those of a float
_MOST_ROWS = 60  # as pandas shows
_LEAST_P = 1e-4  # a smaller p-value rests on a tail that no approximation knows
_PLAIN = (1e-5, 1e9)  # between these sizes, numbers are written without an exponent


def number(value: Any, digits: int = DIGITS) -> str:
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def digits_between(low: float, high: float, usual: int = DIGITS) -> int:
    """The significant digits for numbers in this range: more than usual if it is far from zero."""
    if not high > low:
        return usual
    shared = math.ceil(math.log10(max(-low, high) / (high - low))) - 1
    return min(usual + max(shared, 0), ALL_DIGITS)


def with_digits(frame: pd.DataFrame, digits: Array) -> pd.DataFrame:
    """The table as text, with so many significant digits in each cell."""
    columns = zip(frame.items(), digits.T.tolist())
    texts = {name: list(map(number, column.tolist(), own)) for (name, column), own in columns}
    return pd.DataFrame(texts, frame.index)


def rough(value: float, digits: int = 3) -> str:
    """To so many significant digits, but with all of those before the point."""
    if not _PLAIN[0] < abs(value) < _PLAIN[1]:
        return f"{value + 0.0:.{digits}g}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def to_error(value: float, error: float) -> str:
    """An estimate, to the place of its standard error's third digit."""
    if not (_PLAIN[0] < error < _PLAIN[1] and abs(value) < _PLAIN[1]):
        return f"{value:.4g}"
    places = max(2 - math.floor(math.log10(error)), 0)
    return f"{round(value, places) + 0.0:.{places}f}"


def p_value(p: float, named: bool = False) -> str:
    """'0.018' or '< 0.0001'; if `named`, 'p = 0.018' or 'p < 0.0001'."""
    if p < _LEAST_P:
        return f"{'p ' if named else ''}< {_LEAST_P:g}"
    return f"{'p = ' if named else ''}{p:#.2g}"


def at_least(bound: float) -> str:
    """A lower bound, rounded down so that the printed figure is a bound as well."""
    return f"{math.floor(bound * 1e6) / 1e6:.6f}"


def _cells(frame: pd.DataFrame, most: int | None) -> list[list[str]]:
    """The header and the rows as text; shares and efficiencies line up at six decimals."""
    shown = frame if most is None or len(frame) <= most else frame.head(most - 10)
    columns = []
    for name, column in shown.items():
        share = name in ("weight", "probability", "efficiency") and column.dtype == float
        fixed = share and column.min() >= 1e-4 and column.max() <= 1.001
        columns.append([str(name), *(f"{v:.6f}" if fixed else number(v) for v in column.tolist())])
    rows = [list(row) for row in zip(*columns)]
    if len(shown) < len(frame):
        rows.append(["..."] * len(columns))
    return rows


def table_text(frame: pd.DataFrame) -> str:
    rows = _cells(frame, _MOST_ROWS)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  " + "  ".join(cell.rjust(w) for cell, w in zip(row, widths)) for row in rows]
    if len(frame) > _MOST_ROWS:
        lines.append(f"  ({len(frame):,} rows in all)")
    return "\n".join(lines)


def table_html(frame: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    header, *rows = _cells(frame, most)

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
