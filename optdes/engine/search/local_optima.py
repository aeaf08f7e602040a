"""Locally optimal designs at many guesses, against which efficiencies are measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.common.monitor import Monitor
from optdes.common.parallel import run_all
from optdes.compiled.problem import CompiledProblem
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.route import optimum

LogInformation = Callable[[Array], Array]  # guesses -> one design's log information at each


def judge(compiled: CompiledProblem, points: Array, weights: Array) -> LogInformation:
    def log_information(thetas: Array) -> Array:
        space = InducedSpace(compiled, thetas, near=points, standards=np.zeros(len(thetas)))
        return space.objective.values(space.rows(points), weights)

    return log_information


@dataclass(frozen=True)
class LocalOptimum:
    """The local optimum at `theta`; no design has log information above `value + gap`."""

    theta: Array
    points: Array
    weights: Array
    value: float
    gap: float
    regular: bool


def _solve(
    compiled: CompiledProblem, tol: float, seconds: float, task: tuple[Array, LocalOptimum | None]
) -> LocalOptimum:
    theta, near = task
    space = InducedSpace(compiled, theta[None], near=None if near is None else near.points)
    start = None if near is None else (near.points, near.weights)
    if start is not None and not space.objective.partial:
        anchors = space.reference
        fair = space.objective.value(space.rows(anchors), np.full(len(anchors), 1 / len(anchors)))
        if space.objective.value(space.rows(start[0]), start[1]) < fair - 5:
            start = None  # the neighbour's design is of no use here
    found, _ = optimum(space, tol, Monitor(seconds), start=start, thin=False)
    objective, points = space.objective, found.support
    value = objective.reported(found.value)
    gap = max(objective.reported(found.ceiling) - value, 0.0)
    rows = space.rows(points)
    regular = objective.is_regular(rows, found.weights, np.empty((len(points), 0)))
    return LocalOptimum(
        theta, points, found.weights, value, gap, regular and not len(compiled.limits)
    )


class LocalOptima:
    """A growing library. Each new guess starts from the nearest of the earlier batches."""

    def __init__(
        self, compiled: CompiledProblem, tol: float, monitor: Monitor, n_jobs: int | None
    ) -> None:
        self.compiled, self._monitor, self._n_jobs = compiled, monitor, n_jobs
        self._tol = float(np.clip(tol / 10, 1e-8, 1e-7))
        self._known: dict[bytes, LocalOptimum] = {}

    def at(self, thetas: Array) -> list[LocalOptimum]:
        new = list({t.tobytes(): t for t in thetas if t.tobytes() not in self._known}.values())
        # A few are solved from scratch, so that the rest have a start nearby.
        for batch in (new[:: 1 + len(new) // 4], new) if not self._known else (new,):
            tasks = [(t, self._nearest(t)) for t in batch if t.tobytes() not in self._known]
            # Out of time, a local optimum is rougher, and its own gap enters the bound.
            solve = partial(
                _solve, self.compiled, self._tol, max(self._monitor.deadline.remaining, 0.1)
            )
            if len(tasks) == 1:
                found = [solve(tasks[0])]
            else:
                found = run_all(solve, tasks, self._n_jobs, self._monitor, "local optimum")
            self._known |= {standard.theta.tobytes(): standard for standard in found}
        return [self._known[theta.tobytes()] for theta in thetas]

    def values(self, thetas: Array) -> Array:
        return np.array([standard.value for standard in self.at(thetas)])

    def _nearest(self, theta: Array) -> LocalOptimum | None:
        if not self._known:
            return None
        known = list(self._known.values())
        thetas = np.array([standard.theta for standard in known])
        spread = np.ptp(np.vstack([thetas, theta]), axis=0) + 1e-300
        return known[int(squared_norms((thetas - theta) / spread).argmin())]
