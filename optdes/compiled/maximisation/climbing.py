"""Climbs to the nearest peak: by Newton's method, and by sampling where that meets a kink."""

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.common.linalg import triangular_root
from optdes.common.memory import batches
from optdes.compiled.domain import Domain
from optdes.compiled.maximisation.heights import Height, Scales, best_try, different
from optdes.compiled.stencil import Stencil

_MOST_CLIMB_STEPS = 40
_RADII = np.array([256, 8, 1, 1 / 4, 1 / 32, 1 / 512])[:, None, None]  # tried at once, in scales
_UNIT_RADIUS = 2  # the place of radius 1, at which the gain still to be had is judged
_AT_PEAK = 3e-9  # a promised gain far below any tolerance on the bound
_SHORT_OF_PEAK = 1e-7  # a climb that ends with more than this promised has met a kink
GRACE_STEPS = 3  # before a climb is judged by its pace
_HOPELESS_STEPS = 1e3  # a climb that would need this many more steps to lead is given up

_MOST_SAMPLED = 24  # of the climbs that got stuck, the highest
_MOST_GENERATIONS = 100
_FIRST_CLOUD = 0.05  # its radius, in scales
_CLOUD_MEMORY = 0.4  # keeps a cloud from collapsing onto its few best steps
_COLLAPSED = 1e-10  # its radius at the end


def ascend(
    domain: Domain, height: Height, scales: Scales, starts: Array, noise: float
) -> tuple[Array, Array]:
    """The peaks above these starts, and their heights, highest first."""
    scale = scales(starts)
    points, heights, stuck = climb(domain, height, starts, scale, noise, _MOST_CLIMB_STEPS)
    order = np.argsort(-heights, kind="stable")
    rough = order[stuck[order]][:_MOST_SAMPLED]
    if not domain.is_smooth and len(rough):
        points[rough], heights[rough] = _sample(
            domain, height, points[rough], scales(points[rough])
        )
    return different(points, heights, scale)


def climb(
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
        best, heights = best_try(height, stencil.move(np.einsum("kij,tkj->tki", axes, lengths)))
        gains = heights - values[todo]
        points[todo[gains > 0]], values[todo[gains > 0]] = best[gains > 0], heights[gains > 0]
        reach = heights + _HOPELESS_STEPS * np.maximum(gains, promised)
        hopeful = (step < GRACE_STEPS) | (reach > values.max())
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
