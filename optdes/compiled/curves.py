"""The mean along one variable, as piecewise polynomials that can be integrated and searched.

Each function here gives a quantity for each guess, followed by its slopes in the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebval

from optdes.common import chebyshev
from optdes.common.arrays import Array

# Values along the variable (panels x nodes) and each panel's guess, to the mean and its slopes.
Mean = Callable[[Array, Array], Array]

_NARROWEST = 1e-11  # of the range: a panel that holds a kink or a jump is not halved beyond this
_MOST_PANELS = 5000  # for one guess; a curve that needs more swings or grows without bound
_SAMPLES = np.linspace(-1, 1, 65)  # of each panel, some four for each turn that it can have
_NEWTON_STEPS, _BISECTIONS = 8, 52
_AT_THE_TOP = 1e-3  # of a panel: a peak that Newton's method would move further lies on an edge


@dataclass(frozen=True)
class Curves:
    """Panels, in order of their guess and then of their place.

    Attributes:
        coefficients: Terms x panels x (1 + slopes), as numpy's Chebyshev series have them. They
            are NaN where the mean is undefined.
    """

    guesses: Array
    low: Array
    high: Array
    coefficients: Array

    @classmethod
    def of(cls, mean: Mean, edges: Array, count: int, terms: int, tolerance: float) -> "Curves":
        """For so many guesses. Panels are halved until their last terms are within `tolerance`."""
        guesses = np.repeat(np.arange(count), len(edges) - 1)
        low, high = np.tile(edges[:-1], count), np.tile(edges[1:], count)
        parts, sizes = [], None
        while len(guesses):
            values = np.nan_to_num(
                mean(chebyshev.nodes(low, high, terms), guesses), False, np.nan, np.nan, np.nan
            )
            coefficients = chebyshev.to_coefficients(terms) @ values
            if sizes is None:
                sizes = np.abs(values).reshape(count, -1, values.shape[2]).max(axis=1)
            is_rough = (np.abs(coefficients[:, -2:]) > tolerance * sizes[guesses, None]).any((1, 2))
            is_rough &= high - low > _NARROWEST * np.ptp(edges)
            is_wild = np.bincount(guesses)[guesses] > _MOST_PANELS
            coefficients[is_wild] = np.nan
            is_rough &= ~is_wild
            parts.append([x[~is_rough] for x in (guesses, low, high, coefficients)])
            middle = (low + high)[is_rough] / 2
            low, high = np.append(low[is_rough], middle), np.append(middle, high[is_rough])
            guesses = np.tile(guesses[is_rough], 2)
        guesses, low, high, coefficients = map(np.concatenate, zip(*parts))
        order = np.lexsort([low, guesses])
        return cls(guesses[order], low[order], high[order], coefficients[order].swapaxes(0, 1))

    @property
    def _firsts(self) -> Array:
        return np.flatnonzero(np.diff(self.guesses, prepend=-1))

    @property
    def is_defined(self) -> Array:
        return np.isfinite(np.add.reduceat(self.coefficients[0].sum(axis=1), self._firsts))

    def _at(self, panels: Array, x: Array, order: int = 0) -> Array:
        """A derivative along the variable, at places from -1 to 1 within these panels."""
        series = chebder(self.coefficients[:, panels], order)
        scale = (2 / (self.high - self.low)[panels]) ** order
        return chebval(x[:, None], series, tensor=False) * scale[:, None]

    def _place(self, panels: Array, x: Array) -> Array:
        return self.low[panels] + (x + 1) / 2 * (self.high - self.low)[panels]

    def area(self) -> Array:
        each = chebval(1.0, chebint(self.coefficients, lbnd=-1))
        return np.add.reduceat(each * (self.high - self.low)[:, None] / 2, self._firsts)

    def _top(self) -> tuple[Array, Array, Array]:
        """Each guess's highest panel, the place in it, and whether the curve is level there."""
        series = self.coefficients[:, :, 0]
        x = _SAMPLES[chebval(_SAMPLES, series).argmax(axis=1)]
        for _ in range(_NEWTON_STEPS):
            slope, bend = (chebval(x, chebder(series, order), tensor=False) for order in (1, 2))
            step = np.where(bend < 0, -slope / bend, np.copysign(np.inf, slope))
            x = np.clip(x + np.clip(step, *np.diff(_SAMPLES[:2]) * [-1, 1]), -1, 1)
        panels = np.lexsort([-chebval(x, series, tensor=False), self.guesses])[self._firsts]
        is_level = np.abs(step[panels]) < _AT_THE_TOP
        return panels, x[panels] + np.where(is_level, step[panels], 0.0), is_level

    def peak(self) -> Array:
        """The peak's own move changes its height only to second order."""
        return self._at(*self._top()[:2])

    def extremes(self) -> tuple[float, float]:
        """About the lowest and the highest value of any of the curves."""
        values = chebval(_SAMPLES, self.coefficients[:, :, 0])
        return values.min(), values.max()

    def peak_at(self) -> Array:
        """By the implicit function theorem. A peak at an end or a corner stays where it is."""
        panels, x, is_level = self._top()
        slopes = -self._at(panels, x, 1)[:, 1:] / self._at(panels, x, 2)[:, :1]
        return np.column_stack([self._place(panels, x), np.where(is_level[:, None], slopes, 0.0)])

    def crossing(self, levels: Array) -> Array:
        """Where each curve first passes its level, which has slopes too; NaN if it never does."""
        series = self.coefficients[:, :, 0].copy()
        series[0] -= levels[self.guesses, 0]
        is_above = (chebval(_SAMPLES, series) > 0).ravel()
        starts = self._firsts * len(_SAMPLES)
        has_passed = is_above != np.repeat(is_above[starts], np.diff(starts, append=len(is_above)))
        first = np.minimum.reduceat(
            np.where(has_passed, np.arange(len(is_above)), len(is_above)), starts
        )
        is_found = first < len(is_above)
        panels, sample = np.divmod(first * is_found, len(_SAMPLES))
        before, after = _SAMPLES[np.maximum(sample - 1, 0)], _SAMPLES[sample]
        for _ in range(_BISECTIONS):
            x = (before + after) / 2
            is_past = (chebval(x, series[:, panels], tensor=False) > 0) != is_above[starts]
            before, after = np.where(is_past, before, x), np.where(is_past, x, after)
        slopes = (levels - self._at(panels, x))[:, 1:] / self._at(panels, x, 1)[:, :1]
        return np.where(
            is_found[:, None], np.column_stack([self._place(panels, x), slopes]), np.nan
        )
