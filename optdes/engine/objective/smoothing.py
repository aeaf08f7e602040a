"""The method of multipliers, for objectives with kinks, limits or singular optima.

Smoothing moves an optimum, and smoothing less makes Newton's method stiff. So the smoothed
objective is tilted by the last multipliers, which takes the bias away at a moderate softness.
"""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective.expansion import Expansion
from optdes.engine.objective.objective import Objective

_LEAST_SHARE = 1e-5  # an idle eigenvalue or guess keeps this much, so that it can return


@dataclass(frozen=True)
class Smoothing:
    """An objective, and the smooth version of it that Newton's method is given."""

    original: Objective
    tilted: Objective
    softness: float
    cost_shift: Array | float = 0.0

    @classmethod
    def of(cls, objective: Objective, softness: float) -> "Smoothing":
        """The first smoothing, with no multipliers to go by."""
        if not objective.partial:
            return cls(objective, objective, softness)
        ridge = np.tile(np.eye(objective.size), (len(objective.masses), 1, 1))
        return cls(objective, _with_ridge(objective, ridge, softness), softness)

    def expand(self, rows: Array, weights: Array, costs: Array) -> Expansion:
        return Expansion(self.tilted, rows, weights, costs + self.cost_shift, self.softness)

    def recentred(self, at: Expansion, softness: float) -> "Smoothing":
        """The smoothing that is exact if the multipliers of `at` are the optimal ones."""
        tilted = self.original
        if tilted.partial:
            # The ridge spares the estimator that `at` uses, and pulls on the others.
            basis = np.linalg.qr(tilted.targets)[0]
            estimator = at.solve(basis)
            spared = estimator @ np.linalg.solve(basis.mT @ estimator, basis.mT)
            tilted = _with_ridge(tilted, np.eye(tilted.size) - spared, softness)
        if tilted.order == np.inf:
            axes, sizes, _ = np.linalg.svd(self.tilted.targets.mT @ at.directions)
            shares = np.maximum(sizes**2 / sizes[:, :1] ** 2, _LEAST_SHARE)
            tilt = (axes * shares[:, None, :] ** (softness / 2)) @ axes.mT
            tilted = replace(tilted, targets=tilted.targets @ tilt)
        if tilted.pooling == np.inf:
            tilted = replace(tilted, masses=np.maximum(at.shares, _LEAST_SHARE))
        return Smoothing(self.original, tilted, softness, softness * at.multipliers)


def _with_ridge(objective: Objective, rows: Array, softness: float) -> Objective:
    return replace(objective, fixed=np.concatenate([objective.fixed, rows * softness**0.5], axis=1))
