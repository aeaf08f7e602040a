"""Differential equations and their doses, as a user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optdes.common import caps, checks
from optdes.common.display import number
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import by_label
from optdes.errors import OptdesError, listing, unknown
from optdes.inputs.expressions import Expression


@dataclass(frozen=True)
class Dose:
    """An amount that is added to one state of an `ODE`, at once or as an infusion.

    An observation at the very time of a dose is taken just after it.

    Args:
        state: The state that receives it.
        amount: How much is given each time, as a number or an expression. For a dose that is given
            at once, the expression may use the states just before it, as in "-0.5 * N".
        at: The time at which it is given, or a list of such times. Each is a number, or an
            expression in the parameters and the factors, such as "24 + lag".
        duration: The time over which the amount is given at a steady rate, as a number or such an
            expression. With 0, it is given at once.

    Example:
        >>> import optdes as od
        >>> infusion = od.Dose("A", 100, at=0, duration=2)
        >>> ode = od.ODE({"A": "-k * A"}, "t", doses=[infusion])
        >>> model = od.Normal(mean="A / V", ode=ode, beta={"k": 0.25, "V": 10})
        >>> od.solve(od.Problem(model, od.Region({"t": (0, 24)}))).design.points.t.round(2).tolist()
        [2.0, 6.0]
    """

    state: str
    amount: float | str
    at: float | str | Sequence[float | str]
    duration: float | str = 0

    def __post_init__(self) -> None:
        if not isinstance(self.state, str):
            raise OptdesError(f"A dose's state must be its name, not {self.state!r}.")
        is_list = np.iterable(self.at) and not isinstance(self.at, str | Mapping)
        given: Any = self.at if is_list else [self.at]
        times = checks.at_most(given, caps.DOSES, "A dose's `at`")
        if not times:
            raise OptdesError("A dose needs at least one time as `at`.")
        checked = {
            "amount": _number_or_text(self.amount, "A dose's amount"),
            "at": tuple(_number_or_text(time, "The time of a dose") for time in times),
            "duration": _number_or_text(self.duration, "A dose's duration"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for time in (time for time in self._times if isinstance(time, float) and time < 0):
            raise OptdesError(
                f"A dose is given at the negative time {time:g}, but the equations start at time "
                "0. Count time from the first dose."
            )
        if isinstance(self.duration, float):
            checks.not_negative(self.duration, "A dose's duration")

    @property
    def _times(self) -> tuple[float | str, ...]:
        return self.at  # type: ignore[return-value]

    def _describe(self) -> str:
        text = f"{number(self.amount)} into {self.state} at {listing(map(number, self._times), 8)}"
        return text if self.duration == 0 else f"{text}, infused over {number(self.duration)}"


@dataclass(frozen=True)
class ODE:
    """Differential equations, whose states a model's `mean` may use.

    They start at time 0. Rates, initial values and amounts are numbers, or expressions in the
    states, the parameters and the factors.

    Args:
        rates: For each state, its rate of change.
        time: The factor that is time.
        initial: The values at time 0. A state that is left out starts at 0.
        doses: A `Dose`, or a list of them.

    Example:
        >>> import optdes as od
        >>> chain = od.ODE({"A": "-k1*A", "B": "k1*A - k2*B"}, time="t", initial={"A": 1})
        >>> model = od.Normal(mean="B", ode=chain, beta={"k1": 0.7, "k2": 0.2})
        >>> od.solve(od.Problem(model, od.Region({"t": (0, 20)}))).design.points.t.round(2).tolist()
        [1.23, 6.86]
    """

    rates: Mapping[str, float | str]
    time: str
    initial: Mapping[str, float | str] = field(default_factory=dict)
    doses: Dose | Sequence[Dose] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.time, str):
            raise OptdesError(f"`time` must name a factor, as in time='t', not {self.time!r}.")
        checked = {
            "rates": _by_state(self.rates, "rates", "The rate", "{'A': '-k*A'}"),
            "initial": _by_state(self.initial, "initial", "The initial value", "{'A': 1}"),
            "doses": _doses(self.doses),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not 0 < len(self.rates) <= caps.STATES:
            raise OptdesError(
                f"The equations have {len(self.rates):,} states, but they need at least one, and "
                f"the limit is {caps.STATES}. Leave out any on which the mean does not depend."
            )
        if self.time in self.rates:
            raise OptdesError(f"'{self.time}' is both the time and a state; rename one.")
        for name in (name for name in self.initial if name not in self.rates):
            raise unknown("state in `initial`:", name, self.rates)
        for dose in (dose for dose in self._doses if dose.state not in self.rates):
            raise unknown("state in a dose:", dose.state, self.rates)

    @property
    def _doses(self) -> tuple[Dose, ...]:
        return self.doses  # type: ignore[return-value]

    @property
    def _texts(self) -> list[str]:
        """All of its expressions."""
        parts = [*self.rates.values(), *self.initial.values()]
        parts += [x for dose in self._doses for x in (dose.amount, *dose._times, dose.duration)]
        return [part for part in parts if isinstance(part, str)]

    def _describe(self) -> dict[str, str]:
        rates = [f"d{state}/d{self.time} = {number(rate)}" for state, rate in self.rates.items()]
        starts = [f"{state} = {number(self.initial.get(state, 0))}" for state in self.rates]
        facts = {"Equations": "; ".join(rates) + f"; from {', '.join(starts)}"}
        if self.doses:
            facts["Doses"] = "; ".join(dose._describe() for dose in self._doses)
        if any(dose.duration == 0 for dose in self._doses):
            facts["Doses"] += " (an observation at the time of a dose is taken just after it)"
        return facts


def _number_or_text(given: Any, what: str) -> float | str:
    if not isinstance(given, str):
        return checks.finite(given, what)
    expression = Expression(given)  # which refuses bad text before a region arrives
    return str(given) if expression.names else float(expression({}))


def _by_state(given: Any, name: str, each: str, example: str) -> Mapping[str, float | str]:
    is_empty = given is None or (isinstance(given, Mapping) and not given)
    named = {} if is_empty else by_label(given)
    if named is None:
        raise OptdesError(f"`{name}` must be given by state, as in {example}, not {given!r:.80}.")
    return FrozenDict({key: _number_or_text(x, f"{each} of {key}") for key, x in named.items()})


def _doses(given: Any) -> tuple[Dose, ...]:
    doses = (given,) if isinstance(given, Dose) else given or ()
    if not isinstance(doses, list | tuple) or not all(isinstance(x, Dose) for x in doses):
        raise OptdesError(
            "doses must be an optdes.Dose or a list of them, as in [Dose('A', 100, at=[0, 24])], "
            f"not {given!r:.80}."
        )
    if sum(len(dose._times) for dose in doses) > caps.DOSES:
        raise OptdesError(f"There are more doses than the limit of {caps.DOSES:,}. Give fewer.")
    return tuple(doses)
