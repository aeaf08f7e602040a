"""The whole route for one space: a grid, its weights, and then refinement."""

from dataclasses import replace
from typing import Any

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.monitor import Monitor
from optdes.engine.search.certify import certified
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.refine import Refinement
from optdes.engine.weights import Method, Solution, find_weights
from optdes.engine.weights.working_set import tidied
from optdes.errors import OptdesError, listing

_GRID_TOL = 1e-3  # the grid only has to show where the support lies
_MOST_STORED = 60_000_000  # numbers in the rows of all guesses


def optimum(
    space: InducedSpace,
    tol: float,
    monitor: Monitor,
    method: Method = "newton",
    grid: Any = None,
    start: tuple[Array, Array] | None = None,
    thin: bool = True,
) -> tuple[Solution, str]:
    """The best design found, with settings for its support, and the method that set its weights.

    With `start`, a design known to be close, an interval needs no grid.
    """
    domain, name = space.domain, "newton"
    stored = len(space.thetas) * len(domain.grid) * space.objective.size
    if domain.is_listed and (stored <= _MOST_STORED or len(space.thetas) == 1):
        found, name = _on_points(space, domain.grid, method, tol, monitor, tidy=True)
    else:
        if start is None:
            coarse = space if not space.objective.smooth else space.coarse(24)
            points = _starting_grid(coarse, grid)
            found, name = _on_points(coarse, points, method, _GRID_TOL, monitor.inner(), tidy=False)
            heavy = np.argsort(-found.weights, kind="stable")[: 40 + 2 * coarse.objective.size**2]
            heavy = heavy[found.weights[heavy] > 1e-12]
            start = found.support[heavy], found.weights[heavy] / found.weights[heavy].sum()
            if coarse is not space:
                found = Refinement(coarse, 1e-3, monitor.inner(), thin=False).run(*start)
                start = found.support, found.weights
        found = Refinement(space, tol, monitor, thin).run(*start)
        _check_bounded(space, found.support)
    if found.value == -np.inf and len(space.compiled.limits) and not monitor.deadline.expired:
        sources = listing(f"'{text}'" for text in dict.fromkeys(space.compiled.limits.sources))
        raise OptdesError(f"No design that meets {sources} can estimate the target. Relax a limit.")
    if found.value == -np.inf:
        found = _fallback(space, found)
    return found, name


def _check_bounded(space: InducedSpace, points: Array) -> None:
    """Refuse a design that has climbed a pole until the floats ran out."""
    low, high = space.domain.cell(points)
    rows = space.rows(points)
    nudge = 1e-13 * np.abs(points) * np.sqrt(np.arange(1, points.shape[1] + 1))
    change = np.abs(space.rows(np.clip(points + nudge, low, high), strict=False) - rows)
    for point in points[(change > 1e-2 * np.abs(rows).max(axis=2, keepdims=True)).any(axis=(0, 2))]:
        raise OptdesError(
            f"The information grows without bound near {space.domain.factors.describe(point)}, "
            "so no design is optimal. Narrow the region or shift the term that is infinite there."
        )


def _fallback(space: InducedSpace, found: Solution) -> Solution:
    """Out of time with nothing that estimates the target: the anchors always do."""
    points = space.reference
    return certified(space, points, np.full(len(points), 1 / len(points)), found.certificate)[0]


def _starting_grid(space: InducedSpace, grid: Any) -> Array:
    domain, anchors = space.domain, space.compiled.anchors
    room = _MOST_STORED // (10 * len(space.thetas) * space.objective.size)
    if grid is not None and not domain.is_listed:
        return domain.covering(grid, len(space.thetas) * space.objective.size)
    points = domain.grid
    if not domain.is_listed:
        points = np.vstack([points, domain.around(anchors, space.scales(anchors))])
    return points[spread_sample(len(points), room)]


def _on_points(
    space: InducedSpace, points: Array, method: Method, tol: float, monitor: Monitor, tidy: bool
) -> tuple[Solution, str]:
    """Optimal weights on these settings and the anchors."""
    objective = space.objective
    anchors = np.unique(np.vstack([space.reference, space.compiled.affordable]), axis=0)
    points = np.vstack([anchors, points])
    candidates = space.candidates(points)
    found, name = find_weights(
        objective, candidates, np.arange(len(anchors)), method, tol, monitor, tidy=tidy
    )
    if tidy and name not in ("cvxpy", "newton") and found.gap <= tol:
        found = tidied(objective, candidates, found, tol, monitor)
    support, groups = np.unique(points[found.support], axis=0, return_inverse=True)
    return replace(found, support=support, weights=np.bincount(groups, found.weights)), name
