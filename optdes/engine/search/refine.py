"""Steps 3 and 4 of the route: move the support, certify it, add what violates the bound."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedDesign, CertifiedWeights, Smoothing
from optdes.engine.objective.expansion import FIRMEST
from optdes.engine.search.certify import certify, certify_by_gradient
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.polish import FIRM, Iterate
from optdes.engine.search.simplify import simplify_design
from optdes.engine.search.support import (
    COINCIDENT,
    drop_dependent,
    merge_neighbours,
    move_support,
    round_design,
    unmoved,
)
from optdes.engine.stopping import Stop, reason_to_stop
from optdes.engine.weights import Candidates, find_weights
from optdes.engine.weights.semidefinite import is_semidefinite
from optdes.engine.weights.simplify import Support

_MOST_ROUNDS = 200
_PROGRESS = 0.7  # a round that leaves more of the gap than this has stalled
_MOST_STALLS = 8
_OPAQUE_ROOM = 10  # against a boundary with no slope, points arrive in clusters to be joined

_SOFTEST = 1e-2  # Newton's method converges from the grid's design at this softness
_FIRST_ROUNDS_OF_E = 2
_FIRMER = 30  # the fall in the softness after one that has lost value
_CLUSTER_RADII = (0.3, 0.1, 0.02)  # from neighbouring grid points down
_SPARE_RANGE = (1e-10, 1e-2)  # what joining clusters may lose: above rounding, and a grid's error

_REMEMBERED_PEAKS = 2000
_SMALL_GRID = 3_000_000  # numbers in its rows; such a grid is cheap to offer in every round
_NEIGHBOURS = 2e-3  # of the local scale: near enough to pin the slope at a support point
_MOST_DUAL_ROUNDS = 8
_WEIGHTS_MARGIN = 100  # the weights are solved this much finer than the gap they are to close
_TOL_MARGIN = 10  # but no more than this much finer than the tolerance
_KINKED_MARGIN = 3  # the same for a minimum, whose last digits take ever larger working sets
_ROUGHEST_WEIGHTS = 1e-3
_MISSED = 3  # Newton's weights have failed if their gap is this many times their tolerance
_MOST_CONIC_GUESSES = 30  # beyond that, cvxpy takes longer than further rounds


def refine(
    space: InducedSpace,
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
    opaque = space.domain.boundary.has_opaque_callable
    refinement = _Refinement(space, tol / _OPAQUE_ROOM if opaque else tol, monitor)
    stop = refinement.run(points, weights)
    best = refinement.best
    if simplify and best.gap <= tol:
        flat, stationary = refinement.flat, refinement.stationary
        best = simplify_design(space, best, tol, monitor.deadline, flat=flat, stationary=stationary)
    return replace(best, stop=stop)


class _Refinement:
    """The state that one round hands to the next.

    Attributes:
        best: The best design so far, with the best bound so far.
        flat: Whether `best` may have neighbours that are as good with fewer points.
        stationary: Whether Newton's method ended at `best`, and its own gradient certifies it.
    """

    best: CertifiedDesign

    def __init__(self, space: InducedSpace, tol: float, monitor: Monitor) -> None:
        self._space, self._tol, self._monitor = space, tol, monitor
        self._softness, self._spare = _SOFTEST, _SPARE_RANGE[1]
        self._softest = _SOFTEST
        # Rounds without Newton's method. E's first ones show which eigenvalues tie.
        self._rest, self._next_rest = _FIRST_ROUNDS_OF_E * (space.objective.order == np.inf), 1
        self._peaks = space.reference  # those of earlier rounds pin the multipliers down
        self._stalls = 0  # rounds in a row
        self._beyond_newton = False  # reweighting beat moving: a kink, or an opaque boundary
        self._has_moved = self.flat = self.stationary = False

    def run(self, points: Array, weights: Array) -> Stop:
        deadline, last_gap = self._monitor.deadline, np.inf
        for number in range(_MOST_ROUNDS):
            moved = self._move(points, weights)
            current, own_gradient = self._certify(moved, first=number == 0)
            if self._gap(current, own_gradient) > self._tol and not deadline.expired:
                points, weights = self._add_peaks(current, own_gradient)

            self._stalls = self._stalls + 1 if self.best.gap > _PROGRESS * last_gap else 0
            gap, stalled = self._gap(current, own_gradient), self._stalls > _MOST_STALLS
            stop = reason_to_stop(gap, self._tol, deadline, stalled)
            if stop is Stop.CONVERGED and not self._has_moved and not deadline.expired:
                # Until Newton's method has run, weights are only as exact as the gap's square root.
                points, weights, self._rest = self.best.points, self.best.weights, 0
            elif stop:
                if stop is Stop.CONVERGED:
                    self.flat = moved.flat or self._beyond_newton
                    self.stationary = own_gradient and moved.stationary
                return stop
            last_gap = self.best.gap
            self._softness = float(min(max(last_gap, FIRM), self._softest))
        return Stop.STEP_LIMIT

    def _move(self, points: Array, weights: Array) -> Iterate:
        """The design after Newton's method, unless that is resting or smoothing leads it astray.

        Far from a singular or kinked optimum it fails, and adding peaks is the cheaper way there.
        """
        space, self._rest = self._space, self._rest - 1
        if self._rest < 0:
            self._has_moved = True
            before, joined = space.value(points, weights), self._join_clusters(points, weights)
            moved = move_support(space, *joined, self._softness, self._monitor.deadline)
            gains = space.value(*round_design(space, moved)) >= before - self._tol / _TOL_MARGIN
            if not moved.stationary and not space.objective.is_plain(space.costs(points)):
                self._rest, self._next_rest = self._next_rest, 2 * self._next_rest
            if gains:
                return moved
            self._softest = max(self._softness / _FIRMER, FIRMEST)
        return replace(unmoved(space, *drop_dependent(space, points, weights)), stationary=False)

    def _gap(self, current: CertifiedDesign, own_gradient: bool) -> float:
        return (current if own_gradient else self.best).gap

    def _join_clusters(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Join the clusters that a grid leaves, as widely as the spare value allows."""
        space = self._space
        if not space.domain.has_intervals:
            return points, weights
        smoothing = Smoothing.of(space.objective, self._softness)
        least = Iterate.at(space, points, weights, smoothing).value - self._spare
        for radius in _CLUSTER_RADII:
            joined = merge_neighbours(space, points, weights, radius)
            if Iterate.at(space, *joined, smoothing).value >= least:
                return joined
        return merge_neighbours(space, points, weights, COINCIDENT)

    def _certify(self, moved: Iterate, first: bool) -> tuple[CertifiedDesign, bool]:
        """This round's design, and whether it is to stand on its own gradient.

        A regular design should, so that a user can check it, unless that has stopped helping.
        """
        space = self._space
        current, peaks, regular = certify_by_gradient(
            space, *round_design(space, moved), moved.expansion
        )
        self._peaks = peaks if regular else np.vstack([peaks, self._peaks[:_REMEMBERED_PEAKS]])
        alone = first or (regular and current.gap <= self._tol)
        self.best = current if alone else current.combined(self.best)
        self._monitor.record(self.best.value, self.best.ceiling)
        # With nuisance parameters, a stall is likely to mean a singular optimum nearby.
        patience = 1 if space.objective.partial else 2
        resting = self._rest >= 0 and space.objective.partial
        return current, regular and self._stalls < patience and not resting

    def _add_peaks(self, current: CertifiedDesign, own_gradient: bool) -> tuple[Array, Array]:
        """The next round's start: optimal weights on the support and the peaks."""
        space = self._space
        fixed = np.vstack([current.points, space.reference, space.compiled.affordable])
        estimates = own_gradient and current.value > -np.inf
        start = np.arange(len(current.points if estimates else fixed))
        if space.stored_size(len(space.domain.grid)) < _SMALL_GRID:
            fixed = np.vstack([fixed, space.domain.grid])
        if own_gradient:
            found, tol = self._reweight(current, fixed, start)
        else:
            found, tol = self._improve_certificate(current, fixed, start)
        support = Support(space.objective, space.rows(found.points), space.costs(found.points))
        weights = support.drop_dust(found.weights, found.certificate, tol)
        points, weights = found.points[weights > 0], weights[weights > 0]
        value = space.value(points, weights)
        self._spare = float(np.clip(np.nan_to_num(value - current.value) / 2, *_SPARE_RANGE))
        self._beyond_newton = self._stalls > 1 and value > self.best.value + self._tol / 2
        if self._beyond_newton:
            self.best = replace(self.best, points=points, weights=weights, value=value)
        return points, weights

    def _improve_certificate(
        self, current: CertifiedDesign, fixed: Array, start: Array
    ) -> tuple[CertifiedDesign, float]:
        """Reweight until the weights' multipliers certify the best design, or beat it."""
        space = self._space
        # Close neighbours force the sensitivity to be level at each support point.
        scale = _NEIGHBOURS * space.scales(self.best.points)
        fixed = np.vstack([fixed, space.domain.around(self.best.points, scale, ratio=4)])
        for _ in range(_MOST_DUAL_ROUNDS):
            found, tol = self._reweight(current, fixed, start)
            again, peaks = certify(space, self.best.points, self.best.weights, found.certificate)
            self._peaks = np.vstack([peaks, self._peaks])
            best = self.best = again.combined(self.best)
            beaten = found.value > best.value + self._tol / 2
            if best.gap <= self._tol or beaten or self._monitor.deadline.expired:
                break
        return found, tol

    def _reweight(
        self, current: CertifiedDesign, fixed: Array, start: Array
    ) -> tuple[CertifiedDesign, float]:
        """Optimal weights on these settings and the peaks, and the tolerance they were given."""
        gap = min(self.best.gap, current.gap)
        margin = _TOL_MARGIN if self._space.objective.smooth else _KINKED_MARGIN
        tol = min(max(gap / _WEIGHTS_MARGIN, self._tol / margin), _ROUGHEST_WEIGHTS)
        pool = np.vstack([fixed, self._peaks])
        return self._find_weights(self._space.candidates(pool), start, tol).at(pool), tol

    def _find_weights(self, candidates: Candidates, start: Array, tol: float) -> CertifiedWeights:
        """By Newton's method, with the conic form for the kinks that defeat its smoothing."""
        objective, monitor = self._space.objective, self._monitor
        found, _ = find_weights(objective, candidates, start, "newton", tol, monitor.inner())
        affordable = len(objective.masses) <= _MOST_CONIC_GUESSES and not monitor.deadline.expired
        if found.gap > _MISSED * tol and affordable and not is_semidefinite(objective):
            conic, _ = find_weights(objective, candidates, start, "cvxpy", tol, monitor.inner())
            return conic.combined(found)
        return found
