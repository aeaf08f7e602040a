"""The sizes that a problem's plans can have, and the refusal of any other."""

import math
from functools import cached_property

import numpy as np

from optdes.common import caps, checks
from optdes.common.arrays import spread_sample
from optdes.common.linalg import whitening
from optdes.engine.exact.planner import NoPlanError
from optdes.errors import OptdesError, listing
from optdes.models.families import unit_effect_advice
from optdes.planning.quotas import SIZES_IN_A_ROW, Quotas
from optdes.problem import Problem

SPANNED = 1e-7  # rows estimate a direction if they reach this far, relatively
# A budget that is a multiple of a price buys that many, whatever its last digit.
_PRICE_SLACK = 1e-12
_STEPS_PER_UNIT = 50  # how finely budgets are told apart, where prices have no common divisor
_CENTS = 100  # prices are looked at to this many parts, for such a divisor
_SAMPLE = 100  # units of the grid; nearly all have the largest rank there is
_FIRST_GUESS = 4  # times the smallest size


class Sizes:
    """A size counts units if all cost the same, and otherwise small steps of the budget.

    Attributes:
        step: What one step of the size costs.
        cheapest: The least that a unit costs.
        smallest: No smaller size can estimate every parameter.
        largest: The largest size allowed.
        patience: How many sizes in a row may have no plan.
    """

    def __init__(self, problem: Problem, lacking: int, given: int = 0) -> None:
        """The new runs must estimate so many `lacking` directions, and include the `given` rows."""
        self._given = given
        self._problem, self._lacking, compiled = problem, lacking, problem.compiled
        self._noun = "units" if compiled.regression.has_units else "runs"
        self._quotas, self.patience = Quotas(compiled), SIZES_IN_A_ROW if problem.limits else 1
        self.per_unit, domain = int(compiled.grouping.size), compiled.units
        prices = np.array([self.per_unit]) if domain is None else domain.coding.prices(domain.grid)
        self.step = self.cheapest = float(prices.min())
        self.has_one_price = domain is None or domain.coding.rules.has_one_price
        self.has_one_price |= compiled.domain.is_listed and not np.ptp(prices)
        if not self.has_one_price:
            self.step, cents = self.cheapest / _STEPS_PER_UNIT, _CENTS * prices
            if np.allclose(cents, cents.round(), rtol=_PRICE_SLACK, atol=0):
                divisor = math.gcd(*map(int, np.unique(cents.round()))) / _CENTS
                self.step = max(self.step, divisor)
        steps = self.cheapest / self.step * (1 + _PRICE_SLACK)
        self.smallest = math.floor(max(self._fewest_units, given) * steps)
        self.largest = math.floor(caps.PLAN_RUNS // self.per_unit * steps)

    @cached_property
    def _fewest_units(self) -> int:
        """Each unit tells apart no more than the best of them does."""
        compiled = self._problem.compiled
        rank = self.per_unit * compiled.regression.responses_per_run - compiled.has_fixed_blocks
        if compiled.units is not None:
            grid = compiled.units.grid
            sample = np.vstack([compiled.anchors, grid[spread_sample(len(grid), _SAMPLE)]])
            rows = compiled.contrasts(sample)[:, compiled.term_columns]
            stacks = (rows @ whitening(rows)).reshape(len(sample), -1, rows.shape[1])
            rank = int(np.linalg.matrix_rank(stacks, rtol=SPANNED).max())
        return max(1, math.ceil(self._lacking / rank))

    @property
    def first_guess(self) -> int:
        """A size large enough to have a plan, and to scale up from."""
        compiled, size = self._problem.compiled, _FIRST_GUESS * self.smallest
        if compiled.units is None:
            return size
        anchors = compiled.units.coding.prices(compiled.anchors)  # they are a plan
        return max(size, math.ceil(anchors.sum() / self.step))

    def affordable(self, budget: float) -> int:
        """The most units that it buys."""
        count = math.floor(budget / self.cheapest * (1 + _PRICE_SLACK))
        self._check_count(
            count,
            f"The budget of {budget:g} is too small for any plan that can estimate every "
            "parameter. ",
        )
        return count

    def units_asked(self, runs: int | None, units: int | None) -> int:
        """From whichever of the two the user has given."""
        if units is not None and self._noun == "runs":
            model = self._problem.model
            raise OptdesError(
                f"This {model.family} model has no units. If each unit is observed once, give "
                "their number as runs. If not, the model needs a unit effect. "
                f"{unit_effect_advice(model)}"
            )
        count = self._units_of(runs) if units is None else checks.whole(units, "units")
        self._check_count(count, "")
        larger = None if self._quotas.allow(count) else self._quotas.next_above(count)
        if larger:
            raise self._off_quota(count, f"The next size that works is {larger}.")
        return count

    def of_given_rows(self) -> int:
        return (
            self.units_asked(self._given, None)
            if self._noun == "runs"
            else self.units_asked(None, self._given)
        )

    def check_groups(self, groups: int) -> None:
        if groups < self._fewest_units:
            kinds = "settings" if self._noun == "runs" else "kinds of unit"
            raise OptdesError(
                f"groups = {groups} is too few, since it takes at least {self._fewest_units} "
                f"different {kinds} to estimate every parameter. Allow that many."
            )

    def check_quotas(self, count: int) -> None:
        if not self._quotas.allow(count):
            raise self._off_quota(count, "Change the size or relax a limit.")

    def _off_quota(self, count: int, remedy: str) -> NoPlanError:
        limits = listing(f"the limit '{text}'" for text in self._problem.limits)
        return NoPlanError(f"No plan of {count} {self._noun} can meet {limits}. {remedy}")

    def _units_of(self, runs: int | None) -> int:
        rules = self._problem.compiled.rules
        if rules is not None and len(rules.sizes) > 1:
            raise OptdesError("The units differ in size, so give units or a budget, and not runs.")
        count, spare = divmod(checks.whole(runs, "runs"), self.per_unit)
        if spare:
            raise OptdesError(
                f"{runs} runs do not fill whole units, which have {self.per_unit} runs each. Ask "
                f"for units={max(count + 1, self._fewest_units)}."
            )
        return count

    def _check_count(self, count: int, cause: str) -> None:
        compiled, fewest, total = self._problem.compiled, self._fewest_units, count * self.per_unit
        if count < self._given:
            raise OptdesError(
                f"`given` has {self._given:,} rows, but the plan has only {count:,} {self._noun}. "
                "Its size includes the given rows, so make it larger, or leave the size out."
            )
        if count < fewest and compiled.units is not None:
            raise OptdesError(
                f"{cause}It takes at least {fewest} of these units to estimate every parameter, "
                f"and they cost at least {fewest * self.cheapest:g}."
            )
        if total > caps.PLAN_RUNS:
            raise OptdesError(f"{total:,} runs are beyond the limit of {caps.PLAN_RUNS:,}.")
        if count < fewest:
            raise OptdesError(
                f"{cause}{count} {self._noun} cannot estimate {len(compiled.fitted_columns)} "
                f"parameters. The smallest number of {self._noun} that works is {fewest}."
            )
