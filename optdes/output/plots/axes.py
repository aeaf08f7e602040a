"""What every figure needs: axes to draw on, and labels that stay text."""

from typing import Any

import numpy as np


def plain(text: object) -> str:
    """Users' text, with dollar signs kept from starting a formula."""
    return str(text).replace("$", r"\$")


def axes_for(
    ax: Any, count: int = 1, new_figure: Any = None, size: tuple[float, float] = (6.4, 4.6)
) -> list[Any]:
    """The given axes, or new ones. pyplot owns a new figure, so that `plt.show()` finds it."""
    if ax is not None:
        return list(np.ravel(ax))[:count]
    if new_figure is None:
        from matplotlib.pyplot import figure as new_figure
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    if count > 1:
        size = (3.7 * columns + 0.8, 3.4 * rows)
    figure = new_figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
