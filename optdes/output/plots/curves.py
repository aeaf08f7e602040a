"""The sensitivity along one factor, with a curve for each setting of the others."""

from typing import Any

import numpy as np

from optdes.output.plots.marks import Marks
from optdes.output.plots.view import HEIGHT_LABEL, Slice, View

_STATIONS = 600
_DOT = 6  # in points
_MOST_IN_A_KEY = 4  # of a curve's own points


def draw_curves(ax: Any, view: View, axis: int, slices: list[Slice]) -> None:
    view.set_axis(ax, "x", axis)
    stations = np.union1d(view.stations(axis, _STATIONS), view.points[:, axis])
    is_discrete, lines = bool(view.factors[axis].levels), []
    owners = np.argmax([members for _, members in slices], axis=0)
    for through, _ in slices:
        points = view.plane([axis], through, [stations])
        style = {"marker": "o", "ms": _DOT, "linestyle": ""} if is_discrete else {}
        lines += ax.plot(points[:, axis], view.values(points), **style)
    ax.axhline(1, color="0.5", linestyle=":", linewidth=1)
    ax.set_ylabel(HEIGHT_LABEL)
    ax.set_ylim(min(ax.get_ylim()[0], 0), ax.get_ylim()[1] * 1.1)
    ax.set_xlim(ax.get_xlim())

    places = np.c_[view.points[:, axis], view.height(view.points)]
    marks = Marks(ax, view, np.ones(len(places), dtype=bool), places)
    if len(slices) == 1:
        (marks.rings(_DOT) if is_discrete else marks.discs()).label()
        return
    # Labels on the plot could not be matched to their curves, so the key has the amounts.
    marks.discs([lines[owner].get_color() for owner in owners]).label(only_worst=True)
    keys = [_key(view, axis, part) for part in slices]
    ax.legend(
        lines, keys, loc="upper left", bbox_to_anchor=(0, -0.14), frameon=False, fontsize="small"
    )


def _key(view: View, axis: int, part: Slice) -> str:
    own = np.flatnonzero(part.members & (view.weights > 0))
    own = own[np.argsort(view.points[own, axis])]
    label = view.factors[axis].label
    amounts = [f"{view.amount(i)} at {label(view.points[i, axis])}" for i in own[:_MOST_IN_A_KEY]]
    listed = ",  ".join(amounts + ["..."] * (len(own) > _MOST_IN_A_KEY))
    return f"{view.title(part.through, [axis])}:   {listed or 'none'}"
