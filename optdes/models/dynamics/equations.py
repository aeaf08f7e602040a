"""An `ODE` on known factors and parameters: smooth rates, and the events that lie between them.

An infusion, or a comparison such as t < 2, becomes a counter that the rates read and that events
change. So the solver never meets a jump.
"""

import ast
import copy
import graphlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from optdes.enclosures.symbols import Graph, Symbol
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Expression, value_and_slopes
from optdes.inputs.factors import Factors
from optdes.models.ode import ODE, Dose

_ORDERS = ast.Lt | ast.LtE | ast.Gt | ast.GtE


@dataclass(frozen=True)
class Event:
    """At its `time`, the `amount` is added to a state, or else to a counter.

    Attributes:
        place: That of the state or the counter.
    """

    time: Expression
    amount: Expression
    place: int
    is_of_state: bool = False


class RecordedRates(NamedTuple):
    """For each state in turn: its rate, and that one's slopes in the parameters and the states.

    The graph's parameters are the model's own, then the counters, and then the `moving` ones,
    which are the states and the time.
    """

    outputs: list[Symbol]
    moving: list[Symbol]


class Equations:
    """The equations, with every name checked.

    Attributes:
        time: The place of time among the `factors`.
        others: The places of the other factors on which the solution depends.
        rates: For each state, with its infusions.
        initial: By state, in an order in which each needs only those before it.
        counters: Their values before any event.
        events: In no particular order.
        amounts: Those of the doses.
        dose_times, durations: What may not be negative, and what must be positive.
    """

    def __init__(
        self, ode: ODE, factors: Factors, parameters: Sequence[str], needed: Collection[str]
    ) -> None:
        """The mean uses the `needed` names."""
        self.factors, self.parameters, self.states = factors, list(parameters), list(ode.rates)
        self.time_name = ode.time
        self._check_names()
        self.time = factors.names.index(ode.time)
        used = {name for text in ode._texts for name in Expression(text).names} - {ode.time}
        self.others = [j for j, name in enumerate(factors.names) if name in used]
        self.counters: list[float] = []
        self.events: list[Event] = []
        self.amounts: list[Expression] = []
        self.dose_times: list[Expression] = []
        self.durations: list[Expression] = []
        self.initial = self._in_order({x: self._read(ode.initial.get(x, 0)) for x in self.states})
        self.rates = [self._without_switches(self._read(rate)) for rate in ode.rates.values()]
        for dose in ode._doses:
            self._add_dose(dose)
        self._check_needed(needed)

    def _check_names(self) -> None:
        for kind, names in (("parameter", self.parameters), ("factor", self.factors.names)):
            for state in (state for state in self.states if state in names):
                raise OptdesError(
                    f"'{state}' is both a state and a {kind}; rename one. To start the state from "
                    f"a {kind}, give initial={{'{state}': '{state}0'}}."
                )
        if self.time_name not in self.factors.names:
            raise OptdesError(
                f"The equations' time, '{self.time_name}', is not a factor. Add it to the region, "
                f"which has {listing(self.factors.names)}."
            )
        time = self.factors[self.time_name]
        if time.labels:
            raise OptdesError(f"The time '{time.name}' has categories, but it must be a number.")
        if time.low < 0:
            raise OptdesError(
                f"The region has negative times ({time.describe()}), but the equations start at "
                "time 0. Count time from the start of the process."
            )

    def _read(self, given: float | str) -> Expression:
        return checked(Expression(str(given)), self.factors, self.parameters, self.states)

    def _in_order(self, initial: dict[str, Expression]) -> dict[str, Expression]:
        needs = {
            state: [x for x in start.names if x in initial] for state, start in initial.items()
        }
        try:
            return {x: initial[x] for x in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as cycle:
            raise OptdesError(
                f"The initial value of {cycle.args[1][0]} depends on itself. Give it as a number, "
                "or in terms of the parameters and the factors."
            ) from None

    def _add_dose(self, dose: Dose) -> None:
        place, amount = self.states.index(dose.state), self._read(dose.amount)
        times = [self._fixed(self._read(time), "time") for time in dose._times]
        self.amounts.append(amount)
        self.dose_times += [time for time in times if time.names]
        if dose.duration == 0:
            self.events += [Event(time, amount, place, is_of_state=True) for time in times]
            return
        self.durations.append(self._fixed(self._read(dose.duration), "duration"))
        duration = self.durations[-1].tree
        amount = self._fixed(amount, "amount, if it is infused,")
        counter, running = self._new_counter(0.0)
        inflow = ast.BinOp(ast.BinOp(amount.tree, ast.Div(), duration), ast.Mult(), running)
        self.rates[place] = Expression(ast.BinOp(self.rates[place].tree, ast.Add(), inflow))
        for time in times:
            end = Expression(ast.BinOp(time.tree, ast.Add(), duration))
            self.events += [Event(time, Expression("1"), counter)]
            self.events += [Event(end, Expression("-1"), counter)]

    def _fixed(self, expression: Expression, what: str) -> Expression:
        for name in self._moving(expression.tree):
            raise OptdesError(
                f"A dose's {what} cannot depend on '{name}', as '{expression.text}' does. Give it "
                "in terms of the parameters and the other factors."
            )
        return expression

    def _moving(self, tree: ast.expr) -> list[str]:
        """The states and the time, where it names them."""
        names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
        return [name for name in names if name in (*self.states, self.time_name)]

    def _new_counter(self, start: float) -> tuple[int, ast.Name]:
        self.counters.append(start)
        return len(self.counters) - 1, ast.Name(self.counter_names[-1])

    @property
    def counter_names(self) -> list[str]:
        return [f"`{j}" for j in range(len(self.counters))]  # no user's name holds a backtick

    def _without_switches(self, rate: Expression) -> Expression:
        outer = self

        class Switches(ast.NodeTransformer):
            def visit_Compare(self, node: ast.Compare) -> ast.expr:
                if not outer._moving(node):
                    return node
                sides = pairwise([node.left, *node.comparators])
                parts = [outer._switch(a, op, b, rate) for (a, b), op in zip(sides, node.ops)]
                return parts[0] if len(parts) == 1 else ast.BoolOp(ast.And(), parts)

        return Expression(Switches().visit(copy.deepcopy(rate.tree)))

    def _switch(self, left: ast.expr, op: ast.cmpop, right: ast.expr, rate: Expression) -> ast.expr:
        """A counter that is 1 while this comparison holds."""
        if not self._moving(left) + self._moving(right):
            return ast.Compare(left, [op], [right])
        is_less, is_order = isinstance(op, ast.Lt | ast.LtE), isinstance(op, _ORDERS)
        for own, other, holds_first in ((left, right, is_less), (right, left, not is_less)):
            is_time = isinstance(own, ast.Name) and own.id == self.time_name
            if is_time and is_order and not self._moving(other):
                counter, name = self._new_counter(float(holds_first))
                change = Expression("-1" if holds_first else "1")
                self.events.append(Event(Expression(other), change, counter))
                return name
        raise OptdesError(
            f"The rate '{rate.text}' has a comparison that optdes cannot follow. A rate may jump "
            f"only at a stated time, as in ({self.time_name} < 2). For a threshold in a state, use "
            "max or min, as in max(C - limit, 0)."
        )

    def _check_needed(self, needed: Collection[str]) -> None:
        sources = {
            x: rate.names + self.initial[x].names for x, rate in zip(self.states, self.rates)
        }
        for event in (event for event in self.events if event.is_of_state):
            sources[self.states[event.place]] += event.amount.names
        reached = set(needed)
        for _ in self.states:
            reached |= {name for state in reached for name in sources.get(state, ())}
        unused = [state for state in self.states if state not in reached]
        if unused:
            raise OptdesError(
                f"The state {listing(unused)} is unused: neither the mean nor any state behind "
                "the mean depends on it. Take it out of the equations, or measure it too."
            )

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a rate has one, at a time that the solver must find for itself."""
        return any(self._moving(corner.tree) for rate in self.rates for corner in rate.corners)

    @property
    def has_time_in_rates(self) -> bool:
        return any(self.time_name in rate.names for rate in self.rates)

    @property
    def breaks(self) -> list[Expression]:
        """Expressions at whose roots the solution may have a kink or a jump."""
        time = ast.Name(self.time_name)
        later = [event.time for event in self.events if event.time.names or event.time({}) > 0]
        found = [Expression(ast.BinOp(time, ast.Sub(), x.tree)) for x in later]
        parts = [*self.rates, *self.initial.values(), *(event.amount for event in self.events)]
        return found + [corner for part in parts for corner in part.corners]

    @cached_property
    def recorded(self) -> RecordedRates:
        graph = Graph()
        names = [*self.parameters, *self.counter_names, *self.states, self.time_name]
        inputs = {name: graph.node("parameter", detail=j) for j, name in enumerate(names)}
        scope: dict[str, Any] = self.factors.symbols(graph) | inputs
        varied = {name: inputs[name] for name in [*self.parameters, *self.states]}
        outputs = []
        for rate in self.rates:
            value, slopes = value_and_slopes(lambda at, rate=rate: rate(scope | at), varied)  # type: ignore[misc]
            outputs += [graph.symbol(x) for x in (value, *slopes)]
        return RecordedRates(outputs, [inputs[name] for name in [*self.states, self.time_name]])

    def __getstate__(self) -> dict[str, Any]:
        """A graph holds functions that cannot be pickled, so a worker records its own."""
        return {name: value for name, value in vars(self).items() if name != "recorded"}


def checked(
    expression: Expression, factors: Factors, parameters: Iterable[str], states: Collection[str]
) -> Expression:
    """The expression, if it names nothing but these."""
    known = [*parameters, *states]
    try:
        return factors.checked(expression, known)
    except OptdesError as error:
        if set(expression.names) <= {*known, *factors.names, "pi"}:
            raise
        advice = "If it is a parameter, add its guess to beta."
        if states:
            advice += " If it is a state, add its rate to the equations."
        raise OptdesError(f"{error} {advice}") from None
