"""Power or precision against the size of a study."""

from typing import Any

import pandas as pd

from optdes.output.plots.axes import axes_for


def plot_against_size(
    table: pd.DataFrame,
    quantity: str,
    planned: tuple[int, float],
    goal: float | None,
    new_figure: Any = None,
) -> Any:
    """A curve for each column of `table`, whose index has the sizes, and a mark at the plan."""
    (ax,) = axes_for(None, new_figure=new_figure, size=(6.4, 3.6))
    for (label, values), style in zip(table.items(), ["-", "--"]):
        ax.plot(table.index, values, style, color="C0", label=label)
    if goal is not None:
        ax.axhline(goal, color="0.4", linewidth=0.8, linestyle=":", label=f"the goal, {goal:g}")
    mark = f"this plan, {planned[0]:,} {table.index.name}"
    ax.plot(*planned, "o", color="C3", label=mark, clip_on=False, zorder=3)
    ax.set(xlabel=table.index.name, ylabel=quantity, xlim=(0, table.index[-1]))
    ax.set_ylim(0, 1.02 if quantity == "power" else None)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(color="0.92")
    ax.legend(frameon=False)
    return ax
