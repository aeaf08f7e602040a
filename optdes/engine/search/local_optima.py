"""Locally optimal designs at many guesses, against which efficiencies are measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.common.clock import Clock
from optdes.common.parallel import run_all
from optdes.compiled.problem import Setup
from optdes.engine.search.induced import Landscape
from optdes.engine.search.route import optimum

Judge = Callable[[Array], Array]  # guesses -> one design's log information at each


def judge(setup: Setup, points: Array, weights: Array) -> Judge:
    def log_information(thetas: Array) -> Array:
        landscape = Landscape(setup, thetas, near=points, standards=np.zeros(len(thetas)))
        return landscape.objective.values(landscape.rows(points), weights)

    return log_information


@dataclass(frozen=True)
class Standard:
    """The local optimum at `theta`; no design has log information above `value + gap`."""

    theta: Array
    points: Array
    weights: Array
    value: float
    gap: float
    regular: bool


def _solve(
    setup: Setup, tol: float, seconds: float, task: tuple[Array, Standard | None]
) -> Standard:
    theta, near = task
    landscape = Landscape(setup, theta[None], near=None if near is None else near.points)
    start = None if near is None else (near.points, near.weights)
    if start is not None and not landscape.objective.partial:
        anchors = landscape.reference
        fair = landscape.objective.value(
            landscape.rows(anchors), np.full(len(anchors), 1 / len(anchors))
        )
        if landscape.objective.value(landscape.rows(start[0]), start[1]) < fair - 5:
            start = None  # the neighbour's design is of no use here
    found, _ = optimum(landscape, tol, Clock(seconds), start=start, thin=False)
    objective, points = landscape.objective, found.support
    value = objective.reported(found.value)
    gap = max(objective.reported(found.ceiling) - value, 0.0)
    rows = landscape.rows(points)
    regular = objective.is_regular(rows, found.weights, np.empty((len(points), 0)))
    return Standard(theta, points, found.weights, value, gap, regular and not len(setup.limits))


class Standards:
    """A growing library. Each new guess starts from the nearest of the earlier batches."""

    def __init__(self, setup: Setup, tol: float, clock: Clock, n_jobs: int | None) -> None:
        self.setup, self._clock, self._n_jobs = setup, clock, n_jobs
        self._tol = float(np.clip(tol / 10, 1e-8, 1e-7))
        self._known: dict[bytes, Standard] = {}

    def at(self, thetas: Array) -> list[Standard]:
        new = list({t.tobytes(): t for t in thetas if t.tobytes() not in self._known}.values())
        # A few are solved from scratch, so that the rest have a start nearby.
        for batch in (new[:: 1 + len(new) // 4], new) if not self._known else (new,):
            tasks = [(t, self._nearest(t)) for t in batch if t.tobytes() not in self._known]
            # Out of time, a local optimum is rougher, and its own gap enters the bound.
            solve = partial(_solve, self.setup, self._tol, max(self._clock.remaining, 0.1))
            if len(tasks) == 1:
                found = [solve(tasks[0])]
            else:
                found = run_all(solve, tasks, self._n_jobs, self._clock, "local optimum")
            self._known |= {standard.theta.tobytes(): standard for standard in found}
        return [self._known[theta.tobytes()] for theta in thetas]

    def values(self, thetas: Array) -> Array:
        return np.array([standard.value for standard in self.at(thetas)])

    def _nearest(self, theta: Array) -> Standard | None:
        if not self._known:
            return None
        known = list(self._known.values())
        thetas = np.array([standard.theta for standard in known])
        spread = np.ptp(np.vstack([thetas, theta]), axis=0) + 1e-300
        return known[int(squared_norms((thetas - theta) / spread).argmin())]
