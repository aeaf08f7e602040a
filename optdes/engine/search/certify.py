"""The equivalence theorem over a whole region: a design's bound, and the peaks that set it."""

from functools import partial

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.peaks import find_peaks, highest
from optdes.engine.objective import Certificate, CertifiedDesign, Expansion
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.unit_peaks import unit_peaks

# The sensitivity has a peak for each support point, and about as many that are not yet in it.
_LEAST_PEAKS = 30
_LEAST_PEAKS_ON_LEVELS = 100  # where none is climbed, so that more cost little
_SEEDS_PER_PEAK = 4


def certify(
    space: InducedSpace, points: Array, weights: Array, certificate: Certificate
) -> tuple[CertifiedDesign, Array]:
    """The design with the bound that this certificate gives, and the peaks, highest first."""
    domain, size = space.domain, space.objective.size
    most = (
        _LEAST_PEAKS + 2 * size if domain.has_intervals else _LEAST_PEAKS_ON_LEVELS + size**2 // 2
    )
    height = partial(space.sensitivity, certificate)
    seeds = points[np.argsort(-weights)][: _SEEDS_PER_PEAK * most]
    if len(space.landmarks):
        seeds = np.vstack([seeds, highest(space.landmarks, height(space.landmarks), most)[0]])
    if space.compiled.units is None or domain.is_listed:
        peaks, heights = find_peaks(domain, height, space.scales, seeds, most, space.noise)
    else:
        peaks, heights = unit_peaks(space, certificate, seeds, most)
    design = CertifiedDesign(
        points=points,
        weights=weights,
        value=space.value(points, weights),
        certificate=certificate,
        ceiling=certificate.ceiling(max(heights[0], height(points).max())),
    )
    return design, peaks


def certify_by_gradient(
    space: InducedSpace, points: Array, weights: Array, smoothed: Expansion
) -> tuple[CertifiedDesign, Array, bool]:
    """As `certify`, and whether the design is regular.

    A regular design is certified by its own gradient, and any other by the `smoothed` one.
    """
    objective, rows, costs = space.objective, space.rows(points), space.costs(points)
    regular = objective.is_regular(rows, weights, costs)
    at = Expansion(objective, rows, weights, costs) if regular else smoothed
    if at.value > -np.inf:
        certificate = objective.certificate(at.directions, at.multipliers)
    else:
        certificate = objective.rough_certificate(costs)
    return *certify(space, points, weights, certificate), regular
