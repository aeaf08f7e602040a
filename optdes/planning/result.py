"""What `plan` returns, and how it reads."""

import os
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from optdes.common.arrays import pool_equal
from optdes.common.display import at_least
from optdes.compiled.layout import Layout
from optdes.design import Design, sort_order
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet, spare_name
from optdes.inputs.tables import TableSource, as_table, write_table
from optdes.output.sensitivity import DesignResult, Sensitivity
from optdes.output.summary import Summary
from optdes.output.wording import bound_meaning, criterion_fact, kind_of, size_text
from optdes.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Plan(DesignResult):
    """A study that can be run, as `plan` and `sample_size` return it.

    Attributes:
        problem: The problem that it was made for.
        table: The run sheet, in random order, without existing runs.
        runs: The number of new observations.
        units: The number of new units, or None if the model has none.
        existing_runs: The number of observations already made. They count in the next five.
        value: The criterion's value, per observation.
        efficiency_bound: The plan is at least this efficient, against the approximate optimum.
        bound_is_proof: False where that bound rests on a numerical search.
        standard_errors: Those to expect of the coefficients.
        covariance: That of the coefficients.
        sensitivity: That of the approximate optimum.

    Example:
        >>> import optdes as od
        >>> plan = od.plan(od.Problem(od.Normal("x"), od.Region({"x": (-1, 1)})), runs=4)
        >>> plan.standard_errors.round(6).to_dict()
        {'Intercept': 0.5, 'x': 0.5}
        >>> plan.save("runs.csv")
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
        pooled = pool_equal(self._new.points, self._new.totals)
        return Design.sorted(self.problem.region.factors, *pooled)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run sheet to `path`, as CSV, TSV or xlsx by its ending."""
        write_table(self.table, path)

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


PlanSource: TypeAlias = Plan | TableSource


def layout_of(problem: Problem, plan: PlanSource) -> Layout:
    """All runs of a Plan, which may have been made for another problem, or of a run sheet."""
    factors, grouped = problem.region.factors, problem.compiled.regression.has_units
    if not isinstance(plan, Plan):
        return Layout.read(Sheet(plan, factors, "the plan"), grouped)
    if grouped and plan.units is None:
        raise OptdesError(f"This plan has no units, which the {problem.model.family} family needs.")
    settings = plan.problem.region.factors.frame(plan._whole.points)
    return replace(plan._whole, points=factors.encode(as_table(settings, what="the plan")))
