"""The local maxima of a function over a region, searched for from many starts.

Heights are of order 1 or logarithms, so a relative threshold is a share of max(|height|, 1).
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optdes.common.arrays import EPS, TINY, Array, spread_sample, squared_norms
from optdes.common.linalg import triangular_root
from optdes.common.memory import batches
from optdes.compiled.domain import Domain
from optdes.compiled.stencil import Stencil

Scales = Callable[[Array], Array]  # points -> the distance over which each coordinate matters

_NOISE = 1e-13  # the relative rounding error of a height, unless the caller knows better
_SAME_PEAK = 1e-2  # in scales
_COPIES = 4  # how often one setting may stand among the highest, from lines that cross in it

_MOST_CLIMBED_FACTORS = 10  # a step of a climb grows with the square of their number
_CLIMBS_PER_PEAK = 8  # with 5, one search in 25 missed the top among a hundred level peaks
_EXCHANGED_SHARE = 0.25  # starts for each peak, to reach hills that no climb has found

# Coordinate exchange is needed where the grid is too thin to have a point on every hill.
_DENSE_GRID_FACTORS = 3
_DENSE_GRID_POINTS = 200
_EXTRA_PASSES = 3  # beyond one for each factor
_JOINT_MOVES = (2, 4, 8, 16, 64)
_LEFT_TO_CLIMB = 1e-3  # a gain that Newton's method would make more cheaply
_TIE = 1e-12
_COARSE_LEVELS = 5  # with more, a ridge can run between them
_NOTHING_NEW, _STARTS_TO_CONFIRM = 1e-5, 4  # above the seeds; and then the starts for each peak
_MOST_CHANGES, _MOST_TRADES = 80, 300  # of one factor, and the pairs of those tried at each point

_MOST_CLIMB_STEPS = 40
_RADII = np.array([256, 8, 1, 1 / 4, 1 / 32, 1 / 512])[:, None, None]  # tried at once, in scales
_UNIT_RADIUS = 2  # the place of radius 1, at which the gain still to be had is judged
_AT_PEAK = 3e-9  # a promised gain far below any tolerance on the bound
_SHORT_OF_PEAK = 1e-7  # a climb that ends with more than this promised has met a kink
_GRACE_STEPS = 3  # before a climb is judged by its pace
_HOPELESS_STEPS = 1e3  # a climb that would need this many more steps to lead is given up

_MOST_SAMPLED = 24  # of the climbs that got stuck, the highest
_MOST_GENERATIONS = 100
_FIRST_CLOUD = 0.05  # its radius, in scales
_CLOUD_MEMORY = 0.4  # keeps a cloud from collapsing onto its few best steps
_COLLAPSED = 1e-10  # its radius at the end


class Height(Protocol):
    """The function to maximise. Unless `strict`, it may give NaN where it is undefined."""

    def __call__(self, points: Array, strict: bool = True) -> Array: ...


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
        starts = np.vstack([starts, _crests(domain, height, seeds, scales(seeds), count)])
    is_thin = len(domain.factors) > _DENSE_GRID_FACTORS or len(domain.grid) < _DENSE_GRID_POINTS
    if is_thin and climbs_freely:
        some = starts[spread_sample(len(starts), int(_EXCHANGED_SHARE * most) + 1)]
        starts = np.vstack([starts, exchange_coordinates(domain, height, scales, some)])
    elif is_thin:
        starts = exchange_coordinates(domain, height, scales, starts)
        is_fine = any(len(factor.levels) > _COARSE_LEVELS for factor in domain.factors)
        if (len(domain.boundary) or is_fine) and not domain.has_intervals:
            starts = np.vstack([starts, _traded(domain, height, np.vstack([starts, seeds]))])
            if len(seeds) and height(starts).max() < (1 + _NOTHING_NEW) * height(seeds).max():
                # A search that finds nothing will be believed, and such ground is rugged.
                more = _grid_starts(domain, values, _STARTS_TO_CONFIRM * most, len(seeds) + 1)
                more = exchange_coordinates(domain, height, scales, more)
                starts = np.vstack([starts, _traded(domain, height, more)])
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
    starts = starts[_apart(starts, _SAME_PEAK * scales(starts))]
    axes = np.flatnonzero(~domain.factors.continuous)
    if len(axes):
        crests = _crests(domain, height, starts, np.zeros_like(starts), len(starts), axes)
        starts = np.vstack([starts, crests])
    scale = scales(starts)
    points, heights, _ = _climb(domain, height, starts, scale, noise, _GRACE_STEPS)
    return _different(points, heights, scale)


def _different(points: Array, heights: Array, scale: Array) -> tuple[Array, Array]:
    """The peaks with their heights, highest first, and each only once."""
    order = np.argsort(-heights, kind="stable")
    order = order[_apart(points[order], _SAME_PEAK * scale[order])]
    return points[order], heights[order]


def _apart(points: Array, reach: Array) -> Array:
    """Which points are not within the reach of an earlier one."""
    from scipy.spatial import KDTree

    unit = np.maximum(reach.max(axis=0), EPS * np.abs(points).max(axis=0)) + TINY
    first, second = KDTree(points / unit).query_pairs(2, np.inf, output_type="ndarray").T
    close = (np.abs(points[first] - points[second]) <= reach[first]).all(axis=1)
    return np.bincount(second[close], minlength=len(points)) == 0


def ascend(
    domain: Domain, height: Height, scales: Scales, starts: Array, noise: float
) -> tuple[Array, Array]:
    """The peaks above these starts, and their heights, highest first."""
    scale = scales(starts)
    points, heights, stuck = _climb(domain, height, starts, scale, noise, _MOST_CLIMB_STEPS)
    order = np.argsort(-heights, kind="stable")
    if not domain.is_smooth and len(rough := order[stuck[order]][:_MOST_SAMPLED]):
        points[rough], heights[rough] = _sample(
            domain, height, points[rough], scales(points[rough])
        )
    return _different(points, heights, scale)


def highest(points: Array, values: Array, most: int) -> tuple[Array, Array]:
    """At most so many different points with their values, highest first."""
    order = np.argsort(-values, kind="stable")[: _COPIES * most]
    order = order[np.sort(np.unique(points[order], axis=0, return_index=True)[1])][:most]
    return points[order], values[order]


def _profiles(
    domain: Domain, height: Height, points: Array, scale: Array, axes: Array | None = None
) -> list[tuple[Array, Array]]:
    """Each line through the points, with the heights along it."""
    lines = domain.lines(points, scale, axes=axes)
    values = height(np.vstack([points, *(line[inside] for line, inside in lines)]))
    profiles, start = [], len(points)
    for line, inside in lines:
        heights = np.full(inside.shape, -np.inf)
        heights[inside] = values[start : start + inside.sum()]
        profiles.append((line, heights))
        start += inside.sum()
    return profiles


def _crests(
    domain: Domain,
    height: Height,
    points: Array,
    scale: Array,
    most: int,
    axes: Array | None = None,
) -> Array:
    """The highest local maxima along the lines through the points."""
    best = points[:0], np.empty(0)
    for run in domain.line_batches(points):
        found = [best]
        for line, values in _profiles(domain, height, points[run], scale[run], axes):
            padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
            crest = (values > padded[:, :-2]) & (values >= padded[:, 2:])
            crest &= (line != points[run, None]).any(axis=2)
            found.append((line[crest], values[crest]))
        crests, heights = zip(*found)
        best = highest(np.vstack(crests), np.concatenate(heights), most)
    return best[0]


def exchange_coordinates(domain: Domain, height: Height, scales: Scales, starts: Array) -> Array:
    """Coordinate exchange, which crosses valleys and changes levels as no gradient can."""
    points = np.unique(starts, axis=0)
    ends = [_exchanged(domain, height, scales, points[run]) for run in domain.line_batches(points)]
    return np.unique(np.vstack(ends), axis=0)


def _exchanged(domain: Domain, height: Height, scales: Scales, points: Array) -> Array:
    values, todo = height(points), np.arange(len(points))
    for _ in range(_EXTRA_PASSES + len(domain.factors)):
        here, rows = points[todo], np.arange(len(todo))
        profiles = _profiles(domain, height, here, scales(here))
        moves = np.array([here, *(line[rows, h.argmax(axis=1)] for line, h in profiles)])
        gains = np.array([values[todo], *(h.max(axis=1) for _, h in profiles)]) - values[todo]
        # Making the best few moves together saves most of the passes in many dimensions.
        order = np.argsort(-gains, axis=0, kind="stable")
        counts = [n for n in _JOINT_MOVES if n < 2 * len(profiles)]
        tries = [moves[order[0], rows]]
        for count in counts:
            joint = here.copy()
            for chosen in order[:count][::-1]:
                better = (moves[chosen, rows] != here) & (gains[chosen, rows] > 0)[:, None]
                joint = np.where(better, moves[chosen, rows], joint)
            moved, inside = domain.pull(joint, domain.width)
            tries.append(np.where(inside[:, None], moved, here))
        best, heights = _best_try(height, np.array(tries))
        small = _LEFT_TO_CLIMB if domain.has_intervals else _TIE
        going = heights > values[todo] + small * np.maximum(np.abs(heights), 1)
        better = heights > values[todo]
        points[todo[better]], values[todo[better]] = best[better], heights[better]
        if not len(todo := todo[going]):
            break
    return points


def _traded(domain: Domain, height: Height, starts: Array) -> Array:
    points = np.unique(starts, axis=0)
    runs = batches(len(points), _MOST_TRADES * points.shape[1])
    return np.vstack([_trade_levels(domain, height, points[run]) for run in runs])


def _trade_levels(domain: Domain, height: Height, points: Array) -> Array:
    """Changes of two factors at once, which follow a constraint or a ridge across fine levels.

    Only the pairs are tried whose two changes, each on its own, add up to the most.
    """
    factors = list(domain.factors)
    axes = np.repeat(np.arange(len(factors)), [len(factor.levels) for factor in factors])
    levels = np.concatenate([factor.levels for factor in factors])
    changes = spread_sample(len(levels), _MOST_CHANGES)
    axes, levels, each = axes[changes], levels[changes], np.arange(len(changes))
    first, second = np.nonzero(axes[:, None] < axes)
    values, todo = height(points), np.arange(len(points))
    for _ in range(_EXTRA_PASSES + len(factors) if len(first) else 0):
        singles = np.repeat(points[todo, None], len(levels), axis=1)
        singles[:, each, axes] = levels
        flat, shape = singles.reshape(-1, len(factors)), singles.shape[:2]
        alone = np.nan_to_num(height(flat, strict=False), nan=-np.inf).reshape(shape)
        is_outside = ~domain.contains(flat).reshape(shape)
        # A pair that goes outside twice, or changes nothing else, will not come back.
        stays = points[todo][:, axes] == levels
        hopeless = is_outside[:, first] & is_outside[:, second] | stays[:, first] | stays[:, second]
        promise = np.where(hopeless, -np.inf, alone[:, first] + alone[:, second])
        count = min(_MOST_TRADES, len(first))
        pairs = np.argpartition(-promise, count - 1, axis=1)[:, :count]
        rows = np.arange(len(todo))[:, None]
        tries = singles[rows, first[pairs]]
        tries[rows, np.arange(count), axes[second[pairs]]] = levels[second[pairs]]
        flat = tries.reshape(-1, len(factors))
        heights, inside = np.full(len(flat), -np.inf), domain.contains(flat)
        heights[inside] = height(flat[inside])
        best = heights.reshape(len(todo), -1).argmax(axis=1) + np.arange(len(todo)) * count
        better = heights[best] > values[todo] + _TIE * np.maximum(np.abs(values[todo]), 1)
        if not len(todo := todo[better]):
            break
        points[todo], values[todo] = flat[best[better]], heights[best[better]]
    return points


def _best_try(height: Height, tries: Array) -> tuple[Array, Array]:
    values = height(tries.reshape(-1, tries.shape[2])).reshape(tries.shape[:2])
    best = values.argmax(axis=0), np.arange(tries.shape[1])
    return tries[best], values[best]


def _climb(
    domain: Domain, height: Height, starts: Array, scale: Array, noise: float, steps: int
) -> tuple[Array, Array, Array]:
    """Newton's method from each start. Also says which stopped short of a stationary point."""
    runs = batches(len(starts), Stencil.most_nodes(scale) * starts.shape[1])
    ends = [_climb_together(domain, height, starts[run], scale[run], noise, steps) for run in runs]
    points, values, stuck = map(np.concatenate, zip(*ends))
    return points, values, stuck


