"""First and second derivatives of the objective at one design."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective import means, stacks
from optdes.engine.objective.certificate import Certificate
from optdes.engine.objective.objective import Objective
from optdes.engine.objective.part_expansion import PartExpansion

FIRMEST = 1e-7  # the least softness; any firmer, and Newton's method would see only rounding


class Expansion:
    """The objective made smooth, to within about `softness`.

    A minimum becomes a power mean of order 1 / softness, and limits on the weights become a
    quadratic penalty. `value` is -inf where P is singular, and nothing else may then be asked.
    """

    def __init__(
        self,
        objective: Objective,
        rows: Array,
        weights: Array,
        costs: Array,
        softness: float = FIRMEST,
    ) -> None:
        self.objective, self._rows, self._costs = objective, rows, costs
        self._softness = softness
        self.parts = [
            PartExpansion(part, own, weights, softness) for part, own in objective.split_rows(rows)
        ]
        values = [part.value for part in self.parts]
        self.value = min(values)
        if self.value == -np.inf:
            return
        self.value, self.shares = means.log_mean_and_shares(
            objective.aims @ values, objective.aim_masses, 1 / softness
        )
        self._part_shares = self.shares @ objective.aims
        self.multipliers = weights @ costs
        if len(self.multipliers):
            self.multipliers = np.maximum(self.multipliers, 0.0) / softness
            self.value -= self.multipliers @ self.multipliers * softness / 2

    @cached_property
    def directions(self) -> Array:
        """U, such that the value changes by tr U' dP U."""
        if len(self.parts) == 1:
            return self.parts[0].directions
        scales = np.sqrt(self._part_shares)
        return stacks.joined([part.directions * s for part, s in zip(self.parts, scales)])

    def derivative(self, rows: Array, costs: Array) -> Array:
        """The derivative in the weight of each of these atoms."""
        values = stacks.traces(rows, self.directions)
        return values - costs @ self.multipliers if len(self.multipliers) else values

    @cached_property
    def gradient(self) -> Array:
        return self.derivative(self._rows, self._costs)

    def certificate(self) -> Certificate:
        """The equivalence theorem at a regular design, where nothing has been smoothed."""
        base = self.objective.fixed @ self.directions
        return Certificate(
            self.directions, self.multipliers, float(np.vdot(base, base)), self.value
        )

    def hessian(self) -> Array:
        """Second derivatives in the weights."""
        if len(self.parts) > 1:
            return self.curvature(self._rows, self._rows / 2, self._costs)
        return self._penalised(self.parts[0].hessian(), self._costs)

    def curvature(self, left: Array, right: Array, cost_slopes: Array) -> Array:
        """Second derivatives along the changes dP = left'right + right'left, one for each stack."""
        if len(self.parts) == 1:
            return self._penalised(self.parts[0].curvature(left, right), cost_slopes)
        lefts, rights = self._of_each_part(left), self._of_each_part(right)
        slopes = np.array([part.slopes(a, b) for part, a, b in zip(self.parts, lefts, rights)])
        slopes = self.objective.aims @ slopes
        hessian = means.curvature_from_slopes(slopes, self.shares, 1 / self._softness)
        for part, share, a, b in zip(self.parts, self._part_shares, lefts, rights):
            hessian += share * part.curvature(a, b)
        return self._penalised(hessian, cost_slopes)

    def _of_each_part(self, rows: Array) -> Sequence[Array]:
        return [own for _, own in self.objective.split_rows(rows)]

    def _penalised(self, hessian: Array, cost_slopes: Array) -> Array:
        if self.multipliers.any():
            binding = cost_slopes[:, self.multipliers > 0]
            hessian -= binding @ binding.T / self._softness
        return hessian
