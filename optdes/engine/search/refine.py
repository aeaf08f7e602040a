"""Move the support, search the sensitivity, add what violates it, until the bound holds."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.engine.search.certify import certified, judged, polished, smoothed
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.simplify import swept, thinned
from optdes.engine.search.support import merged
from optdes.engine.weights import Candidates, Solution, find_weights
from optdes.engine.weights.simplify import trimmed


class Refinement:
    def __init__(
        self, space: InducedSpace, tol: float, monitor: Monitor, thin: bool = True
    ) -> None:
        """`thin` asks for a small support, which a design that no one will see can do without."""
        self._thin = thin
        self._space, self._objective = space, space.objective
        # Against a boundary with no slope, points arrive in clusters; joining them needs room.
        opaque = space.domain.region.boundary.has_opaque_callable
        self._promised, self._tol, self._monitor = tol, tol / 10 if opaque else tol, monitor
        self._seen = space.reference  # peaks of earlier rounds, which pin the multipliers down

    def run(self, points: Array, weights: Array) -> Solution:
        best, softness, spare, stalls, unpolished = None, 1e-2, 1e-2, 0, False
        for _ in range(200):
            state = polished(
                self._space,
                *self._merged(points, weights, softness, spare),
                softness,
                self._monitor,
            )
            found, peaks, regular = judged(self._space, state)
            self._seen = np.vstack([peaks, self._seen[: 0 if regular else 2000]])
            before = best
            best = found if regular and found.gap <= self._tol else found.better(best, mix=True)
            self._monitor.record(best.value, best.ceiling)
            # A regular design should stand on its own gradient, unless that has stopped helping.
            exact = regular and stalls < (1 if self._objective.partial else 2)
            if (found if exact else best).gap > self._tol and not self._monitor.deadline.expired:
                rough, best = self._reweighted(found, best, exact)
                points, weights = rough.support, rough.weights
                spare = float(np.clip(np.nan_to_num(rough.value - found.value) / 2, 1e-10, 1e-2))
                unpolished = stalls > 1 and rough.value > best.value + self._tol / 2
                if unpolished:  # Newton's method is no use here: a kink, or an opaque boundary
                    best = replace(best, support=points, weights=weights, value=rough.value)
            if (found if exact else best).gap <= self._tol:
                if not self._thin:
                    return best
                best = thinned(
                    self._space, best, state.flat or unpolished, self._promised, self._monitor
                )
                clean = exact and state.stationary and best.weights.min() > 1e-6
                return best if clean else swept(self._space, best, self._promised)
            stalls = stalls + 1 if before and best.gap > 0.7 * before.gap else 0
            if self._monitor.deadline.expired or stalls > 8:
                break
            softness = float(np.clip(best.gap, 1e-4, 1e-2)) / 10 ** min(stalls, 2)
        assert best is not None
        if self._thin and best.gap <= self._promised:
            return swept(self._space, best, self._promised)
        return best

    def _merged(
        self, points: Array, weights: Array, softness: float, spare: float
    ) -> tuple[Array, Array]:
        """The clusters that a grid leaves, joined as widely as a loss of `spare` allows."""
        if self._space.domain.width.any():
            value = smoothed(self._space, points, weights, softness).value
            for radius in (0.3, 0.1, 0.02, 1e-3):
                joined = merged(self._space, points, weights, radius)
                if (
                    radius == 1e-3
                    or smoothed(self._space, *joined, softness).value >= value - spare
                ):
                    return joined
        return points, weights

    def _reweighted(
        self, found: Solution, best: Solution, regular: bool
    ) -> tuple[Solution, Solution]:
        """Optimal weights on the support and the peaks, and `best` with any better certificate."""
        space, domain = self._space, self._space.domain
        fixed = np.vstack([found.support, space.reference, space.compiled.affordable])
        start = np.arange(len(found.support) if regular and found.value > -np.inf else len(fixed))
        if len(space.thetas) * len(domain.grid) * self._objective.size < 3_000_000:
            fixed = np.vstack([fixed, domain.grid])
        if not regular:
            # Close neighbours force the sensitivity to be level at each support point.
            scale = 2e-3 * space.scales(best.support)
            fixed = np.vstack([fixed, domain.around(best.support, scale, ratio=4)])
        for _ in range(1 if regular else 8):
            tol = min(max(min(best.gap, found.gap) / 100, self._tol / 10), 1e-3)
            pool = np.vstack([fixed, self._seen])
            candidates = space.candidates(pool)
            weighted = self._weighted(candidates, start, tol)
            if regular:
                break
            again, peaks = certified(space, best.support, best.weights, weighted.certificate)
            self._seen, best = np.vstack([peaks, self._seen]), again.better(best, mix=True)
            if best.gap <= self._tol or self._monitor.deadline.expired:
                break
            if weighted.value > best.value + max(self._tol / 2, best.gap / 10):
                break  # it is the design that falls short, not the certificate
        rows, costs = candidates.rows(weighted.support), candidates.costs[weighted.support]
        weights = trimmed(self._objective, rows, costs, weighted.weights, weighted.certificate, tol)
        points, weights = pool[weighted.support[weights > 0]], weights[weights > 0]
        value = space.value(points, weights)
        return replace(weighted, support=points, weights=weights, value=value), best

    def _weighted(self, candidates: Candidates, start: Array, tol: float) -> Solution:
        """By Newton's method, with the conic form for the eigenvalue kinks that defeat it."""
        found = None
        for method in ("newton", "cvxpy")[: 1 + (len(candidates.matrix) <= 30)]:
            if found is None or (found.gap > 3 * tol and not self._monitor.deadline.expired):
                monitor = self._monitor.inner()
                trial, _ = find_weights(
                    self._objective, candidates, start, method, tol, monitor, tidy=False
                )
                found = trial.better(found, mix=True)
        assert found is not None
        return found
