"""The local maxima of a function over a region, searched for from many starts."""

from collections.abc import Callable

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.common.linalg import triangular_root
from optdes.compiled.domain import Domain
from optdes.compiled.stencil import Stencil

Height = Callable[..., Array]  # (points, strict=True) -> values
Scales = Callable[[Array], Array]

_RADII = np.array([256, 8, 1, 1 / 4, 1 / 32, 1 / 512])[:, None, None]


def find_peaks(
    domain: Domain, height: Height, scales: Scales, seeds: Array, most: int, noise: float = 1e-13
) -> tuple[Array, Array]:
    """Peaks and their heights, highest first. `seeds` are settings known to be near some."""
    values = height(domain.grid)
    if domain.is_listed:
        return _highest(domain.grid, values, most)
    if domain.neighbours is None:
        starts, heights = _highest(domain.grid, values, most // 2)
        others = np.random.default_rng(len(seeds)).permutation(len(values))[: most // 2]
        starts = np.vstack([starts, domain.grid[others]])
    else:
        local = values >= values[domain.neighbours].max(axis=1)
        starts, heights = _highest(domain.grid[local], values[local], most)
    if len(seeds):
        crests, heights = _crests(domain, height, seeds, scales(seeds))
        starts = np.vstack([starts, seeds, _highest(crests, heights, most)[0]])
    if len(domain.factors) > 3 or len(domain.grid) < 200:
        starts = _sweep(domain, height, scales, starts)
    points, heights, stuck = _climb(domain, height, starts, scales(starts), noise)
    order = np.argsort(-heights, kind="stable")
    close = heights[order] > heights.max() - 0.05 * max(abs(heights.max()), 1)
    if len(rough := order[close & stuck[order]][:24]):
        points[rough], heights[rough] = _sift(domain, height, points[rough], scales(points[rough]))
    return _highest(points, heights, len(points))


def _highest(points: Array, values: Array, most: int) -> tuple[Array, Array]:
    order = np.argsort(-values, kind="stable")[: 4 * most]
    order = order[np.sort(np.unique(points[order], axis=0, return_index=True)[1])][:most]
    return points[order], values[order]


def _profiles(
    domain: Domain, height: Height, points: Array, scale: Array
) -> list[tuple[Array, Array]]:
    """Each line through the points, with the heights along it."""
    lines = domain.lines(points, scale)
    values = height(np.vstack([points, *(line[inside] for line, inside in lines)]))
    profiles, start = [], len(points)
    for line, inside in lines:
        heights = np.full(inside.shape, -np.inf)
        heights[inside] = values[start : start + inside.sum()]
        profiles.append((line, heights))
        start += inside.sum()
    return profiles


def _crests(domain: Domain, height: Height, points: Array, scale: Array) -> tuple[Array, Array]:
    """The local maxima along the lines through the points."""
    found = [(points[:0], np.empty(0))]
    for line, values in _profiles(domain, height, points, scale):
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
        crest = (values > padded[:, :-2]) & (values >= padded[:, 2:])
        found.append((line[crest], values[crest]))
    crests, heights = zip(*found)
    return np.vstack(crests), np.concatenate(heights)


def _sweep(domain: Domain, height: Height, scales: Scales, starts: Array) -> Array:
    """Coordinate exchange, which crosses valleys and changes levels as no gradient can."""
    points = np.unique(starts, axis=0)
    values, todo = height(points), np.arange(len(points))
    for _ in range(3 + len(domain.factors)):
        here, rows = points[todo], np.arange(len(todo))
        profiles = _profiles(domain, height, here, scales(here))
        moves = np.array([here, *(line[rows, h.argmax(axis=1)] for line, h in profiles)])
        gains = np.array([values[todo], *(h.max(axis=1) for _, h in profiles)]) - values[todo]
        # Making the best few moves together saves most of the passes in many dimensions.
        order = np.argsort(-gains, axis=0, kind="stable")
        counts = [n for n in (2, 4, 8, 16, 64) if n < 2 * len(profiles)]
        tries = [moves[order[0], rows]]
        for count in counts:
            joint = here.copy()
            for chosen in order[:count][::-1]:
                better = (moves[chosen, rows] != here) & (gains[chosen, rows] > 0)[:, None]
                joint = np.where(better, moves[chosen, rows], joint)
            moved, inside = domain.pull(joint, domain.width)
            tries.append(np.where(inside[:, None], moved, here))
        best, heights = _best_try(height, np.array(tries))
        small = 1e-3 if domain.width.any() else 1e-12  # the climb finishes continuous moves
        going = heights > values[todo] + small * np.maximum(np.abs(heights), 1)
        better = heights > values[todo]
        points[todo[better]], values[todo[better]] = best[better], heights[better]
        if not len(todo := todo[going]):
            break
    return np.unique(points, axis=0)


def _best_try(height: Height, tries: Array) -> tuple[Array, Array]:
    values = height(tries.reshape(-1, tries.shape[2])).reshape(tries.shape[:2])
    best = values.argmax(axis=0), np.arange(tries.shape[1])
    return tries[best], values[best]


def _climb(
    domain: Domain, height: Height, starts: Array, scale: Array, noise: float
) -> tuple[Array, Array, Array]:
    """Newton's method from each start. Also says which stopped short of a stationary point."""
    points, values = starts.copy(), height(starts)
    stuck, todo = np.zeros(len(points), dtype=bool), np.flatnonzero(scale.any(axis=1))
    for step in range(40):
        if not len(todo):
            break
        stencil = Stencil(domain, points[todo], scale[todo], noise)
        around = height(stencil.flat_nodes, strict=False).reshape(stencil.nodes.shape[:2])
        gradient = stencil.slopes(around)
        basis, hessian = stencil.restrict(gradient, stencil.curvatures(around))
        bends, axes = np.linalg.eigh(basis.mT @ hessian @ basis)
        axes = basis @ axes
        pulls = np.einsum("kij,ki->kj", axes, gradient)
        lengths = pulls / (np.maximum(-bends, 0) + np.abs(pulls) / _RADII + 1e-300)
        promised, size = np.vecdot(lengths[2], pulls), np.maximum(np.abs(values[todo]), 1)
        stuck[todo] = promised > 1e-7 * size
        best, heights = _best_try(height, stencil.move(np.einsum("kij,tkj->tki", axes, lengths)))
        gains = heights - values[todo]
        points[todo[gains > 0]], values[todo[gains > 0]] = best[gains > 0], heights[gains > 0]
        # A climb that is far behind and slowing down cannot become the highest.
        hopeful = (step < 3) | (heights + 1e3 * np.maximum(gains, promised) > values.max())
        stuck[todo] &= hopeful
        todo = todo[(gains > 1e-10 * size) & (promised > 3e-9 * size) & hopeful]
    return points, values, stuck


def _sift(domain: Domain, height: Height, points: Array, scale: Array) -> tuple[Array, Array]:
    """A search without derivatives, for kinks and opaque boundaries, by adaptive sampling."""
    rng, (count, size) = np.random.default_rng(0), points.shape
    values, samples = height(points), 24 + 8 * size
    shape = np.tile(0.05 * np.eye(size), (count, 1, 1)) * (scale > 0)[:, None, :]
    for _ in range(100):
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
        shape = triangular_root(np.hstack([0.4 * shape, taken / np.sqrt(taken.shape[1])]))
        if squared_norms(shape).max() < 1e-20:
            break
    return points, values
