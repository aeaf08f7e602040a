"""What the classical methods share: weights on every row, and a count of steps."""

from collections.abc import Iterator

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import triangular_root
from optdes.common.monitor import Monitor
from optdes.engine.objective import Objective, Smoothing
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.solution import Solution

_MOST_STEPS = 200_000  # only where there is no time limit


class Run:
    """Weights on all the rows, their information, and their exactly computed certificate."""

    def __init__(self, objective: Objective, candidates: Candidates, weights: Array) -> None:
        self.objective, self.candidates, self.weights = objective, candidates, weights
        self.refresh()

    def refresh(self) -> None:
        self.weights /= self.weights.sum()
        support = np.flatnonzero(self.weights)
        self.root = np.zeros((len(self.objective.masses), 0, self.objective.size))
        for part in np.array_split(support, 1 + len(support) // 4096):
            rows = self.candidates.rows(part) * np.sqrt(self.weights[part])[:, None]
            sizes, axes = np.linalg.eigh(self.root.mT @ self.root + rows.mT @ rows)
            self.root = (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None, :]).mT
        size = self.objective.size
        state = Smoothing.of(self.objective, 1e-15).expand(
            self.root, np.ones(size), np.empty((size, 0))
        )
        self.value = state.value
        self.certificate = self.objective.certificate(state.directions, state.multipliers)
        self.sensitivities = self.candidates.sensitivities(self.certificate)
        self.ceiling = self.certificate.ceiling(self.sensitivities.max())

    def solution(self) -> Solution:
        support = np.flatnonzero(self.weights)
        weights = self.weights[support]
        value = self.objective.value(triangular_root(self.root), np.ones(self.objective.size))
        return Solution(support, weights, value, self.certificate, self.ceiling)


def steps(monitor: Monitor) -> Iterator[int]:
    step = 0
    while not monitor.deadline.expired and (
        step < _MOST_STEPS or monitor.deadline.remaining < np.inf
    ):
        step += 1
        yield step
