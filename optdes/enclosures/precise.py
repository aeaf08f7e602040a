"""A recorded computation in 80-digit arithmetic, for questions that rounding leaves open.

It is about a thousand times slower than numpy, and so is for a few settings only. Its arrays hold
mpmath's numbers, and are guesses x settings or can be broadcast to that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.enclosures.functions import FUNCTIONS, X_LOG_X, Function
from optdes.enclosures.intervals import LARGEST
from optdes.enclosures.symbols import COMPARISONS, Node, Symbol

DIGITS = 80  # half of them may cancel, and far more than a float's are left


@functools.cache
def _context() -> Any:
    """One of our own, since mpmath's default precision belongs to the whole process."""
    import mpmath

    context = mpmath.MPContext()
    context.dps = DIGITS
    return context


@functools.cache
def _functions() -> dict[Function, Callable[[Any], Any]]:
    mp = _context()
    same_name = "exp expm1 log log10 log1p sin cos tan sinh cosh tanh"
    by_ufunc = {getattr(np, name): getattr(mp, name) for name in same_name.split()} | {
        np.log2: lambda x: mp.log(x, 2),
        np.arcsin: mp.asin,
        np.arccos: mp.acos,
        np.arctan: mp.atan,
        special.exp10: lambda x: mp.power(10, x),
        special.expit: lambda x: 1 / (1 + mp.exp(-x)),
        special.log_expit: lambda x: -mp.log1p(mp.exp(-x)),
        special.erf: mp.erf,
        special.ndtr: mp.ncdf,
        special.log_ndtr: lambda x: mp.log(mp.ncdf(x)),
        special.ndtri: lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1),
        special.exprel: lambda x: mp.expm1(x) / x if x else mp.one,
    }
    functions = {FUNCTIONS[ufunc]: function for ufunc, function in by_ufunc.items()}
    return functions | {X_LOG_X: lambda x: x * mp.log(x) if x else mp.zero}


def numbers(values: Any) -> Array:
    """These floats, exactly."""
    return np.frompyfunc(_context().mpf, 1, 1)(np.atleast_2d(values).astype(float))


def evaluate(
    outputs: Sequence[Symbol], points: Array, guesses: Array, jitter: float = 0.0
) -> list[Array]:
    """The outputs at these settings and guesses; NaN where they are undefined.

    With `jitter`, each coordinate, parameter and constant that may have been rounded is first moved
    at random by up to that share of itself. Comparisons keep their outcomes.
    """
    graph, rng = outputs[0].graph, np.random.default_rng(0)
    order = graph.needed([symbol.index for symbol in outputs])

    def moved(values: Array) -> Array:
        return values + values * numbers(rng.uniform(-jitter, jitter, values.shape))

    inputs = numbers(points), numbers(guesses)
    found: dict[int, Any] = {}
    for index in order:
        found[index] = _step(graph.nodes[index], found, *inputs)
    if jitter:
        inputs = moved(inputs[0]), moved(inputs[1])
        for index in order:
            node = graph.nodes[index]
            if node.operation == "constant" and node.detail % 1:
                found[index] = moved(found[index])
            elif node.operation not in (*COMPARISONS, "lookup"):
                found[index] = _step(node, found, *inputs)
    return [found[symbol.index] for symbol in outputs]


def _step(node: Node, found: dict[int, Any], points: Array, guesses: Array) -> Any:
    operands = [found[index] for index in node.operands]
    match node.operation, operands:
        case "column", []:
            return points[None, :, node.detail[0]]
        case "parameter", []:
            return guesses[:, node.detail, None]
        case "constant", []:
            return numbers(node.detail)
        case "stack", entries:
            return entries
        case "predictor", [terms]:
            return sum(guesses[:, j, None] * x for j, x in enumerate(terms, node.detail))
        case "lookup", [column]:
            return numbers(np.interp(column.astype(float), *node.detail))
        case "function", [a] if node.detail.exponent is not None:
            return _real(_context().power, a, numbers(node.detail.exponent))
        case "function", [a]:
            return _real(_functions()[node.detail], a)
        case "power", [a, b]:
            return _real(_context().power, a, b)
        case "where" | "maximum" | "minimum" | "absolute", [test, yes, no]:
            return np.where(test == 1, yes, no)
    return _OPERATIONS[node.operation](*operands)


def _real(function: Callable[..., Any], *arguments: Array) -> Array:
    """Entry by entry, with NaN where the result is not a real number."""
    mp = _context()

    def one(*values: Any) -> Any:
        if max(map(abs, values)) > LARGEST:  # mpmath has no overflow, and could take hours
            return mp.nan
        try:
            result = function(*values)
        except (ZeroDivisionError, ValueError):
            return mp.nan
        return result if isinstance(result, mp.mpf) else mp.nan

    return np.frompyfunc(one, len(arguments), 1)(*arguments)


_OPERATIONS: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "negative": np.negative,
    "multiply": np.multiply,
    "square": lambda a: a * a,
    "nonpositive": lambda a: numbers(a <= 0),
    "zero": lambda a: numbers(a == 0),
    "not": lambda a: 1 - a,
    "and": np.minimum,
    "or": np.maximum,
}
