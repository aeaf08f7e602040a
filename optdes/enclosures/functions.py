"""What must be known of a function of one variable: its range, and its third derivative.

Outside a function's domain there is nothing to enclose, so ranges are over the part within it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from optdes.common.arrays import EPS, Array
from optdes.enclosures.intervals import Interval, least_magnitude, magnitude, outward

# The relative errors that the proof allows. numpy tests its functions to 4 units in the last place.
_ELEMENTARY, _SPECIAL = 16 * EPS, 1e-12


@dataclass(frozen=True)
class Function:
    """A function of one variable.

    Attributes:
        range: Its range on an interval.
        third: A bound on the size of its third derivative there; inf or NaN if there is none.
        domain: Outside this closed interval it is NaN.
        exponent: If it is a fixed power, which.
    """

    range: Callable[[Array, Array], Interval]
    third: Callable[[Array, Array], Array]
    domain: tuple[float, float] = (-np.inf, np.inf)
    exponent: float | None = None


def _monotone(
    function: Any,
    third: Callable[[Array, Array], Array],
    domain: tuple[float, float] | None = None,
    error: float = _ELEMENTARY,
    rising: bool = True,
) -> Function:
    def ends(low: Array, high: Array) -> Interval:
        if domain is not None:
            low, high = np.clip(low, *domain) + 0.0, np.clip(high, *domain) + 0.0
        first, last = function(low), function(high)
        return outward(first, last, error) if rising else outward(last, first, error)

    def within_domain(low: Array, high: Array) -> Array:
        assert domain is not None
        return np.where((low > domain[0]) & (high < domain[1]), third(low, high), np.inf)

    return Function(ends, third) if domain is None else Function(ends, within_domain, domain)


def _even(function: Any, low: Array, high: Array) -> Interval:
    return outward(
        function(least_magnitude(low, high)), function(magnitude(low, high)), _ELEMENTARY
    )


def _wave(function: Any, crest: float) -> Function:
    """Sine or cosine, which is 1 at `crest` and has a period of 2π."""

    def reaches(low: Array, high: Array, place: float) -> Array:
        room = _ELEMENTARY * (1 + magnitude(low, high))  # π is rounded, and so are the quotients
        first, last = ((x - place) / (2 * np.pi) for x in (low - room, high + room))
        return ~(np.floor(last) < first)

    def ends(low: Array, high: Array) -> Interval:
        first, last = function(low), function(high)
        least, most = outward(np.minimum(first, last), np.maximum(first, last), _ELEMENTARY)
        least = np.where(reaches(low, high, crest + np.pi), -1.0, least)
        return least, np.where(reaches(low, high, crest), 1.0, most)

    return Function(ends, lambda low, high: np.ones_like(low))


_COSINE = _wave(np.cos, 0.0)


def _tangent(low: Array, high: Array) -> Interval:
    has_pole = least_magnitude(*_COSINE.range(low, high)) == 0
    least, most = outward(np.tan(low), np.tan(high), _ELEMENTARY)
    return np.where(has_pole, -np.inf, least), np.where(has_pole, np.inf, most)


def _tangent_third(low: Array, high: Array) -> Array:
    square = magnitude(*_tangent(low, high)) ** 2
    return 2 * (1 + square) * (1 + 3 * square)


def _x_log_x(low: Array, high: Array) -> Interval:
    first, last = (special.xlogy(x, x) for x in (np.maximum(low, 0.0), np.maximum(high, 0.0)))
    # Its least value is at 1/e; so near that place, rounding cannot put it on the wrong side.
    least = np.where((low < 0.3678795) & (high > 0.3678794), -np.exp(-1), np.minimum(first, last))
    return outward(least, np.maximum(first, last), _ELEMENTARY)


@cache
def power(exponent: float) -> Function:
    """x to a fixed power. One that is not whole is defined from 0 on."""
    raised = partial(_raised, exponent)
    factor = abs(exponent * (exponent - 1) * (exponent - 2))

    def third(low: Array, high: Array) -> Array:
        size = magnitude(low, high) if exponent >= 3 else least_magnitude(low, high)
        return factor * size ** (exponent - 3)

    if exponent % 1:
        fractional = _monotone(raised, third, (0.0, np.inf), rising=exponent > 0)
        return replace(fractional, exponent=exponent)

    def ends(low: Array, high: Array) -> Interval:
        if exponent % 2 == 0:
            sizes = least_magnitude(low, high), magnitude(low, high)
            least, most = map(raised, sizes if exponent > 0 else sizes[::-1])
            return outward(least, most, _ELEMENTARY)
        if exponent > 0:
            return outward(raised(low), raised(high), _ELEMENTARY)
        least, most = outward(raised(high), raised(low), _ELEMENTARY)
        least = np.where((low < 0) & (high >= 0), -np.inf, np.where(high == 0, -np.inf, least))
        return least, np.where((low <= 0) & ((high > 0) | (low == 0)), np.inf, most)

    return Function(ends, third, exponent=exponent)


def _raised(exponent: float, x: Array) -> Array:
    return 1 / x if exponent == -1 else np.power(x, exponent)


def _logarithm(function: Any, base: float, pole: float = 0.0) -> Function:
    return _monotone(function, lambda low, _: 2 / np.log(base) / (low - pole) ** 3, (pole, np.inf))


def _exponential_tails(peak: float, scale: float, rate: float) -> Callable[[Array, Array], Array]:
    return lambda low, high: np.minimum(peak, scale * np.exp(-rate * least_magnitude(low, high)))


def _gaussian_third(scale: float) -> Callable[[Array, Array], Array]:
    """Of Φ(scale x), which is |z² − 1| φ(z) times the cube of the scale."""

    def third(low: Array, high: Array) -> Array:
        z = scale * least_magnitude(low, high)
        return scale**3 * np.where(z < 2, 0.4, 0.4 * z**2 * np.exp(-(z**2) / 2))

    return third


def _arcsine_third(low: Array, high: Array) -> Array:
    size = magnitude(low, high)
    return (1 + 2 * size**2) / ((1 - size) * (1 + size)) ** 2.5


def _probit_third(low: Array, high: Array) -> Array:
    z = magnitude(special.ndtri(low), special.ndtri(high))
    return (1 + 2 * z**2) * (2 * np.pi) ** 1.5 * np.exp(1.5 * z**2)


def _exprel_third(low: Array, high: Array) -> Array:
    """It is the integral of t³ exp(xt) over t from 0 to 1."""
    return np.minimum(np.exp(np.maximum(high, 0)) / 4, 6 / np.minimum(high, 0) ** 4)


X_LOG_X = Function(_x_log_x, lambda low, _: np.where(low > 0, 1 / low**2, np.inf))

FUNCTIONS: dict[Any, Function] = {
    np.exp: _monotone(np.exp, lambda _, high: np.exp(high)),
    np.expm1: _monotone(np.expm1, lambda _, high: np.exp(high)),
    special.exp10: _monotone(partial(np.power, 10.0), lambda _, high: 12.3 * 10.0**high),
    np.log: _logarithm(np.log, np.e),
    np.log2: _logarithm(np.log2, 2),
    np.log10: _logarithm(np.log10, 10),
    np.log1p: _logarithm(np.log1p, np.e, pole=-1.0),
    np.sqrt: power(0.5),
    np.reciprocal: power(-1.0),
    np.sin: _wave(np.sin, np.pi / 2),
    np.cos: _COSINE,
    np.tan: Function(_tangent, _tangent_third),
    np.arcsin: _monotone(np.arcsin, _arcsine_third, (-1.0, 1.0)),
    np.arccos: _monotone(np.arccos, _arcsine_third, (-1.0, 1.0), rising=False),
    np.arctan: _monotone(np.arctan, lambda *x: 2 / (1 + least_magnitude(*x) ** 2) ** 1.5),
    np.sinh: _monotone(np.sinh, lambda *x: np.cosh(magnitude(*x))),
    np.cosh: Function(partial(_even, np.cosh), lambda *x: np.sinh(magnitude(*x))),
    np.tanh: _monotone(np.tanh, _exponential_tails(2, 16, 2)),
    special.expit: _monotone(special.expit, _exponential_tails(1 / 8, 1, 1)),
    special.log_expit: _monotone(special.log_expit, _exponential_tails(0.1, 1, 1)),
    special.erf: _monotone(special.erf, lambda *x: 2 * _gaussian_third(2**0.5)(*x), error=_SPECIAL),
    special.ndtr: _monotone(special.ndtr, _gaussian_third(1), error=_SPECIAL),
    # The third cumulant of a truncated normal: it is log-concave, with a variance below 1.
    special.log_ndtr: _monotone(special.log_ndtr, lambda x, _: np.full_like(x, 2), error=_SPECIAL),
    special.ndtri: _monotone(special.ndtri, _probit_third, (0.0, 1.0), _SPECIAL),
    special.exprel: _monotone(special.exprel, _exprel_third, error=_SPECIAL),
}
