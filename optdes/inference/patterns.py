"""Whether a unit's residuals are more alike than its one effect explains.

Given its total, a unit's standardised residuals are uncorrelated but for their sum being fixed. A
quadratic form in them then has a known mean, in proportion to their sum of squares. Each unit's
excess over that mean is one observation for a one-sided t test, which so needs no variance to be
right. The excess is skewed to the right, and that makes the test cautious.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common.arrays import TINY, Array, within_groups
from optdes.inference.data import PilotData

_LEVEL = 0.01  # for all the patterns together
_LEAST_UNITS = 4  # with fewer, no t could reach that level


@dataclass(frozen=True)
class Pattern:
    """Slopes in a `factor` that differ by unit; or without one, likeness of successive counts."""

    factor: str | None
    p_value: float


def find_patterns(rows: PilotData, mean: Array, overdispersion: float) -> list[Pattern]:
    """Those that chance does not explain. `mean` is that of the fitted model."""
    assert rows.units is not None
    sizes, totals = np.bincount(rows.units), np.bincount(rows.units, rows.y)
    usable = np.flatnonzero(((sizes > 2) & (totals > 0))[rows.units])  # two show only one contrast
    usable = usable[np.argsort(rows.units[usable], kind="stable")]
    units = np.unique(rows.units[usable], return_inverse=True)[1]
    if units.max(initial=0) + 1 < _LEAST_UNITS:
        return []
    residuals = _Residuals(rows.y[usable], mean[usable] + TINY, units, overdispersion)
    excesses: dict[str | None, Array] = {}
    for factor, values in zip(rows.factors, rows.points[usable].T):
        if len(factor.labels) <= 2:
            excesses[factor.name] = residuals.along(values)
    excesses[None] = residuals.serial()
    chances = {name: _p_value(x) for name, x in excesses.items() if len(x) >= _LEAST_UNITS}
    adjusted = [Pattern(name, p * len(chances)) for name, p in chances.items()]  # as by Bonferroni
    return [pattern for pattern in adjusted if pattern.p_value < _LEVEL]


def _p_value(excesses: Array) -> float:
    t = excesses.mean() / (excesses.std(ddof=1) + TINY) * np.sqrt(len(excesses))
    return float(special.stdtr(len(excesses) - 1, -t))


class _Residuals:
    """Pearson's, about each unit's own level. They are orthogonal to `_level`, of length 1."""

    def __init__(self, y: Array, mean: Array, units: Array, overdispersion: float) -> None:
        self._units = units
        expected = mean * (self._sum(y) / self._sum(mean))[units]
        sd = np.sqrt(expected + overdispersion * expected**2)
        self._level = self._normalised(expected / sd)
        self._values = self._beside_level((y - expected) / sd)
        self._variance = self._sum(self._values**2) / (np.bincount(units) - 1)

    def _sum(self, values: Array) -> Array:
        return np.bincount(self._units, values)

    def _normalised(self, values: Array) -> Array:
        return values / np.sqrt(self._sum(values**2) + TINY)[self._units]

    def _beside_level(self, values: Array) -> Array:
        return values - self._level * self._sum(values * self._level)[self._units]

    def _successive(self, values: Array) -> Array:
        """For each unit, the sum of the products of neighbours."""
        products = values[1:] * values[:-1] * (np.diff(self._units) == 0)
        return self._sum(np.append(products, 0.0))

    def serial(self) -> Array:
        return self._successive(self._values) + self._variance * self._successive(self._level)

    def along(self, values: Array) -> Array:
        """For each unit in which these values vary, the excess of its squared slope in them."""
        steps = within_groups(values, self._units)
        direction = self._normalised(self._beside_level(steps * self._level))
        excess = self._sum(direction * self._values) ** 2 - self._variance
        return excess[self._sum(np.abs(steps)) > 0]
