"""One self-contained HTML page for a study protocol."""

import base64
import html
import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optdes import __version__
from optdes.common.display import table_html
from optdes.errors import OptdesError
from optdes.inputs.tables import write_bytes
from optdes.output.figures import figure_bytes
from optdes.output.sensitivity import DesignResult
from optdes.output.summary import facts_html

if TYPE_CHECKING:
    from optdes.evaluation.result import Evaluation
    from optdes.planning.result import Plan
    from optdes.sizing.power import Power
    from optdes.solving.result import Result

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 50rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin-top: 2rem; break-after: avoid; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; }
th, td { padding: 0.2rem 1.2rem 0.2rem 0; text-align: right; vertical-align: top; }
thead th { border-bottom: 1px solid #888; }
tr, img { break-inside: avoid; } img { max-width: 100%; }
footer { margin: 2rem 0; color: #666; font-size: 0.85rem; }
@media print { table { display: table; } body { font-size: 11pt; } }
"""
_LIMITS = (
    "The bound does not show that the model or the parameter values are right. It compares "
    "large-sample variances under this one criterion, and says nothing about how large the study "
    "must be."
)


def write_report(
    result: "Result | Plan | Evaluation", path: str | os.PathLike[str], power: "Power | None" = None
) -> None:
    """Write one HTML page with the problem, design or run sheet, plot, standard errors and bound.

    Args:
        result: What `solve`, `plan`, `sample_size` or `evaluate` returned.
        path: The file to write. It needs no other file to be read.
        power: What `power` returned for the plan, to show as well.

    Returns:
        Nothing.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Normal("x"), od.Region({"x": (0, 1)}))
        >>> od.write_report(od.plan(problem, runs=6), "protocol.html")
    """
    if not isinstance(result, DesignResult):
        raise OptdesError("A report is made from what solve, plan or evaluate returns.")
    summary, sheet = result.summary(), getattr(result, "table", None)
    tables, shown, units = dict(summary.tables), result.sensitivity, result.problem.units
    if sheet is None:
        errors = pd.Series(np.sqrt(np.diag(result.covariance) / 100), result.covariance.index)
        caption = "Standard errors with 100 observations (four times as many halve them)"
        if units is not None and units.has_costs:
            caption = "Standard errors at a cost of 100 (four times as much halves them)"
        tables[caption] = errors.rename_axis("target").reset_index(name="std. error")
    reading = shown.reading if sheet is None else shown.reading_for_plans
    image = base64.b64encode(figure_bytes(result, "png")).decode()
    sections = {"Problem": facts_html(summary.problem)}
    sections |= {caption: table_html(table, None) for caption, table in tables.items()}
    sections[shown.caption] = (
        f'<img alt="A plot of the design" src="data:image/png;base64,{image}">'
        + _paragraphs([reading])
    )
    sections["What the bound does and does not prove"] = facts_html(summary.findings) + _paragraphs(
        [*summary.notes, _LIMITS]
    )
    if power is not None:
        tested = power.summary()
        facts = {"Test": tested.problem["Test"]} | tested.findings
        sections["Power"] = facts_html(facts) + _paragraphs(tested.notes)
    if sheet is not None:
        sections["Run sheet"] = table_html(sheet, None)
    body = "\n".join(f"<h2>{html.escape(name)}</h2>\n{part}" for name, part in sections.items())
    title = html.escape(summary.title)
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        f"{body}\n<footer>Made with optdes {__version__}.</footer>\n</body>\n</html>\n"
    )
    write_bytes(path, page.encode())


def _paragraphs(texts: list[str]) -> str:
    return "".join(f"\n<p>{html.escape(text)}</p>" for text in texts)
