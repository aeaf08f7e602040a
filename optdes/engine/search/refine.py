"""Steps 3 and 4 of the route: move the support, certify it, add what violates the bound."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedDesign
from optdes.engine.objective.expansion import FIRMEST
from optdes.engine.search.certify import certify, certify_beside, certify_by_gradient
from optdes.engine.search.generation import Generation
from optdes.engine.search.polish import FIRM, Iterate
from optdes.engine.search.simplify import simplify_design
from optdes.engine.search.space import Space
from optdes.engine.search.support import (
    COINCIDENT,
    drop_dependent,
    merge_neighbours,
    move_support,
    rounded,
)
from optdes.engine.stopping import Stop, reason_to_stop
from optdes.engine.weights.newton import is_semidefinite

_MOST_ROUNDS = 200
_PROGRESS = 0.7  # a round that leaves more of the gap than this has stalled
_MOST_STALLS = 5
_NEWTONS_GAIN = 3  # the least fall in the gap for which Newton's method is worth its time
_OPAQUE_ROOM = 10  # against a boundary with no slope, points arrive in clusters to be joined
_GAIN_PER_ROUND = 300  # the fall in the gap, after which the whole region is searched again
_LAST_AIM = 0.6  # of the tolerance; the rest is for what that search finds
_FIRST_GAP = 0.1  # about what a grid leaves
_LOSS = 0.1  # of the tolerance: what moving the points may lose

_SOFTEST = 1e-2  # Newton's method converges from the grid's design at this softness
_FIRMER = 30  # the fall in the softness after one that has lost value


def refine(
    space: Space,
    points: Array,
    weights: Array,
    tol: float,
    monitor: Monitor,
    *,
    simplify: bool = True,
) -> CertifiedDesign:
    """A design with a gap of at most `tol`, or the best found, with the reason for stopping.

    `simplify` asks for a small support, which a design that no one will see can do without.
    """
    refinement = _Refinement(space, tol, monitor)
    stop = refinement.start(points, weights)
    return replace(refinement.simplified(tol) if simplify else refinement.best, stop=stop)


def refine_further(
    space: Space, design: CertifiedDesign, peaks: Array, tol: float, monitor: Monitor
) -> CertifiedDesign:
    """As `refine`, for a design that was final until these peaks were found."""
    refinement = _Refinement(space, tol, monitor)
    stop = refinement.resume(design, peaks)
    return replace(refinement.simplified(tol), stop=stop)


class _Refinement:
    """Rounds of column generation, Newton's method and one search of the whole region.

    Newton's method goes first, since it ends most problems at once. Each time that it fails, it
    rests for twice as many rounds. Ties among eigenvalues nearly always defeat it, so for E it
    only polishes the result. On levels it has nothing to move.

    Attributes:
        best: The best design so far, with the best bound so far.
    """

    best: CertifiedDesign

    def __init__(self, space: Space, tol: float, monitor: Monitor) -> None:
        if space.domain.boundary.has_opaque_callable:
            tol /= _OPAQUE_ROOM
        self._space, self._tol, self._monitor = space, tol, monitor
        self._generation = Generation(space, tol, monitor)
        self._softest = _SOFTEST
        can_move = space.domain.has_intervals and not space.objective.has_least_eigenvalue
        self._rest, self._next_rest = 0 if can_move else np.inf, 1
        self._is_polished = False  # whether `best` is where Newton's method last ended
        self._moved_from = np.empty(0)  # the points that it last started from
        self._moved: Iterate | None = None  # and where it ended

    def start(self, points: Array, weights: Array) -> Stop:
        return self._run(points, weights, _FIRST_GAP, None)

    def resume(self, design: CertifiedDesign, peaks: Array) -> Stop:
        self._generation.offer(peaks)
        generated = self._generate(design.points, design.weights, min(design.gap, 1.0), design)
        return self._run(generated.points, generated.weights, max(generated.gap, self._tol), design)

    def _run(self, points: Array, weights: Array, gap: float, best: CertifiedDesign | None) -> Stop:
        deadline, stalls, last_gap, generated = self._monitor.deadline, 0, np.inf, None
        for _ in range(_MOST_ROUNDS):
            moved = self._by_newton(points, weights, gap, last_gap)
            current = moved or self._certified(generated or self._generate(points, weights, gap))
            # A design that its own gradient certifies keeps that bound, which a user can check.
            self._is_polished = moved is not None and moved.gap <= self._tol and self._is_end(moved)
            best = self.best = current if self._is_polished else current.combined(best)
            self._monitor.record(best.value, best.ceiling)
            stalls, last_gap = stalls + 1 if best.gap > _PROGRESS * last_gap else 0, best.gap
            stop = reason_to_stop(best.gap, self._tol, deadline, stalls > _MOST_STALLS)
            if stop:
                return stop
            if self._generation.is_full:
                return Stop.SIZE_LIMIT
            generated = self._generate(current.points, current.weights, min(best.gap, 1.0), best)
            points, weights = generated.points, generated.weights
            gap = max(generated.gap, self._tol)
        return Stop.STEP_LIMIT

    def _is_end(self, design: CertifiedDesign) -> bool:
        """Whether it is where Newton's method ended, and not a better design from the pool."""
        return self._moved is not None and np.array_equal(design.points, self._moved.points)

    def _generate(
        self, points: Array, weights: Array, gap: float, best: CertifiedDesign | None = None
    ) -> CertifiedDesign:
        known = -np.inf if best is None else best.value
        if best is not None and known > self._space.value(points, weights):
            points, weights = np.vstack([points, best.points]), np.append(0 * weights, best.weights)
        aim = max(gap / _GAIN_PER_ROUND, _LAST_AIM * self._tol)
        return self._generation.advance(points, weights, known, gap, aim)

    def _certified(self, design: CertifiedDesign) -> CertifiedDesign:
        found, peaks = certify(self._space, design.points, design.weights, design.certificate)
        self._generation.offer(peaks)
        return found

    def _by_newton(
        self, points: Array, weights: Array, gap: float, last_gap: float
    ) -> CertifiedDesign | None:
        """The design that Newton's method ends on, certified; None if it rests or fails."""
        self._rest -= 1
        if self._rest >= 0:
            return None
        found, moved = None, self._move(points, weights, gap)
        self._moved_from, self._moved = points, moved
        if moved is not None and moved.stationary:
            found = self._certified_after_moving(moved, gap)
        elif moved is not None:
            self._generation.offer(moved.points)
        if found is None or found.gap > last_gap / _NEWTONS_GAIN:
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest
        return found

    def _certified_after_moving(self, moved: Iterate, gap: float) -> CertifiedDesign:
        """A singular design has many gradients, and smoothing picks one with no eye on the region.

        Where the pool is cheap to weigh, it picks a better one.
        """
        space, points, weights = self._space, moved.points, moved.weights
        objective, rows, costs = space.objective, space.rows(points), space.costs(points)
        if objective.is_regular(rows, weights, costs) or not is_semidefinite(objective):
            found, peaks = certify_by_gradient(space, moved)
            self._generation.offer(peaks)
            return found
        value = space.value(points, weights)
        pooled = self._generation.advance(points, weights, value, gap, _LAST_AIM * self._tol)
        if pooled.value <= value + _LOSS * self._tol:
            pooled = replace(pooled, points=points, weights=weights)
        return self._certified(pooled)

    def _move(self, points: Array, weights: Array, gap: float) -> Iterate | None:
        """Where Newton's method ends, rounded; None if smoothing has led it astray."""
        space, softness = self._space, float(min(max(gap, FIRM), self._softest))
        joined = merge_neighbours(space, points, weights, COINCIDENT)
        moved = rounded(space, move_support(space, *joined, softness, self._monitor.deadline))
        least = space.value(points, weights) - _LOSS * self._tol
        if space.value(moved.points, moved.weights) >= least:
            return moved
        self._softest = max(softness / _FIRMER, FIRMEST)
        return None

    def simplified(self, tol: float) -> CertifiedDesign:
        """The best design on a small support, as far as a gap of `tol` allows."""
        space, best, deadline = self._space, self.best, self._monitor.deadline
        if best.gap > tol:
            points, weights = drop_dependent(space, best.points, best.weights)
            fewer = replace(
                best, points=points, weights=weights, value=space.value(points, weights)
            )
            return fewer if fewer.value > best.value - tol else best
        moved = self._moved
        if self._is_polished and moved is not None:
            return simplify_design(space, best, tol, deadline, flat=moved.flat, stationary=True)
        # Without Newton's method, weights and points are only as exact as the gap's square root.
        if not np.array_equal(self._moved_from, best.points):
            moved = None if deadline.expired else self._move(best.points, best.weights, best.gap)
        if moved is not None:
            polished = certify_beside(space, moved, best, tol)
            best = polished if polished.gap <= tol else polished.combined(best)
        flat = moved is not None and moved.stationary
        return simplify_design(space, best, tol, deadline, flat=flat, stationary=False)
