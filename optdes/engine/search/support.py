"""A support that a person would write down: no near copies, no dust, no trailing digits."""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.search.induced import InducedSpace
from optdes.engine.weights.simplify import fewest_rows


def merged(
    space: InducedSpace, points: Array, weights: Array, radius: float
) -> tuple[Array, Array]:
    """Points within `radius` of a heavier one, in units of the local scale, joined to it."""
    domain, scale = space.domain, space.scales(points)
    # A point pinned to a kink may still be joined by its neighbours on either side.
    reach = radius * np.maximum(scale, 1e-6 * domain.width)
    costs, leaders = space.costs(points), np.full(len(points), -1)
    rows = space.rows(points)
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
    low, high = domain.cell(points[heads])
    centres = np.clip(points[heads] + shifts / totals[:, None], low, high)
    centres, inside = domain.pull(centres, scale[heads])
    return np.where(inside[:, None], centres, points[heads]), totals


def fewest(space: InducedSpace, points: Array, weights: Array) -> tuple[Array, Array]:
    """The same information on as few of the points as Carathéodory's theorem promises."""
    weights = fewest_rows(space.rows(points), space.costs(points), weights)
    kept = weights > 1e-12
    return points[kept], weights[kept] / weights[kept].sum()


def rounded(space: InducedSpace, points: Array) -> Array:
    """Coordinates that are short decimals but for the last digits, such as 2 or 0, made exact."""
    domain, scale = space.domain, space.scales(points)
    with np.errstate(divide="ignore"):
        digits = np.clip(4 - np.floor(np.log10(scale)), -300, 300).astype(int)
    short = np.vectorize(lambda x, n: round(float(x), int(n)), otypes=[float])(points, digits)
    short = np.where(np.abs(short - points) <= 2e-8 * scale, short, points)
    short = np.clip(short, domain.factors.low, domain.factors.high)
    rows = space.rows(points)
    with np.errstate(invalid="ignore"):
        same = np.abs(space.rows(short, strict=False) - rows).max(axis=(0, 2)) < 1e-6
        same &= (np.abs(space.costs(short, False) - space.costs(points)) < 1e-6).all(axis=1)
    return np.where((same & domain.region.contains(short))[:, None], short, points)
