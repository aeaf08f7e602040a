"""A recorded computation, run on boxes.

A comparison that a box leaves open may be assumed either way. The enclosures then hold on the part
of the box where it comes out so, and its margin is a constraint there. That one device serves a
region's constraints, its `or`, and a model's jumps and kinks.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.enclosures import arithmetic, intervals
from optdes.enclosures.enclosure import Basis, Enclosure, basis_of, choose, plus
from optdes.enclosures.functions import FUNCTIONS
from optdes.enclosures.symbols import COMPARISONS, LOGIC, Node, Symbol

HOLDS, FAILS = 1, -1  # and 0 where nothing is assumed
_NO_GUESSES = np.empty((1, 0))


@dataclass(frozen=True)
class Outcome:
    """What a run shows. An array by comparison is comparisons x settings x boxes.

    Attributes:
        values: Those of the outputs, as settings x guesses x boxes, or with fewer axes.
        margins: Each comparison's; it holds where that is at most 0, or for an equality 0.
        is_open: By comparison: whether the box may have points on both sides of it.
        matters: By comparison: whether it is open, not assumed, and changes some result.
        is_empty: The boxes with no point that is allowed and meets the assumptions.
        allowed: 1 where a setting is allowed, and 0 where it is not.
    """

    values: list[Enclosure]
    margins: list[Enclosure]
    is_open: Array
    matters: Array
    is_empty: Array
    allowed: Enclosure


class Program:
    """The part of a graph that some outputs need, and the test of whether a setting is allowed.

    Attributes:
        is_equality: For each comparison.
        is_continuous: For each: whether it depends on an interval, so no split may settle it.
        required: What every allowed setting needs of each: HOLDS, FAILS or 0.
        steps: How many operations a run takes, and how many of those are made for every guess.
    """

    def __init__(
        self,
        outputs: Sequence[Symbol],
        allowed: Symbol,
        continuous: Array,
        guesses: Array = _NO_GUESSES,
    ) -> None:
        """`continuous` marks the columns that are intervals; `guesses` has a row of parameters."""
        self._nodes, self._guesses = allowed.graph.nodes, guesses
        self._outputs, self._allowed = [symbol.index for symbol in outputs], allowed.index
        self._order = allowed.graph.needed([*self._outputs, self._allowed])
        columns, by_guess = self._dependence()
        self._is_fixed = {index: not columns[index] for index in self._order}
        self._fixed: dict[tuple[int, int], Enclosure] = {}  # what no box changes, by basis
        self._comparisons = [
            index
            for index in self._order
            if self._nodes[index].operation in COMPARISONS
            and columns[index]
            and not by_guess[index]
        ]
        self._places = {index: place for place, index in enumerate(self._comparisons)}
        self._on_levels = {
            i: columns[i] for i in self._order if not continuous[[*columns[i]]].any()
        }
        operations = np.array([self._nodes[index].operation for index in self._comparisons], str)
        self.is_equality = operations == "zero"
        self.is_continuous = np.array([i not in self._on_levels for i in self._comparisons], bool)
        self.required = np.zeros(len(self._comparisons), dtype=np.int8)
        self._require(self._allowed, HOLDS)
        varying = [index for index in self._order if columns[index]]
        self.steps = len(varying), sum(by_guess[index] for index in varying)

    def _dependence(self) -> tuple[dict[int, set[int]], dict[int, bool]]:
        """For each node, the columns that it depends on, and whether it differs between guesses."""
        columns: dict[int, set[int]] = {}
        by_guess: dict[int, bool] = {}
        for index in self._order:
            operation, operands, detail = self._nodes[index]
            own = {detail[0]} if operation == "column" else set()
            columns[index] = own.union(*(columns[i] for i in operands))
            varies = operation == "predictor" and len(self._guesses) > 1
            varies |= operation == "parameter" and bool(np.ptp(self._guesses[:, detail]))
            by_guess[index] = varies or any(by_guess[i] for i in operands)
        return columns, by_guess

    def _require(self, start: int, outcome: int) -> None:
        todo = [(start, outcome)]
        while todo:
            index, outcome = todo.pop()
            operation, operands, _ = self._nodes[index]
            if index in self._places:
                self.required[self._places[index]] = outcome
            elif operation == "not":
                todo.append((operands[0], -outcome))
            elif operation == ("and" if outcome == HOLDS else "or"):
                todo += [(operand, outcome) for operand in operands]

    def run(self, basis: Basis, columns: Sequence[Enclosure], assumed: Array) -> Outcome:
        """`columns` are settings x 1 x boxes, and `assumed` is by comparison."""
        found: dict[int, Enclosure] = {}
        is_open, is_empty = np.zeros(assumed.shape, bool), np.zeros(assumed.shape[1:], bool)
        for index in self._order:
            known = self._fixed.get((index, basis.size))
            if known is not None:
                found[index] = known
                continue
            node = self._nodes[index]
            operands = [found[i] for i in node.operands]
            if node.operation == "column":
                found[index] = columns[node.detail[0]]
            elif node.operation in COMPARISONS:
                low, high = _compare(node.operation, operands[0], self._is_pinned(index, columns))
                place = self._places.get(index)
                if place is not None:
                    state = assumed[place][:, None]
                    is_open[place] = (low < high)[:, 0]
                    is_empty |= np.where(state == HOLDS, high == 0, (state == FAILS) & (low == 1))[
                        :, 0
                    ]
                    low, high = (np.where(state, 1.0 * (state == HOLDS), x) for x in (low, high))
                found[index] = Enclosure.between(basis, (low, high), operands[0].variation)
            else:
                found[index] = self._step(basis, node, operands)
            if self._is_fixed[index]:
                self._fixed[index, basis.size] = found[index]
        allowed = found[self._allowed]
        is_empty |= (allowed.high == 0).reshape(-1, allowed.high.shape[-1])
        return Outcome(
            values=[found[index] for index in self._outputs],
            margins=[found[self._nodes[index].operands[0]] for index in self._comparisons],
            is_open=is_open,
            matters=is_open & (assumed == 0) & self._relevance(found, assumed.shape),
            is_empty=np.any(is_empty, axis=0),
            allowed=allowed,
        )

    def on_boxes(self, low: Array, high: Array) -> tuple[Outcome, Array]:
        """A run for single settings (columns x boxes) with nothing assumed, and what varies."""
        basis, moving, columns = columns_on(low, high, np.arange(len(low))[None])
        assumed = np.zeros((len(self.required), 1, low.shape[1]), dtype=np.int8)
        return self.run(basis, columns, assumed), moving

    def _is_pinned(self, index: int, columns: Sequence[Enclosure]) -> Array | bool:
        """The boxes in which this node depends on single levels only."""
        if index not in self._on_levels:
            return False
        each = (columns[j].low == columns[j].high for j in self._on_levels[index])
        return functools.reduce(np.logical_and, each, np.array(True))

    def _relevance(self, found: dict[int, Enclosure], shape: tuple[int, ...]) -> Array:
        """By comparison: whether it reaches a result other than through logic that is settled."""
        relevant: dict[int, Array | bool] = dict.fromkeys([*self._outputs, self._allowed], True)
        result = np.zeros(shape, dtype=bool)
        for index in reversed(self._order if self._comparisons else []):
            node, here = self._nodes[index], relevant[index]
            if node.operation in LOGIC and found[index].low.ndim == 3:
                here = here & np.any(found[index].low < found[index].high, axis=1)
            for operand in node.operands:
                relevant[operand] = relevant.get(operand, False) | here
            if index in self._places:
                result[self._places[index]] = here
        return result

    def _step(self, basis: Basis, node: Node, operands: list[Enclosure]) -> Enclosure:
        match node.operation:
            case "constant":
                return Enclosure.constant(basis, node.detail)
            case "parameter":
                values = self._guesses[:, node.detail]
                return Enclosure.constant(
                    basis, (values if np.ptp(values) else values[:1])[:, None]
                )
            case "function":
                return arithmetic.apply(node.detail, *operands)
            case "stack":
                return arithmetic.stack(operands)
            case "predictor":  # the parameters from its detail on multiply this stack
                betas = self._guesses[:, None, node.detail :][..., : operands[0].centre.shape[-2]]
                return arithmetic.entry(arithmetic.transform(betas, operands[0]))
            case "lookup":
                levels, values = map(np.array, node.detail)
                return _lookup(levels, values, *operands)
            case "not" | "and" | "or":
                return _logic(node.operation, operands)
            case "where" | "maximum" | "minimum" | "absolute":
                return _select(node.operation, *operands)
            case "power":
                return _power(*operands)
        return getattr(arithmetic, node.operation)(*operands)


def columns_on(low: Array, high: Array, places: Array) -> tuple[Basis, Array, list[Enclosure]]:
    """The basis of some boxes (coordinates x boxes), its coordinates, and a program's columns.

    `places` is settings x columns, and gives the coordinate of each.
    """
    moving = np.flatnonzero((high > low).any(axis=1))
    axes, basis = np.full(len(low), -1), basis_of(len(moving))
    axes[moving] = np.arange(len(moving))
    columns = [Enclosure.coordinate(basis, low[j], high[j], axes[j]) for j in places.T[:, :, None]]
    return basis, moving, columns


def _compare(operation: str, margin: Enclosure, is_pinned: Array | bool) -> intervals.Interval:
    """Whether it surely holds, and whether it may. Levels within rounding of a tie are tied."""
    low, high = margin.span
    may = (low <= 0) & ((high >= 0) | (operation == "nonpositive"))
    surely = (high <= 0) & ((low >= 0) | (operation == "nonpositive"))
    return 1.0 * (surely | (may & is_pinned & np.isfinite(margin.noise))), 1.0 * may


def _logic(operation: str, operands: list[Enclosure]) -> Enclosure:
    a, b = operands[0], operands[-1]
    join = np.minimum if operation == "and" else np.maximum
    span = (
        (1 - a.high, 1 - a.low)
        if operation == "not"
        else (join(a.low, b.low), join(a.high, b.high))
    )
    return Enclosure.between(a.basis, span, plus(a.slack, b.slack))


def _select(operation: str, test: Enclosure, yes: Enclosure, no: Enclosure) -> Enclosure:
    """`yes` where the test holds and `no` where it fails; a kink knows its range in any case."""
    lower = np.minimum if operation in ("where", "minimum") else np.maximum
    upper = np.minimum if operation == "minimum" else np.maximum
    span = lower(yes.low, no.low), upper(yes.high, no.high)
    if operation == "absolute":
        span = np.maximum(span[0], 0.0), span[1]
    chosen = choose(test.low == 1, yes, no).within(span)
    is_settled = test.low == test.high
    if is_settled.all():
        return chosen
    blame = test.slack if operation == "where" else plus(yes.variation, no.variation)
    return choose(is_settled, chosen, Enclosure.between(test.basis, span, blame))


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    logs = arithmetic.multiply(exponent, arithmetic.apply(FUNCTIONS[np.log], base))
    found = arithmetic.apply(FUNCTIONS[np.exp], logs)
    # A negative base has whole powers, which its logarithm knows nothing of.
    signed = (base.low < 0) & (np.floor(exponent.high) >= exponent.low)
    if not signed.any():
        return found
    size = intervals.magnitude(*base.span)
    most = np.where(exponent.low >= 0, np.maximum(size**exponent.low, size**exponent.high), np.inf)
    span = intervals.outward(-most, most, base.basis.rounding)
    blame = plus(base.variation, exponent.variation)
    return choose(signed, Enclosure.between(base.basis, span, blame), found)


def _lookup(levels: Array, values: Array, column: Enclosure) -> Enclosure:
    """The value that goes with a factor's level."""
    inside = (column.low[..., None] <= levels) & (levels <= column.high[..., None])
    low, high = (np.where(inside, sign * values, np.inf).min(axis=-1) * sign for sign in (1, -1))
    return Enclosure.between(column.basis, (low, high), column.variation)
