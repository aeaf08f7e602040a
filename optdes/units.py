"""What a unit, such as a patient or a block, may be given, and what it costs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.display import digits_between, number
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import as_frame, by_label, snapshot
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Expression
from optdes.inputs.tables import TableSource


@dataclass(frozen=True, eq=False)
class Units:
    """Rules for whole units, such as patients, animals, blocks or whole plots.

    With no argument, any m settings of the region make a unit. A factor that is neither `between`
    nor in the `schedule` is chosen for each observation. The information that counts is that of a
    unit, on average, over its average cost.

    Args:
        between: The factors that keep one value throughout a unit.
        schedule: For some factors, their value at each of a unit's observations, in order.
        sequences: The only units allowed, as a table or file with a column `unit`, the factors,
            and a row for each observation, in order.
        retention: The share of the units that are still observed at each observation. They leave
            for good, and at random. A mapping gives those shares for each level of the one
            `between` factor.
        sizes: The numbers of observations to choose among, in place of the model's m. A smaller
            unit takes the start of the schedule and of the retention.
        cost: What a unit costs before any observation.
        observation_cost: What each planned observation adds, as a number or an expression in the
            factors.
        gap: For some factors, the least distance between two of a unit's values, as in {"t": 1}
            for samples that are at least an hour apart.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("arm", beta=[0.7, -0.35], m=4, shape=1)
        >>> region, parallel = od.Region({"arm": od.Levels(0, 1)}), od.Units(between=["arm"])
        >>> plan = od.plan(od.Problem(model, region, units=parallel), units=40)
        >>> plan.table.groupby("unit").arm.mean().value_counts().sort_index().to_dict()
        {0.0: 20, 1.0: 20}
    """

    between: Sequence[str] = ()
    schedule: Mapping[str, Sequence[float | str]] = field(default_factory=dict)
    sequences: TableSource | None = None
    retention: Sequence[float] | Mapping[str | float, Sequence[float]] | None = None
    sizes: Sequence[int] | None = None
    cost: float = 0
    observation_cost: float | str = 1
    gap: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checked = {
            "between": _between(self.between),
            "schedule": _schedule(self.schedule),
            "sequences": snapshot(self.sequences),
            "retention": _retentions(self.retention),
            "sizes": _sizes(self.sizes),
            "cost": _cost(self.cost, "cost"),
            "gap": _gap(self.gap),
        }
        if isinstance(self.observation_cost, str):
            Expression(self.observation_cost)  # refuse bad text now, before a region arrives
        else:
            checked["observation_cost"] = _cost(self.observation_cost, "observation_cost")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        both = [name for name in self.between if name in self.schedule]
        if both:
            raise OptdesError(
                f"'{both[0]}' is both `between` and in the `schedule`. It either keeps one value "
                "throughout a unit or follows the schedule; remove it from one."
            )
        if isinstance(self.retention, Mapping) and len(self.between) != 1:
            raise OptdesError(
                "A retention for each group needs one `between` factor, whose levels name the "
                f"groups; here there are {len(self.between)}. If there are several, combine them "
                "into one factor with a level for each combination."
            )
        if self.sequences is not None and self.sizes is not None:
            raise OptdesError("`sequences` give the units' sizes themselves; leave out `sizes`.")
        if self.cost == 0 and self.observation_cost == 0:
            raise OptdesError("A unit must cost something: make cost or observation_cost positive.")

    @property
    def has_costs(self) -> bool:
        """Whether a unit costs anything but its number of observations."""
        return self.cost != 0 or self.observation_cost != 1

    def _among(self, names: Collection[str]) -> "Units":
        """The rules for a region with these factors. A pilot's hold more if its exposure is one."""
        return self

    def describe(self) -> dict[str, str]:
        """The rules in words, as results print them."""
        rules = []
        if self.between:
            rules.append(f"each keeps one value of {listing(self.between)}")
        rules += [
            f"{name} follows the schedule {_values(values)}"
            for name, values in self.schedule.items()
        ]
        rules += [f"its values of {x} are at least {number(d)} apart" for x, d in self.gap.items()]
        if self.sequences is not None:
            rules.append("only the listed sequences")
        if self.sizes is not None:
            sizes = (
                " or ".join(map(str, self.sizes)) if len(self.sizes) <= 2 else _values(self.sizes)
            )
            rules.append(f"{sizes} observations")
        facts = {"Units": "; ".join(rules) or "every factor may vary within a unit"}
        if isinstance(self.retention, Mapping):
            groups = self.retention.items()
            each = [f"{_values(x)} with {self.between[0]} = {level}" for level, x in groups]
            facts["Retention"] = "; ".join(each)
        elif self.retention is not None:
            facts["Retention"] = _values(self.retention)
        if self.retention is not None:
            facts["Retention"] += " (the share of the units still seen at each observation)"
        if self.has_costs:
            facts["Cost"] = (
                f"{number(self.cost)} for each unit, and {number(self.observation_cost)} for each "
                "observation"
            )
        return facts


