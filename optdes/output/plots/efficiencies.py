"""Each part's efficiency, and for two parts the curve of one against the other."""

from typing import Any

import numpy as np

from optdes.output.comparison import OWN, Parts
from optdes.output.plots.axes import axes_for, plain

_MARKERS = "osD^v<>P"
_OWN_STYLE = {"color": "black", "marker": "*", "ms": 15, "ls": "", "zorder": 3}


def plot_efficiencies(parts: Parts, ax: Any = None, new_figure: Any = None) -> Any:
    table = parts.table
    height = 4.8 if len(table) == 2 else 2 + 0.45 * len(table)
    (ax,) = axes_for(ax, 1, new_figure, (7.4, height))
    if len(table) == 2:
        _trade_off(ax, parts)
    else:
        _by_part(ax, parts)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _style(place: int, name: str) -> dict[str, Any]:
    marker, label = _MARKERS[place % len(_MARKERS)], plain(f"best design for {name}")
    return {"marker": marker, "ls": "", "color": f"C{place}", "label": label, "clip_on": False}


def _by_part(ax: Any, parts: Parts) -> None:
    table, rows = parts.table, np.arange(len(parts.table))
    ax.plot(table.iloc[:, 0], rows, label=OWN, **_OWN_STYLE)
    # Each optimum has a line of its own within a row, since several often tie at 0.
    for place, shift in enumerate(np.linspace(-0.25, 0.25, len(table))):
        ax.plot(table.iloc[:, 1 + place], rows + shift, **_style(place, table.index[place]))
    for edge in rows[1:] - 0.5:
        ax.axhline(edge, color="0.85", linewidth=0.8)
    ax.set_yticks(rows, list(map(plain, table.index)))
    ax.set(xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5), xlabel="efficiency for each part")


def _trade_off(ax: Any, parts: Parts) -> None:
    table = parts.table
    inner = np.exp(np.minimum(parts.optimum.trade_off(), 0))
    curve = np.vstack([table.iloc[:, 2], inner, table.iloc[:, 1]])
    ax.plot(*table.iloc[:, 0], label=OWN, **_OWN_STYLE)
    for place, name in enumerate(table.index):
        ax.plot(*table.iloc[:, 1 + place], **_style(place, name))
    ax.plot(*curve.T, color="0.5", zorder=1, label="the best that can be had")
    first, second = (plain(f"efficiency for {name}") for name in table.index)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), xlabel=first, ylabel=second)