def _climb_together(
    domain: Domain, height: Height, starts: Array, scale: Array, noise: float, steps: int
) -> tuple[Array, Array, Array]:
    points, values = starts.copy(), height(starts)
    stuck, todo = np.zeros(len(points), dtype=bool), np.flatnonzero(scale.any(axis=1))
    for step in range(steps):
        if not len(todo):
            break
        stencil = Stencil(domain, points[todo], scale[todo], noise)
        around = height(stencil.flat_nodes, strict=False).reshape(stencil.nodes.shape[:2])
        gradient = stencil.slopes(around)
        basis, hessian = stencil.restrict(gradient, stencil.curvatures(around))
        bends, axes = np.linalg.eigh(basis.mT @ hessian @ basis)
        axes = basis @ axes
        pulls = np.einsum("kij,ki->kj", axes, gradient)
        lengths = pulls / (np.maximum(-bends, 0) + np.abs(pulls) / _RADII + TINY)
        promised, size = (
            np.vecdot(lengths[_UNIT_RADIUS], pulls),
            np.maximum(np.abs(values[todo]), 1),
        )
        stuck[todo] = promised > _SHORT_OF_PEAK * size
        best, heights = _best_try(height, stencil.move(np.einsum("kij,tkj->tki", axes, lengths)))
        gains = heights - values[todo]
        points[todo[gains > 0]], values[todo[gains > 0]] = best[gains > 0], heights[gains > 0]
        reach = heights + _HOPELESS_STEPS * np.maximum(gains, promised)
        hopeful = (step < _GRACE_STEPS) | (reach > values.max())
        stuck[todo] &= hopeful
        todo = todo[(gains > 0) & (promised > _AT_PEAK * size) & hopeful]
    return points, values, stuck


