"""How designs fare when the guess is wrong."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.engine.search.local_optima import LocalOptima
from optdes.errors import OptdesError
from optdes.evaluation.user_design import UserDesign
from optdes.output.plots.profile import plot_profile
from optdes.output.summary import Displayed, Summary
from optdes.problem import Problem
from optdes.uncertainty import Maximin, ParameterSet


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayed):
    """`table` has a column for each of `parameters`, then each design's local efficiency."""

    problem: Problem
    parameters: list[str]
    table: pd.DataFrame

    def plot(self, ax: Any = None) -> Any:
        """Efficiency against the first parameter, at its worst over any others."""
        return plot_profile(self.table, self.parameters, self.problem.criterion.name, ax)

    def summary(self) -> Summary:
        worst = self.table.iloc[:, len(self.parameters) :].min()
        findings = {"Worst": ", ".join(f"{name} {value:.4f}" for name, value in worst.items())}
        caption = "Efficiency against the locally optimal design at each parameter value"
        title = f"{self.problem.criterion.name}-efficiency profile"
        return Summary(title, self.problem.describe(), {caption: self.table}, findings)


def profile(
    problem: Problem,
    designs: Any,
    ranges: Mapping[str, Any] | None = None,
    points: int | None = None,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Profile:
    """The local efficiency of a design, or of a mapping from labels to designs, over `ranges`.

    A design is anything `evaluate` takes. `ranges` are as for `Maximin`, and default to those of a
    maximin problem. Each range gets `points` equally spaced values.
    """
    checks.instance(problem, Problem, "The problem")
    check_jobs(n_jobs)
    varied = problem.robust if ranges is None else Maximin(ranges)
    if not isinstance(varied, Maximin):
        raise OptdesError("Give the ranges to profile over, as in ranges={'dose': (-3, -1)}.")
    points = checks.whole(
        {1: 41, 2: 11}.get(len(varied.ranges), 4) if points is None else points, "points", 2
    )
    regression = problem.compiled.regression
    box = ParameterSet(varied, regression, points)
    labelled = isinstance(designs, Mapping) and not set(problem.region.factors.names) <= set(
        designs
    )
    names = [regression.parameters[j] for j in box.varied]
    table = pd.DataFrame(box.grid[:, box.varied], columns=names)
    with Monitor(progress=progress).running() as monitor:
        given = {
            str(k): UserDesign.read(problem, d)
            for k, d in (designs if labelled else {"efficiency": designs}).items()
        }
        for label in given.keys() & names:
            raise OptdesError(f"'{label}' names a parameter; give that design another label.")
        guarded = Problem(problem.model, problem.region, problem.criterion, problem.limits, varied)
        best = LocalOptima(guarded.compiled, 1e-6, monitor, n_jobs).values(box.grid)
        for label, design in given.items():
            ratio = np.exp(design.judge(guarded)(box.grid) - best)
            table[label] = np.where(ratio < 1 + 1e-6, np.minimum(ratio, 1.0), ratio)
    return Profile(problem, names, table)
