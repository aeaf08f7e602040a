"""Efficiency over a range of parameter values."""

import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd

from optdes.output.plots.axes import axes_for, plain


def plot_profile(
    table: pd.DataFrame, parameters: Sequence[str], criterion: str, ax: Any = None
) -> Any:
    (ax,) = axes_for(ax)
    worst = table.drop(columns=list(parameters[1:])).groupby(parameters[0]).min()
    styles = itertools.cycle(["-", "--", "-.", ":"])
    lines = [ax.plot(worst.index, worst[name], next(styles))[0] for name in worst]
    if len(lines) > 1:
        ax.legend(lines, [plain(name) for name in worst], frameon=False)
    others = f", worst over {', '.join(parameters[1:])}" if len(parameters) > 1 else ""
    ax.set(
        xlabel=plain(f"true value of the parameter {parameters[0]}"),
        ylabel=plain(f"{criterion}-efficiency{others}"),
    )
    ax.set_ylim(0, max(1.0, worst.max().max()) * 1.04)
    return ax
