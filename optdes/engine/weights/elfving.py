"""Weights for a single target c, by a primal-dual method for Elfving's linear program.

With a row gᵢ for each atom and its mirror image,

    minimise Σ vᵢ  such that  Σ vᵢgᵢ = c  and  v >= 0,  or
    maximise c'h   such that  slackᵢ = 1 − gᵢ'h >= 0.

An atom's weight is in proportion to its two v, and h is the certificate. A step's work grows no
faster than the number of atoms. The path ends in the middle of the optimal h, which leaves the most
room for settings yet to come.
"""

import numpy as np
from scipy.linalg import blas

from optdes.common.arrays import Array
from optdes.common.linalg import triangular_root
from optdes.engine.objective import Objective
from optdes.engine.weights.orthant import longest_step, products_after

_SIGNS = np.array([[1.0], [-1.0]])  # of the rows and their mirror images


class Elfving:
    """Mehrotra's method, in coordinates that whiten equal weights. v and the slacks are 2 x n."""

    def __init__(self, objective: Objective, rows: Array) -> None:
        count = rows.shape[1]
        _, sizes, axes = np.linalg.svd(objective.root(rows, np.full(count, 1 / count))[0])
        reached = sizes > objective.sole.least_reach()
        self._transform = axes[reached].T / sizes[reached]
        self._rows = rows[0, :, 0] @ self._transform
        target = objective.targets[0, :, 0] @ self._transform
        self._target = target / np.linalg.norm(target)
        self._direction, self._slack = np.zeros(len(target)), np.ones((2, count))
        self._weights = (np.maximum(_SIGNS * (self._rows @ self._target), 0) + 1 / 2) / count

    @staticmethod
    def applies(objective: Objective, rows: Array, costs: Array) -> bool:
        """Limits, fixed information and stacks of rows would each curve the constraints."""
        is_single = objective.targets.shape[2] == rows.shape[2] == 1
        return is_single and not costs.shape[1] and not objective.fixed.any()

    @property
    def gap(self) -> float:
        return float(np.vdot(self._weights, self._slack) / self._weights.sum())

    def answer(self) -> tuple[Array, Array, Array]:
        return self._weights.sum(axis=0), self._transform @ self._direction[:, None], np.zeros(0)

    def step(self, least: float) -> bool:
        weights, slack = self._weights, self._slack
        # Newton's matrix itself would lose the directions that a singular optimum leaves empty.
        root = triangular_root(self._rows * np.sqrt((weights / slack).sum(axis=0))[:, None])
        _, change, slack_change = self._towards(root, np.zeros_like(slack))
        reached = products_after(weights, change, slack, slack_change)
        share = min(reached / np.vdot(weights, slack), 1.0)
        barrier = max(share**2 * self.gap, least) * weights.mean()
        turn, change, slack_change = self._towards(root, barrier - change * slack_change)
        if not np.isfinite(change).all():
            return False
        length = longest_step(slack, slack_change)
        self._direction = self._direction + length * turn
        self._slack = slack + length * slack_change
        self._weights = weights + longest_step(weights, change) * change
        return True

    def _towards(self, root: Array, products: Array) -> tuple[Array, Array, Array]:
        """The changes of h, v and the slacks that aim each v times its slack at `products`."""
        aimed = products / self._slack
        pull = self._target - (aimed[0] - aimed[1]) @ self._rows
        turn = blas.dtrsv(root, blas.dtrsv(root, pull, trans=1))
        slack_change = -_SIGNS * (self._rows @ turn)
        return turn, aimed - self._weights * (1 + slack_change / self._slack), slack_change
