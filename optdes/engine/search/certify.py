"""The two steps of refinement: polishing a design, and certifying it over the region."""

from functools import partial

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.feasibility import within_limits
from optdes.compiled.peaks import find_peaks
from optdes.engine.objective import Certificate, Expansion, Smoothing
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.polish import Polished, polish
from optdes.engine.search.support import fewest, merged, rounded
from optdes.engine.weights import Solution

_MOST_POLISHED = 5000  # coordinates; beyond that, adding peaks to the support is quicker


def highest_peaks(
    space: InducedSpace, certificate: Certificate, seeds: Array
) -> tuple[Array, Array]:
    """The peaks of the sensitivity over the region, highest first."""
    domain, size = space.domain, space.objective.size
    most = 30 + 2 * size if domain.width.any() else 100 + size * size // 2
    height = partial(space.sensitivity, certificate)
    return find_peaks(domain, height, space.scales, seeds[: 4 * most], most, space.noise)


def certified(
    space: InducedSpace, points: Array, weights: Array, certificate: Certificate
) -> tuple[Solution, Array]:
    """The design with the bound that this certificate gives, and the peaks that set it."""
    peaks, heights = highest_peaks(space, certificate, points[np.argsort(-weights)])
    largest = max(heights[0], space.sensitivity(certificate, points).max())
    value = space.value(points, weights)
    return Solution(points, weights, value, certificate, certificate.ceiling(largest)), peaks


def smoothed(space: InducedSpace, points: Array, weights: Array, softness: float) -> Expansion:
    rows, costs = space.rows(points), space.costs(points)
    return Smoothing.of(space.objective, softness).expand(rows, weights, costs)


def polished(
    space: InducedSpace,
    points: Array,
    weights: Array,
    softness: float,
    monitor: Monitor,
    needed: float = -np.inf,
) -> Polished:
    """Polish, and again whenever points have met."""
    if not space.domain.width.any() or points.size > _MOST_POLISHED:
        return Polished(points, weights, smoothed(space, points, weights, 1e-9))
    points, weights = fewest(space, points, weights)
    for _ in range(4):
        state = polish(space, points, weights, softness, monitor, needed=needed)
        points, weights = fewest(space, *merged(space, state.points, state.weights, 1e-3))
        if len(points) == len(state.points) or state.expansion.value <= needed:
            break
        softness = min(softness, 1e-4)
    return state


def finished(space: InducedSpace, state: Polished) -> tuple[Array, Array]:
    points = rounded(space, state.points)
    weights = within_limits(state.weights, space.costs(points))
    return points[weights > 0], weights[weights > 0]


def judged(space: InducedSpace, state: Polished) -> tuple[Solution, Array, bool]:
    """The design as it would be returned, its peaks, and whether its gradient certifies it."""
    objective, at = space.objective, state.expansion
    points, weights = finished(space, state)
    rows, costs = space.rows(points), space.costs(points)
    if regular := objective.is_regular(rows, weights, costs):
        at = Expansion(objective, rows, weights, costs)
    certificate = objective.rough_certificate(costs)
    if at.value > -np.inf:
        certificate = objective.certificate(at.directions, at.multipliers)
    found, peaks = certified(space, points, weights, certificate)
    return found, peaks, regular
