"""Move the support, search the sensitivity, add what violates it, until the bound holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from optdes.arrays import Array
from optdes.clock import Clock
from optdes.objective import Certificate
from optdes.search.landscape import Landscape
from optdes.search.peaks import find_peaks
from optdes.search.polish import Polished, expand, polish
from optdes.search.tidy import fewest, merged, rounded
from optdes.weights import Solution, find_weights
from optdes.weights.feasibility import within_limits
from optdes.weights.support import carrying

_MOST_POLISHED = 1200  # variables; beyond that, adding peaks to the support is quicker


def highest_peaks(
    landscape: Landscape, certificate: Certificate, seeds: Array
) -> tuple[Array, Array]:
    """The peaks of the sensitivity over the region, highest first."""
    space, size = landscape.space, landscape.objective.size
    most = 30 + 2 * size if space.width.any() else 100 + size * size // 2
    height = partial(landscape.sensitivity, certificate)
    return find_peaks(space, height, landscape.scales, seeds[: 4 * most], most)


def certified(
    landscape: Landscape, points: Array, weights: Array, certificate: Certificate
) -> tuple[Solution, Array]:
    """The design with the bound that this certificate gives, and the peaks that set it."""
    peaks, heights = highest_peaks(landscape, certificate, points[np.argsort(-weights)])
    largest = max(heights[0], landscape.sensitivity(certificate, points).max())
    value = landscape.value(points, weights)
    return Solution(points, weights, value, certificate, certificate.ceiling(largest)), peaks


class Refinement:
    def __init__(self, landscape: Landscape, tol: float, clock: Clock) -> None:
        self._landscape, self._objective = landscape, landscape.objective
        self._tol, self._clock = tol, clock
        self._sharpest = float(np.clip(tol / 10, 1e-9, 1e-7))
        self._seen = landscape.reference  # peaks of earlier rounds, which pin the multipliers down

    def run(self, points: Array, weights: Array) -> Solution:
        best, softness, stalls = None, 1e-2, 0
        for _ in range(200):
            state = self._polished(points, weights, softness)
            found, regular = self._certified(state)
            before, best = best, found.better(best, mix=True)
            if regular and found.gap <= self._tol:
                best = found
            self._clock.record(best.value, best.ceiling)
            if not (found.gap if regular else best.gap) <= self._tol and not self._clock.expired:
                points, weights, best = self._reweighted(found, best, regular)
            stalls = stalls + 1 if before and best.gap > 0.9 * before.gap else 0
            if (found.gap if regular and stalls < 2 else best.gap) <= self._tol:
                return self._thinned(best, state.flat or best.support is not found.support)
            if self._clock.expired or stalls > 6:
                break
            softness = float(np.clip(best.gap, 1e-5, 1e-2))
        assert best is not None
        return best

    def _polished(self, points: Array, weights: Array, softness: float) -> Polished:
        """Merge the clusters that a grid leaves, polish, and merge what then meets."""
        landscape, stages = self._landscape, (softness, self._sharpest)
        if not landscape.space.width.any() or points.size > 4 * _MOST_POLISHED:
            return Polished(points, weights, expand(landscape, points, weights, self._sharpest))
        value = expand(landscape, points, weights, softness).value
        for radius in (0.3, 0.1, 0.02, 1e-3):
            joined = merged(landscape, points, weights, radius)
            if expand(landscape, *joined, softness).value >= value - softness:
                points, weights = joined
                break
        for _ in range(4):
            state = polish(landscape, *fewest(landscape, points, weights), stages, self._clock)
            points, weights = fewest(
                landscape, *merged(landscape, state.points, state.weights, 1e-3)
            )
            if len(points) == len(state.points):
                break
            stages = (min(softness, 1e-4), self._sharpest)
        return state

    def _certified(self, state: Polished) -> tuple[Solution, bool]:
        """The design as it would be returned, and whether its own gradient is the certificate."""
        landscape = self._landscape
        points, weights, regular, certificate = self._finished(state)
        found, peaks = certified(landscape, points, weights, certificate)
        self._seen = np.vstack([peaks, self._seen[: 0 if regular else 2000]])
        return found, regular

    def _finished(self, state: Polished) -> tuple[Array, Array, bool, Certificate]:
        landscape, expansion = self._landscape, state.expansion
        points = rounded(landscape, state.points)
        rows, costs = landscape.rows(points), landscape.costs(points)
        weights = within_limits(state.weights, costs)
        if regular := self._objective.is_regular(rows, weights, costs):
            expansion = expand(landscape, points, weights, 1e-20)
        if expansion.value == -np.inf:
            spread = np.vstack([points, landscape.reference])
            expansion = expand(landscape, spread, np.full(len(spread), 1 / len(spread)), 0.1)
        return points[weights > 0], weights[weights > 0], regular, expansion.certificate()

    def _reweighted(
        self, found: Solution, best: Solution, regular: bool
    ) -> tuple[Array, Array, Solution]:
        """Optimal weights on the support and the peaks; their multipliers may certify `best`."""
        landscape, space = self._landscape, self._landscape.space
        fixed = np.vstack([found.support, landscape.reference, landscape.setup.affordable])
        start = np.arange(len(found.support) if regular and found.value > -np.inf else len(fixed))
        if len(landscape.thetas) * len(space.grid) * self._objective.size < 3_000_000:
            fixed = np.vstack([fixed, space.grid])
        if not regular:
            # Close neighbours force the sensitivity to be level at each support point.
            scale = 2e-3 * landscape.scales(best.support)
            fixed = np.vstack([fixed, space.around(best.support, scale, ratio=4)])
        tol = max(best.gap / 100, self._tol / 10) if best.gap < 1 else 1e-2
        for _ in range(1 if regular else 6):
            pool = np.vstack([fixed, self._seen])
            candidates = landscape.candidates(pool)
            weighted, _ = find_weights(
                self._objective, candidates, start, "newton", tol, self._clock.silent(), tidy=False
            )
            points, weights, start = pool[weighted.support], weighted.weights, start
            rows, costs = candidates.rows(weighted.support), candidates.costs[weighted.support]
            kept = carrying(rows, weights, weighted.certificate.sensitivity(rows, costs))
            if kept.any() and (
                not regular or self._objective.value(rows[:, kept], weights[kept]) > -np.inf
            ):
                points, weights = points[kept], weights[kept] / weights[kept].sum()
            if regular:
                break
            again, peaks = certified(landscape, points, weights, weighted.certificate)
            self._seen = np.vstack([peaks, self._seen])
            best = best.better(replace(again, value=again.value - self._tol / 2), mix=True)
            if best.support is points:
                best = replace(best, value=again.value)
            tol = max(min(tol, best.gap / 100), self._tol / 10)
            if best.gap <= self._tol or weighted.value > found.value + self._tol / 2:
                break
            if self._clock.expired:
                break
        return points, weights, best

    def _thinned(self, best: Solution, flat: bool) -> Solution:
        """Where the optimum is not unique, or carries dust, one with fewer points."""
        landscape, failures, smaller = self._landscape, 0, []
        points, weights = best.support, best.weights
        if not landscape.space.width.any():
            points, weights = fewest(landscape, points, weights)
            if len(points) < len(best.support):
                smaller.append(self._polished(points, weights, 1e-3))
        while failures < min(3, len(points) - 1) and points.size <= 200 and len(smaller) < 20:
            lightest = np.argsort(weights, kind="stable")[failures]
            if (not flat and weights[lightest] > 1e-4) or self._clock.expired:
                break
            fewer, shares = np.delete(points, lightest, axis=0), np.delete(weights, lightest)
            failures += 1
            if expand(landscape, fewer, shares, 1e-3).value < best.value - 10:
                continue
            state = self._polished(fewer, shares / shares.sum(), 1e-3)
            if landscape.value(*self._finished(state)[:2]) >= best.value - self._tol / 100:
                points, weights, failures = state.points, state.weights, 0
                smaller.append(state)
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
