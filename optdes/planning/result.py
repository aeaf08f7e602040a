"""What `plan` returns, and how it reads."""

import os
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.display import at_least
from optdes.compiled.layout import Layout
from optdes.design import Design, sort_order, spare_name
from optdes.inputs.tables import write_table
from optdes.output.sensitivity import Sensitivity
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import bound_meaning, criterion_fact, kind_of, size_text
from optdes.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """A study that can be run. `table` is its run sheet, in random order, without existing runs.

    `value`, `efficiency_bound`, `standard_errors` and `covariance` count existing runs too.
    """

    problem: Problem
    table: pd.DataFrame
    runs: int
    units: int | None
    existing_runs: int
    value: float
    efficiency_bound: float
    bound_is_proof: bool
    standard_errors: pd.Series
    covariance: pd.DataFrame
    sensitivity: Sensitivity
    _new: Layout = field(kw_only=True)
    _whole: Layout = field(kw_only=True)

    @property
    def design(self) -> Design:
        """The share of the new runs at each setting."""
        points, places = np.unique(self._new.points, axis=0, return_inverse=True)
        return Design.sorted(
            self.problem.region.factors, points, np.bincount(places, self._new.totals)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run sheet as CSV, TSV or xlsx."""
        write_table(self.table, path)

    def plot(self, ax: Any = None) -> Any:
        """The plan's settings on the sensitivity function of the approximate optimum."""
        return self.sensitivity.plot(self.design, ax)

    def summary(self) -> Summary:
        problem = self.problem
        facts = problem.describe() | {"Size": size_text(self.runs, self.units)}
        if self.existing_runs:
            facts["Size"] += f", added to {self.existing_runs:,} runs already made"
        errors = self.standard_errors.rename_axis("term").reset_index(name="std. error")
        where = "at the centre of the parameter values" if problem.robust else "to expect"
        tables = self._settings() | {f"Standard errors {where}": errors}
        findings = criterion_fact(problem, self.value)
        findings["Efficiency"] = f"at least {at_least(self.efficiency_bound)}"
        notes = [
            bound_meaning(problem, self.efficiency_bound, "plan"),
            "The bound is against the approximate optimum, which may split an observation. "
            + (
                "No plan need reach 1."
                if self.units is None
                else "Units with a small m cannot attain that optimum, so a low bound need not "
                "mean that a better plan exists."
            ),
        ]
        return Summary(f"{kind_of(problem)} plan", facts, tables, findings, notes)

    def _settings(self) -> dict[str, pd.DataFrame]:
        layout, factors = self._new, self.problem.region.factors
        order = sort_order(factors, layout.points)
        order = order[np.argsort(layout.kinds[order], kind="stable")]
        table, name = (
            factors.frame(layout.points[order]),
            partial(spare_name, factors=factors.names),
        )
        table[name("count")] = layout.counts[order]
        if self.units is None:
            return {"Runs at each setting": table}
        first = np.diff(layout.kinds[order], prepend=-1) > 0
        table.insert(
            0, name("units"), np.where(first, layout.copies[layout.kinds[order]].astype(str), "")
        )
        return {"How many units get each set of settings": table}
