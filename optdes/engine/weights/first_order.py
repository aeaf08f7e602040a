"""What the classical methods share: weights on every candidate, and when to stop."""

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.linalg import triangular_root
from optdes.engine.objective import CertifiedWeights, Objective, Smoothing, stacks
from optdes.engine.stopping import Stop, reason_to_stop
from optdes.engine.weights.candidates import Candidates

_MOST_STEPS = 200_000  # only where there is no time limit
_BLOCK = 4096  # candidates gathered at a time
RIDGE = 1e-15  # at rounding level: it changes no value, and lets a singular design be inverted


class DenseDesign:
    """Weights on all the candidates, their information, and their exact certificate."""

    def __init__(
        self, objective: Objective, candidates: Candidates, weights: Array, softness: float = RIDGE
    ) -> None:
        self.objective, self.candidates, self.weights = objective, candidates, weights
        self._smoothing = Smoothing.of(objective, softness)
        self.refresh()

    def refresh(self) -> None:
        """Compute everything anew from the weights."""
        self.weights /= self.weights.sum()
        support, size = np.flatnonzero(self.weights), self.objective.size
        self.root = np.zeros((self.objective.guesses, 0, size))
        for block in np.array_split(support, 1 + len(support) // _BLOCK):
            rows = stacks.weighted(self.candidates.rows(block), self.weights[block])
            sizes, axes = np.linalg.eigh(self.root.mT @ self.root + rows.mT @ rows)
            self.root = (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None, :]).mT
        state = self._smoothing.expand(
            stacks.singles(self.root), np.ones(size), np.empty((size, 0))
        )
        self.value = state.value
        self.certificate = self.objective.certificate(state.directions, state.multipliers)
        self.sensitivities = self.candidates.sensitivities(self.certificate)
        self.ceiling = self.certificate.ceiling(self.sensitivities.max())

    def reason_to_stop(self, steps: int, tol: float, deadline: Deadline) -> Stop | None:
        """By the gap at the last refresh."""
        stop = reason_to_stop(self.ceiling - self.value, tol, deadline, stalled=False)
        if stop is None and steps >= _MOST_STEPS and deadline.remaining == np.inf:
            return Stop.STEP_LIMIT
        return stop

    def certified(self, stop: Stop) -> CertifiedWeights:
        support, rows = np.flatnonzero(self.weights), stacks.singles(triangular_root(self.root))
        return CertifiedWeights(
            indices=support,
            weights=self.weights[support],
            value=self.objective.value(rows, np.ones(self.objective.size)),
            certificate=self.certificate,
            ceiling=self.ceiling,
            stop=stop,
        )
