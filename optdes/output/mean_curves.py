"""The mean along one factor for each group of units, with the design's observations on it."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.common.display import counted
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.population import Population
from optdes.design import noiseless_ranks
from optdes.errors import OptdesError
from optdes.inputs.factors import describe
from optdes.output.comparison import ClosestRival

_MOST_GROUPS, _MOST_CURVES = 8, 8  # the largest are shown
_STATIONS = 600
_CROWDED = 0.05  # of the range: if half of the observations lie before this, the axis is in logs


def curve_axis(compiled: CompiledProblem, along: str | None) -> int:
    """By default the time of an ODE, or else the first interval that varies within a unit."""
    regression, factors = compiled.regression, compiled.regression.factors
    if regression.model.beta is None and len(compiled.scenario.representatives) == 1:
        raise OptdesError("The mean curves need the model's guess; give it beta.")
    axes = [j for j, x in enumerate(factors) if x.low < x.high and not x.labels]
    if along is not None:
        axes = [j for j in axes if j == factors.names.index(factors[along].name)]
    if not axes:
        raise OptdesError(
            "The mean curves need a numeric factor with a range of values to run along. Name one "
            "as `along`, or use the design's usual plot."
        )
    time = None if regression.solver is None else regression.solver.equations.time
    between = () if compiled.rules is None else compiled.rules.between
    return min(axes, key=lambda j: (j != time, j in between, not factors.continuous[j]))


@dataclass(frozen=True)
class Curve:
    """One setting of the other factors. Its means have a column for each response."""

    label: str
    line: Array
    places: Array
    heights: Array
    amounts: list[str]
    rival: Array | None = None


@dataclass(frozen=True)
class MeanCurves:
    """What the picture shows.

    Attributes:
        groups: The curves of each, by its title.
        log_from: Where a logarithmic axis starts, or None.
        is_whole: Whether every group and curve is there.
    """

    compiled: CompiledProblem
    axis: int
    stations: Array
    groups: dict[str, list[Curve]]
    log_from: float | None
    is_whole: bool

    @classmethod
    def of(
        cls,
        compiled: CompiledProblem,
        design: Population | tuple[Array, Array],
        along: str | None,
        closest: ClosestRival | None = None,
    ) -> "MeanCurves":
        """For groups of units, or for settings with their shares or their numbers of runs."""
        axis = curve_axis(compiled, along)
        groups = _groups(design) if isinstance(design, Population) else {"": design}
        is_whole = not isinstance(design, Population) or len(groups) == len(design)
        factor = list(compiled.regression.factors)[axis]
        places = np.concatenate([points[:, axis] for points, _ in groups.values()])
        positive, log_from = np.unique(places[places > 0]), None
        if factor.low >= 0 and len(positive) and np.median(positive) < _CROWDED * factor.high:
            log_from = factor.low or 10 ** np.floor(np.log10(positive[0]) - 1 / 2)
        stations = [np.linspace(factor.low, factor.high, _STATIONS), places]
        stations.append(compiled.by_setting.domain.marks(axis))
        if log_from is not None:
            stations.append(np.geomspace(log_from, factor.high, _STATIONS))
        every = np.unique(np.concatenate(stations))
        curves = {
            title: _curves(compiled, axis, every, *own, closest) for title, own in groups.items()
        }
        is_whole &= all(len(own) <= _MOST_CURVES for own in curves.values())
        shown = {title: own[:_MOST_CURVES] for title, own in curves.items()}
        return cls(compiled, axis, every, shown, log_from, is_whole)


def _groups(population: Population) -> dict[str, tuple[Array, Array]]:
    groups = {}
    for group in np.sort(np.argsort(-population.amounts, kind="stable")[:_MOST_GROUPS]):
        amount = population.amounts[group]
        size = f"{amount / population.amounts.sum():.1%} of the units"
        if population.is_counted:
            size = counted(amount, "unit")
        points, counts = pool_equal(population.unit(group), np.ones(population.sizes[group]))
        groups[f"Group {group + 1}: {size}"] = points, counts.astype(int)
    return groups


def _curves(
    compiled: CompiledProblem,
    axis: int,
    stations: Array,
    points: Array,
    amounts: Array,
    closest: ClosestRival | None,
) -> list[Curve]:
    """Those with most observations come first. One more than can be shown tells that there are."""
    regression, factors = compiled.regression, compiled.regression.factors
    ranks = np.delete(noiseless_ranks(factors, points), axis, axis=1)
    slices = np.unique(np.c_[ranks, np.zeros(len(ranks))], axis=0, return_inverse=True)[1]
    names = [x.name for j, x in enumerate(factors) if j != axis and x.low < x.high]
    curves = []
    for own in np.argsort(-np.bincount(slices, amounts).round(6), kind="stable")[
        : _MOST_CURVES + 1
    ]:
        members = slices == own
        line = np.tile(points[members][0], (len(stations), 1))
        line[:, axis] = stations
        complete = regression.for_each_response(line)[None]
        means = regression.means(complete, compiled.scenario.centre[None])[0]
        means = means.reshape(len(stations), -1)
        setting, places = factors.setting(line[0]), points[members, axis]
        label = describe({name: factors[name].label(setting[name]) for name in names})
        texts = [_amount(x) for x in amounts[members].tolist()]
        rival = None if closest is None else closest.rival.means(line, closest.beta)
        heights = means[np.searchsorted(stations, places)]
        curves.append(Curve(label, means, places, heights, texts, rival))
    return curves


def _amount(amount: float) -> str:
    if isinstance(amount, int):
        return f" (×{amount:,})" if amount > 1 else ""
    return f" ({amount:.0%})" if amount >= 0.01 else " (<1%)"
