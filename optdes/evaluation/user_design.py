"""A design or plan that the user hands in, in whatever form."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.design import Design
from optdes.engine.search.local_optima import LogInformation, judge
from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.inputs.tables import Table, as_table
from optdes.models import PoissonGamma
from optdes.planning.result import Plan
from optdes.planning.sheets import design_table, read_counts, read_layout
from optdes.problem import Problem
from optdes.solving.result import Result

_TYPED = 1e-4  # settings and weights are typed to a few digits, and may miss a boundary by this


@dataclass(frozen=True)
class UserDesign:
    """A user's design: pooled points and weights, and its units if it says who gets what."""

    points: Array
    weights: Array
    units: Layout | None = None

    @classmethod
    def read(cls, problem: Problem, source: Any) -> "UserDesign":
        """From a Design, a Result, a Plan, or a table with `weight`, `count` or `unit`."""
        regression, grouped = problem.compiled.regression, isinstance(problem.model, PoissonGamma)
        source = source.design if isinstance(source, Result) else source
        if isinstance(source, Design):
            return cls(source.encoded(regression.factors), source.weights)
        if isinstance(source, Plan):
            layout = read_layout(source.table, regression, "the plan")
        else:
            table, columns = design_table(source, regression.factors, "the design")
            if "weight" in columns and "count" not in columns:
                if grouped and "unit" in columns:
                    raise OptdesError(
                        f"{table.source} has both `unit` and `weight`; give units a `count`."
                    )
                weights = table.shares(columns["weight"])
                return cls(regression.factors.encode(table)[weights > 0], weights[weights > 0])
            if not (grouped and "unit" in columns):
                if grouped:
                    _warn_of_units(table, [*regression.factors.names, *columns.values(), "run"])
                counts = read_counts(table, columns)
                return cls(
                    regression.factors.encode(table)[counts > 0], counts[counts > 0] / counts.sum()
                )
            layout = read_layout(table, regression, "the design")
        return cls(layout.points, layout.totals / layout.size, layout if grouped else None)

    def pooled(self) -> "UserDesign":
        points, places = np.unique(self.points, axis=0, return_inverse=True)
        return replace(self, points=points, weights=np.bincount(places, self.weights))

    def judge(self, problem: Problem) -> LogInformation:
        if self.units is not None:
            return self.units.judge(problem.compiled)
        return judge(problem.compiled, self.points, self.weights)


def _warn_of_units(table: Table, known: list[str]) -> None:
    if others := [h for h in table.columns if h not in map(table.find, known)]:
        warnings.warn(
            f"There is no column `unit` in {table.source}, so every unit is taken to get the whole "
            f"design. If {listing(others)} tells units apart, rename it to `unit`.",
            OptdesWarning,
            stacklevel=2,
        )


def check_allowed(problem: Problem, given: UserDesign) -> None:
    """A design outside the region or the limits could beat the optimum, and has no efficiency."""
    region, factors, points = problem.region, problem.region.factors, given.points
    span = factors.extent(points)
    inside = factors.allow(points)
    if region.candidates is not None:
        inside &= [(np.abs(region.candidates - x) <= 1e-6 * span).all(axis=1).any() for x in points]
    moved, reached = region.project(points[inside])
    inside[inside] = reached & (
        np.abs(moved - points[inside]) <= _TYPED * span + 1e-12 * np.abs(moved)
    ).all(axis=1)
    for point in points[~inside][:1]:
        raise OptdesError(
            f"The design's point {factors.describe(point)} lies outside the region ({region}). "
            "Move it, give it more digits, or widen the region."
        )
    limits = problem.compiled.limits
    costs = limits.costs(points)
    for j in np.flatnonzero(given.weights @ costs > _TYPED * (given.weights @ np.abs(costs)))[:1]:
        raise OptdesError(
            f"The design breaks the limit '{limits.sources[j]}' by "
            f"{given.weights @ costs[:, j]:.3g}. "
            "Change its weights, or evaluate it on the problem without that limit."
        )


def layout_of(problem: Problem, plan: Any) -> Layout:
    """The runs of a Plan, which may have been made for another problem, or of a run sheet."""
    regression = problem.compiled.regression
    if not isinstance(plan, Plan):
        return read_layout(plan, regression, "the plan")
    if isinstance(problem.model, PoissonGamma) and plan.units is None:
        raise OptdesError("This plan has no units, which the poisson-gamma family needs.")
    settings = plan.problem.region.factors.frame(plan._whole.points)
    return replace(
        plan._whole, points=regression.factors.encode(as_table(settings, what="the plan"))
    )
