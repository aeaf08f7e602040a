"""The search for an exact plan of whole units: the same search, with a unit in each slot."""

import math

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.monitor import Monitor
from optdes.compiled.layout import Layout
from optdes.compiled.units.population import Population
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.exact.rounding import efficient_rounding
from optdes.engine.exact.unit_plans import UnitPlans
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.optimum import Optimum
from optdes.engine.search.support import merge_neighbours

_SPARE_SLOTS = 2  # times the optimum's units: a budget may buy more and cheaper ones
_SAME_UNIT = 1e-6  # of the local scale: units that polishing has brought together


class UnitPlanner(Planner):
    """Plans of so many `units`, or else within a `budget`; the other is None."""

    def __init__(
        self,
        optimum: Optimum,
        units: int | None,
        budget: float | None,
        options: Options,
        monitor: Monitor,
    ) -> None:
        assert optimum.compiled.units is not None
        self._whole, self._budget = optimum.compiled.units, budget
        self._coding = self._whole.coding
        self._shares, price = self._coding.shares(optimum.design.points, optimum.design.weights)
        if units is not None:
            self._filled, self._outlay, slots = units, units * price, units
        else:
            assert budget is not None
            cheapest = self._coding.prices(
                np.vstack([self._whole.grid, optimum.design.points])
            ).min()
            self._filled, self._outlay = math.floor(budget / price), budget
            most = _SPARE_SLOTS * self._filled + optimum.space.objective.size
            slots = max(min(math.ceil(budget / cheapest), most), 1)
        super().__init__(optimum, slots, 1, options, monitor)

    def population(self, layout: Layout) -> Population:
        """The groups of a finished plan."""
        if self._unit_plans.excess(layout.points).any():
            raise self._failure()
        return self._population(layout)

    def _population(self, layout: Layout) -> Population:
        real = self._coding.counts(layout.points).any(axis=1)
        atoms, numbers = layout.points[real], layout.totals[real]
        atoms, numbers = merge_neighbours(self.optimum.space, atoms, numbers, _SAME_UNIT)
        return self._coding.population(atoms, numbers.astype(int))

    def _plan_space(self, space: InducedSpace) -> UnitPlans:
        options, is_budget = self._options, self._budget is not None
        self._unit_plans = UnitPlans(
            space,
            self._coding,
            self._runs,
            self._outlay,
            is_budget,
            options.existing,
            options.max_replicates,
        )
        return self._unit_plans

    def _as_runs(self, layout: Layout) -> tuple[Layout, float]:
        value = self.value(layout)
        if self._budget is not None:
            value = self._unit_plans.per_cost(layout, value)
        return self._coding.rules.layout(self._population(layout)), value

    def _room(self, settings: Array) -> None:
        return None  # any number of units may be alike

    def _settings(self) -> Array:
        return np.unique(self._coding.canonical(super()._settings()), axis=0)

    def _near(self, points: Array) -> Array:
        """The units, their likeliest variations and a spread of the rest, and any empty unit."""
        parts = []
        points = points[self._coding.counts(points).any(axis=1)]
        if len(points):
            parts += [super()._near(points), self._variations(points)]
        if self._budget is not None:
            parts.append(self._coding.emptied(self._whole.grid[:1]))
        return self._coding.canonical(np.vstack(parts))

    def _variations(self, units: Array) -> Array:
        lattice, optimum = self._lattice, self.optimum
        beside = lattice.around(units) if len(lattice.axes) else units
        varied = lattice.snapped(self._whole.variations(units, self._whole.free_settings(beside)))
        if len(varied) <= self._menu_size:
            return varied
        heights = optimum.space.sensitivity(optimum.design.certificate, varied)
        likely = np.lexsort([-heights, self._unit_plans.excess(varied)])[: self._menu_size // 2]
        return varied[np.union1d(likely, spread_sample(len(varied), self._menu_size // 4))]

    def _support(self) -> tuple[Array, Array]:
        return self._coding.canonical(self.optimum.design.points), self._shares

    def _is_walkable(self) -> bool:
        """Whether all units are alike but for settings that can change one by one."""
        if not self.optimum.compiled.has_short_cuts:
            return False  # the moves are scored by the short cuts for a shared effect
        rules, is_table = self._coding.rules, self._domain.region.candidates is not None
        is_plain = rules.has_one_price and rules.sequences is None and self._budget is None
        has_room = self._coding.slots == rules.largest or self._domain.is_listed
        return is_plain and has_room and not (is_table and len(rules.free) < len(rules.factors))

    def _observed(self, points: Array) -> Array:
        counts = self._coding.counts(points).astype(int)
        settings = np.repeat(self._coding.flat_settings(points), counts.ravel(), axis=0)
        return settings.reshape(len(points), -1, settings.shape[1])

    def _points_of(self, settings: Array) -> Array:
        settings = settings.reshape(self._units, -1, settings.shape[1])
        return self._coding.encode(settings, np.ones(settings.shape[:2]))

    def _rounding(self) -> Array:
        settings = self._offered
        counts = efficient_rounding(self._shares, self._filled)
        slots = np.full((self._runs, 1), self._coding.counts(settings).sum(axis=1).argmin())
        slots[: self._filled, 0] = np.repeat(self._nearest, counts)  # any others stay empty
        return slots

    def _moves_freely(self) -> bool:
        return bool(np.delete(self._domain.width, self._lattice.axes).any())

    def _is_final(self) -> bool:
        return self._domain.is_listed and len(self._offered) >= len(self._domain.grid)

    def _size_text(self) -> str:
        if self._budget is None:
            return super()._size_text()
        return f"within the budget of {self._budget:g}"
