"""Move the support, search the sensitivity, add what violates it, until the bound holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from optdes.arrays import Array
from optdes.clock import Clock
from optdes.objective import Certificate, Expansion, Smoothing
from optdes.search.landscape import Landscape
from optdes.search.peaks import find_peaks
from optdes.search.polish import Polished, polish
from optdes.search.tidy import fewest, merged, rounded
from optdes.weights import Candidates, Solution, find_weights
from optdes.weights.feasibility import within_limits
from optdes.weights.newton import newton_weights
from optdes.weights.support import trimmed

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


class Refinement:
    def __init__(self, landscape: Landscape, tol: float, clock: Clock, thin: bool = True) -> None:
        """`thin` asks for a small support, which a design that no one will see can do without."""
        self._thin = thin
        self._landscape, self._objective = landscape, landscape.objective
        self._tol, self._clock = tol, clock
        self._seen = landscape.reference  # peaks of earlier rounds, which pin the multipliers down

    def run(self, points: Array, weights: Array) -> Solution:
        best, softness, spare, stalls, unpolished = None, 1e-2, 1e-2, 0, False
        for _ in range(200):
            state = self._polished(*self._merged(points, weights, softness, spare), softness)
            found, regular = self._certified(state)
            before = best
            best = found if regular and found.gap <= self._tol else found.better(best, mix=True)
            self._clock.record(best.value, best.ceiling)
            # A regular design should stand on its own gradient, unless that has stopped helping.
            exact = regular and stalls < (1 if self._objective.partial else 2)
            if (found if exact else best).gap > self._tol and not self._clock.expired:
                rough, best = self._reweighted(found, best, exact)
                points, weights = rough.support, rough.weights
                spare = float(np.clip(np.nan_to_num(rough.value - found.value) / 2, 1e-10, 1e-2))
                unpolished = stalls > 1 and rough.value > best.value + self._tol / 2
                if unpolished:  # Newton's method is no use here: a kink, or an opaque boundary
                    best = replace(best, support=points, weights=weights, value=rough.value)
            if (found if exact else best).gap <= self._tol:
                if not self._thin:
                    return best
                best = self._thinned(best, state.flat or unpolished)
                return best if exact and state.stationary else self._swept(best)
            stalls = stalls + 1 if before and best.gap > 0.7 * before.gap else 0
            if self._clock.expired or stalls > 8:
                break
            softness = float(np.clip(best.gap, 1e-4, 1e-2)) / 10 ** min(stalls, 2)
        assert best is not None
        return best

    def _expand(self, points: Array, weights: Array, softness: float) -> Expansion:
        rows, costs = self._landscape.rows(points), self._landscape.costs(points)
        return Smoothing.of(self._objective, softness).expand(rows, weights, costs)

    def _merged(
        self, points: Array, weights: Array, softness: float, spare: float
    ) -> tuple[Array, Array]:
        """The clusters that a grid leaves, joined as widely as a loss of `spare` allows."""
        if self._landscape.space.width.any():
            value = self._expand(points, weights, softness).value
            for radius in (0.3, 0.1, 0.02, 1e-3):
                joined = merged(self._landscape, points, weights, radius)
                if radius == 1e-3 or self._expand(*joined, softness).value >= value - spare:
                    return joined
        return points, weights

    def _polished(
        self, points: Array, weights: Array, softness: float, needed: float = -np.inf
    ) -> Polished:
        """Polish, and again whenever points have met."""
        landscape = self._landscape
        if not landscape.space.width.any() or points.size > _MOST_POLISHED:
            return Polished(points, weights, self._expand(points, weights, 1e-9))
        points, weights = fewest(landscape, points, weights)
        for _ in range(4):
            state = polish(landscape, points, weights, softness, self._clock, needed=needed)
            points, weights = fewest(
                landscape, *merged(landscape, state.points, state.weights, 1e-3)
            )
            if len(points) == len(state.points) or state.expansion.value <= needed:
                break
            softness = min(softness, 1e-4)
        return state

    def _certified(self, state: Polished) -> tuple[Solution, bool]:
        """The design as it would be returned, and whether its own gradient is the certificate."""
        landscape, objective, at = self._landscape, self._objective, state.expansion
        points, weights = self._finished(state)
        rows, costs = landscape.rows(points), landscape.costs(points)
        if regular := objective.is_regular(rows, weights, costs):
            at = Expansion(objective, rows, weights, costs)
        certificate = objective.rough_certificate(costs)
        if at.value > -np.inf:
            certificate = objective.certificate(at.directions, at.multipliers)
        found, peaks = certified(landscape, points, weights, certificate)
        self._seen = np.vstack([peaks, self._seen[: 0 if regular else 2000]])
        return found, regular

    def _finished(self, state: Polished) -> tuple[Array, Array]:
        points = rounded(self._landscape, state.points)
        weights = within_limits(state.weights, self._landscape.costs(points))
        return points[weights > 0], weights[weights > 0]

    def _reweighted(
        self, found: Solution, best: Solution, regular: bool
    ) -> tuple[Solution, Solution]:
        """Optimal weights on the support and the peaks, and `best` with any better certificate."""
        landscape, space = self._landscape, self._landscape.space
        fixed = np.vstack([found.support, landscape.reference, landscape.setup.affordable])
        start = np.arange(len(found.support) if regular and found.value > -np.inf else len(fixed))
        if len(landscape.thetas) * len(space.grid) * self._objective.size < 3_000_000:
            fixed = np.vstack([fixed, space.grid])
        if not regular:
            # Close neighbours force the sensitivity to be level at each support point.
            scale = 2e-3 * landscape.scales(best.support)
            fixed = np.vstack([fixed, space.around(best.support, scale, ratio=4)])
        for _ in range(1 if regular else 8):
            tol = min(max(min(best.gap, found.gap) / 100, self._tol / 10), 1e-3)
            pool = np.vstack([fixed, self._seen])
            candidates = landscape.candidates(pool)
            weighted = self._weighted(candidates, start, tol)
            if regular:
                break
            again, peaks = certified(landscape, best.support, best.weights, weighted.certificate)
            self._seen, best = np.vstack([peaks, self._seen]), again.better(best, mix=True)
            if best.gap <= self._tol or self._clock.expired:
                break
            if weighted.value > best.value + max(self._tol / 2, best.gap / 10):
                break  # it is the design that falls short, not the certificate
        rows, costs = candidates.rows(weighted.support), candidates.costs[weighted.support]
        weights = trimmed(self._objective, rows, costs, weighted.weights, weighted.certificate, tol)
        points, weights = pool[weighted.support[weights > 0]], weights[weights > 0]
        value = landscape.value(points, weights)
        return replace(weighted, support=points, weights=weights, value=value), best

    def _weighted(self, candidates: Candidates, start: Array, tol: float) -> Solution:
        """By Newton's method, with the conic form for the eigenvalue kinks that defeat it."""
        found = None
        for method in ("newton", "cvxpy")[: 1 + (len(candidates.matrix) <= 30)]:
            if found is None or (found.gap > 3 * tol and not self._clock.expired):
                clock = self._clock.inner()
                trial, _ = find_weights(
                    self._objective, candidates, start, method, tol, clock, tidy=False
                )
                found = trial.better(found, mix=True)
        assert found is not None
        return found

    def _thinned(self, best: Solution, flat: bool) -> Solution:
        """Where the optimum is not unique, or carries dust, one with fewer points."""
        landscape, failures, smaller = self._landscape, 0, []
        points, weights = fewest(landscape, best.support, best.weights)
        if len(points) < len(best.support):
            smaller.append(self._polished(points, weights, 1e-4))
        while failures < min(3, len(points) - 1) and points.size <= 200 and len(smaller) < 20:
            lightest = np.argsort(weights, kind="stable")[failures]
            if (not flat and weights[lightest] > 1e-4) or self._clock.expired:
                break
            fewer, shares = np.delete(points, lightest, axis=0), np.delete(weights, lightest)
            failures += 1
            if len(fewer) < self._objective.targets.shape[2]:
                break
            state = self._polished(fewer, shares / shares.sum(), 1e-3, best.value - 1e-5)
            if landscape.value(*self._finished(state)) >= best.value - self._tol / 100:
                points, weights, failures = state.points, state.weights, 0
                smaller.append(state)
            elif not state.stationary:
                failures += 1
        for state in smaller[::-1][:3]:
            found, regular = self._certified(state)
            found = (
                found
                if regular
                else replace(found, certificate=best.certificate, ceiling=best.ceiling)
            )
            if found.gap <= self._tol:
                return found
        return best

    def _swept(self, best: Solution) -> Solution:
        """Without the dust and near copies that the bound can spare."""
        landscape = self._landscape
        for radius, dust in ((3e-2, 1e-4), (1e-3, 1e-4), (1e-3, 1e-6), (1e-5, 1e-8)):
            points, weights = merged(landscape, best.support, best.weights, radius)
            points, weights = points[weights > dust], weights[weights > dust]
            if len(points) == len(best.support):
                break
            rows, costs = landscape.rows(points), landscape.costs(points)
            start, accuracy = weights / weights.sum(), self._tol / 100
            if self._objective.value(rows, start) == -np.inf:
                continue
            weights = newton_weights(self._objective, rows, costs, start, accuracy, Clock())[0]
            swept = replace(
                best, support=points, weights=weights, value=landscape.value(points, weights)
            )
            if swept.gap <= self._tol:
                return self._swept(swept) if weights.min() < dust else swept
        return best
