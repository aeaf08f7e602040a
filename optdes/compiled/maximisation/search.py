"""Where the search for peaks starts, and which moves it makes from there."""

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.compiled.domain import Domain
from optdes.compiled.maximisation.climbing import GRACE_STEPS, ascend, climb
from optdes.compiled.maximisation.exchange import crests, exchange_coordinates, trade_levels
from optdes.compiled.maximisation.heights import (
    SAME_PEAK,
    Height,
    Scales,
    apart,
    different,
    highest,
)

_NOISE = 1e-13  # the relative rounding error of a height, unless the caller knows better
_MOST_CLIMBED_FACTORS = 10  # a step of a climb grows with the square of their number
_CLIMBS_PER_PEAK = 8  # with 5, one search in 25 missed the top among a hundred level peaks
_EXCHANGED_SHARE = 0.25  # starts for each peak, to reach hills that no climb has found

# Coordinate exchange is needed where the grid is too thin to have a point on every hill.
_DENSE_GRID_FACTORS = 3
_DENSE_GRID_POINTS = 200
_COARSE_LEVELS = 5  # with more, a ridge can run between them


def find_peaks(
    domain: Domain, height: Height, scales: Scales, seeds: Array, most: int, noise: float = _NOISE
) -> tuple[Array, Array]:
    """Peaks and their heights, highest first. `seeds` are settings known to be near some.

    Starts come from the grid and from lines through the seeds, in numbers that follow `most`.
    """
    values = height(domain.grid)
    if domain.is_listed:
        return highest(domain.grid, values, most)
    # Exchange leads most starts to the few widest hills. Where climbs are cheap, it is better to
    # make many of them, each up its own hill.
    climbs_freely = domain.has_intervals and len(domain.factors) <= _MOST_CLIMBED_FACTORS
    count = _CLIMBS_PER_PEAK * most if climbs_freely else most
    starts = _grid_starts(domain, values, count, len(seeds))
    if len(seeds):
        starts = np.vstack([starts, crests(domain, height, seeds, scales(seeds), count)])
    is_thin = len(domain.factors) > _DENSE_GRID_FACTORS or len(domain.grid) < _DENSE_GRID_POINTS
    if is_thin and climbs_freely:
        some = starts[spread_sample(len(starts), int(_EXCHANGED_SHARE * most) + 1)]
        starts = np.vstack([starts, exchange_coordinates(domain, height, scales, some)])
    elif is_thin:
        starts = exchange_coordinates(domain, height, scales, starts)
        is_fine = any(len(factor.levels) > _COARSE_LEVELS for factor in domain.factors)
        if (len(domain.boundary) or is_fine) and not domain.has_intervals:
            traded = trade_levels(domain, height, np.vstack([starts, seeds[:most]]))
            starts = np.vstack([starts, traded])
    return ascend(domain, height, scales, np.vstack([starts, seeds]), noise)


def _grid_starts(domain: Domain, values: Array, count: int, seed: int) -> Array:
    """The grid's local maxima, or where it has no neighbours, its highest points and others."""
    if domain.neighbours is not None:
        local = values >= values[domain.neighbours].max(axis=1)
        return highest(domain.grid[local], values[local], count)[0]
    others = np.random.default_rng(seed).permutation(len(values))[: count // 2]
    return np.vstack([highest(domain.grid, values, count // 2)[0], domain.grid[others]])


def nearby_peaks(
    domain: Domain, height: Height, scales: Scales, starts: Array, noise: float
) -> tuple[Array, Array]:
    """Higher settings near these, highest first: a change of one level, then a short climb."""
    starts = starts[apart(starts, SAME_PEAK * scales(starts))]
    axes = np.flatnonzero(~domain.factors.continuous)
    if len(axes):
        changed = crests(domain, height, starts, np.zeros_like(starts), len(starts), axes)
        starts = np.vstack([starts, changed])
    scale = scales(starts)
    points, heights, _ = climb(domain, height, starts, scale, noise, GRACE_STEPS)
    return different(points, heights, scale)
