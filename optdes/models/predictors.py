"""How the parameters enter: the predictor eta and its gradient f, for a batch of guesses."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from optdes.common import caps
from optdes.common.arrays import Array, Columns
from optdes.enclosures.symbols import Graph, Symbol
from optdes.errors import OptdesError, OptdesWarning
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import Factors
from optdes.models.callables import call_user, check_callable
from optdes.models.formula import read_formula
from optdes.models.scaling import Scaling
from optdes.models.terms import Terms


class Recorded(NamedTuple):
    """eta as a symbol, and f as `terms` that are still to be divided by exp(`log_divisor`).

    A nonlinear mean keeps that division back, since both may all but vanish.
    """

    eta: Any
    terms: list[Any]
    log_divisor: Any


class Predictor(Protocol):
    """A regression function, with its coefficients' names and where it has kinks."""

    names: list[str]
    breaks: list[Expression]
    offsets: list[Expression]

    def __call__(self, points: Array, betas: Array) -> tuple[Array, Array]:
        """eta (guesses x points) and f (guesses or 1, points, parameters)."""
        ...

    def recorded(self, graph: Graph, columns: Columns, beta: list[Symbol]) -> Recorded:
        """The same on symbols."""
        ...


class BuiltPredictor(Predictor):
    """One that optdes makes itself, and gives to a model as its formula."""


def recorded_linear(graph: Graph, terms: list[Any], beta: list[Symbol]) -> Recorded:
    """The coefficients are consecutive parameters of the graph."""
    first = graph.nodes[beta[0].index].detail
    return Recorded(graph.node("predictor", graph.node("stack", *terms), detail=first), terms, 0.0)


class LinearPredictor:
    """eta = f(x)'beta with f from a formula."""

    def __init__(
        self, text: str, factors: Factors, scaling: Scaling, given: list[str], count: int
    ) -> None:
        """beta has `count` values, and the names `given` if it has any."""
        formula = read_formula(text)
        try:
            self.terms = Terms(formula, factors, scaling, given)
        except OptdesError as error:
            strays = [name for name in re.findall(r"\w+", text) if name in given]
            if set(strays) <= {"Intercept", *factors.names}:
                raise
            raise OptdesError(f"{error} For a nonlinear curve, give the text as `mean`.") from None
        if count != len(self.terms.names):  # so beta does not show that levels were meant
            factors.refuse_times(formula.bare_factors)
        if count > len(self.terms.names):
            whole = Terms(formula, factors, scaling, given, whole_splines=True)
            self.terms = whole if count == len(whole.names) else self.terms
        self.names, self.breaks = self.terms.names, self.terms.breaks
        self.offsets = list(formula.offsets)
        loose = [p.label for term in formula.terms for p in term if p.takes_bounds_from_region]
        if loose and given and not scaling.scales:  # coded, beta is for the region's range anyway
            warnings.warn(
                f"'{loose[0]}' takes its boundary knots from the region. If beta comes from a "
                "fit to data with another range, state lower_bound and upper_bound in both.",
                OptdesWarning,
                stacklevel=2,
            )

    def __call__(self, points: Array, betas: Array) -> tuple[Array, Array]:
        f = self.terms(points)
        return betas @ f.T, f[None]

    def recorded(self, graph: Graph, columns: Columns, beta: list[Symbol]) -> Recorded:
        return recorded_linear(graph, self.terms.recorded(graph, columns), beta)


class CallablePredictor:
    """eta = f(x)'beta with f from a callable."""

    def __init__(
        self, function: Callable[..., Any], factors: Factors, given: list[str], probe: Array
    ) -> None:
        self._function, self._factors = function, factors
        self.breaks: list[Expression] = []
        self.offsets: list[Expression] = []
        sample = call_user(function, "regression", factors.columns(probe))
        f = self._matrix(sample, len(probe))
        if hasattr(sample, "columns"):
            self.names = [str(name) for name in sample.columns]
        elif len(given) == f.shape[1]:
            self.names = given
        else:
            self.names = [f"b{j}" for j in range(f.shape[1])]
            for j in np.flatnonzero((f == 1).all(axis=0))[:1]:
                self.names[j] = "Intercept"
        check_callable(self._terms, "regression", factors, probe)

    def _terms(self, points: Array) -> Array:
        result = call_user(self._function, "regression", self._factors.columns(points))
        return self._matrix(result, len(points))

    def __call__(self, points: Array, betas: Array) -> tuple[Array, Array]:
        f = self._terms(points)
        return betas @ f.T, f[None]

    def recorded(self, graph: Graph, columns: Columns, beta: list[Symbol]) -> Recorded:
        (terms,) = np.asarray(self._function(columns))
        return recorded_linear(graph, list(terms), beta)

    @staticmethod
    def _matrix(result: Any, count: int) -> Array:
        try:
            f = np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            f = np.empty(0)
        if f.ndim != 2 or len(f) != count or not 0 < f.shape[1] <= caps.PARAMETERS:
            raise OptdesError(
                "The regression callable must return an n x p array of numbers, p at most "
                f"{caps.PARAMETERS}; for {count} settings it gave shape {f.shape}. You can build "
                "the array with np.column_stack."
            )
        return f
