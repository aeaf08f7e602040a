"""As `batch.py`, for an objective that has several parts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.engine.objective import means, stacks
from optdes.engine.objective.batch import FAULT, Assessment
from optdes.engine.objective.objective import Objective

_FIRMER = 10  # a guarantee is softened less than a minimum is, lest a plan keep too far inside it


@dataclass(frozen=True)
class PooledAssessment:
    """An aim that has a price is a guarantee. It must reach the `floor`, and counts no further."""

    objective: Objective
    parts: list[Assessment]
    sharpness: float
    prices: Array
    floor: float

    @classmethod
    def of(
        cls,
        objective: Objective,
        information: Array,
        ridge: float,
        sharpness: float,
        prices: Array,
        floor: float,
    ) -> "PooledAssessment":
        parts = [
            Assessment.of(part, own[..., : part.size, :], ridge, sharpness)
            for part, own in objective.split_rows(information)
        ]
        return cls(objective, parts, sharpness, prices, floor)

    @property
    def variance(self) -> Array:
        return np.max([part.variance for part in self.parts], axis=0)

    @property
    def is_held_up(self) -> Array:
        return np.any([part.is_held_up for part in self.parts], axis=0)

    def _split(self, values: list[Array]) -> tuple[Array, Array]:
        """From the parts' values, those of the aims that count, and each guarantee's shortfall."""
        aims = self.objective.of_aims(np.stack(values, axis=-1))
        return aims[..., self.prices == 0], self.floor - aims[..., self.prices > 0]

    @property
    def value(self) -> Array:
        counted, shortfalls = self._split([part.value for part in self.parts])
        charges = np.maximum(shortfalls, 0) @ self.prices[self.prices > 0]
        return counted.min(axis=-1) - charges - FAULT * (charges > 0)

    def _merit(self, merits: list[Array]) -> Array:
        (counted, shortfalls), firmness = self._split(merits), _FIRMER * self.sharpness
        with np.errstate(all="ignore"):
            charges = np.logaddexp(0, firmness * shortfalls) @ self.prices[self.prices > 0]
            least = means.log_mean(counted, 1 / counted.shape[-1], self.sharpness)
            return least - charges / firmness

    @property
    def merit(self) -> Array:
        return self._merit([part.merit for part in self.parts])

    @property
    def gradient(self) -> Array:
        counted, shortfalls = self._split([part.merit for part in self.parts])
        slopes = np.tile(self.prices, (len(counted), 1))
        slopes[:, self.prices == 0] = means.shares(counted, 1.0, self.sharpness)
        slopes[:, self.prices > 0] *= special.expit(_FIRMER * self.sharpness * shortfalls)
        shares = (slopes @ self.objective.aims).T[:, :, None, None]
        return stacks.joined([part.gradient * own for part, own in zip(self.parts, shares)])

    def merits_after(self, old: Array, new: Array) -> Array:
        pairs = zip(self.parts, self.objective.split_rows(old), self.objective.split_rows(new))
        return self._merit([part.merits_after(a, b) for part, (_, a), (_, b) in pairs])
