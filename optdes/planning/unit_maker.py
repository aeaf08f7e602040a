"""Plans for a problem with `units`, whose size may be a number of units or a budget."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from optdes.common import caps, checks
from optdes.common.arrays import spread_sample
from optdes.common.linalg import whitening
from optdes.engine.exact.unit_planner import UnitPlanner
from optdes.errors import OptdesError
from optdes.output.sensitivity import UnitSensitivity
from optdes.planning.maker import PRICE_SLACK, SPANNED, PlanMaker
from optdes.planning.result import Plan
from optdes.problem import Problem

_STEPS_PER_UNIT = 50  # how finely budgets are told apart, where prices have no common divisor
_SAMPLE = 100  # units of the grid; nearly all have the largest rank there is
_CENTS = 100  # prices are looked at to this many parts, for such a divisor


def maker_for(problem: Problem) -> type[PlanMaker]:
    checks.instance(problem, Problem, "The problem")
    return PlanMaker if problem.units is None else UnitPlanMaker


class UnitPlanMaker(PlanMaker):
    """A size counts units if all cost the same, and otherwise small steps of the budget."""

    def _set_sizes(self) -> None:
        assert self._problem.compiled.units is not None
        self._domain = domain = self._problem.compiled.units
        self._rules, prices = domain.coding.rules, domain.coding.prices(domain.grid)
        self._cheapest = float(prices.min())
        self._has_one_price = self._rules.has_one_price or (domain.is_listed and not np.ptp(prices))
        self.step, cents = self._cheapest, _CENTS * prices
        if not self._has_one_price:
            self.step /= _STEPS_PER_UNIT
            if np.allclose(cents, cents.round(), rtol=PRICE_SLACK, atol=0):
                divisor = math.gcd(*map(int, np.unique(cents.round()))) / _CENTS
                self.step = max(self.step, divisor)
        self.smallest = math.floor(
            self._fewest_units * self._cheapest / self.step * (1 + PRICE_SLACK)
        )
        self.largest = math.floor(caps.PLAN_RUNS // self._per_unit * self._cheapest / self.step)

    @property
    def first_guess(self) -> int:
        anchors = self._domain.coding.prices(self._problem.compiled.anchors)  # they are a plan
        return max(super().first_guess, math.ceil(anchors.sum() / self.step))

    @cached_property
    def _fewest_units(self) -> int:
        """Each unit tells apart no more than the best of them does."""
        compiled = self._problem.compiled
        sample = np.vstack(
            [compiled.anchors, self._domain.grid[spread_sample(len(self._domain.grid), _SAMPLE)]]
        )
        rows = compiled.contrasts(sample)[:, compiled.columns]
        stacks = (rows @ whitening(rows)).reshape(len(sample), -1, rows.shape[1])
        rank = int(np.linalg.matrix_rank(stacks, rtol=SPANNED).max())
        return max(1, math.ceil(self._lacking / rank))

    def _check_size(self, size: int, cause: str) -> None:
        fewest = self._fewest_units
        if size < fewest:
            raise OptdesError(
                f"{cause}These units cannot estimate every parameter with fewer than {fewest} of "
                f"them, which cost at least {fewest * self._cheapest:g}."
            )
        super()._check_size(size, cause)

    def _units_of(self, runs: int | None) -> int:
        if len(self._rules.sizes) > 1:
            raise OptdesError("The units differ in size, so give units or a budget, and not runs.")
        return super()._units_of(runs)

    def _spend(self, budget: float, size: int) -> Plan:
        return super()._spend(budget, size) if self._has_one_price else self._search(None, budget)

    def make(self, size: int) -> Plan:
        return self._of_units(size) if self._has_one_price else self._search(None, size * self.step)

    def _of_units(self, size: int) -> Plan:
        self._check_quotas(size)
        return self._search(size, None)

    def _search(self, units: int | None, budget: float | None) -> Plan:
        """The plan of so many units if that is given, and otherwise the best within the budget."""
        rules, options = self._rules, self._options
        cost = budget or 0.0 if units is None else units * self._cheapest
        optimum = self._bounding_optimum(cost)
        planner = UnitPlanner(optimum, units, budget, options, self._monitor)
        groups = planner.population(self._searched(planner)).sorted(rules.factors, rules.between)
        new = rules.layout(groups)
        spent = optimum.compiled.grouping.cost(new)
        if spent != cost:
            optimum = self._bounding_optimum(spent)
        design = optimum.design
        sensitivity = UnitSensitivity(optimum.space, design.certificate, design.value, groups)
        plan = self._plan(new, optimum, sensitivity)
        return replace(
            plan, population=groups.frame(rules.factors), _groups=groups, _against_units=True
        )

    def tighten(self, plan: Plan) -> Plan:
        return plan  # its bound is against whole units already
