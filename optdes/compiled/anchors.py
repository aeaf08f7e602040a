"""Settings that carry the information, found even where a steep intensity hides them."""

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import spanning_rows
from optdes.common.spanning import prospect
from optdes.compiled.domain import Domain
from optdes.compiled.peaks import find_peaks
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


def find_anchors(regression: Regression, domain: Domain, theta: Array) -> Array:
    """About p settings that span the information at this guess with a large volume."""
    if domain.is_listed:
        return domain.grid[prospect(relative_rows(regression, domain.grid, theta)[0])[0]]
    pool = np.vstack([domain.grid, _summits(regression, domain, theta)])
    anchors, volume = pool[:0], -np.inf
    for _ in range(12 + len(regression.names)):
        rows, shift = relative_rows(regression, pool, theta)
        chosen, reached = spanning_rows(rows)
        reached += len(chosen) * shift / 2
        if reached < volume + 0.05 * len(chosen):
            break
        anchors, volume = pool[chosen], reached
        finest = np.maximum(1e-12 * domain.width, 1e-11 * np.abs(anchors))
        pool = domain.around(anchors, finest, ratio=4)
    return anchors


def _summits(regression: Regression, domain: Domain, theta: Array) -> Array:
    """The peaks of a steep intensity. In logarithms its slope shows from any distance."""

    def height(points: Array, strict: bool = True) -> Array:
        return np.maximum(regression.intensity(points, theta[None], strict)[1][0], -1e100)

    values = height(domain.grid)
    if np.ptp(values) < 30:
        return domain.grid[:0]

    def scales(points: Array) -> Array:
        return np.tile(domain.width / 16, (len(points), 1))

    return find_peaks(domain, height, scales, domain.grid[:0], 16)[0]


def check_poles(regression: Regression, domain: Domain, theta: Array) -> None:
    """Refuse a term that is infinite between two floats, where evaluating it cannot tell."""
    for axis, roots in domain.breaks.items():
        on_break = domain.grid[np.isin(domain.grid[:, axis], roots)]
        beside = on_break.copy()
        beside[:, axis] += 1e-9 * domain.width[axis]
        at, near = (np.abs(regression.linearise(x, theta[None])[1][0]) for x in (on_break, beside))
        beside[:, axis] -= 2e-9 * domain.width[axis]
        near = np.fmax(near, np.abs(regression.linearise(beside, theta[None])[1][0]))
        for row, term in np.argwhere((at > 1e4 * near) & (near > 0))[:1]:
            raise OptdesError(
                f"The term {regression.names[term]} is infinite at "
                f"{domain.factors.describe(on_break[row])}. Narrow the region or shift the term."
            )
