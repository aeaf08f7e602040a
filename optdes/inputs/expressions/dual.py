"""Exact derivatives with respect to parameters, by forward-mode differentiation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from optdes.common.arrays import Array

# Each rule maps the result and the arguments to the partial derivative in each argument.
_RULES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda y, a, b: (1.0, 1.0),
    np.subtract: lambda y, a, b: (1.0, -1.0),
    np.multiply: lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (np.divide(1.0, b), -y / b),
    np.power: lambda y, a, b: (_times(b, np.power(a, b - 1.0)), _times(y, np.log(a))),
    np.maximum: lambda y, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
    np.minimum: lambda y, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    np.negative: lambda y, a: (-1.0,),
    np.positive: lambda y, a: (1.0,),
    np.absolute: lambda y, a: (np.sign(a),),
    np.square: lambda y, a: (2 * a,),
    np.sqrt: lambda y, a: (0.5 / y,),
    np.exp: lambda y, a: (y,),
    np.expm1: lambda y, a: (np.exp(a),),
    np.log: lambda y, a: (1 / a,),
    np.log1p: lambda y, a: (1 / (1 + a),),
    np.log2: lambda y, a: (1 / (a * np.log(2)),),
    np.log10: lambda y, a: (1 / (a * np.log(10)),),
    np.sin: lambda y, a: (np.cos(a),),
    np.cos: lambda y, a: (-np.sin(a),),
    np.tan: lambda y, a: (1 + y * y,),
    np.arcsin: lambda y, a: (1 / np.sqrt(1 - a * a),),
    np.arccos: lambda y, a: (-1 / np.sqrt(1 - a * a),),
    np.arctan: lambda y, a: (1 / (1 + a * a),),
    np.sinh: lambda y, a: (np.cosh(a),),
    np.cosh: lambda y, a: (np.sinh(a),),
    np.tanh: lambda y, a: (1 / np.cosh(a) ** 2,),
    special.exp10: lambda y, a: (y * np.log(10),),
    special.expit: lambda y, a: (y * special.expit(-a),),
    special.logit: lambda y, a: (1 / (a * (1 - a)),),
    special.erf: lambda y, a: (2 / np.sqrt(np.pi) * np.exp(-a * a),),
    special.ndtr: lambda y, a: (np.exp(-a * a / 2) / np.sqrt(2 * np.pi),),
}
_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}


def _times(a: Any, b: Any) -> Any:
    """A product in which zero beats infinity, the limit at dose 0 of a Hill curve."""
    product = a * b
    is_numeric = isinstance(product, np.ndarray | float)  # and not a symbol of a proof
    if is_numeric and not (_is_ordinary(a) or _is_ordinary(b)) and np.isnan(product).any():
        return np.where((a == 0) | (b == 0), 0.0, product)
    return product


def _is_ordinary(factor: Any) -> bool:
    """Whether it is a plain number, neither zero nor infinite, as most are."""
    return isinstance(factor, (int, float)) and 0 < abs(factor) < np.inf


class Dual(NDArrayOperatorsMixin):
    """A value with its derivative in each parameter it depends on."""

    def __init__(self, value: Any, slopes: dict[str, Any]) -> None:
        self.value, self.slopes = value, slopes

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or not (ufunc in _RULES or ufunc in _COMPARISONS):
            return NotImplemented
        values = [_plain(x) for x in inputs]
        result = ufunc(*values)
        if ufunc in _COMPARISONS:
            return result
        slopes: dict[str, Any] = {}
        for x, partial in zip(inputs, _RULES[ufunc](result, *values)):
            for name, slope in _slopes(x).items():
                term = _times(partial, slope)
                slopes[name] = slopes[name] + term if name in slopes else term
        return Dual(result, slopes)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, yes, no = args
        slopes = {
            name: np.where(_plain(test), _slopes(yes).get(name, 0.0), _slopes(no).get(name, 0.0))
            for name in _slopes(yes) | _slopes(no)
        }
        return Dual(np.where(*map(_plain, args)), slopes)

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("converting a parameter to an array would lose its derivative")

    def __bool__(self) -> bool:
        return bool(self.value)


def _plain(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def _slopes(x: Any) -> dict[str, Any]:
    return x.slopes if isinstance(x, Dual) else {}


def differentiate(
    function: Callable[[dict[str, Any]], Any], at: Mapping[str, Any], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The value, of `shape`, and the gradient, with one more axis in the order of `at`."""
    value, slopes = value_and_slopes(function, at)
    gradient = np.empty((*shape, len(at)))
    for j, slope in enumerate(slopes):
        gradient[..., j] = slope
    return np.broadcast_to(np.asarray(value, dtype=float), shape), gradient


def value_and_slopes(
    function: Callable[[dict[str, Any]], Any], at: Mapping[str, Any]
) -> tuple[Any, list[Any]]:
    """The same for anything that answers to numpy's functions."""
    with np.errstate(all="ignore"):
        result = function({name: Dual(value, {name: 1.0}) for name, value in at.items()})
    return _plain(result), [_slopes(result).get(name, 0.0) for name in at]
