"""Column generation: weigh a pool of settings, climb from those with weight, add the peaks.

A step gains only a fixed factor. But kinks, singular optima and level ridges, which all defeat
Newton's method on the points, do not slow it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.common.monitor import Monitor
from optdes.compiled.maximisation import nearby_peaks
from optdes.engine.objective import CertifiedDesign, CertifiedWeights, Solution
from optdes.engine.search.certify import affordable_peaks
from optdes.engine.search.induced import InducedSpace
from optdes.engine.stopping import Stop
from optdes.engine.weights import Candidates, find_weights
from optdes.engine.weights.caratheodory import most_independent
from optdes.engine.weights.newton import is_semidefinite
from optdes.engine.weights.simplify import DUST, Support, carries_weight

_MOST_STEPS = 12
_PROGRESS, _MOST_IDLE = 0.7, 3  # a step that leaves more than this of the gap is idle
_REMEMBERED_PEAKS = 2000
_SMALL_GRID = 3_000_000  # numbers in its rows; such a grid is cheap to offer at every step
_NEIGHBOURS = 6e-3  # of the local scale: near enough to pin the slope at a support point
_LEAST_ADDED, _ADDED_PER_COLUMN = 20, 4  # peaks; the others wait in the pool
_STARTS_PER_PEAK = 8  # a short climb is that much cheaper than a full search
_KEPT_PER_COLUMN = 6  # settings without weight, which hold a certificate that is not unique

# The weights are solved this much finer than the gap. Finer ones cost more steps, since their
# certificate lies further from the centre of those that the pool allows.
_GAP_MARGIN = 10
_BOLD_MARGIN = 10_000  # after a step whose gap was the weights' own, and not the pool's
_TOL_MARGIN = 10  # but no more than this much finer than the tolerance
_KINKED_MARGIN = 3  # the same for a minimum, whose last digits take ever larger working sets
_ROUGHEST_WEIGHTS = 1e-3
_MISSED = 3  # Newton's weights have failed if their gap is this many times their tolerance
_MOST_CONIC_GUESSES = 30  # beyond that, cvxpy takes longer than further steps


class Generation:
    """The pool, and the part of it that the next weights start from.

    Attributes:
        is_full: Whether the weights have needed a larger support than there is room for.
    """

    def __init__(self, space: InducedSpace, tol: float, monitor: Monitor) -> None:
        self._space, self._monitor, grid = space, monitor, space.domain.grid
        self._finest = tol / (_TOL_MARGIN if space.objective.smooth else _KINKED_MARGIN)
        self._batch = _LEAST_ADDED + _ADDED_PER_COLUMN * space.objective.size
        self._working = self._dropped = self._peaks = grid[:0]
        self._weights = np.empty(0)  # on the working points
        self._certificate = space.objective.rough_certificate(space.costs(space.reference))
        self._margin, self.is_full = _GAP_MARGIN, False
        self._fresh = 0  # of the peaks, which are held newest first
        self._grid = grid if space.stored_size(len(grid)) < _SMALL_GRID else grid[:0]

    def offer(self, peaks: Array) -> None:
        """Add these settings, of which the first are the likeliest, to the pool."""
        self._peaks = np.vstack([peaks, self._peaks[:_REMEMBERED_PEAKS]])
        self._fresh = min(self._fresh + len(peaks), self._batch)

    def advance(
        self, points: Array, weights: Array, known: float, gap: float, aim: float
    ) -> CertifiedDesign:
        """Steps from this design and this `gap`, until nearby peaks show a gap of only `aim`.

        The gap counts from the `known` value, if that is the higher. The design's ceiling rests on
        those peaks alone, and so is no bound.
        """
        self._weights = np.pad(weights, (0, len(self._working)))
        self._working = np.vstack([points, self._working])
        pins, idle, best = self._pins(points), 0, None
        for _ in range(_MOST_STEPS):
            accuracy = min(max(gap / self._margin, self._finest), _ROUGHEST_WEIGHTS)
            weighed = self._weighed(pins, accuracy)
            self.is_full |= weighed.stop is Stop.SIZE_LIMIT
            best = self._climbed(weighed).combined(best)
            gap, last = best.ceiling - max(best.value, known), gap
            self._margin = _BOLD_MARGIN if gap < 2 * accuracy else _GAP_MARGIN
            idle = idle + 1 if gap > _PROGRESS * last else 0
            if gap <= aim or idle == _MOST_IDLE or self.is_full or self._monitor.deadline.expired:
                break
        assert best is not None
        return self._without_dust(best, accuracy)

    def _pins(self, points: Array) -> Array:
        """Close neighbours, which force the sensitivity to be level at each of these points."""
        space = self._space
        if space.objective.is_plain(space.costs(points)):
            return points[:0]
        return space.domain.around(points, _NEIGHBOURS * space.scales(points), ratio=4)

    def _weighed(self, pins: Array, accuracy: float) -> CertifiedDesign:
        """Optimal weights on the whole pool."""
        space, (fresh, earlier) = self._space, np.split(self._peaks, [self._fresh])
        needed = space.reference, space.compiled.affordable
        start = np.vstack([self._working, fresh, *needed])
        weights = np.pad(self._weights, (0, len(start) - len(self._working)))
        start, weights = pool_equal(start, weights)
        pool = np.vstack([start, earlier, self._dropped, pins, self._grid])
        near = weights / weights.sum(), self._certificate
        return self._find_weights(space.candidates(pool), near, accuracy).at(pool)

    def _find_weights(self, candidates: Candidates, near: Solution, tol: float) -> CertifiedWeights:
        """By Newton's method, with the conic form for the kinks that defeat its smoothing."""
        objective, monitor = self._space.objective, self._monitor.inner()
        start = np.arange(len(near[0]))
        found, _ = find_weights(objective, candidates, start, "newton", tol, monitor, near)
        affordable = objective.guesses <= _MOST_CONIC_GUESSES and not monitor.deadline.expired
        affordable &= found.stop is not Stop.SIZE_LIMIT
        if found.gap > _MISSED * tol and affordable and not is_semidefinite(objective):
            conic, _ = find_weights(objective, candidates, start, "cvxpy", tol, monitor)
            return conic.combined(found)
        return found

    def _climbed(self, found: CertifiedDesign) -> CertifiedDesign:
        """The design with the ceiling that the peaks near its support give. They join the pool."""
        space, certificate = self._space, found.certificate
        order = np.argsort(-found.weights, kind="stable")
        points, weights = found.points[order], found.weights[order]
        rows, costs = space.rows(points), space.costs(points)
        heights = certificate.sensitivity(rows, costs)
        used = carries_weight(rows, weights, heights) | (weights > DUST)
        kept = min(int(used.sum()), most_independent(rows, costs))
        kept += _KEPT_PER_COLUMN * space.objective.size
        self._working, self._dropped, self._fresh = points[:kept], points[kept:], 0
        self._weights, self._certificate = weights[:kept], certificate
        height = partial(space.sensitivity, certificate)
        starts = points[used][: _STARTS_PER_PEAK * affordable_peaks(space)]
        peaks, reached = nearby_peaks(space.domain, height, space.scales, starts, space.noise)
        self.offer(peaks[reached > heights.max()])
        return replace(found, ceiling=max(found.ceiling, certificate.ceiling(reached[0])))

    def _without_dust(self, found: CertifiedDesign, loss: float) -> CertifiedDesign:
        space = self._space
        support = Support(space.objective, space.rows(found.points), space.costs(found.points))
        weights = support.drop_dust(found.weights, found.certificate, loss)
        points, weights = found.points[weights > 0], weights[weights > 0]
        return replace(found, points=points, weights=weights, value=space.value(points, weights))
