"""Step 2 of the route: solve on a few candidates, scan all, add the worst violators, repeat.

This is column generation on a finite list. An optimum has few support points, so the costly solver
only ever sees a small set, and the equivalence theorem on all candidates says what to add.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.memory import ROOM
from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedWeights, Objective, Solution
from optdes.engine.stopping import Stop, reason_to_stop
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.caratheodory import independent_weights, most_independent
from optdes.engine.weights.simplify import carries_weight

# (objective, rows, costs, the last solution, accuracy, deadline) -> a better one
Solver = Callable[[Objective, Array, Array, Solution, float, Deadline], Solution]

# A set that lacks the support is not worth solving finely, so the accuracy follows the gap.
_FIRST_ACCURACY = 0.1
_GAP_MARGIN, _TOL_MARGIN, _NEAR_MARGIN = 20, 10, 3
_LAST_MARGIN = 1000  # if nothing is violated and even this leaves a gap, the solver is at its limit
# Where many candidates tie, those outside the set show the solver's own error up to 100 times over.
# Adding them gains nothing, so the set is then solved far finer instead.
_AMPLIFIED, _FINER, _FINEST_MARGIN = 100, 30, 100

# A full scan pays only once the shortlist has little more to give.
_SCAN_AFTER_GAIN = 100  # the fall in the gap since the last one
_SCAN_NEAR_TOL = 4

# A round is idle unless it halves the gap. Where many designs are optimal, dropped candidates can
# come and go for ever; so after some idle rounds, each is scanned in full and keeps more.
_PATIENCE, _MOST_IDLE = 3, 60

_LEAST_ADDED, _ADDED_PER_COLUMN = 40, 4  # or half the support, if that is more
_IN_SUPPORT = 0.01  # of the largest weight
# Dropping boldly keeps the steps cheap; a candidate dropped in error returns with the next scan.
_BOLDNESS = 30
_SURPLUS = 2  # times the most that a support needs
_KEPT_BATCHES = 6  # where dropping has proved unwise: this many rounds' worth of additions
_MOST_ROWS = 5000  # their Hessian takes 200 MB, and seconds to factorise
_FULL = 0.8  # of the room; with less to spare, rounds would gain next to nothing


def maximise(
    objective: Objective,
    candidates: Candidates,
    start: Array,
    solver: Solver,
    tol: float,
    monitor: Monitor,
    near: Solution | None = None,
) -> CertifiedWeights:
    """The best weights found before the gap falls to `tol`, time runs out or progress stops.

    The candidates in `start` must estimate the targets and allow weights that meet the limits.
    With weights on the first of them that are `near` the optimum, they are solved finely at once.
    """
    working, deadline = _WorkingSet(objective, candidates, start, near), monitor.deadline
    best: CertifiedWeights | None = None
    own_gap = np.inf  # the solver's, where nothing is violated
    accuracy, scanned_gap, least_gap, idle = _FIRST_ACCURACY, 1.0, np.inf, 0
    if near:
        accuracy = tol / _NEAR_MARGIN
    while True:
        working.solve(solver, accuracy, deadline)
        gap, violators = working.glance()
        exhausted = gap <= max(scanned_gap / _SCAN_AFTER_GAIN, tol / _SCAN_NEAR_TOL)
        exhausted |= working.is_full
        if exhausted or not len(violators) or idle > _PATIENCE or deadline.expired:
            found, violators = working.scan()
            best = found.tighter(best) if working.is_plain else found.combined(best)
            monitor.record(best.value, best.ceiling)
            own_gap, last_own_gap = np.inf if len(violators) else found.gap, own_gap
            at_limit = own_gap < np.inf and (
                accuracy <= tol / _LAST_MARGIN or own_gap > last_own_gap / 2
            )
            stop = reason_to_stop(best.gap, tol, deadline, at_limit or idle > _MOST_IDLE)
            if stop:
                return replace(best, stop=stop)
            if working.is_full:
                return replace(best, stop=Stop.SIZE_LIMIT)
            gap = scanned_gap = min(found.gap, 1.0)
            if not len(violators):  # the gap is the solver's own
                accuracy, gap = accuracy / _TOL_MARGIN, 0.0
        least_gap, idle = (gap, 0) if 0 < gap < least_gap / 2 else (least_gap, idle + 1)
        accuracy = min(accuracy, max(gap / _GAP_MARGIN / (1 + idle), tol / _TOL_MARGIN))
        if working.gain < working.accuracy and gap < _AMPLIFIED * working.accuracy:
            accuracy = min(accuracy, max(working.accuracy / _FINER, tol / _FINEST_MARGIN))
        working.exchange(violators, max(idle - _PATIENCE, 0))


class _WorkingSet:
    """The candidates in play, with their weights and the certificate of the last solve.

    Attributes:
        accuracy: What that solve was asked for.
        gain: By how much it raised the ceiling on the set itself.
    """

    def __init__(
        self, objective: Objective, candidates: Candidates, start: Array, near: Solution | None
    ) -> None:
        self._objective, self._candidates, self._start = objective, candidates, start
        even = np.full(len(start), 1 / len(start))
        weights, self._certificate = near or (even, objective.rough_certificate(candidates.costs))
        self._indices, self._weights = start, np.pad(weights, (0, len(start) - len(weights)))
        self.is_plain = objective.is_plain(candidates.costs)
        self._ceiling = -np.inf
        self.is_full = False  # whether what must stay has left no room for more
        # The Hessian comes from pairs of rows, or from a matrix for each atom.
        by_pairs = _MOST_ROWS // candidates.rows(start[:1]).shape[2]
        self._room = min(max(by_pairs, 2 * ROOM // objective.size**2), _MOST_ROWS)

    def solve(self, solver: Solver, accuracy: float, deadline: Deadline) -> None:
        self._rows = self._candidates.rows(self._indices)
        self._costs = self._candidates.costs[self._indices]
        last = self._weights, self._certificate
        found = solver(self._objective, self._rows, self._costs, last, accuracy, deadline)
        self._weights, self._certificate = found
        self._sensitivities = self._certificate.sensitivity(self._rows, self._costs)
        self._level = float(self._sensitivities.max())
        ceiling = self._certificate.ceiling(self._level)
        self.accuracy, self.gain, self._ceiling = accuracy, ceiling - self._ceiling, ceiling
        support = int(np.count_nonzero(self._weights > _IN_SUPPORT * self._weights.max()))
        self._batch = max(_ADDED_PER_COLUMN * self._objective.size, _LEAST_ADDED, support // 2)

    def glance(self) -> tuple[float, Array]:
        """The gap and the violators as far as the shortlist shows them."""
        largest, violators = self._candidates.glance(self._certificate, self._level, self._batch)
        gap = float(np.log(largest / self._level)) if self._level > 0 else 0.0
        return gap, self._new(violators)

    def scan(self) -> tuple[CertifiedWeights, Array]:
        """The weights certified against every candidate, and the violators."""
        largest, violators = self._candidates.search(self._certificate, self._level, self._batch)
        found = CertifiedWeights(
            indices=self._indices,
            weights=self._weights,
            value=self._objective.feasible_value(self._rows, self._weights, self._costs),
            certificate=self._certificate,
            ceiling=self._certificate.ceiling(largest),
        )
        return found, self._new(violators)

    def _new(self, indices: Array) -> Array:
        return indices[(indices[:, None] != self._indices).all(axis=1)]

    def exchange(self, violators: Array, caution: int) -> None:
        """Drop the candidates that carry no weight, fewer with `caution`, and add the violators."""
        weights, sensitivities, least = self._weights, self._sensitivities, 2 * self._objective.size
        kept = carries_weight(self._rows, weights / _BOLDNESS, sensitivities)
        one_certificate = self._objective.smooth and not self._objective.partial
        if one_certificate and kept.sum() > _SURPLUS * most_independent(self._rows, self._costs):
            # Where many designs are optimal, an interior point spreads over all of them.
            weights = independent_weights(self._objective, self._rows, self._costs, weights)
            kept = weights > 0
        if np.count_nonzero(kept) < least:
            kept[np.argsort(-weights, kind="stable")[:least]] = True
        if caution or not self.is_plain or self._objective.order > 0:
            # These estimate a target that may need next to no weight, and can meet the limits.
            kept |= np.isin(self._indices, self._start)
        # With several certificates to choose from, a dropped candidate would only violate again.
        if caution or not one_certificate:
            most = min((_KEPT_BATCHES + caution) * self._batch, self._room // 2)
            kept[np.argsort(-sensitivities, kind="stable")[:most]] = True
        self.is_full = bool(kept.sum() > _FULL * self._room)
        violators = violators[: max(self._room - int(kept.sum()), 0)]
        self._indices = np.concatenate([self._indices[kept], violators])
        self._weights = np.append(weights[kept] / weights[kept].sum(), np.zeros(len(violators)))
