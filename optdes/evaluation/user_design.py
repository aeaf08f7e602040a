"""A design or plan that the user hands in, in whatever form."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.population import Population
from optdes.design import Design
from optdes.engine.search.assessment import LogInformation, design_information, plan_information
from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.evaluation.user_population import DesignSource, read_population
from optdes.inputs.sheets import Sheet
from optdes.models import Regression
from optdes.planning.result import Plan
from optdes.solving.result import Result

TYPED = 1e-4  # weights are typed to a few digits, and may miss a limit by this


@dataclass(frozen=True)
class UserDesign:
    """Points and weights over all units, and the units themselves if it says who gets what."""

    points: Array
    weights: Array
    units: Layout | None = None
    groups: Population | None = None  # where the problem has rules for units
    runs: Layout | None = None  # where it has whole numbers of them
    reading: str = ""  # how a column `count` was taken

    @classmethod
    def read(cls, compiled: CompiledProblem, source: DesignSource) -> "UserDesign":
        """From a Design, a Result, a Plan, or a table with `weight`, `count` or `unit`."""
        factors, grouped = compiled.regression.factors, compiled.regression.has_units
        if compiled.rules is not None:
            groups = read_population(compiled.rules, source)
            layout = compiled.rules.layout(groups)
            runs = layout if groups.is_counted else None
            return cls(*groups.pooled(factors), layout, groups, runs)
        source = source.design if isinstance(source, Result) else source
        if isinstance(source, Design):
            source = source._on(factors)
            return cls(source.encoded(factors), source.weights)
        if isinstance(source, Plan):
            return cls._of_runs(Sheet(source.table, factors, "the plan"), compiled.regression)
        sheet = compiled.regression.sheet(source, "the design")
        if grouped and "unit" in sheet.headers:
            sheet.check_whole_units()
            return cls._of_runs(sheet, compiled.regression)
        if not grouped and not sheet.has_weights:
            return cls._of_runs(sheet, compiled.regression)
        if not sheet.has_weights:
            _warn_of_units(sheet)
        shares = sheet.shares()
        return cls(sheet.points()[shares > 0], shares[shares > 0], reading=sheet.reading)

    @classmethod
    def _of_runs(cls, sheet: Sheet, regression: Regression) -> "UserDesign":
        layout = Layout.read(sheet, regression)
        weights, units = layout.totals / layout.size, layout if regression.has_units else None
        return cls(layout.points, weights, units, runs=layout, reading=sheet.reading)

    def pooled(self) -> "UserDesign":
        points, weights = pool_equal(self.points, self.weights)
        return replace(self, points=points, weights=weights)

    def information(self, compiled: CompiledProblem) -> LogInformation:
        if self.units is not None:
            return plan_information(compiled, self.units)
        return design_information(compiled, self.points, self.weights)

    def check_allowed(self, compiled: CompiledProblem) -> None:
        """Outside the region or the limits it could beat the optimum, and has no efficiency."""
        region, points = (compiled.rules or compiled.domain).region, self.points
        for point in points[~region.allows(points)][:1]:
            raise OptdesError(
                f"The design's point {region.factors.describe(point)} lies outside the region "
                f"({region}). Move it, give it more digits, or widen the region."
            )
        costs = compiled.limits.costs(points)
        excess = self.weights @ costs
        for j in np.flatnonzero(excess > TYPED * (self.weights @ np.abs(costs)))[:1]:
            raise OptdesError(
                f"The design breaks the limit '{compiled.limits.sources[j]}' by {excess[j]:.3g}. "
                "Change its weights, or evaluate it on the problem without that limit."
            )


def _warn_of_units(sheet: Sheet) -> None:
    others = sheet.other_columns("run")
    if others:
        warnings.warn(
            f"There is no column `unit` in {sheet.table.source}, so every unit is taken to get "
            "the whole design. If another column tells units apart, rename it to `unit`. The "
            f"others are: {listing(others)}.",
            OptdesWarning,
            stacklevel=2,
        )
