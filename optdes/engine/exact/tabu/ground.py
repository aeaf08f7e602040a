"""What a walk moves on: the observations' rows and costs, and the rules that bind them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.domain import Domain
from optdes.engine.objective import Part
from optdes.models.unit_effect import increments

_MIXING = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which spreads a float's bits


@dataclass(frozen=True)
class Ground:
    """A plan is an array of settings, unit after unit. A run without a unit effect is its own unit.

    Attributes:
        objective: Its fixed rows are the runs already made.
        observations: Settings in; their rows, scaled so that a plan's sum to M, and root
            intensities out. They are NaN where the model is undefined.
        costs: Settings in; costs out, whose sums over a plan may not exceed zero.
        least: The smallest eigenvalue of a plan that is not singular.
        stations: For each factor, the values that a change may give it.
        movable: The range of each factor that may give way to a constraint, or 0.
        free: The factors that each observation has for itself.
        between: Those that keep one value throughout a unit.
        menu: Settings that a run may be exchanged for.
        seen: The chance that each observation of a unit is made.
        taken: The setting of each run already made, if those count as replicates.
    """

    objective: Part
    observations: Callable[[Array], tuple[Array, Array]]
    costs: Callable[[Array], Array]
    least: float
    domain: Domain
    stations: list[Array]
    movable: Array
    free: Array
    between: Array
    menu: Array
    precision: Array | None
    seen: Array
    max_replicates: int | None
    taken: Array

    @property
    def per_unit(self) -> int:
        return len(self.seen)

    @property
    def is_exactly_scored(self) -> bool:
        """Whether a low-rank update gives a move's very gain. Otherwise it only suggests moves."""
        return not self.objective.is_least_eigenvalue and bool((self.seen == 1).all())

    def information(self, rows: Array, sqrt_lambda: Array) -> Array:
        """Of each plan, from its observations: plans x guesses x q x q."""
        if self.precision is not None:
            plans, guesses, _, size = rows.shape
            shape = plans * guesses, -1, self.per_unit
            precision = np.tile(self.precision, plans)
            added = increments(rows.reshape(*shape, size), sqrt_lambda.reshape(shape), precision)
            rows = (added * np.sqrt(self.seen)[:, None]).reshape(rows.shape)
        return rows.mT @ rows


def fingerprints(settings: Array) -> Array:
    """A whole number for each setting, which differs unless the settings are equal."""
    keys = np.zeros(settings.shape[:-1], dtype=np.uint64)
    for column in np.moveaxis(settings + 0.0, -1, 0):  # adding zero turns -0.0 into 0.0
        keys = (keys ^ np.ascontiguousarray(column).view(np.uint64)) * _MIXING
        keys ^= keys >> np.uint64(32)
    return keys
