"""Standardised maximin designs: an exchange between the design and its worst cases."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.problem import CompiledProblem
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_optima import LocalOptima, LogInformation, judge
from optdes.engine.search.route import optimum
from optdes.engine.weights import Method, Solution
from optdes.uncertainty import ParameterSet

_STRETCH = 8  # L-BFGS-B's first step is as long as the gradient; a stretched box keeps it local


@dataclass(frozen=True)
class WorstCases:
    """Local minima of a design's log efficiency, worst first, and the local optima's own gap."""

    thetas: Array
    values: Array
    gap: float


def worst_cases(
    design: LogInformation,
    standards: LocalOptima,
    box: ParameterSet,
    hints: Array,
    monitor: Monitor,
) -> WorstCases:
    """Searches the whole set: every local minimum on a grid of it, and `hints`, are followed."""
    thetas = np.vstack([box.grid, hints])
    values = design(thetas) - standards.values(thetas)
    starts = np.flatnonzero(np.append(box.local_minima(values[: len(box.grid)]), [1] * len(hints)))
    starts = starts[np.argsort(values[starts], kind="stable")]
    starts = starts[values[starts] <= values.min() + 0.2]
    starts = starts[: 40 + len(hints)]
    starts = starts[box.leaders(thetas[starts]) == np.arange(len(starts))][: 8 + len(hints)]
    found = [thetas[starts]]
    if box.free.size and values.min() > -np.inf:
        found += [
            _descend(design, standards, box, thetas[i])[None]
            for i in starts
            if not monitor.deadline.expired
        ]
    thetas = np.unique(np.vstack(found), axis=0)
    local = standards.at(thetas)
    values = design(thetas) - [standard.value for standard in local]
    order = np.argsort(values, kind="stable")
    return WorstCases(thetas[order], values[order], max(standard.gap for standard in local))


def _descend(
    design: LogInformation, standards: LocalOptima, box: ParameterSet, theta: Array
) -> Array:
    from scipy.optimize import minimize

    free, low, width = box.free, box.low[box.free], (box.high - box.low)[box.free]
    origin = (theta[free] - low) / width

    def place(unit: Array) -> Array:
        thetas = np.tile(theta, (len(unit), 1))
        thetas[:, free] = np.where(unit == origin, theta[free], low + unit * width)
        return thetas

    def log_efficiency(stretched: Array) -> tuple[float, Array]:
        unit = stretched / _STRETCH
        steps = 1e-5 * np.eye(len(unit))
        up, down = np.minimum(unit + steps, 1), np.maximum(unit - steps, 0)
        thetas = place(np.vstack([unit, up, down]))
        (local,) = standards.at(thetas[:1])
        # The envelope theorem spares the neighbours' optima, unless the optimum is singular.
        best = (
            judge(standards.compiled, local.points, local.weights)
            if local.regular
            else standards.values
        )
        values = np.maximum(design(thetas), -1e6) - best(thetas)
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / (_STRETCH * (up - down).diagonal())

    answer = minimize(
        log_efficiency,
        _STRETCH * origin,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, _STRETCH)] * len(free),
        options={"ftol": 1e-11, "gtol": 2e-6, "maxfun": 30},
    )
    return place(answer.x[None] / _STRETCH)[0]


@dataclass(frozen=True)
class MaximinOptimum:
    space: InducedSpace
    solution: Solution  # its value is the worst log efficiency over the whole set
    method: str
    worst: Array


def maximin_optimum(
    compiled: CompiledProblem,
    standards: LocalOptima,
    box: ParameterSet,
    tol: float,
    monitor: Monitor,
    method: Method,
    grid: Any,
) -> MaximinOptimum:
    best, start, name = None, None, ""
    nodes, inner, stalls = box.first_nodes(), max(tol / 4, 1e-3), 0
    while True:
        local = standards.at(nodes)
        near = np.unique(np.vstack([s.points for s in local[:: 1 + len(local) // 8]]), axis=0)
        space = InducedSpace(compiled, nodes, near=near, standards=standards.values(nodes))
        found, ran = optimum(space, inner, monitor.inner(), method, grid, start)
        name, start = name or ran, (found.support, found.weights)
        shares = least_favourable(space, found)
        design = judge(compiled, *start)
        worst = worst_cases(design, standards, box, nodes[shares > 1e-4], monitor)
        value = min(worst.values[0], found.value)
        found = replace(found, value=value, ceiling=max(found.ceiling, value) + worst.gap)
        stalls = stalls + 1 if best and found.gap > 0.9 * best.solution.gap else 0
        if best is None or found.gap < best.solution.gap:
            best = MaximinOptimum(space, found, name, worst.thetas[0])
        monitor.record(best.solution.value, best.solution.ceiling)
        if found.gap <= tol or monitor.deadline.expired or stalls > 5:
            return best
        inner = max(tol / 4, min(inner, found.gap / 30))
        close = space.objective.values(space.rows(start[0]), start[1])
        kept = nodes[(shares > 1e-6) | (close < found.ceiling + max(0.02, 3 * found.gap))]
        worse = worst.thetas[worst.values < found.ceiling - found.gap / 10]
        nodes = np.unique(
            np.vstack([kept, worst.thetas, *(_between(box, nodes, t) for t in worse)]), axis=0
        )


def _between(box: ParameterSet, nodes: Array, theta: Array) -> Array:
    """Guesses around an inner worst case. Adding it alone would only halve its bracket."""
    width = np.where(box.high > box.low, box.high - box.low, 1.0)
    distance = np.abs((nodes - theta) / width).max(axis=1).min()
    inner = [j for j in box.free if box.low[j] < theta[j] < box.high[j]]
    steps = np.eye(len(theta))[inner] * width * distance / 3
    return np.clip(theta + np.vstack([k * steps for k in (-2, -1, 1, 2)]), box.low, box.high)


def least_favourable(space: InducedSpace, found: Solution) -> Array:
    """The prior on the guesses under which the design is also Bayesian optimal."""
    directions, fixed = found.certificate.directions, space.objective.fixed
    rows = space.rows(found.support) * np.sqrt(found.weights)[:, None]
    shares = np.square(np.concatenate([rows, fixed], axis=1) @ directions).sum(axis=(1, 2))
    return shares / shares.sum()
