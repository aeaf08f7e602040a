"""A problem's `Units`, checked against its region and its model."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from optdes.common import caps
from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.compiled.units.gaps import Gaps
from optdes.compiled.units.population import Population
from optdes.compiled.units.reading import read_sequences
from optdes.errors import OptdesError, listing, unknown
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import TYPED_DIGITS, Factor, Factors, describe
from optdes.inputs.tables.spelling import find_level
from optdes.models import Regression
from optdes.models.families import unit_effect_advice
from optdes.regions import Region, grids
from optdes.regions.region import distinct
from optdes.units import Units

Value = TypeVar("Value")

_TYPED_GAP = 1e-4  # of a gap: the distance of two typed values has fewer digits than they do

NO_SIZE = (
    "The size of a unit is not given. Give the model m, the number of observations per unit, as a "
    "positive whole number. Or give the problem `units` with a schedule, sequences or sizes."
)


class UnitRules:
    """Which units are allowed, and what each costs.

    Attributes:
        between, scheduled, free: The factors of each kind, by their places in the region.
        sizes: The numbers of observations that a unit may have, in rising order.
        schedule: The scheduled factors' values at each observation of the largest unit.
        retention: The share of the units seen at each of them, or None if all are. It has one row,
            or one for each level of the between factor.
        sequences: The only units allowed, or None.
        gaps: The least distances between a unit's observations.
        is_ordered: Whether the order of a unit's observations matters.
        needs_all_slots: Whether a unit may gain from having no two settings alike.
    """

    def __init__(self, stated: Units | None, regression: Regression, region: Region) -> None:
        """With none `stated`, a unit is any m settings, and an independent run is a unit of one."""
        model, is_stated = regression.model, stated is not None
        effect, stated = model.unit_effect, stated or Units()
        if effect is None and is_stated:
            raise OptdesError(
                f"This {model.family} model has no unit effect, so it cannot take `units`. "
                f"{unit_effect_advice(model)} If a unit is observed only once, leave `units` out, "
                "and use `limits` for shares and costs."
            )
        self.stated, self.region, factors = stated, region, region.factors
        self.factors = factors
        scheduled = [factors.names.index(factors[name].name) for name in stated.schedule]
        named = [factors.names.index(factors[name].name) for name in stated.between]
        constant = np.setdiff1d(np.flatnonzero(factors.low == factors.high), scheduled)
        self.between = np.union1d(named, constant).astype(int)
        self.scheduled = np.array(scheduled, dtype=int)
        self.free = np.setdiff1d(np.arange(len(factors)), [*self.between, *scheduled])

        self.sequences: Population | None = None
        if stated.sequences is not None:
            self.sequences, labels = read_sequences(stated.sequences, region)
        in_order = stated.retention is not None or self.sequences is not None
        self.is_ordered = bool(scheduled) or in_order or regression.is_ordered
        levels = [j for each in regression.effects for j in each.by]
        self.needs_all_slots = bool(np.isin(levels, self.free).any()) or bool(stated.gap)
        self._check_fresh_effects(regression)
        self.sizes = self._sizes(1 if effect is None else effect.size)
        if is_stated:
            self._check_largest()
        self.gaps = Gaps(stated.gap, factors, self.free, self.largest)
        self.retention = self._retention()
        self.schedule = np.empty((self.largest, len(scheduled)))
        for j, (name, values) in enumerate(stated.schedule.items()):
            values = self._per_observation(values, f"schedule of '{name}'")
            self.schedule[:, j] = _encode_schedule(factors[name], values)
        self.observation_cost = factors.checked(Expression(str(stated.observation_cost)))
        if self.sequences is not None:
            self.check(self.sequences, labels, "the sequences")

    @property
    def largest(self) -> int:
        return int(self.sizes[-1])

    @property
    def has_one_price(self) -> bool:
        return len(self.sizes) == 1 and not self.observation_cost.names

    @property
    def has_retention_by_group(self) -> bool:
        return self.retention is not None and len(self.retention) > 1

    def seen(self, settings: Array) -> Array:
        """The chance that each observation is made, for units x observations x factors."""
        if self.retention is None:
            return np.ones(settings.shape[:2])
        groups = np.zeros(len(settings), dtype=int)
        if self.has_retention_by_group:
            name = self.stated.between[0]
            groups = self.factors[name].nearest_level(
                settings[:, 0, self.factors.names.index(name)]
            )
        return self.retention[groups, : settings.shape[1]]

    def layout(self, units: Population) -> Layout:
        return units.layout(None if self.retention is None else self.seen(units.settings))

    def names(self, places: Array) -> list[str]:
        return [self.factors.names[j] for j in places]

    def _sizes(self, m: int | None) -> Array:
        stated = self.stated
        if self.sequences is not None:
            sizes = np.unique(self.sequences.sizes)
            if m is not None and (sizes != m).any():
                raise OptdesError(
                    f"The sequences have {listing(sizes)} observations, but the model has m = {m}. "
                    "Leave m out; the sequences give it."
                )
        elif stated.sizes is not None or m is not None:
            sizes = np.array([m] if stated.sizes is None else stated.sizes)
        elif stated.schedule or stated.retention:
            each: Any = stated.schedule or stated.retention
            if isinstance(each, Mapping):
                each = next(iter(each.values()))
            sizes = np.array([len(each)])
        else:
            raise OptdesError(NO_SIZE)
        return sizes

    def _check_largest(self) -> None:
        most = caps.ORDERED_UNIT_SIZE if self.is_ordered or self.needs_all_slots else caps.UNIT_SIZE
        if self.largest > most:
            raise OptdesError(
                f"A unit of {self.largest:,} observations is beyond the limit of {most:,}. Where "
                "n people share a unit and a setting, as in one period of a cluster, state their "
                "mean or total as one observation. For a normal mean, divide sigma by sqrt(n); for "
                "successes, give trials=n; for counts, multiply the exposure by n. Any effect that "
                "they share stays as it is."
            )

    def _check_fresh_effects(self, regression: Regression) -> None:
        """Two settings a hair apart would count as two levels, so no design would be best."""
        fresh = [j for effect in regression.effects if effect.decay is None for j in effect.by]
        for j in np.intersect1d(fresh, self.free) if self.sequences is None else ():
            if self.factors.continuous[j]:
                raise OptdesError(
                    f"A Random has a fresh effect for each value of '{self.factors.names[j]}', "
                    "but that factor is an interval whose values are to be chosen. Give it levels "
                    "or a schedule, or say by `decay` how strongly the effects of nearby values "
                    "correlate."
                )

    def _retention(self) -> Array | None:
        given = self.stated.retention
        if given is None:
            return None
        if not isinstance(given, Mapping):
            return np.array([self._per_observation(given, "retention")])
        factor = self.factors[self.stated.between[0]]
        if not factor.levels:
            raise OptdesError(
                f"A retention for each group needs the levels of '{factor.name}', which is an "
                "interval. Declare it with optdes.Levels(...) or { levels = [...] }."
            )
        rows = {}
        for level, shares in given.items():
            place = find_level(str(level), factor.level_names)
            if place is None:
                raise unknown(
                    f"level of {factor.name} in the retention:", level, factor.level_names
                )
            if place in rows:
                raise OptdesError(f"The retention has {factor.name} = {level} twice; keep one.")
            rows[place] = self._per_observation(shares, f"retention for {factor.name} = {level}")
        missing = [name for j, name in enumerate(factor.level_names) if j not in rows]
        if missing:
            raise OptdesError(
                f"The retention lacks {factor.name} = {listing(missing)}. Give one for every level."
            )
        return np.array([rows[j] for j in sorted(rows)])

    def _per_observation(self, values: Sequence[Value], what: str) -> Sequence[Value]:
        if len(values) != self.largest:
            unit = "a unit" if len(self.sizes) == 1 else "the largest unit"
            raise OptdesError(
                f"The {what} has the wrong length: {len(values)} values, where {unit} has "
                f"{self.largest} observations. Give one for each, or change the unit's size."
            )
        return values

    def observed_region(self) -> Region:
        """The part of the region that units can reach: the schedule's values, or the sequences'."""
        if self.sequences is None and not len(self.scheduled):
            return self.region
        factors, listed = list(self.factors), self.region.candidates
        for j, values in zip(self.scheduled, self.schedule.T):
            factors[j] = factors[j].restricted(values)
            if listed is not None:
                listed = listed[np.isin(listed[:, j], values)]
        if self.sequences is not None:
            listed = distinct(self.sequences.settings.reshape(-1, len(factors)))
            factors = [factor.restricted(values) for factor, values in zip(factors, listed.T)]
        constraints = self.region.constraints if self.sequences is None else ()
        region = Region({factor.name: factor for factor in factors}, constraints)
        region.candidates = listed
        if grids.is_empty(region) and not grids.is_empty(self.region):
            raise self.off_region(0)
        return region

    def off_region(self, observation: int) -> OptdesError:
        """The error for a schedule that no unit can follow as far as this observation."""
        setting = np.array(self.factors.low)
        setting[self.scheduled] = self.schedule[observation]
        values = self.factors.setting(setting)
        where = describe({name: values[name] for name in self.stated.schedule})
        return OptdesError(
            f"The schedule leaves the region: observation {observation + 1}, at {where}, is not "
            f"possible in ({self.region}). Change the schedule, or relax a constraint."
        )

    def observation_costs(self, points: Array, strict: bool = True) -> Array:
        """What an observation at each setting costs."""
        columns = self.factors.columns(points) if self.observation_cost.names else {}
        costs = np.broadcast_to(np.asarray(self.observation_cost(columns), float), len(points))
        usable = (costs >= 0) & (costs < np.inf)
        if strict and not usable.all():
            row = usable.argmin()
            raise OptdesError(
                f"The observation_cost '{self.stated.observation_cost}' is {costs[row]:g} at "
                f"{self.factors.describe(points[row])}, but a cost cannot be negative or "
                "undefined. Change it, or narrow the region."
            )
        return costs

    def prices(self, settings: Array, counts: Array, strict: bool = True) -> Array:
        """What each unit costs; one with no observation is no unit, and costs nothing."""
        each = self.observation_costs(settings.reshape(-1, settings.shape[-1]), strict)
        real = counts.any(axis=-1)
        prices = self.stated.cost * real + np.vecdot(counts, each.reshape(counts.shape))
        free = real & (prices == 0)
        if strict and free.any():
            raise OptdesError(
                f"A unit at {self.factors.describe(settings[free][0, 0])} would cost nothing, so "
                "no design is optimal. Give `cost` a positive value."
            )
        return prices

    def check(
        self, units: Population, labels: Sequence[str], where: str, *, any_size: bool = False
    ) -> None:
        """Refuse the first unit that breaks a rule, by its label. Each has a slot for each row.

        With `any_size`, a unit may stop short, as those of a study that was run do.
        """
        points, sizes = units.settings, units.sizes
        reach = TYPED_DIGITS * self.factors.extent(points.reshape(-1, len(self.factors)))

        def refuse(group: int, fault: str) -> OptdesError:
            return OptdesError(
                f"Unit {labels[group]} of {where} {fault}. Correct it, or change the rules."
            )

        for i, j in np.argwhere(np.ptp(points, axis=1)[:, self.between] > reach[self.between])[:1]:
            name = self.factors.names[self.between[j]]
            raise refuse(
                i, f"has more than one value of '{name}', although `between` says that it keeps one"
            )
        wrong = (
            (sizes > self.largest) & self.is_ordered if any_size else ~np.isin(sizes, self.sizes)
        )
        for i in np.flatnonzero(wrong)[:1]:
            allowed_sizes = listing(self.sizes)
            raise refuse(
                i,
                f"has {sizes[i]} observations, and not {allowed_sizes} (`sizes` in Units lists "
                "those allowed)",
            )
        if len(self.scheduled):
            apart = np.abs(points[:, :, self.scheduled] - self.schedule[: points.shape[1]])
            off = (apart > reach[self.scheduled]) & (units.counts > 0)[:, :, None]
            for i, j, k in np.argwhere(off)[:1]:
                name = self.factors.names[self.scheduled[k]]
                found, due = self.factors.setting(points[i, j])[name], self.stated.schedule[name][j]
                fault = f"has {describe({name: found})} at observation {j + 1}"
                raise refuse(i, f"{fault}, where the schedule has {describe({name: due})}")
        for i, j in np.argwhere(self.gaps.crowded(points, units.counts, _TYPED_GAP))[:1]:
            where_in_unit = self.factors.describe(points[i, j])
            raise refuse(i, f"has another observation closer to {where_in_unit} than `gap` allows")
        allowed = self.sequences
        if allowed is not None:
            for i in np.flatnonzero(~_are_among(units, allowed, reach, any_size))[:1]:
                raise refuse(i, "is not one of the sequences")


def _are_among(units: Population, allowed: Population, reach: Array, any_size: bool) -> Array:
    found, used = np.zeros(len(units), dtype=bool), units.counts > 0
    for settings, size in zip(allowed.settings, allowed.sizes):
        same = (np.abs(units.settings - settings[: used.shape[1]]) <= reach).all(axis=2)
        fits = units.sizes <= size if any_size else units.sizes == size
        found |= fits & (same | ~used).all(axis=1)
    return found


def _encode_schedule(factor: Factor, values: Sequence[float | str]) -> Array:
    """The values as the factor's own floats, each exactly on its level if it has levels."""
    if factor.labels:
        texts = [value if isinstance(value, str) else f"{value:g}" for value in values]
        for text in (text for text in texts if text not in factor.labels):
            raise unknown(f"level in the schedule of {factor.name}:", text, factor.labels)
        return np.array([factor.labels.index(text) for text in texts], dtype=float)
    for text in (value for value in values if isinstance(value, str)):
        raise OptdesError(f"The schedule of '{factor.name}' must be numbers, not '{text}'.")
    given = np.array(values, dtype=float)
    for value in given[~Factors([factor]).allow(given[:, None])][:1]:
        raise OptdesError(
            f"The schedule has {factor.name} = {value:g}, outside the region "
            f"({factor.describe()}). Change the schedule, or widen the region."
        )
    return factor.nearest(given)
