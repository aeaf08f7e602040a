"""A certified design with fewer points, where the bound can spare some."""

from dataclasses import replace

import numpy as np

from optdes.common.deadline import Deadline
from optdes.engine.objective import CertifiedDesign
from optdes.engine.search.certify import certify_by_gradient
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.support import (
    drop_dependent,
    merge_neighbours,
    move_support,
    round_design,
)
from optdes.engine.weights.newton import newton_weights


def thinned(
    space: InducedSpace, best: CertifiedDesign, flat: bool, tol: float, deadline: Deadline
) -> CertifiedDesign:
    """Where the optimum is not unique, or carries dust, one with fewer points."""
    failures, smaller = 0, []
    points, weights = drop_dependent(space, best.points, best.weights)
    if len(points) < len(best.points):
        smaller.append(move_support(space, points, weights, 1e-4, deadline))
    while failures < min(3, len(points) - 1) and points.size <= 200 and len(smaller) < 20:
        lightest = np.argsort(weights, kind="stable")[failures]
        if (not flat and weights[lightest] > 1e-4) or deadline.expired:
            break
        fewer, shares = np.delete(points, lightest, axis=0), np.delete(weights, lightest)
        failures += 1
        if len(fewer) < space.objective.targets.shape[2]:
            break
        state = move_support(space, fewer, shares / shares.sum(), 1e-3, deadline, best.value - 1e-5)
        if space.value(*round_design(space, state)) >= best.value - tol / 100:
            points, weights, failures = state.points, state.weights, 0
            smaller.append(state)
        elif not state.stationary:
            failures += 1
    for state in smaller[::-1][:3]:
        found, _, regular = certify_by_gradient(space, *round_design(space, state), state.expansion)
        found = (
            found if regular else replace(found, certificate=best.certificate, ceiling=best.ceiling)
        )
        if found.gap <= tol:
            return found
    return best


def swept(space: InducedSpace, best: CertifiedDesign, tol: float) -> CertifiedDesign:
    """Without the dust and near copies that the bound can spare."""
    for radius, dust in ((3e-2, 1e-4), (1e-3, 1e-4), (1e-3, 1e-6), (1e-5, 1e-8)):
        points, weights = merge_neighbours(space, best.points, best.weights, radius)
        points, weights = points[weights > dust], weights[weights > dust]
        if len(points) == len(best.points):
            break
        rows, costs = space.rows(points), space.costs(points)
        start, accuracy = weights / weights.sum(), tol / 100
        if space.objective.value(rows, start) == -np.inf:
            continue
        weights = newton_weights(space.objective, rows, costs, start, accuracy, Deadline())[0]
        cleaner = replace(best, points=points, weights=weights, value=space.value(points, weights))
        if cleaner.gap <= tol:
            return swept(space, cleaner, tol) if weights.min() < dust else cleaner
    return best
