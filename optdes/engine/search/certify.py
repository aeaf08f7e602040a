"""The equivalence theorem over a whole region: a design's bound, and the peaks that set it."""

from dataclasses import replace
from functools import partial

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.compiled.maximisation import find_peaks, highest
from optdes.engine.objective import Certificate, CertifiedDesign, Expansion
from optdes.engine.search.polish import Iterate
from optdes.engine.search.space import Space
from optdes.engine.search.unit_peaks import unit_peaks

# The sensitivity has a peak for each support point, and about as many that are not yet in it.
_LEAST_PEAKS = 30
_LEAST_PEAKS_ON_LEVELS = 100  # where none is climbed, so that more cost little
_MOST_PEAKS = 1200  # reached at about 50 parameters
_SEEDS_PER_PEAK = 4
_MOST_WORK = 400_000_000  # peaks x factors x terms²; it tells from about 150 terms on


def affordable_peaks(space: Space) -> int:
    factors = len(space.compiled.regression.factors)
    return max(_MOST_WORK // (factors * max(factors, space.objective.size) ** 2), _LEAST_PEAKS)


def certify(
    space: Space,
    points: Array,
    weights: Array,
    certificate: Certificate,
    most: int | None = None,
) -> tuple[CertifiedDesign, Array]:
    """The design with the bound that this certificate gives, and the peaks, highest first.

    The search has about `most` starts of each kind; by default, as many as an optimum needs.
    """
    domain, size = space.domain, space.objective.size
    most = most or min(
        _MOST_PEAKS,
        affordable_peaks(space),
        _LEAST_PEAKS + 2 * size if domain.has_intervals else _LEAST_PEAKS_ON_LEVELS + size**2 // 2,
    )
    height = partial(space.sensitivity, certificate)
    seeds = points[np.argsort(-weights)][: _SEEDS_PER_PEAK * most]
    if len(space.landmarks):
        seeds = np.vstack([seeds, highest(space.landmarks, height(space.landmarks), most)[0]])
    if space.compiled.units is None or domain.is_listed:
        peaks, heights = find_peaks(domain, height, space.scales, seeds, most, space.noise)
    else:
        peaks, heights = unit_peaks(space, certificate, seeds, most)
    space.last_peaks = peaks
    design = CertifiedDesign(
        points=points,
        weights=weights,
        value=space.value(points, weights),
        certificate=certificate,
        ceiling=certificate.ceiling(max(heights[0], height(points).max())),
    )
    return design, peaks


def certify_by_gradient(space: Space, design: Iterate) -> tuple[CertifiedDesign, Array]:
    """As `certify`: by the design's own gradient if it is regular, or else by the smoothed one."""
    return certify(space, design.points, design.weights, _gradient_certificate(space, design))


def certify_briefly(space: Space, design: Iterate, tol: float) -> CertifiedDesign | None:
    """As `certify_by_gradient`, or None as soon as the design is seen to miss `tol`."""
    value, grid = space.value(design.points, design.weights), space.domain.grid
    own, sample = _gradient_certificate(space, design), spread_sample(len(grid), _LEAST_PEAKS)
    if own.ceiling(space.sensitivity(own, grid[sample]).max()) > value + tol:
        return None
    found = certify(space, design.points, design.weights, own, _LEAST_PEAKS)[0]
    return found if found.gap <= tol else None


def _gradient_certificate(space: Space, design: Iterate) -> Certificate:
    objective, at = space.objective, design.expansion
    rows, costs = space.rows(design.points), space.costs(design.points)
    if objective.is_regular(rows, design.weights, costs):
        at = Expansion(objective, rows, design.weights, costs)
    if at.value > -np.inf:
        return objective.certificate(at.directions, at.multipliers)
    return objective.rough_certificate(costs)


def certify_beside(
    space: Space, design: Iterate, other: CertifiedDesign, tol: float
) -> CertifiedDesign:
    """The design with its own gradient's bound if it is regular, or else with the other's.

    If the peaks already known show that its own bound misses `tol`, it is given none.
    """
    points, weights = design.points, design.weights
    beside = replace(other, points=points, weights=weights, value=space.value(points, weights))
    if not space.objective.is_regular(space.rows(points), weights, space.costs(points)):
        return beside
    own, known = _gradient_certificate(space, design), np.vstack([points, space.last_peaks])
    if own.ceiling(space.sensitivity(own, known).max()) - beside.value > tol:
        return replace(beside, ceiling=np.inf)
    return certify(space, points, weights, own)[0]
