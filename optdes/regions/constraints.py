"""A region's constraints as numbers: margins, slopes, and which of them bind at each setting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.enclosures.symbols import Graph, Symbol, truth
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import Factors
from optdes.regions import conditions
from optdes.regions.conditions import Comparison, Condition, Logic

ROUNDING = 1e-13  # the relative excess that still counts as on the boundary
_DIFFERENCE = 1e-6  # of a range: the step for central differences
_LEAST_COORDINATE = 1e-3  # of a range: rounding near zero comes from the terms around it
_UNDEFINED = 1e300  # the excess where a constraint has no value
_BLOCK = 1_000_000  # numbers in the differences taken at a time


@dataclass(frozen=True)
class Linearisation:
    """Each comparison at each setting. `excess` is relative, and -inf on an untaken branch."""

    margins: Array
    slopes: Array
    excess: Array

    @property
    def worst(self) -> Array:
        return self.excess.max(axis=1, initial=-np.inf)


class Boundary(Protocol):
    """What projection and the search need of constraints, on whatever coordinates."""

    equalities: Array

    @property
    def has_opaque_callable(self) -> bool: ...

    def __len__(self) -> int: ...

    def margins(self, points: Array) -> Array: ...

    def linearise(self, points: Array) -> Linearisation: ...


class Constraints:
    """All of a region's comparisons. `equalities` and `opaque`, with no slope, mark some."""

    def __init__(self, sources: Sequence[str | Callable[..., Any]], factors: Factors) -> None:
        self._factors, self._sources = factors, sources
        self._parts: list[Condition | Callable[..., Any]] = []
        self.expressions: list[Expression] = []
        for source in sources:
            if isinstance(source, str):
                self.expressions.append(factors.checked(Expression(source)))
            elif not callable(source):
                raise OptdesError(f"A constraint must be text or a callable, not {source!r}.")
            self._parts.append(conditions.read(source) if isinstance(source, str) else source)
        self._logic = self._conditions(np.array([factors.low, factors.high]))
        relations = np.array([leaf.relation for leaf in conditions.comparisons(self._logic)], str)
        self.equalities, self.opaque = relations == "==", relations == "?"
        self._strict = relations == "<"

    def __len__(self) -> int:
        return len(self.equalities)

    @property
    def has_opaque_callable(self) -> bool:
        return bool(self.opaque.any()) and any(map(callable, self._parts))

    @property
    def has_alternatives(self) -> bool:
        def search(condition: Condition) -> bool:
            return isinstance(condition, Logic) and (
                condition.either or any(map(search, condition.parts))
            )

        return search(self._logic)

    def _conditions(self, points: Array) -> Logic:
        parts = [
            conditions.trace(part, self._factors.columns(points), len(points))
            if callable(part)
            else part
            for part in self._parts
        ]
        return Logic(tuple(parts), either=False)

    def recorded(self, graph: Graph) -> Symbol:
        """Whether a setting meets them all."""
        columns, allowed = self._factors.symbols(graph), graph.symbol(1)
        for source in self._sources:
            test = Expression(source) if isinstance(source, str) else source
            met = truth(graph.symbol(test(columns)))
            allowed = met if allowed.number else allowed & met
        return allowed

    def margins(self, points: Array) -> Array:
        """Settings x comparisons; NaN where a side is undefined."""
        columns = self._factors.columns(points)
        leaves = conditions.comparisons(self._conditions(points))
        if len(leaves) != len(self):
            raise OptdesError("A constraint callable must make the same comparisons on every call.")
        margins = np.empty((len(points), len(self)))
        for j, leaf in enumerate(leaves):
            margins[:, j] = leaf.margin(columns) if callable(leaf.margin) else leaf.margin
        return margins

    def linearise(self, points: Array) -> Linearisation:
        factors, count = self._factors, len(points)
        width = factors.high - factors.low
        axes = np.flatnonzero([not f.labels and f.high > f.low for f in factors])
        steps = _DIFFERENCE * np.diag(width)[axes, None, :]
        up = np.minimum(points + steps, np.maximum(points, factors.high))
        down = np.maximum(points - steps, np.minimum(points, factors.low))
        stencil = np.concatenate([points[None], up, down])
        values = self.margins(stencil.reshape(-1, len(factors)))
        values = values.reshape(len(stencil), count, len(self))
        slopes = np.zeros((count, len(self), len(factors)))
        with np.errstate(all="ignore"):
            rise = values[1 : 1 + len(axes)] - values[1 + len(axes) :]
            slopes[:, :, axes] = (rise / (up - down).sum(axis=2)[:, :, None]).transpose(1, 2, 0)
            slopes[~np.isfinite(slopes) | self.opaque[:, None]] = 0.0
            # Measured against its own size, a constraint is unchanged by any multiplier.
            size = (
                np.einsum("nmd,nd->nm", np.abs(slopes), np.abs(points) + _LEAST_COORDINATE * width)
                + TINY
            )
            margins = values[0] + 4 * ROUNDING * size * self._strict
            excess = np.where(self.equalities, np.abs(margins), margins) / size
        excess = np.nan_to_num(excess, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED)
        return Linearisation(margins, slopes, self._nearest_branch(excess))

    def excess(self, points: Array) -> Array:
        """How far each setting lies outside, relative to its size; at most ROUNDING inside."""
        if not len(self) or not len(points):
            return np.full(len(points), -np.inf)
        block = 1 + _BLOCK // (points.shape[1] * (points.shape[1] + len(self)))
        starts = range(0, len(points), block)
        return np.concatenate([self.linearise(points[i : i + block]).worst for i in starts])

    def _nearest_branch(self, excess: Array) -> Array:
        """Of the alternatives in an `or`, only the one that is best met binds."""

        def visit(condition: Condition, columns: Iterator[Array]) -> Array:
            if isinstance(condition, Comparison):
                return next(columns)[:, None]
            parts = [visit(part, columns) for part in condition.parts]
            if condition.either:
                best = np.argmin([part.max(axis=1) for part in parts], axis=0)
                parts = [np.where((best == i)[:, None], p, -np.inf) for i, p in enumerate(parts)]
            return np.hstack([excess[:, :0], *parts])

        return visit(self._logic, iter(excess.T))
