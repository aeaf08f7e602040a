"""A region's constraints as numbers: margins, slopes, and which of them bind at each setting."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np

from optdes.common.arrays import TINY, Array, Columns
from optdes.enclosures.symbols import Graph, Symbol, truth
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression, parse
from optdes.inputs.factors import Factors
from optdes.regions import conditions
from optdes.regions.conditions import Comparison, Condition, Logic
from optdes.regions.counts import spelled_out
from optdes.regions.quadrics import Quadric

BOUNDARY_SLACK = 1e-13  # the relative excess that still counts as on the boundary
_DIFFERENCE = 1e-6  # of a range: the step for central differences
_LEAST_COORDINATE = 1e-3  # of a range: rounding near zero comes from the terms around it
_UNDEFINED = 1e300  # the excess where a constraint has no value
_CLEAR = (
    1e5 * BOUNDARY_SLACK
)  # of a margin's usual size: one beyond this needs no slopes to be judged
_TRIAL_SETTINGS = 32  # which show that size
_BLOCK = 1_000_000  # numbers in the differences taken at a time
_CHANGING = "A constraint callable must make the same comparisons on every call."


@dataclass(frozen=True)
class Linearisation:
    """Each comparison at each setting. `excess` is relative, and -inf on an untaken branch."""

    margins: Array
    slopes: Array
    excess: Array

    def take(self, chosen: Array) -> "Linearisation":
        return Linearisation(self.margins[chosen], self.slopes[chosen], self.excess[chosen])

    def beside(self, other: "Linearisation") -> "Linearisation":
        """With further comparisons at the same settings."""
        pairs = zip(vars(self).values(), vars(other).values())
        return Linearisation(*map(np.hstack, pairs))

    @property
    def worst(self) -> Array:
        return self.excess.max(axis=1, initial=-np.inf)


class Boundary(Protocol):
    """What projection and the search need of constraints, on whatever coordinates."""

    equalities: Array

    @property
    def has_opaque_callable(self) -> bool: ...

    @property
    def is_curved(self) -> bool: ...

    @property
    def has_alternatives(self) -> bool: ...

    def __len__(self) -> int: ...

    def margins(self, points: Array) -> Array: ...

    def linearise(self, points: Array) -> Linearisation: ...

    def sort(self, points: Array) -> tuple[Array, Array]: ...


def _on_factors(expression: Expression, factors: Factors) -> Expression:
    try:
        return factors.checked(expression)
    except OptdesError as refusal:
        if set(expression.names) <= {*factors.names, "pi"}:
            raise
        raise OptdesError(
            f"{refusal} A constraint cannot name an observed variable, which no design controls; "
            "if only some of its values are admitted, give their distribution."
        ) from None


class Constraints:
    """All of a region's comparisons. `equalities` and `opaque`, with no slope, mark some."""

    def __init__(self, sources: Sequence[str | Callable[..., Any]], factors: Factors) -> None:
        self._factors, self._sources = factors, sources
        self._parts: list[Condition | Callable[..., Any]] = []
        self.expressions: list[Expression] = []
        for source in sources:
            if isinstance(source, str):
                self.expressions.append(_on_factors(Expression(source), factors))
            elif not callable(source):
                raise OptdesError(f"A constraint must be text or a callable, not {source!r}.")
            self._parts.append(conditions.read(source) if isinstance(source, str) else source)
        self._logic = self._conditions(np.array([factors.low, factors.high]))
        relations = np.array([leaf.relation for leaf in conditions.comparisons(self._logic)], str)
        self.equalities, self.opaque = relations == "==", relations == "?"
        self._strict = relations == "<"
        self._counts = [len(conditions.comparisons(part)) for part in self._logic.parts]

    def __len__(self) -> int:
        return len(self.equalities)

    @property
    def has_opaque_callable(self) -> bool:
        return bool(self.opaque.any()) and any(map(callable, self._parts))

    @property
    def is_smooth(self) -> bool:
        """Whether every margin is known to have no kink or jump."""
        margins = [leaf.margin for leaf in conditions.comparisons(self._logic)]
        return all(
            isinstance(m, Expression) and not any(b.names for b in m.breaks) for m in margins
        )

    @cached_property
    def is_curved(self) -> bool:
        """Whether every margin is smooth, and some is not a plane."""
        return self.is_smooth and any(q is None or q.bends is not None for q in self.quadrics)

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
            test = Expression(spelled_out(parse(source))) if isinstance(source, str) else source
            met = truth(graph.symbol(test(columns)))
            allowed = met if allowed.number else allowed & met
        return allowed

    def margins(self, points: Array) -> Array:
        """Settings x comparisons; NaN where a side is undefined."""
        columns = self._factors.columns(points)
        leaves = conditions.comparisons(self._conditions(points))
        if len(leaves) != len(self):
            raise OptdesError(_CHANGING)
        margins = np.empty((len(points), len(self)))
        for j, leaf in enumerate(leaves):
            margins[:, j] = leaf.margin(columns) if callable(leaf.margin) else leaf.margin
        return margins

    @cached_property
    def quadrics(self) -> list[Quadric | None]:
        """For each comparison, its margin's slopes if they are known exactly."""
        leaves = conditions.comparisons(self._logic)
        return [
            None if leaf.relation == "?" else Quadric.of(leaf.margin, self._factors)
            for leaf in leaves
        ]

    def _differences(self, points: Array) -> tuple[Array, Array]:
        """The margins, and their slopes."""
        factors, slopes = self._factors, np.zeros((len(points), len(self), len(self._factors)))
        axes = np.flatnonzero([not f.labels and f.high > f.low for f in factors])
        steps = _DIFFERENCE * np.diag(factors.high - factors.low)[axes, None, :]
        up = np.minimum(points + steps, np.maximum(points, factors.high))
        down = np.maximum(points - steps, np.minimum(points, factors.low))
        values = self.margins(np.concatenate([points[None], up, down]).reshape(-1, len(factors)))
        above, below = values[len(points) :].reshape(2, len(axes), len(points), len(self))
        slopes[:, :, axes] = ((above - below) / (up - down).sum(axis=2)[:, :, None]).transpose(
            1, 2, 0
        )
        slopes[~np.isfinite(slopes) | self.opaque[:, None]] = 0.0
        return values[: len(points)], slopes

    def linearise(self, points: Array) -> Linearisation:
        with np.errstate(all="ignore"):
            if all(opaque or known for opaque, known in zip(self.opaque, self.quadrics)):
                margins = self.margins(points)
                slopes = np.zeros((*margins.shape, len(self._factors)))
            else:
                margins, slopes = self._differences(points)
            for j, quadric in enumerate(self.quadrics):
                if quadric is not None:
                    slopes[:, j] = quadric(points)
            # Measured against its own size, a constraint is unchanged by any multiplier.
            size = self._sizes(points, slopes)
            margins = margins + 4 * BOUNDARY_SLACK * size * self._strict
            excess = np.where(self.equalities, np.abs(margins), margins) / size
        excess = np.nan_to_num(excess, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED)
        return Linearisation(margins, slopes, self._nearest_branch(excess))

    def _sizes(self, points: Array, slopes: Array) -> Array:
        reach = np.abs(points) + _LEAST_COORDINATE * (self._factors.high - self._factors.low)
        return np.einsum("nmd,nd->nm", np.abs(slopes), reach) + TINY

    @cached_property
    def _clear(self) -> Array:
        """For each comparison, a margin that is plainly not rounding."""
        factors, rng = self._factors, np.random.default_rng(0)
        points = rng.uniform(factors.low, factors.high, (_TRIAL_SETTINGS, len(factors)))
        sizes = self._sizes(points, self.linearise(points).slopes)
        # Where a margin is mostly level, nothing is known of its size elsewhere.
        sizes = np.where(np.median(sizes, axis=0) > 2 * TINY, sizes.mean(axis=0), np.inf)
        return np.where(self.opaque, 0.0, _CLEAR * sizes)

    def sort(self, points: Array) -> tuple[Array, Array]:
        """From the margins alone: which settings are plainly inside, and which may be."""
        surely, rows, first = np.ones(len(points), dtype=bool), np.arange(len(points)), 0
        for part, count in zip(self._parts, self._counts):
            # Most settings of a large product fail early, and are spared the other constraints.
            condition, columns = part, _LazyColumns(self._factors, points, rows)
            if callable(condition):
                condition = conditions.trace(
                    condition, self._factors.columns(points[rows]), len(rows)
                )
            if len(conditions.comparisons(condition)) != count:
                raise OptdesError(_CHANGING)
            holds, may = _judged(condition, columns, iter(self._clear[first : first + count]))
            surely[rows] &= holds
            rows = rows[np.broadcast_to(may, len(rows))]
            if not len(rows):
                break
            first += count
        return surely, np.bincount(rows, minlength=len(points)) > 0

    def contains(self, points: Array) -> Array:
        """Which settings meet them all, to within BOUNDARY_SLACK of each margin's size."""
        if not len(self) or not len(points):
            return np.ones(len(points), dtype=bool)
        inside, may = self.sort(points)
        close = np.flatnonzero(may & ~inside)
        block = 1 + _BLOCK // (points.shape[1] * (points.shape[1] + len(self)))
        for rows in (close[i : i + block] for i in range(0, len(close), block)):
            inside[rows] = self.linearise(points[rows]).worst <= BOUNDARY_SLACK
        return inside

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


