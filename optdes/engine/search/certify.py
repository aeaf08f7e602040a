"""The two steps of refinement: polishing a design, and certifying it over the region."""

from functools import partial

import numpy as np

from optdes.common.arrays import Array
from optdes.common.clock import Clock
from optdes.compiled.feasibility import within_limits
from optdes.compiled.peaks import find_peaks
from optdes.engine.objective import Certificate, Expansion, Smoothing
from optdes.engine.search.induced import Landscape
from optdes.engine.search.polish import Polished, polish
from optdes.engine.search.support import fewest, merged, rounded
from optdes.engine.weights import Solution

_MOST_POLISHED = 5000  # coordinates; beyond that, adding peaks to the support is quicker


def highest_peaks(
    landscape: Landscape, certificate: Certificate, seeds: Array
) -> tuple[Array, Array]:
    """The peaks of the sensitivity over the region, highest first."""
    space, size = landscape.space, landscape.objective.size
    most = 30 + 2 * size if space.width.any() else 100 + size * size // 2
    height = partial(landscape.sensitivity, certificate)
    return find_peaks(space, height, landscape.scales, seeds[: 4 * most], most, landscape.noise)


def certified(
    landscape: Landscape, points: Array, weights: Array, certificate: Certificate
) -> tuple[Solution, Array]:
    """The design with the bound that this certificate gives, and the peaks that set it."""
    peaks, heights = highest_peaks(landscape, certificate, points[np.argsort(-weights)])
    largest = max(heights[0], landscape.sensitivity(certificate, points).max())
    value = landscape.value(points, weights)
    return Solution(points, weights, value, certificate, certificate.ceiling(largest)), peaks


def smoothed(landscape: Landscape, points: Array, weights: Array, softness: float) -> Expansion:
    rows, costs = landscape.rows(points), landscape.costs(points)
    return Smoothing.of(landscape.objective, softness).expand(rows, weights, costs)


def polished(
    landscape: Landscape,
    points: Array,
    weights: Array,
    softness: float,
    clock: Clock,
    needed: float = -np.inf,
) -> Polished:
    """Polish, and again whenever points have met."""
    if not landscape.space.width.any() or points.size > _MOST_POLISHED:
        return Polished(points, weights, smoothed(landscape, points, weights, 1e-9))
    points, weights = fewest(landscape, points, weights)
    for _ in range(4):
        state = polish(landscape, points, weights, softness, clock, needed=needed)
        points, weights = fewest(landscape, *merged(landscape, state.points, state.weights, 1e-3))
        if len(points) == len(state.points) or state.expansion.value <= needed:
            break
        softness = min(softness, 1e-4)
    return state


def finished(landscape: Landscape, state: Polished) -> tuple[Array, Array]:
    points = rounded(landscape, state.points)
    weights = within_limits(state.weights, landscape.costs(points))
    return points[weights > 0], weights[weights > 0]


def judged(landscape: Landscape, state: Polished) -> tuple[Solution, Array, bool]:
    """The design as it would be returned, its peaks, and whether its gradient certifies it."""
    objective, at = landscape.objective, state.expansion
    points, weights = finished(landscape, state)
    rows, costs = landscape.rows(points), landscape.costs(points)
    if regular := objective.is_regular(rows, weights, costs):
        at = Expansion(objective, rows, weights, costs)
    certificate = objective.rough_certificate(costs)
    if at.value > -np.inf:
        certificate = objective.certificate(at.directions, at.multipliers)
    found, peaks = certified(landscape, points, weights, certificate)
    return found, peaks, regular
