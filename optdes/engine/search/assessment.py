"""What a given design or plan is worth, at any guesses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from optdes.common.arrays import Array, within_groups
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import stacks
from optdes.engine.search.induced import InducedSpace

LogInformation = Callable[[Array], Array]  # guesses -> one design's, over its cost, at each

_REFERENCE_POINTS = 2000  # of a plan; they only condition its rows
_NULL = 1e-7  # a whitened direction that neither design nor target reaches beyond this is absent


class Assessed(Protocol):
    """A design or a plan, whose weights are pooled over any units."""

    @property
    def points(self) -> Array: ...
    @property
    def weights(self) -> Array: ...
    def information(self, compiled: CompiledProblem) -> LogInformation: ...


@dataclass(frozen=True)
class Allocation:
    """Weights on a problem's points, and the `runs` that they come from if they are a plan's."""

    points: Array
    weights: Array
    runs: Layout | None = None

    @classmethod
    def of_runs(cls, runs: Layout) -> "Allocation":
        return cls(runs.points, runs.totals / runs.size, runs)

    def information(self, compiled: CompiledProblem) -> LogInformation:
        if self.runs is None:
            return design_information(compiled, self.points, self.weights)
        return plan_information(compiled, self.runs)


def design_information(compiled: CompiledProblem, points: Array, weights: Array) -> LogInformation:
    def log_information(thetas: Array) -> Array:
        # With standards, no constant part of the variance is set aside, so the values are whole.
        space = InducedSpace(compiled, thetas, near=points, standards=np.zeros(len(thetas)))
        return space.objective.sole.values(space.rows(points), weights)

    return log_information


def plan_information(compiled: CompiledProblem, layout: Layout) -> LogInformation:
    def log_information(thetas: Array) -> Array:
        near = layout.points[:_REFERENCE_POINTS]
        space = InducedSpace(replace(compiled.as_single_runs(), existing=None), thetas, near=near)
        rows = layout.information_rows(space.information, space.transform)
        return space.objective.sole.values(
            stacks.singles(rows), np.full(rows.shape[1], 1 / compiled.grouping.cost(layout))
        )

    return log_information


def plan_covariance(compiled: CompiledProblem, layout: Layout) -> pd.DataFrame:
    """Of the estimates, at the scenario's centre.

    It is inf for a coefficient that fixed blocks absorb, and for a variance that repeats others.
    """
    columns = np.append(compiled.fitted_columns, compiled.variance_columns)
    covariance = layout.covariance(compiled.regression, compiled.scenario.centre[None], columns)[0]
    lost = np.zeros(len(covariance), dtype=bool)
    if compiled.has_fixed_blocks or len(compiled.variance_columns):
        lost = ~compiled.estimable(compiled.anchors, np.eye(len(covariance)))
        lost[compiled.fitted_columns] &= compiled.has_fixed_blocks  # existing runs may supply them
    names, places = list(compiled.estimated), list(compiled.estimated.values())
    covariance = np.where(lost[:, None] | lost, np.inf, covariance)
    return pd.DataFrame(covariance[np.ix_(places, places)], names, names)


def design_covariance(compiled: CompiledProblem, points: Array, weights: Array) -> Array:
    """C in the user's units at the scenario's centre; inf where a target is not estimable."""
    thetas = compiled.scenario.centre[None]
    space = InducedSpace(compiled, thetas, near=points)
    targets = compiled.target.estimands(thetas)[1][0]
    lost = ~compiled.estimable(points, targets)
    targets = compiled.grouping.padded(targets[compiled.columns].T).T
    size = len(targets)
    _, sizes, axes = np.linalg.svd(
        space.objective.root(space.rows(points), weights)[0, :size, :size]
    )
    loads = axes @ space.transform[0, :, :size].T @ targets
    unneeded = (np.abs(loads) <= _NULL * np.linalg.norm(loads, axis=0))[:, ~lost].all(axis=1)
    kept = (sizes > _NULL) | ((sizes > 0) & ~unneeded)
    spread = loads[kept] / sizes[kept, None]
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = spread.T @ spread * np.exp(-space.shifts[0])
    added = compiled.grouping.added_variance(thetas, np.zeros(1), targets[None])
    if added is not None:
        (direction,), (log_variance,) = added
        covariance += np.outer(direction, direction) * np.exp(log_variance)
    return np.where(lost[:, None] | lost, np.inf, covariance)


def estimating_rows(compiled: CompiledProblem, layout: Layout) -> Array:
    """Rows whose rank says what the runs can estimate, in the columns that are fitted."""
    regression, theta = compiled.regression, compiled.scenario.centre[None]
    (rows,) = layout.raw_rows(regression, theta)
    if compiled.has_fixed_blocks:  # differences are exactly 0 where those rows keep some rounding
        spread = layout.over_nodes(regression.nodes)
        rows = within_groups(compiled.model_columns(spread.points), spread.kinds)
    return rows[:, compiled.fitted_columns]
