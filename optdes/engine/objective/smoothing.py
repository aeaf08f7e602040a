"""The method of multipliers (Hestenes; Powell), for kinks, limits and singular optima.

Smoothing moves an optimum, and smoothing less makes Newton's method stiff. So the smoothed
objective is tilted by the last multipliers, which takes the bias away at a moderate softness.
"""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective.expansion import Expansion
from optdes.engine.objective.objective import Objective
from optdes.engine.objective.part import Part
from optdes.engine.objective.part_expansion import PartExpansion

_LEAST_SHARE = 1e-5  # an idle eigenvalue, guess or aim keeps this much, so that it can return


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
        parts = [
            _with_ridge(part, np.tile(np.eye(part.size), (part.guesses, 1, 1)), softness)
            for part in objective.parts
        ]
        return cls(objective, replace(objective, parts=parts), softness)

    def expand(self, rows: Array, weights: Array, costs: Array) -> Expansion:
        return Expansion(self.tilted, rows, weights, costs + self.cost_shift, self.softness)

    def recentred(self, at: Expansion, softness: float) -> "Smoothing":
        """The smoothing that is exact if the multipliers of `at` are the optimal ones."""
        parts = [_tilted(part, own, softness) for part, own in zip(self.original.parts, at.parts)]
        tilted = replace(self.original, parts=parts)
        if len(tilted.aims) > 1:
            tilted = replace(tilted, tilt=np.maximum(at.shares, _LEAST_SHARE))
        return Smoothing(self.original, tilted, softness, softness * at.multipliers)


def _tilted(part: Part, at: PartExpansion, softness: float) -> Part:
    if part.partial:
        # The ridge spares the estimator that `at` uses, and pulls on the others.
        basis = np.linalg.qr(part.targets)[0]
        estimator = at.solve(basis)
        spared = estimator @ np.linalg.solve(basis.mT @ estimator, basis.mT)
        part = _with_ridge(part, np.eye(part.size) - spared, softness)
    if part.is_least_eigenvalue:
        axes, sizes, _ = np.linalg.svd(at.part.targets.mT @ at.directions)
        shares = np.maximum(sizes**2 / sizes[:, :1] ** 2, _LEAST_SHARE)
        tilt = (axes * shares[:, None, :] ** (softness / 2)) @ axes.mT
        part = replace(part, targets=part.targets @ tilt)
    if part.pooling == np.inf:
        part = replace(part, masses=np.maximum(at.shares, _LEAST_SHARE))
    return part


def _with_ridge(part: Part, rows: Array, softness: float) -> Part:
    return replace(part, fixed=np.concatenate([part.fixed, rows * softness**0.5], axis=1))
