"""Settings that carry the information, found even where a steep intensity hides them."""

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.domain import Space
from optdes.compiled.peaks import find_peaks
from optdes.engine.objective import spanning_rows
from optdes.engine.weights import prospect
from optdes.errors import OptdesError
from optdes.models import Regression

_BLOCK = 16_384


def relative_rows(regression: Regression, points: Array, theta: Array) -> tuple[Array, float]:
    """Information rows over the root of the largest intensity, and the log of that intensity."""
    rows, logs = np.empty((len(points), len(regression.names))), np.empty(len(points))
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        f, log_intensity = regression.intensity(points[part], theta[None])
        rows[part], logs[part] = f[0], log_intensity[0]
    shift = float(np.nan_to_num(logs.max(), neginf=0.0))
    rows *= np.exp((logs - shift) / 2)[:, None]
    return rows, shift


def find_anchors(regression: Regression, space: Space, theta: Array) -> Array:
    """About p settings that span the information at this guess with a large volume."""
    if space.is_listed:
        return space.grid[prospect(relative_rows(regression, space.grid, theta)[0])[0]]
    pool = np.vstack([space.grid, _summits(regression, space, theta)])
    anchors, volume = pool[:0], -np.inf
    for _ in range(12 + len(regression.names)):
        rows, shift = relative_rows(regression, pool, theta)
        chosen, reached = spanning_rows(rows)
        reached += len(chosen) * shift / 2
        if reached < volume + 0.05 * len(chosen):
            break
        anchors, volume = pool[chosen], reached
        finest = np.maximum(1e-12 * space.width, 1e-11 * np.abs(anchors))
        pool = space.around(anchors, finest, ratio=4)
    return anchors


def _summits(regression: Regression, space: Space, theta: Array) -> Array:
    """The peaks of a steep intensity. In logarithms its slope shows from any distance."""

    def height(points: Array, strict: bool = True) -> Array:
        return np.maximum(regression.intensity(points, theta[None], strict)[1][0], -1e100)

    values = height(space.grid)
    if np.ptp(values) < 30:
        return space.grid[:0]

    def scales(points: Array) -> Array:
        return np.tile(space.width / 16, (len(points), 1))

    return find_peaks(space, height, scales, space.grid[:0], 16)[0]


def check_poles(regression: Regression, space: Space, theta: Array) -> None:
    """Refuse a term that is infinite between two floats, where evaluating it cannot tell."""
    for axis, roots in space.breaks.items():
        on_break = space.grid[np.isin(space.grid[:, axis], roots)]
        beside = on_break.copy()
        beside[:, axis] += 1e-9 * space.width[axis]
        at, near = (np.abs(regression.linearise(x, theta[None])[1][0]) for x in (on_break, beside))
        beside[:, axis] -= 2e-9 * space.width[axis]
        near = np.fmax(near, np.abs(regression.linearise(beside, theta[None])[1][0]))
        for row, term in np.argwhere((at > 1e4 * near) & (near > 0))[:1]:
            raise OptdesError(
                f"The term {regression.names[term]} is infinite at "
                f"{space.factors.describe(on_break[row])}. Narrow the region or shift the term."
            )
