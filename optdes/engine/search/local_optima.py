"""Locally optimal designs at many guesses, against which efficiencies are measured."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.common.monitor import Monitor
from optdes.common.parallel import run_all
from optdes.compiled.problem import CompiledProblem
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.route import Start, find_design

_TOL_MARGIN = 10  # a local optimum's own gap enters the bound that it serves
_TOL_RANGE = (1e-8, 1e-7)  # finer is out of reach; rougher would blur differences between guesses
_FROM_SCRATCH = 4  # guesses of the first batch, so that the rest have a start nearby
_LEAST_SECONDS = 0.1  # out of time, a local optimum is rougher, and its gap shows in the bound


@dataclass(frozen=True)
class LocalOptimum:
    """The optimal design at `theta`; no design has log information above `value + gap` there."""

    theta: Array
    points: Array
    weights: Array
    value: float
    gap: float
    regular: bool


class LocalOptima:
    """A growing library. Each new guess starts from the nearest of the earlier batches."""

    def __init__(
        self, compiled: CompiledProblem, tol: float, monitor: Monitor, n_jobs: int | None
    ) -> None:
        self.compiled, self._monitor, self._n_jobs = compiled, monitor, n_jobs
        self._tol = float(np.clip(tol / _TOL_MARGIN, *_TOL_RANGE))
        self._known: dict[bytes, LocalOptimum] = {}

    def at(self, thetas: Array) -> list[LocalOptimum]:
        new = list({t.tobytes(): t for t in thetas if t.tobytes() not in self._known}.values())
        if not self._known:
            self._add(new[:: 1 + len(new) // _FROM_SCRATCH])
        self._add([theta for theta in new if theta.tobytes() not in self._known])
        return [self._known[theta.tobytes()] for theta in thetas]

    def knows(self, theta: Array) -> bool:
        return theta.tobytes() in self._known

    def values(self, thetas: Array) -> Array:
        return np.array([optimum.value for optimum in self.at(thetas)])

    def _add(self, thetas: list[Array]) -> None:
        tasks = [(theta, self._nearest(theta)) for theta in thetas]
        seconds = max(self._monitor.deadline.remaining, _LEAST_SECONDS)
        solve = partial(_solve, self.compiled, self._tol, seconds)
        if len(tasks) > 1:
            found = run_all(solve, tasks, self._n_jobs, self._monitor, "local optimum")
        else:
            found = [solve(task) for task in tasks]
        self._known |= {optimum.theta.tobytes(): optimum for optimum in found}

    def _nearest(self, theta: Array) -> Start | None:
        if not self._known:
            return None
        known = list(self._known.values())
        thetas = np.array([optimum.theta for optimum in known])
        spread = np.ptp(np.vstack([thetas, theta]), axis=0) + TINY
        nearest = known[int(squared_norms((thetas - theta) / spread).argmin())]
        return nearest.points, nearest.weights


def _solve(
    compiled: CompiledProblem, tol: float, seconds: float, task: tuple[Array, Start | None]
) -> LocalOptimum:
    theta, start = task
    space = InducedSpace(compiled, theta[None], near=None if start is None else start[0])
    objective = space.objective
    found, _ = find_design(space, tol, Monitor(seconds), start=start, simplify=False)
    value = objective.reported(found.value)
    gap = max(objective.reported(found.ceiling) - value, 0.0)
    rows, costs = space.rows(found.points), space.costs(found.points)
    regular = objective.is_regular(rows, found.weights, costs)
    return LocalOptimum(theta, found.points, found.weights, value, gap, regular)
