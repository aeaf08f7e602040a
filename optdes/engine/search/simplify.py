"""A certified design with fewer points, where the bound can spare some."""

from dataclasses import replace

import numpy as np

from optdes.common.clock import Clock
from optdes.engine.search.certify import finished, judged, polished
from optdes.engine.search.induced import Landscape
from optdes.engine.search.support import fewest, merged
from optdes.engine.weights import Solution
from optdes.engine.weights.newton import newton_weights


def thinned(landscape: Landscape, best: Solution, flat: bool, tol: float, clock: Clock) -> Solution:
    """Where the optimum is not unique, or carries dust, one with fewer points."""
    failures, smaller = 0, []
    points, weights = fewest(landscape, best.support, best.weights)
    if len(points) < len(best.support):
        smaller.append(polished(landscape, points, weights, 1e-4, clock))
    while failures < min(3, len(points) - 1) and points.size <= 200 and len(smaller) < 20:
        lightest = np.argsort(weights, kind="stable")[failures]
        if (not flat and weights[lightest] > 1e-4) or clock.expired:
            break
        fewer, shares = np.delete(points, lightest, axis=0), np.delete(weights, lightest)
        failures += 1
        if len(fewer) < landscape.objective.targets.shape[2]:
            break
        state = polished(landscape, fewer, shares / shares.sum(), 1e-3, clock, best.value - 1e-5)
        if landscape.value(*finished(landscape, state)) >= best.value - tol / 100:
            points, weights, failures = state.points, state.weights, 0
            smaller.append(state)
        elif not state.stationary:
            failures += 1
    for state in smaller[::-1][:3]:
        found, _, regular = judged(landscape, state)
        found = (
            found if regular else replace(found, certificate=best.certificate, ceiling=best.ceiling)
        )
        if found.gap <= tol:
            return found
    return best


def swept(landscape: Landscape, best: Solution, tol: float) -> Solution:
    """Without the dust and near copies that the bound can spare."""
    for radius, dust in ((3e-2, 1e-4), (1e-3, 1e-4), (1e-3, 1e-6), (1e-5, 1e-8)):
        points, weights = merged(landscape, best.support, best.weights, radius)
        points, weights = points[weights > dust], weights[weights > dust]
        if len(points) == len(best.support):
            break
        rows, costs = landscape.rows(points), landscape.costs(points)
        start, accuracy = weights / weights.sum(), tol / 100
        if landscape.objective.value(rows, start) == -np.inf:
            continue
        weights = newton_weights(landscape.objective, rows, costs, start, accuracy, Clock())[0]
        cleaner = replace(
            best, support=points, weights=weights, value=landscape.value(points, weights)
        )
        if cleaner.gap <= tol:
            return swept(landscape, cleaner, tol) if weights.min() < dust else cleaner
    return best
