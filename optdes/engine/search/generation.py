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
from optdes.engine.objective import CertifiedDesign
from optdes.engine.search.certify import affordable_peaks
from optdes.engine.search.space import Space
from optdes.engine.search.support import without_dust
from optdes.engine.stopping import Stop
from optdes.engine.weights.caratheodory import most_independent
from optdes.engine.weights.newton import newton_weights
from optdes.engine.weights.simplify import DUST, carries_weight
from optdes.engine.weights.working_set import maximise

_MOST_STEPS = 12
_PROGRESS, _MOST_IDLE = 0.7, 3  # a step that leaves more than this of the gap is idle
_REMEMBERED_PEAKS = 2000
_SMALL_GRID = 3_000_000  # numbers in its rows; such a grid is cheap to offer at every step
_LEAST_ADDED, _ADDED_PER_COLUMN = 20, 4  # peaks; the others wait in the pool
_STARTS_PER_PEAK = 8  # a short climb is that much cheaper than a full search
_KEPT_PER_COLUMN = 6  # settings without weight, which hold a certificate that is not unique

# The weights are solved this much finer than the gap. Finer ones cost more steps, since their
# certificate lies further from the centre of those that the pool allows.
_GAP_MARGIN = 10
_TOL_MARGIN = 10  # but no more than this much finer than the tolerance
_ROUGHEST_WEIGHTS = 1e-3


class Generation:
    """The pool, and the part of it that the next weights start from.

    Attributes:
        is_full: Whether the weights have needed a larger support than there is room for.
    """

    def __init__(self, space: Space, tol: float, monitor: Monitor) -> None:
        self._space, self._monitor, grid = space, monitor, space.domain.grid
        self._finest = tol / _TOL_MARGIN
        self._batch = _LEAST_ADDED + _ADDED_PER_COLUMN * space.objective.size
        self._working = self._dropped = self._peaks = grid[:0]
        self._weights = np.empty(0)  # on the working points
        self._certificate = space.objective.rough_certificate(space.costs(space.reference))
        self.is_full = False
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
        idle, best = 0, None
        for _ in range(_MOST_STEPS):
            accuracy = min(max(gap / _GAP_MARGIN, self._finest), _ROUGHEST_WEIGHTS)
            weighed = self._weighed(accuracy)
            self.is_full |= weighed.stop is Stop.SIZE_LIMIT
            best = self._climbed(weighed).combined(best)
            gap, last = best.ceiling - max(best.value, known), gap
            idle = idle + 1 if gap > _PROGRESS * last else 0
            if gap <= aim or idle == _MOST_IDLE or self.is_full or self._monitor.deadline.expired:
                break
        assert best is not None
        return without_dust(self._space, best, accuracy)

    def _weighed(self, accuracy: float) -> CertifiedDesign:
        """Optimal weights on the whole pool."""
        space, (fresh, earlier) = self._space, np.split(self._peaks, [self._fresh])
        needed = space.reference, space.compiled.affordable
        start = np.vstack([self._working, fresh, *needed])
        weights = np.pad(self._weights, (0, len(start) - len(self._working)))
        start, weights = pool_equal(start, weights)
        pool = np.vstack([start, earlier, self._dropped, self._grid])
        near = weights / weights.sum(), self._certificate
        found = maximise(
            space.objective,
            space.candidates(pool),
            np.arange(len(start)),
            newton_weights,
            accuracy,
            self._monitor.inner(),
            near,
        )
        return found.at(pool)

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
