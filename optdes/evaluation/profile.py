"""How designs fare when the guess is wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.engine.optimise import DEFAULT_TOL
from optdes.engine.search.local_optima import LocalOptima
from optdes.errors import OptdesError
from optdes.evaluation.user_design import UserDesign
from optdes.evaluation.user_population import DesignSource
from optdes.output.plots.profile import plot_profile
from optdes.output.summary import Displayed, Summary
from optdes.problem import Problem
from optdes.uncertainty import Maximin, ParameterSet
from optdes.uncertainty.maximin import Range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = {1: 41, 2: 11}  # on each range, by their number: a smooth curve in a few seconds
_POINTS_BEYOND = 4


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayed):
    """Efficiencies over ranges of the parameters, as `profile` returns them.

    Attributes:
        problem: The problem that the designs were judged on.
        parameters: The names of the parameters that vary.
        table: A column for each of them, and then each design's local efficiency.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [0, -1]), od.Region({"x": (0, 10)}))
        >>> designs = {"near": od.Design([0, 1]), "far": od.Design([0, 3])}
        >>> list(od.profile(problem, designs, {"x": (-2, -1)}, points=3).table)
        ['x', 'near', 'far']
    """

    problem: Problem
    parameters: list[str]
    table: pd.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw efficiency against the first parameter, at its worst over any others.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes drawn on.
        """
        return plot_profile(self.table, self.parameters, self.problem.compiled.criterion.name, ax)

    def summary(self) -> Summary:
        worst = self.table.iloc[:, len(self.parameters) :].min()
        each = [f"{value:.4f} for {name}" for name, value in worst.items()]
        least = f"{worst.min():.4f}" if list(worst.index) == ["efficiency"] else ", ".join(each)
        lead = f"The lowest efficiency is {least}."
        caption = "Efficiency against the locally optimal design at each parameter value"
        title = f"{self.problem.compiled.criterion.name}-efficiency profile"
        table = self.table.copy()
        for name in worst.index:
            table[name] = [f"{value:.4f}" for value in table[name]]
        return Summary(title, self.problem.describe(), {caption: table}, {}, lead=lead)


def profile(
    problem: Problem,
    designs: DesignSource | Mapping[str, DesignSource],
    ranges: Mapping[str, Range] | None = None,
    points: int | None = None,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Profile:
    """Find how efficient designs are when the parameters are not as guessed.

    Args:
        problem: The model, region and criterion to judge them by.
        designs: Anything that `evaluate` takes, or a mapping from labels to such designs.
        ranges: The parameters to vary, as for `Maximin`; by default a maximin problem's own.
        points: The number of equally spaced values on each range.
        n_jobs: Workers for the local optima; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.

    Returns:
        A `Profile`, with each design's efficiency against the local optimum at each value.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [0, -1]), od.Region({"x": (0, 10)}))
        >>> found = od.profile(problem, od.Design([0, 2]), {"x": (-2, -1)}, points=2)
        >>> found.table.efficiency.round(3).tolist()
        [0.736, 1.0]
    """
    checks.instance(problem, Problem, "The problem")
    problem._refuse_rival("profile")
    check_jobs(n_jobs)
    varied = problem.robust if ranges is None else Maximin(ranges)
    if not isinstance(varied, Maximin):
        raise OptdesError("Give the ranges to profile over, as in ranges={'dose': (-3, -1)}.")
    points = _POINTS.get(len(varied.ranges), _POINTS_BEYOND) if points is None else points
    regression = problem.compiled.regression
    box = ParameterSet(varied, regression, checks.whole(points, "points", 2))
    names = [regression.parameters[j] for j in box.varied]
    table = pd.DataFrame(box.grid[:, box.varied], columns=names)
    with Monitor(progress=progress).running() as monitor:
        given = {
            str(label): UserDesign.read(problem.compiled, design)
            for label, design in _labelled(designs, regression.factors.names).items()
        }
        for label in given.keys() & names:
            raise OptdesError(f"'{label}' names a parameter; give that design another label.")
        guarded = replace(problem, robust=varied).compiled
        best = LocalOptima(guarded, DEFAULT_TOL, monitor, n_jobs).values(box.grid)
        for label, design in given.items():
            ratio = np.exp(design.information(guarded)(box.grid) - best)
            # Beyond the optima's own tolerance, more than 1 means a design outside the region.
            table[label] = np.where(ratio < 1 + DEFAULT_TOL, np.minimum(ratio, 1.0), ratio)
    return Profile(problem, names, table)


def _labelled(designs: object, factors: list[str]) -> Mapping[str, Any]:
    """A mapping with a key for every factor is one design's columns."""
    if isinstance(designs, Mapping) and not set(factors) <= set(designs):
        return designs
    return {"efficiency": designs}
