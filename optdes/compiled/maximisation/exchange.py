"""Moves along whole lines and between levels, which cross the valleys between peaks."""

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.compiled.domain import Domain
from optdes.compiled.maximisation.heights import Height, Scales, best_try, highest

_EXTRA_PASSES = 3  # beyond one for each factor
_JOINT_MOVES = (2, 4, 8, 16, 64)
_LEFT_TO_CLIMB = 1e-3  # a gain that Newton's method would make more cheaply
_TIE = 1e-12
_MOST_CHANGES, _MOST_TRADES = 80, 300  # of one factor, and the pairs of those tried at each point
_TRADED_AT_ONCE = 100  # points, whose tries then stay near the cache
_MOST_MARGINS = 8  # with more, following each takes longer than the tries that it spares
_DOUBTED = 1e30  # off a pair's promise, which puts it behind all that seem to be allowed
_MARGIN_SLACK = 1e-9  # of a margin's largest change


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


def crests(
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
        tops, heights = zip(*found)
        best = highest(np.vstack(tops), np.concatenate(heights), most)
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
        best, heights = best_try(height, np.array(tries))
        small = _LEFT_TO_CLIMB if domain.has_intervals else _TIE
        going = heights > values[todo] + small * np.maximum(np.abs(heights), 1)
        better = heights > values[todo]
        points[todo[better]], values[todo[better]] = best[better], heights[better]
        todo = todo[going]
        if not len(todo):
            break
    return points


def trade_levels(domain: Domain, height: Height, starts: Array) -> Array:
    """Changes of two factors at once, which follow a constraint or a ridge across fine levels.

    Only the pairs are tried whose two changes, each on its own, add up to the most.
    """
    points = np.unique(starts, axis=0)
    runs = np.array_split(points, 1 + len(points) // _TRADED_AT_ONCE)
    return np.vstack([_traded(domain, height, run) for run in runs])


def _traded(domain: Domain, height: Height, points: Array) -> Array:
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
        alone[points[todo][:, axes] == levels] = -np.inf  # that would change only one factor
        promise = alone.take(first, axis=1) + alone.take(second, axis=1)
        # A change that goes outside often promises most, but few of its pairs come back.
        promise -= _DOUBTED * _seem_outside(domain, points[todo], singles, (first, second))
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
        todo = todo[better]
        if not len(todo):
            break
        points[todo], values[todo] = flat[best[better]], heights[best[better]]
    return points


def _seem_outside(
    domain: Domain, points: Array, singles: Array, pairs: tuple[Array, Array]
) -> Array:
    """Points x pairs: which leave the region, if each change moves the margins on its own."""
    boundary, (first, second) = domain.boundary, pairs
    flat, shape = singles.reshape(-1, points.shape[1]), singles.shape[:2]
    if boundary.has_alternatives or len(boundary) > _MOST_MARGINS:
        is_outside = ~domain.contains(flat).reshape(shape)
        return is_outside.take(first, axis=1) & is_outside.take(second, axis=1)
    outside = np.zeros((len(points), len(first)), dtype=bool)
    with np.errstate(invalid="ignore"):
        for here, alone, is_equality in zip(
            boundary.margins(points).T, boundary.margins(flat).T, boundary.equalities
        ):
            half = alone.reshape(shape) - here[:, None] / 2
            both = half.take(first, axis=1) + half.take(second, axis=1)
            outside |= (np.abs(both) if is_equality else both) > _MARGIN_SLACK * np.ptp(half)
    return outside
