"""The whole route for one landscape: a grid, its weights, and then refinement."""

from dataclasses import replace
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.clock import Clock
from optdes.engine.search.certify import certified
from optdes.engine.search.induced import Landscape
from optdes.engine.search.refine import Refinement
from optdes.engine.weights import Method, Solution, find_weights
from optdes.engine.weights.candidates import spread_sample
from optdes.engine.weights.working_set import tidied
from optdes.errors import OptdesError, listing

_GRID_TOL = 1e-3  # the grid only has to show where the support lies
_MOST_STORED = 60_000_000  # numbers in the rows of all guesses


def optimum(
    landscape: Landscape,
    tol: float,
    clock: Clock,
    method: Method = "newton",
    grid: Any = None,
    start: tuple[Array, Array] | None = None,
    thin: bool = True,
) -> tuple[Solution, str]:
    """The best design found, with settings for its support, and the method that set its weights.

    With `start`, a design known to be close, an interval needs no grid.
    """
    space, name = landscape.space, "newton"
    stored = len(landscape.thetas) * len(space.grid) * landscape.objective.size
    if space.is_listed and (stored <= _MOST_STORED or len(landscape.thetas) == 1):
        found, name = _on_points(landscape, space.grid, method, tol, clock, tidy=True)
    else:
        if start is None:
            coarse = landscape if not landscape.objective.smooth else landscape.coarse(24)
            points = _starting_grid(coarse, grid)
            found, name = _on_points(coarse, points, method, _GRID_TOL, clock.inner(), tidy=False)
            heavy = np.argsort(-found.weights, kind="stable")[: 40 + 2 * coarse.objective.size**2]
            heavy = heavy[found.weights[heavy] > 1e-12]
            start = found.support[heavy], found.weights[heavy] / found.weights[heavy].sum()
            if coarse is not landscape:
                found = Refinement(coarse, 1e-3, clock.inner(), thin=False).run(*start)
                start = found.support, found.weights
        found = Refinement(landscape, tol, clock, thin).run(*start)
        _check_bounded(landscape, found.support)
    if found.value == -np.inf and len(landscape.setup.limits) and not clock.expired:
        sources = listing(f"'{text}'" for text in dict.fromkeys(landscape.setup.limits.sources))
        raise OptdesError(f"No design that meets {sources} can estimate the target. Relax a limit.")
    if found.value == -np.inf:
        found = _fallback(landscape, found)
    return found, name


def _check_bounded(landscape: Landscape, points: Array) -> None:
    """Refuse a design that has climbed a pole until the floats ran out."""
    low, high = landscape.space.cell(points)
    rows = landscape.rows(points)
    nudge = 1e-13 * np.abs(points) * np.sqrt(np.arange(1, points.shape[1] + 1))
    change = np.abs(landscape.rows(np.clip(points + nudge, low, high), strict=False) - rows)
    for point in points[(change > 1e-2 * np.abs(rows).max(axis=2, keepdims=True)).any(axis=(0, 2))]:
        raise OptdesError(
            f"The information grows without bound near {landscape.space.factors.describe(point)}, "
            "so no design is optimal. Narrow the region or shift the term that is infinite there."
        )


def _fallback(landscape: Landscape, found: Solution) -> Solution:
    """Out of time with nothing that estimates the target: the anchors always do."""
    points = landscape.reference
    return certified(landscape, points, np.full(len(points), 1 / len(points)), found.certificate)[0]


def _starting_grid(landscape: Landscape, grid: Any) -> Array:
    space, anchors = landscape.space, landscape.setup.anchors
    room = _MOST_STORED // (10 * len(landscape.thetas) * landscape.objective.size)
    if grid is not None and not space.is_listed:
        return space.covering(grid, len(landscape.thetas) * landscape.objective.size)
    points = space.grid
    if not space.is_listed:
        points = np.vstack([points, space.around(anchors, landscape.scales(anchors))])
    return points[spread_sample(len(points), room)]


def _on_points(
    landscape: Landscape, points: Array, method: Method, tol: float, clock: Clock, tidy: bool
) -> tuple[Solution, str]:
    """Optimal weights on these settings and the anchors."""
    objective = landscape.objective
    anchors = np.unique(np.vstack([landscape.reference, landscape.setup.affordable]), axis=0)
    points = np.vstack([anchors, points])
    candidates = landscape.candidates(points)
    found, name = find_weights(
        objective, candidates, np.arange(len(anchors)), method, tol, clock, tidy=tidy
    )
    if tidy and name not in ("cvxpy", "newton") and found.gap <= tol:
        found = tidied(objective, candidates, found, tol, clock)
    support, groups = np.unique(points[found.support], axis=0, return_inverse=True)
    return replace(found, support=support, weights=np.bincount(groups, found.weights)), name
