"""Which sizes of plan can meet limits on shares, as 2:1 needs a multiple of three."""

import math
from fractions import Fraction

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.problem import CompiledProblem
from optdes.regions import grids

SIZES_IN_A_ROW = 40  # that limits may rule out, as a share of 0.325 does

_MOST_COMBINATIONS = 1000  # of levels; beyond that, and with finer steps, the search must tell
_FINEST_STEP = 1000  # parts of the gap between the two lowest costs
_WHOLE_SLACK = 1e-9  # more lenient than the search, so that no plan of its own is ruled out


class Quotas:
    """The equalities among the limits. They can rule a size out, but never in.

    Where a limit's costs lie on a lattice, n of them sum to zero only if n times the lowest is a
    whole number of its steps.
    """

    def __init__(self, compiled: CompiledProblem) -> None:
        factors, limits, rules = compiled.regression.factors, compiled.limits, compiled.rules
        self._steps_per_unit: list[float] = []
        if rules is not None and len(rules.sizes) > 1:
            return
        between = set() if rules is None else set(rules.names(rules.between))
        for j in limits.equalities:
            named = set(limits.expressions[j].names)
            axes = [factor.levels if factor.name in named else [factor.low] for factor in factors]
            if not 0 < math.prod(map(len, axes)) <= _MOST_COMBINATIONS:
                continue  # an interval has no levels
            costs = limits.costs(grids.product(axes), strict=False)[:, j]
            choices = 1 if named <= between else compiled.grouping.size
            self._steps_per_unit.append(choices * _lowest_in_steps(costs))

    def allow(self, units: int) -> bool:
        """Whether so many units, or runs where there are none, might meet the limits."""
        steps = units * np.array(self._steps_per_unit)
        return np.allclose(steps, steps.round(), rtol=_WHOLE_SLACK, atol=_WHOLE_SLACK * units)

    def next_above(self, units: int) -> int | None:
        return next(filter(self.allow, range(units + 1, units + SIZES_IN_A_ROW)), None)


def _lowest_in_steps(costs: Array) -> float:
    """The lowest cost in steps of the lattice that holds them all, or 0 if there is none."""
    costs = np.unique(costs[np.isfinite(costs)])
    if len(costs) < 2:
        return 0.0
    gaps = (costs - costs[0]) / (costs[1] - costs[0])
    parts = math.lcm(*(Fraction(gap).limit_denominator(_FINEST_STEP).denominator for gap in gaps))
    if parts > _FINEST_STEP or np.abs(parts * gaps - (parts * gaps).round()).max() > _WHOLE_SLACK:
        return 0.0
    return float(parts * costs[0] / (costs[1] - costs[0]))