class ImpliedUnits(Units):
    """What a problem takes if it states no units, and its model needs whole ones."""

    def describe(self) -> dict[str, str]:
        return {"Units": "none were stated, so every factor may vary within a unit"}


def _values(values: Sequence[float | str]) -> str:
    numbers = [value for value in values if isinstance(value, float)] or [0.0]
    digits = digits_between(min(numbers), max(numbers))
    return listing(number(value, digits) for value in values)


def _listed(given: Any, name: str, example: str) -> list[Any]:
    if isinstance(given, str | Mapping | set) or not np.iterable(given):
        raise OptdesError(f"{name} must be a list, as in {example}, not {str(given)[:80]}.")
    values = given.to_numpy() if isinstance(given, pd.Series) else given  # which keeps their type
    values = checks.at_most(values, caps.UNIT_SIZE, name)
    return [str(value) if isinstance(value, np.str_) else value for value in values]


def _between(given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    names = _listed(sorted(given) if isinstance(given, set) else given, "`between`", "['arm']")
    if not all(isinstance(name, str) for name in names):
        raise OptdesError(f"`between` must list names of factors, not {str(given)[:80]}.")
    return tuple(dict.fromkeys(names))


def _schedule(given: Any) -> dict[str, tuple[float | str, ...]]:
    frame = as_frame(given)
    if frame is not None:
        given = dict(frame.items())
    if not isinstance(given, Mapping | None):
        raise OptdesError("`schedule` must map factors to values, as in {'week': [0, 4, 8]}.")
    schedule = {}
    for name, values in (given or {}).items():
        what = f"The schedule of '{name}'"
        schedule[name] = tuple(
            str(value)
            if isinstance(value, str | bool | np.bool_)
            else checks.finite(value, f"{what}, at each visit,")
            for value in _listed(values, what, "[0, 4, 8]")
        )
    lengths = {len(values) for values in schedule.values()}
    if len(lengths) > 1 or 0 in lengths:
        found = listing(f"{len(values)} for '{name}'" for name, values in schedule.items())
        raise OptdesError(
            f"The schedule has values of the wrong length: {found}. Give each factor one value "
            "for every observation of a unit."
        )
    return FrozenDict(schedule)


def _retentions(given: Any) -> tuple[float, ...] | Mapping[Any, tuple[float, ...]] | None:
    frame = as_frame(given)
    if frame is not None:
        given = dict(frame.items())
    if isinstance(given, Mapping) and given:
        return FrozenDict({level: _retention(shares) for level, shares in given.items()})
    return None if given is None else _retention(given)


def _retention(given: Any) -> tuple[float, ...]:
    shares = checks.finite_array(given, "retention", 1)
    if not len(shares) or shares.min() < 0 or not 0 < shares.max() <= 1:
        raise OptdesError(
            f"retention must be shares between 0 and 1, as in [1, 0.9, 0.75], not {given}."
        )
    for j in np.flatnonzero(np.diff(shares) > 0)[:1]:
        raise OptdesError(
            f"The retention rises from {shares[j]:g} to {shares[j + 1]:g} at observation {j + 2}, "
            "but units that leave do not return. Give the share of all units still observed."
        )
    return tuple(shares.tolist())


def _sizes(given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    sizes = {
        checks.whole(size, "Each of the sizes") for size in _listed(given, "`sizes`", "[2, 4]")
    }
    if not sizes:
        raise OptdesError("`sizes` must list at least one number of observations.")
    return tuple(sorted(sizes))


def _gap(given: Any) -> Mapping[str, float]:
    is_empty = given is None or (isinstance(given, Mapping) and not given)
    named = {} if is_empty else by_label(given)
    if named is None:
        raise OptdesError(f"`gap` must be given by factor, as in {{'t': 1}}, not {given!r:.80}.")
    gaps = {name: checks.not_negative(x, f"The gap of '{name}'") for name, x in named.items()}
    return FrozenDict({name: gap for name, gap in gaps.items() if gap})


def _cost(given: Any, name: str) -> float:
    cost = checks.finite(given, name)
    if cost < 0:
        raise OptdesError(f"{name} is {cost:g}, but a cost cannot be negative. Give 0 or more.")
    return cost
