"""Plans whose points are whole units, for a number of units or for a budget."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.compiled.units.coding import Coding
from optdes.engine.exact.menu import Menu, compact
from optdes.engine.exact.plan_space import LIMIT_MARGIN, FixedWeights, PlanSpace
from optdes.engine.exact.scores import FAULT
from optdes.engine.search.induced import InducedSpace


class UnitPlans(PlanSpace):
    """`size` slots, each with a unit.

    Without a `budget`, the information counts per cost. With one it counts in total, and a slot
    may hold an empty unit, which tells nothing and costs nothing.
    """

    def __init__(
        self,
        space: InducedSpace,
        coding: Coding,
        size: int,
        outlay: float,
        is_budget: bool,
        existing: Layout | None,
        max_replicates: int | None,
    ) -> None:
        """`outlay` is the budget, or else about what the new units will cost."""
        self.coding, self._max_replicates = coding, max_replicates
        self._outlay, self._is_budget = outlay, is_budget
        self._sunk = 0.0 if existing is None else space.compiled.grouping.cost(existing)
        self._total = outlay + self._sunk
        super().__init__(space, size, size * coding.rules.largest * self._total / outlay)
        if existing is not None:
            rows = existing.information_rows(space.information, space.transform)
            self.objective = replace(self.objective, fixed=rows / np.sqrt(self._total))

    def rows(self, points: Array, strict: bool = True) -> Array:
        """Each unit's part of M."""
        share = self.coding.prices(points, strict) / self._total
        return self.space.rows(points, strict) * np.sqrt(share)[:, None, None]

    def observations(self, settings: Array, strict: bool = True) -> tuple[Array, Array]:
        rows, sqrt_lambda = self.space.observations(settings, strict)
        return rows / np.sqrt(self._total), sqrt_lambda

    def limit_costs(self, points: Array, strict: bool = True) -> Array:
        prices = self.coding.prices(points, strict) * self.size / self._outlay
        return self.space.costs(points, strict) * prices[:, None]

    def overspending(self, points: Array, budget: float, strict: bool = True) -> Array:
        """The budget as one more limit."""
        return self.coding.prices(points, strict)[:, None] * self.size / budget - 1

    def costs(self, points: Array, strict: bool = True) -> Array:
        costs = self.limit_costs(points, strict)
        if not self._is_budget:
            return costs
        return np.hstack([costs, self.overspending(points, self._outlay, strict)])

    def menu(self, points: Array, room: Array | None) -> Menu:
        prices = None if self._is_budget else self.coding.prices(points) + self._sunk / self.size
        rows, costs, excess = self.rows(points), self.costs(points), self.excess(points)
        return Menu(self.objective, compact(rows), costs, self.least, prices=prices, excess=excess)

    def value(self, layout: Layout) -> float:
        """Replicates too many count against it, so that exchange can remove them one by one."""
        value = super().value(layout) - FAULT * float(layout.totals @ self.excess(layout.points))
        return value if self._is_budget else self.per_cost(layout, value)

    def per_cost(self, layout: Layout, log_total: float) -> float:
        """The log information per cost, from that of the plan's rows."""
        return log_total - float(np.log((self._spent(layout) + self._sunk) / self._total))

    def _spent(self, layout: Layout) -> float:
        return float(layout.totals @ self.coding.prices(layout.points))

    def excess(self, points: Array) -> Array:
        """The replicates too many within each unit."""
        if self._max_replicates is None:
            return np.zeros(len(points))
        settings, counts = self.coding.settings(points), self.coding.counts(points)
        same = (settings[:, :, None] == settings[:, None]).all(axis=3)
        replicates = np.maximum(np.vecdot(same, counts[:, None]), 1)
        return np.vecdot(counts, np.maximum(1 - self._max_replicates / replicates, 0))

    def _rows(self, layout: Layout) -> Array:
        return self.rows(layout.points) * np.sqrt(layout.totals)[:, None, None]

    def _movable(self, layout: Layout, pinned: Array) -> "_MovableUnits":
        # Without a budget, more information for no more cost is sure to be a gain.
        budget = self._outlay if self._is_budget else self._spent(layout)
        return _MovableUnits(self, pinned, budget)


class _MovableUnits(FixedWeights):
    """The budget is one more limit, if moving a setting can change its cost."""

    def __init__(self, plans: UnitPlans, pinned: Array, budget: float) -> None:
        super().__init__(plans, pinned)
        self._plans, self._budget, rules = plans, budget, plans.coding.rules
        priced = [rules.factors.names.index(n) for n in rules.observation_cost.names if n != "pi"]
        self._cost_moves = bool(self.domain.width[np.isin(self.domain.sources, priced)].any())

    def rows(self, points: Array, strict: bool = True) -> Array:
        return self._plans.rows(points, strict) * np.sqrt(self._plans.size)

    def costs(self, points: Array, strict: bool = True) -> Array:
        costs = self._plans.limit_costs(points, strict) + self._margin
        if not self._cost_moves:
            return costs
        overspending = self._plans.overspending(points, self._budget, strict)
        return np.hstack([costs, overspending + LIMIT_MARGIN])
