"""Margins that are linear or quadratic, as nearly all are. Their slopes need no differences."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.enclosures import intervals
from optdes.enclosures.program import Program
from optdes.enclosures.symbols import Graph
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import Factors

_POLYNOMIAL_ERROR = 1e-9  # an enclosure whose error is less, beside its size, holds a polynomial


@dataclass(frozen=True)
class Quadric:
    """A margin whose slopes are `slopes + (x - centre) @ bends`; a plane has no bends."""

    centre: Array
    slopes: Array
    bends: Array | None

    @classmethod
    def of(cls, margin: object, factors: Factors) -> "Quadric | None":
        """None unless the margin is text for a polynomial of at most the second degree."""
        if not isinstance(margin, Expression) or margin.compared:
            return None
        graph, low, high = Graph(), factors.low[:, None], factors.high[:, None]
        with np.errstate(all="ignore"):
            outputs = [graph.symbol(margin(factors.symbols(graph)))]
            outcome, moving = Program(outputs, graph.symbol(1), factors.continuous).on_boxes(
                low, high
            )
        (found,), count = outcome.values, len(factors)
        is_exact = found.slack is None or not found.slack.any()
        if (
            found.linear is None
            or not is_exact
            or not found.noise.item() <= _POLYNOMIAL_ERROR * found.size.item()
        ):
            return None
        centre, radii = intervals.middle_and_radius(factors.low, factors.high)
        slopes, bends = np.zeros(count), np.zeros((count, count))
        slopes[moving] = found.linear.ravel() / radii[moving]
        if found.quadratic is None:
            return cls(centre, slopes, None)
        i, j = moving[found.basis.first], moving[found.basis.second]
        bends[i, j] = bends[j, i] = (
            found.quadratic.ravel() * np.where(i == j, 4, 1) / (radii[i] * radii[j])
        )
        return cls(centre, slopes, bends)

    def __call__(self, points: Array) -> Array:
        return (
            self.slopes if self.bends is None else self.slopes + (points - self.centre) @ self.bends
        )
