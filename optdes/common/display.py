"""One description of a result, shown as text in a terminal and as HTML in a notebook."""

import html
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

_MOST_ROWS = 60


def number(value: Any) -> str:
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)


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
    return rows + [["..."] * len(columns)] * (len(shown) < len(frame))


def table_text(frame: pd.DataFrame) -> str:
    rows = _cells(frame, _MOST_ROWS)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  " + "  ".join(cell.rjust(w) for cell, w in zip(row, widths)) for row in rows]
    return "\n".join(lines + [f"  ({len(frame):,} rows in all)"] * (len(frame) > _MOST_ROWS))


def table_html(frame: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    header, *rows = _cells(frame, most)

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def facts_html(facts: dict[str, str]) -> str:
    left = 'style="text-align: left"'
    rows = "\n".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    return f"<table>\n{rows}\n</table>"


@dataclass(frozen=True)
class Summary:
    """A title, facts on the problem, captioned tables, the findings, and what they mean."""

    title: str
    problem: dict[str, str]
    tables: dict[str, pd.DataFrame]
    findings: dict[str, str]
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        width = 2 + max(map(len, self.problem | self.findings), default=0)

        def facts(items: dict[str, str]) -> str:
            return "\n".join(_wrap(text, name.ljust(width)) for name, text in items.items())

        tables = [f"{caption}\n{table_text(frame)}" for caption, frame in self.tables.items()]
        blocks = [self.title, facts(self.problem), *tables, facts(self.findings)]
        return "\n\n".join(filter(None, blocks + [_wrap(note) for note in self.notes]))

    def html(self) -> str:
        parts = [f"<h4>{html.escape(self.title)}</h4>", facts_html(self.problem)]
        for caption, frame in self.tables.items():
            parts += [f"<p>{html.escape(caption)}</p>", table_html(frame)]
        parts += [facts_html(self.findings), *(f"<p>{html.escape(n)}</p>" for n in self.notes)]
        return "<div>\n" + "\n".join(parts) + "\n</div>"


def _wrap(text: str, lead: str = "") -> str:
    return textwrap.fill(
        text,
        88,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


class Displayed:
    """A result that prints as its `summary`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()