def _sample(domain: Domain, height: Height, points: Array, scale: Array) -> tuple[Array, Array]:
    """A search without derivatives, for kinks and opaque boundaries, by adaptive sampling."""
    rng, (count, size) = np.random.default_rng(0), points.shape
    # The best size + 2 steps span every direction, and are about an eighth of the cloud.
    values, samples = height(points), 8 * (size + 3)
    shape = np.tile(_FIRST_CLOUD * np.eye(size), (count, 1, 1)) * (scale > 0)[:, None, :]
    for _ in range(_MOST_GENERATIONS):
        steps = rng.standard_normal((count, samples, size)) @ shape
        tries: Array = (points[:, None] + steps * scale[:, None]).reshape(-1, size)
        tries, inside = domain.pull(tries, np.repeat(scale, samples, axis=0))
        heights: Array = np.full(len(tries), -np.inf)
        heights[inside] = height(tries[inside])
        tries, heights = tries.reshape(steps.shape), heights.reshape(count, samples)
        rows, elite = np.arange(count)[:, None], np.argsort(-heights, axis=1)[:, : 2 + size]
        taken = (tries[rows, elite] - points[:, None]) / np.where(scale > 0, scale, 1)[:, None]
        taken[heights[rows, elite] == -np.inf] = 0.0
        better = heights.max(axis=1) > values
        points = np.where(better[:, None], tries[rows[:, 0], elite[:, 0]], points)
        values = np.maximum(values, heights.max(axis=1))
        # The next cloud takes the shape of the best steps, and so narrows along a ridge.
        shape = triangular_root(np.hstack([_CLOUD_MEMORY * shape, taken / np.sqrt(taken.shape[1])]))
        if squared_norms(shape).max() < _COLLAPSED**2:
            break
    return points, values
