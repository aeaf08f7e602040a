"""The mean curves with the observations on them: a row for each group, a column per response."""

from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.factors import Factor
from optdes.output.mean_curves import Curve, MeanCurves
from optdes.output.plots.axes import plain

_MOST_LABELS = 14  # in a panel; more would cover each other
_NEAR = 0.22, 0.09  # of a panel's width and height: labels that are closer would overlap
_PLACES = (7, "bottom"), (-7, "top"), (19, "bottom"), (-19, "top")  # for a label, in points


def plot_means(curves: MeanCurves, ax: Any = None, new_figure: Any = None) -> Any:
    """Returns the axes, or an array of them as groups x responses."""
    regression = curves.compiled.regression
    factor, responses = list(regression.factors)[curves.axis], regression.responses or ("mean",)
    axes = _axes(ax, (len(curves.groups), len(responses)), new_figure)
    labels = list(dict.fromkeys(x.label for own in curves.groups.values() for x in own))
    for row, (title, own) in zip(axes, curves.groups.items()):
        for column, (panel, response) in enumerate(zip(row, responses)):
            _scale(panel, curves, factor)
            _draw(panel, curves.stations, own, column, [labels.index(x.label) for x in own])
            _label(panel, factor, own, column)
            panel.set_ylabel(plain(response))
        row[0].set_title(title, loc="left", fontsize="medium")
        if any(curve.label for curve in own):
            row[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for panel in axes[-1]:
        panel.set_xlabel(plain(factor.name) + ("" if curves.log_from is None else " (log scale)"))
    if ax is None:
        axes[0, 0].figure.suptitle(_caption(curves), fontsize="medium")
    return axes.item() if axes.size == 1 else axes


def _axes(ax: Any, shape: tuple[int, int], new_figure: Any) -> Array:
    rows, columns = shape
    if ax is None:
        if new_figure is None:
            from matplotlib.pyplot import figure as new_figure
        figure = new_figure(figsize=(3.4 + 3.6 * columns, 2.2 + 1.7 * rows), layout="constrained")
        return figure.subplots(rows, columns, sharex=True, sharey="col", squeeze=False)
    if np.size(ax) != rows * columns:
        raise OptdesError(
            f"The mean curves need {rows} x {columns} axes, a row for each group and a column for "
            "each response. Give that many, or leave `ax` out."
        )
    return np.reshape(ax, shape)


def _scale(panel: Any, curves: MeanCurves, factor: Factor) -> None:
    if curves.log_from is None:
        return
    if factor.low:
        panel.set_xscale("log")
    else:
        panel.set_xscale("symlog", linthresh=curves.log_from, linscale=0.5)
    panel.xaxis.set_major_formatter(lambda value, _: f"{value:g}" if value >= 0 else "")


def _draw(panel: Any, stations: Array, own: list[Curve], column: int, colours: list[int]) -> None:
    for curve, colour in zip(own, colours):
        panel.plot(stations, curve.line[:, column], color=f"C{colour}", label=plain(curve.label))
        if curve.rival is not None:
            panel.plot(stations, curve.rival, "--", color=f"C{colour}" if len(own) > 1 else "C1")
        style = {"color": f"C{colour}", "markeredgecolor": "white", "ms": 8}
        panel.plot(curve.places, curve.heights[:, column], "o", zorder=3, **style)
    panel.margins(0.04, 0.25)
    panel.spines[["top", "right"]].set_visible(False)


def _label(panel: Any, factor: Factor, own: list[Curve], column: int) -> None:
    marks = sorted(
        (place, height, factor.label(place) + amount)
        for curve in own
        for place, height, amount in zip(curve.places, curve.heights[:, column], curve.amounts)
    )
    if len(marks) > _MOST_LABELS:
        return
    panel.autoscale_view()
    spots = (panel.transData + panel.transAxes.inverted()).transform([x[:2] for x in marks])
    taken: list[int] = []
    for spot, (place, height, text) in zip(spots, marks):
        is_near = (np.abs(spots[: len(taken)] - spot) < _NEAR).all(axis=1)
        taken.append(min(set(range(len(_PLACES))) - set(np.compress(is_near, taken)), default=0))
        offset, edge = _PLACES[taken[-1]]
        side = (
            "left"
            if spot[0] < _NEAR[0] / 2
            else "right"
            if spot[0] > 1 - _NEAR[0] / 2
            else "center"
        )
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
        style = {"ha": side, "va": edge, "size": "small", "bbox": box}
        panel.annotate(text, (place, height), (0, offset), textcoords="offset points", **style)


def _caption(curves: MeanCurves) -> str:
    regression = curves.compiled.regression
    whose = " of a typical unit" if regression.effects or regression.has_observed else ""
    guess = "the guess"
    if len(curves.compiled.scenario.representatives) > 1:
        guess = "the centre of the parameter values"
    caption = f"The mean{whose} at {guess}, and where it is observed"
    if curves.compiled.rival is not None:
        caption += "\nThe dashed curve is the closest rival"
    return (
        caption if curves.is_whole else f"{caption}\nOnly the largest groups and curves are shown"
    )
