"""A recorded computation in ordinary floats, for one that is to be repeated thousands of times."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.enclosures.functions import FUNCTIONS, X_LOG_X
from optdes.enclosures.symbols import Node, Symbol

_UFUNCS = {function: ufunc for ufunc, function in FUNCTIONS.items()}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "negative": np.negative,
    "multiply": np.multiply,
    "square": np.square,
    "power": np.power,
    "nonpositive": lambda a: 1.0 * (a <= 0),
    "zero": lambda a: 1.0 * (a == 0),
    "not": lambda a: 1 - a,
    "and": np.minimum,
    "or": np.maximum,
    **dict.fromkeys(["where", "maximum", "minimum", "absolute"], np.where),
}


class Tape:
    """Call it on the `moving` inputs for the outputs that depend on them.

    Every other step is taken only once, on construction.

    Attributes:
        constants: The values of the other outputs, by their places.
        varying: The places of the outputs that a call gives.
    """

    def __init__(
        self,
        outputs: Sequence[Symbol],
        points: Array,
        parameters: Sequence[Any],
        moving: Collection[Symbol],
    ) -> None:
        """The graph's columns are those of `points`. Parameters that move need no value."""
        graph = outputs[0].graph
        self._inputs = [symbol.index for symbol in moving]
        self._values: list[Any] = [None] * len(graph.nodes)
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        moves = set(self._inputs)
        for index in graph.needed([symbol.index for symbol in outputs]):
            node = graph.nodes[index]
            if moves.intersection(node.operands):
                moves.add(index)
                self._steps.append((index, _function(node), node.operands))
            elif index not in moves:
                self._values[index] = self._constant(node, points, parameters)
        places = {place: symbol.index for place, symbol in enumerate(outputs)}
        self.constants = {j: self._values[i] for j, i in places.items() if i not in moves}
        self.varying = [j for j, i in places.items() if i in moves]
        self._outputs = [places[j] for j in self.varying]

    def _constant(self, node: Node, points: Array, parameters: Sequence[Any]) -> Any:
        match node.operation:
            case "column":
                return points[:, node.detail[0]]
            case "parameter":
                return parameters[node.detail]
            case "constant":
                return np.float64(node.detail)
        return _function(node)(*(self._values[i] for i in node.operands))

    def __call__(self, moving: Sequence[Any]) -> list[Any]:
        values = self._values
        for index, value in zip(self._inputs, moving):
            values[index] = value
        for index, function, operands in self._steps:
            if len(operands) == 2:  # the usual case, for which unpacking would double the time
                values[index] = function(values[operands[0]], values[operands[1]])
            else:
                values[index] = function(*[values[i] for i in operands])
        return [values[index] for index in self._outputs]


def _function(node: Node) -> Callable[..., Any]:
    if node.operation != "function":
        return _OPERATIONS[node.operation]
    if node.detail is X_LOG_X:
        return lambda a: special.xlogy(a, a)
    return _UFUNCS.get(node.detail) or partial(_raised, node.detail.exponent)


def _raised(exponent: float, base: Any) -> Any:
    return np.power(base, exponent)
