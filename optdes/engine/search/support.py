"""A support that a person would write down: no near copies, no dust, no trailing digits."""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.search.induced import Landscape
from optdes.engine.weights.simplify import fewest_rows


def merged(
    landscape: Landscape, points: Array, weights: Array, radius: float
) -> tuple[Array, Array]:
    """Points within `radius` of a heavier one, in units of the local scale, joined to it."""
    space, scale = landscape.space, landscape.scales(points)
    # A point pinned to a kink may still be joined by its neighbours on either side.
    reach = radius * np.maximum(scale, 1e-6 * space.width)
    costs, leaders = landscape.costs(points), np.full(len(points), -1)
    rows = landscape.rows(points)
    for i in np.argsort(-weights, kind="stable"):
        if leaders[i] < 0:
            near = np.flatnonzero(
                (np.abs(points - points[i]) <= reach[i]).all(axis=1) & (leaders < 0)
            )
            apart = squared_norms(rows[:, near] - rows[:, [i]]).mean(axis=0)
            alike = apart <= (4 * radius) ** 2 * (1 + squared_norms(rows[:, i]).mean())
            alike &= (np.abs(costs[near] - costs[i]) <= min(4 * radius, 0.5)).all(axis=1)
            leaders[near[alike]] = i
    heads, groups = np.unique(leaders, return_inverse=True)
    if len(heads) == len(points):
        return points, weights
    totals, shifts = np.bincount(groups, weights), np.zeros((len(heads), points.shape[1]))
    np.add.at(shifts, groups, (points - points[leaders]) * weights[:, None])
    low, high = space.cell(points[heads])
    centres = np.clip(points[heads] + shifts / totals[:, None], low, high)
    centres, inside = space.pull(centres, scale[heads])
    return np.where(inside[:, None], centres, points[heads]), totals


def fewest(landscape: Landscape, points: Array, weights: Array) -> tuple[Array, Array]:
    """The same information on as few of the points as Carathéodory's theorem promises."""
    weights = fewest_rows(landscape.rows(points), landscape.costs(points), weights)
    kept = weights > 1e-12
    return points[kept], weights[kept] / weights[kept].sum()


def rounded(landscape: Landscape, points: Array) -> Array:
    """Coordinates that are short decimals but for the last digits, such as 2 or 0, made exact."""
    space, scale = landscape.space, landscape.scales(points)
    with np.errstate(divide="ignore"):
        digits = np.clip(4 - np.floor(np.log10(scale)), -300, 300).astype(int)
    short = np.vectorize(lambda x, n: round(float(x), int(n)), otypes=[float])(points, digits)
    short = np.where(np.abs(short - points) <= 2e-8 * scale, short, points)
    short = np.clip(short, space.factors.low, space.factors.high)
    rows = landscape.rows(points)
    with np.errstate(invalid="ignore"):
        same = np.abs(landscape.rows(short, strict=False) - rows).max(axis=(0, 2)) < 1e-6
        same &= (np.abs(landscape.costs(short, False) - landscape.costs(points)) < 1e-6).all(axis=1)
    return np.where((same & space.region.contains(short))[:, None], short, points)
