"""The search for an exact plan of whole units: the same search, with a unit in each slot."""

import math

import numpy as np

from optdes.common.arrays import Array, pool_equal, spread_sample
from optdes.common.monitor import Monitor
from optdes.compiled.layout import Layout
from optdes.compiled.units.population import Population
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.exact.rounding import efficient_rounding
from optdes.engine.exact.unit_plans import UnitPlans
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.optimum import Optimum

_SPARE_SLOTS = (
    2  # times the optimum's units: within a budget, a plan may take more and cheaper ones
)
_SAME_SETTING = 1e-7  # of a range: two of a unit's settings that polishing has brought together


class UnitPlanner(Planner):
    """Plans of so many `units` if that is given, and otherwise within the `budget`."""

    def __init__(
        self,
        optimum: Optimum,
        units: int | None,
        budget: float | None,
        options: Options,
        monitor: Monitor,
    ) -> None:
        assert optimum.compiled.units is not None
        self._whole, self._asked = optimum.compiled.units, budget
        self._budget = budget if units is None else None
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

    def population(self) -> Population:
        """The best plan found."""
        return self._population(self.best())

    def _population(self, layout: Layout) -> Population:
        reach = np.broadcast_to(_SAME_SETTING * self._domain.width, layout.points.shape)
        real = self._coding.counts(layout.points).any(axis=1)
        atoms = self._coding.canonical(layout.points, reach)
        atoms, numbers = pool_equal(atoms[real], layout.totals[real])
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
        value = self._value(layout)
        if self._budget is not None:
            value = self._unit_plans.per_cost(layout, value)
        return self._population(layout).layout(self._coding.rules.retention), value

    def _room(self, settings: Array) -> None:
        return None  # any number of units may be alike

    def _settings(self) -> Array:
        return np.unique(self._coding.canonical(super()._settings()), axis=0)

    def _near(self, points: Array) -> Array:
        """The units, their likeliest variations and a spread of the rest, and any empty unit."""
        space, lattice = self._optimum.space, self._options.lattice
        points = points[self._coding.counts(points).any(axis=1)]
        others = self._whole.variations(points) if len(points) else points
        if len(others) > self._menu_size:
            heights = space.sensitivity(self._optimum.design.certificate, others)
            likely = np.argsort(-heights, kind="stable")[: self._menu_size // 2]
            others = others[np.union1d(likely, spread_sample(len(others), self._menu_size // 4))]
        parts = [lattice.snapped(others), super()._near(points) if len(points) else points]
        if self._budget is not None:
            parts.append(self._coding.emptied(self._whole.grid[:1]))
        return self._coding.canonical(np.vstack(parts))

    def _rounding(self, settings: Array) -> Array:
        counts = efficient_rounding(self._shares, self._filled)
        slots = np.full((self._runs, 1), self._coding.counts(settings).sum(axis=1).argmin())
        nearest = self._nearest(self._coding.canonical(self._optimum.design.points), settings)
        slots[: self._filled, 0] = np.repeat(nearest, counts)  # any others stay empty
        return slots

    def _is_final(self, settings: Array) -> bool:
        return self._domain.is_listed and len(settings) >= len(self._domain.grid)

    def _size_text(self) -> str:
        if self._asked is None:
            return super()._size_text()
        return f"within the budget of {self._asked:g}"
