"""What a pilot's layout shows of its units."""

import json
from typing import Any

import numpy as np

from optdes.common import caps
from optdes.common.arrays import Array
from optdes.compiled.units.population import Population
from optdes.inputs.factors import Factors
from optdes.units import Units

_RETENTION_DIGITS = 4


class PilotUnits(int, Units):
    """A pilot's `Units`. As a number, it is how many the pilot had."""

    def __new__(cls, count: int | None = None, **rules: Any) -> Any:
        # `dataclasses.replace` gives no count, and what it makes is no longer the pilot's.
        return Units(**rules) if count is None else super().__new__(cls, count)

    def __init__(self, count: int, **rules: Any) -> None:
        Units.__init__(self, **rules)

    def __repr__(self) -> str:
        return f"<{int(self)} units: {'; '.join(self.describe().values())}>"

    def __str__(self) -> str:
        return str(int(self))


def pilot_units(factors: Factors, points: Array, units: Array) -> PilotUnits:
    """The factors that never vary within a unit, and those that run the same way in every one.

    A unit that stops short of such a schedule has dropped out.
    """
    pilot = Population.of_rows(points, units) if _is_even(units) else None
    first = points[np.unique(units, return_index=True)[1]]
    constant = (points == first[units]).all(axis=0)
    rules: dict[str, Any] = {"between": np.compress(constant, factors.names).tolist()}
    if pilot is not None:
        longest = pilot.settings[pilot.sizes.argmax()]
        follows = ((pilot.settings == longest) | (pilot.counts == 0)[:, :, None]).all(axis=(0, 1))
        columns = zip(factors.columns(longest).items(), follows & ~constant)
        rules["schedule"] = {name: values.tolist() for (name, values), same in columns if same}
        if rules["schedule"] and not pilot.counts.all():
            rules["retention"] = pilot.counts.mean(axis=0).round(_RETENTION_DIGITS).tolist()
    return PilotUnits(len(first), **rules)


def _is_even(units: Array) -> bool:
    """Whether the units are short enough for a schedule, and at least two reach its end."""
    sizes = np.bincount(units)
    return bool(sizes.max() <= caps.ORDERED_UNIT_SIZE and (sizes == sizes.max()).sum() > 1)


def toml(value: object) -> str:
    """Text, a number or a list of them as TOML writes it, which for these is as JSON does."""
    return json.dumps(value, ensure_ascii=False)


def units_table(units: Units, m: int) -> str:
    """The `[units]` table of a problem file for units of m, or "" if the pilot shows no rule."""

    def plain(values: Any) -> list[Any]:
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]

    lines = [f"between = {toml(units.between)}"] if units.between else []
    if units.schedule:
        visits = ", ".join(f"{toml(n)} = {toml(plain(x))}" for n, x in units.schedule.items())
        ordered = [f"schedule = {{ {visits} }}"]
        if units.retention is not None:
            ordered.append(f"retention = {toml(plain(units.retention))}")
        if m == schedule_length(units):
            lines += ["# Take a factor out of the schedule to have its values chosen.", *ordered]
        else:
            lines += [f"# To fix a schedule, give it {m} values. The pilot's was:"]
            lines += [f"# {line}" for line in ordered]
    return "\n".join(["[units]  # as in the pilot", *lines]) if lines else ""


def schedule_length(units: Units) -> int | None:
    return next(map(len, units.schedule.values()), None)