class _LazyColumns(Mapping[str, Any]):
    """Some rows' columns, each made when an expression first asks for it."""

    def __init__(self, factors: Factors, points: Array, rows: Array) -> None:
        self._factors, self._points, self._rows = factors, points, rows
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            column = self._points[self._rows, self._factors.names.index(name)]
            labels = self._factors[name].labels
            self._made[name] = _Categories(column, labels) if labels else column
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._factors.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._factors.names)

    def __len__(self) -> int:
        return len(self._factors)


@dataclass(frozen=True)
class _Categories:
    """A column that is compared with a label by its index, many times quicker than as text."""

    indices: Array
    labels: tuple[str, ...]

    def __array_ufunc__(self, ufunc: Any, method: str, own: Any, label: str) -> Array:
        return ufunc(self.indices, self.labels.index(label))


def _judged(condition: Condition, columns: Columns, clear: Iterator[float]) -> tuple[Array, Array]:
    """Where the condition plainly holds, and where it may."""
    if isinstance(condition, Logic):
        join = np.logical_or if condition.either else np.logical_and
        holds, may = zip(*(_judged(part, columns, clear) for part in condition.parts))
        return reduce(join, holds), reduce(join, may)
    margin = condition.margin(columns) if callable(condition.margin) else condition.margin
    margin, doubt = np.abs(margin) if condition.relation == "==" else margin, next(clear)
    return margin < -doubt if condition.relation == "<" else margin <= 0, margin <= doubt
