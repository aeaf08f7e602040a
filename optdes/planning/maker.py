"""From the user's options to plans of any size, with their bounds and run sheets."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.estimability import check_full_rank
from optdes.common.linalg import whitening
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.compiled.anchors import relative_rows
from optdes.compiled.collinearity import Collinearity
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.population import Population
from optdes.compound import Compound
from optdes.engine.exact.lattice import Resolution
from optdes.engine.exact.planner import NoPlanError, Options, Planner
from optdes.engine.exact.starts import IncompleteError
from optdes.engine.exact.units import UnitSpace
from optdes.engine.proof.rounding import covering
from optdes.engine.search.assessment import Allocation, plan_covariance
from optdes.engine.search.optimum import Optimum, efficiency_against
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet, spare_name
from optdes.inputs.tables import TableSource
from optdes.output.comparison import NO_COVARIANCE, comparison_fields, parts_of
from optdes.output.sensitivity import Sensitivity, UnitSensitivity
from optdes.output.standard_errors import relative_errors
from optdes.planning.given import Given
from optdes.planning.optima import TIGHT, CompoundOptima, Optima
from optdes.planning.result import Plan, PlanSource
from optdes.planning.sizes import SPANNED, Sizes
from optdes.planning.steps import suggested_steps
from optdes.planning.unequal import with_sizes
from optdes.problem import Problem
from optdes.units import Units

_STEP_DIGITS = 6  # of a size, beyond which it is rounding error
_BEFORE_TIGHTENING = 0.8  # of a time limit
_WORTH_A_PROOF = 0.01  # what a searched bound must gain to replace a proved one
_LONGEST_NUMBER = 15  # digits; a longer label is a code, and new units need not count on from it


class PlanMaker:
    """Plans for one problem. Each starts from the nearest in size that it has made before.

    Attributes:
        done: The runs already made, in steps of the size.
        time_share: The share of a time limit's rest that a search uses up, if it is done sooner.
    """

    def __init__(
        self,
        stated: Problem | Compound,
        monitor: Monitor,
        existing: PlanSource | None,
        max_replicates: int | None,
        resolution: Resolution,
        restarts: int | None,
        seed: int,
        n_jobs: int | None,
        prove: bool | None,
        given: TableSource | None = None,
        groups: int | None = None,
        unit_sizes: Array | None = None,
    ) -> None:
        """With `unit_sizes`, the only plan to be made has a unit of each of those sizes."""
        self._stated, problem = stated, stated._searched
        check_jobs(n_jobs)
        prove = checks.optional_flag(prove, "prove")
        self._problem, self._monitor, compiled = problem, monitor, problem.compiled
        self._has_units, done, self._first_unit = compiled.regression.has_units, None, 1
        if existing is not None:
            source = existing.table if isinstance(existing, Plan) else existing
            sheet = compiled.regression.sheet(source, "the existing runs")
            done = Layout.read(sheet, compiled.regression)
            self._first_unit = _next_unit(sheet) if self._has_units else 1
        lacking = max(_lacking_rank(part, done) for part in parts_of(stated))
        if max_replicates is not None:
            max_replicates = checks.whole(max_replicates, "max_replicates")
        if restarts is not None:
            restarts = checks.whole(restarts, "restarts", 0)
        units = UnitSpace(compiled, resolution, max_replicates)
        self._given = None if given is None else Given.read(given, compiled)
        self.sizes = Sizes(problem, lacking, 0 if self._given is None else len(self._given))
        fixed = None if self._given is None else self._given.atoms(units.coding)
        if unit_sizes is not None and np.ptp(unit_sizes):
            self.sizes.units_asked(None, len(unit_sizes))
            fixed = with_sizes(fixed, unit_sizes, units.coding)
        self._groups = None if groups is None else checks.whole(groups, "groups")
        if self._groups is not None:
            self.sizes.check_groups(self._groups)
            _check_groupable(fixed, units)
        seed = checks.whole(seed, "seed", 0)
        self._options = Options(units, done, restarts, seed, n_jobs, prove, fixed)
        self._optima: Optima | CompoundOptima
        if isinstance(stated, Compound):
            self._optima = CompoundOptima(stated, self._options, monitor)
        else:
            self._optima = Optima(problem, self._options, monitor)
        self.done = 0.0 if done is None else compiled.grouping.cost(done) / self.sizes.step
        self.time_share = 0.0
        self._made: dict[float, Population] = {}  # by cost

    @property
    def last_time_share(self) -> float:
        """The `time_share` for a last plan, which leaves time for `tighten`."""
        return _BEFORE_TIGHTENING if self._has_units and self._problem.units is None else 1.0

    @property
    def is_out_of_time(self) -> bool:
        return self._monitor.deadline.expired

    def size_of(self, plan: Plan) -> float:
        steps = self._problem.compiled.grouping.cost(plan._new) / self.sizes.step
        return round(steps, _STEP_DIGITS)

    def as_asked(
        self, runs: int | None, units: int | None, budget: float | None, is_quick: bool = False
    ) -> Plan:
        """The plan of the size that the user gives."""
        if [runs, units, budget].count(None) == 3 and self._given is not None:
            return self._search(self.sizes.of_given_rows(), None, is_quick)
        if [runs, units, budget].count(None) != 2:
            raise OptdesError("Give the size as either runs or units, or else as a budget.")
        if isinstance(units, Units):
            raise OptdesError(
                "In this call `units` is the number of units. Give the Units rules to the Problem "
                "instead."
            )
        if budget is None:
            return self._search(self.sizes.units_asked(runs, units), None, is_quick)
        budget = checks.positive(budget, "budget")
        sizes, most, failures = self.sizes, self.sizes.affordable(budget), []
        if not sizes.has_one_price:
            return self._search(None, budget)
        # The limits may leave no plan of so many units.
        for count in range(most, max(most - sizes.patience, sizes.smallest - 1), -1):
            try:
                return self._search(count, None)
            except NoPlanError as failure:
                failures.append(failure)
        raise failures[0]

    def make(self, size: int, is_quick: bool = False) -> Plan:
        """The plan that costs at most so many steps. A quick one only tells what a size can do."""
        if self.sizes.has_one_price:
            return self._search(size, None, is_quick)
        return self._search(None, size * self.sizes.step, is_quick)

    def _search(self, count: int | None, budget: float | None, is_quick: bool = False) -> Plan:
        """The plan of so many units if that is given, and otherwise the best within the budget."""
        sizes, units, compiled = self.sizes, self._options.units, self._problem.compiled
        if isinstance(self._stated, Compound) and self._stated.at_least:
            _check_known_cost(units, budget)
        if count is not None:
            sizes.check_quotas(count)
        cost = budget or 0.0 if count is None else count * sizes.cheapest
        runs = cost / sizes.cheapest * sizes.per_unit
        optimum = self._optima.for_cost(cost, runs)
        nearest = min(self._made, key=lambda other: abs(other - cost), default=0.0)
        guide, near = self._optima.guide(optimum, cost), self._made.get(nearest)
        planner, groups = self._planned(guide, count, budget, near, is_quick)
        self._made[cost] = groups

        if compiled.rules is not None:
            groups = groups.sorted(units.rules.factors, units.rules.between)
        new = units.layout(groups)
        spent = compiled.grouping.cost(new)
        if spent != cost:
            optimum = self._optima.for_cost(spent, runs)
        if not is_quick:
            optimum = self._optima.after(optimum, new, planner.visited)
        plan = self._plan(new, optimum, groups, self._sheet(new, groups, planner))
        if not is_quick:
            plan = replace(plan, _steps=suggested_steps(compiled, units, planner))
        # A bound against the approximate optimum holds against every plan that costs as much.
        is_exact = all(part.is_exactly_averaged for part in parts_of(self._stated))
        proved = plan.proved_bound if is_exact else None
        if proved is not None and not sizes.has_one_price and spent != budget:
            # Beside existing runs, the optimum depends on what the new ones cost.
            proved = None if self.done else proved * spent / (budget or spent)
        return replace(plan, exact_bound=_highest(planner.exact_bound, proved))

    def _planned(
        self,
        guide: Optimum,
        count: int | None,
        budget: float | None,
        near: Population | None,
        is_quick: bool,
    ) -> tuple[Planner, Population]:
        """Where the optimum has few enough groups, the usual search may well keep to them too."""
        most, monitor, share = self._groups, self._monitor, self.time_share
        for name, value in (("given", self._given), ("groups", most)):
            if value is not None and count is None:
                raise OptdesError(
                    f"`{name}` cannot be used with a budget or a goal while units differ in size "
                    "or cost. Give `plan` the number of units instead."
                )
        if most is None or most >= (count or 0):
            planner = self._planner(guide, count, budget, self._options)
            return planner, planner.run(monitor, share, near, is_quick)
        if most >= len(guide.design.points):
            planner = self._planner(guide, count, budget, self._options)
            near = planner.run(monitor.part(1 / 2), share, near, is_quick)
            if len(near) <= most:
                return planner, near
        planner = self._planner(guide, count, budget, replace(self._options, groups=most))
        return planner, planner.run(monitor, share, near, is_quick)

    def _planner(
        self, guide: Optimum, count: int | None, budget: float | None, options: Options
    ) -> Planner:
        try:
            return Planner(guide, count, budget, options)
        except IncompleteError as error:
            assert self._given is not None
            dials = self._given.settings[error.place, list(self._options.units.dials)]
            is_open = bool(np.isnan(dials).any())
            raise self._given.outside(error.place, self._problem.region, is_open) from None

    def _plan(self, new: Layout, optimum: Optimum, groups: Population, table: pd.DataFrame) -> Plan:
        problem, compiled = self._problem, self._problem.compiled
        done, design = self._options.existing, optimum.design
        optimum = covering(optimum, new.joined(done).points)
        value, bound = self._assess(new, optimum)
        compared = comparison_fields(self._stated, optimum, Allocation.of_runs(new.joined(done)))
        covariance = NO_COVARIANCE if compared else plan_covariance(compiled, new.joined(done))
        errors = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
        has_rules = compiled.rules is not None
        certified = optimum.space, design.certificate, design.value
        return Plan(
            problem=self._stated,
            table=table,
            runs=int(new.size),
            units=new.units if self._has_units else None,
            existing_runs=0 if done is None else int(done.size),
            value=float(optimum.criterion_value(value)),
            efficiency_bound=bound,
            bound_is_proof=optimum.proof.obstacle is None,
            standard_errors=errors,
            relative_standard_errors=None if compared else relative_errors(problem, errors),
            covariance=covariance,
            sensitivity=UnitSensitivity(*certified, groups)
            if has_rules
            else Sensitivity(*certified),
            cost=compiled.grouping.cost(new),
            population=groups.frame(problem.region.factors) if has_rules else None,
            seed=self._options.seed,
            proved_bound=optimum.proved_bound(value),
            _obstacle=optimum.proof.obstacle,
            _new=new,
            _existing=done,
            _groups=groups if has_rules else None,
            _against_units=has_rules,
            _restrictions=self._restrictions(),
            _given=self._given,
            _optimums_bound=optimum.bound,
            **compared,
        )

    def _restrictions(self) -> tuple[str, ...]:
        """What holds the plan, but not the optimum that it is measured against."""
        units = self._options.units
        applies = {
            "the given rows": self._given is not None,
            "the resolution": units.has_resolution,
            "max_replicates": units.max_replicates is not None,
            "the number of groups": self._groups is not None,
        }
        return tuple(name for name, does in applies.items() if does)

    def _assess(self, new: Layout, optimum: Optimum) -> tuple[float, float]:
        """The log information of these runs with the existing ones, and its efficiency bound."""
        value, _ = optimum.assess(Allocation.of_runs(new.joined(self._options.existing)))
        return value, efficiency_against(value, optimum.ceiling)

    def tighten(self, plan: Plan) -> Plan:
        """The plan with the bound against whole units, if that is the tighter.

        The approximate optimum splits a unit's observations as no real unit can.
        """
        compiled, shortfall = self._problem.compiled, 1 - plan.efficiency_bound
        if not self._has_units or plan._against_units:
            return plan
        optimum = self._optima.of_whole_units(plan.runs, shortfall)
        if optimum is None:
            return plan
        optimum = covering(optimum, plan._whole.points)
        value, bound = self._assess(plan._new, optimum)
        is_proof, proved = optimum.proof.obstacle is None, optimum.proved_bound(value)
        gain = TIGHT
        if plan.bound_is_proof and not is_proof:
            if self._options.prove:
                gain = np.inf
            elif compiled.is_exhaustive:
                gain = _WORTH_A_PROOF
        if compiled.is_exactly_averaged:
            plan = replace(plan, exact_bound=_highest(proved, plan.exact_bound))
        if bound <= plan.efficiency_bound + gain:
            return plan
        return replace(
            plan,
            efficiency_bound=bound,
            bound_is_proof=is_proof,
            proved_bound=_highest(proved, plan.proved_bound),
            _obstacle=optimum.proof.obstacle,
            _against_units=True,
            _optimums_bound=optimum.bound,
        )

    def _sheet(self, layout: Layout, groups: Population, planner: Planner) -> pd.DataFrame:
        """Units in random order, and the runs of each too, unless their order matters."""
        compiled, rng = self._problem.compiled, np.random.default_rng(self._options.seed)
        factors, done = compiled.regression.factors, self._options.existing
        indices, unshuffled = layout.observations()
        units = rng.permutation(unshuffled.max() + 1)[unshuffled]
        ordered = compiled.rules is not None and compiled.rules.is_ordered
        order = np.lexsort([np.arange(len(units)) if ordered else rng.random(len(units)), units])
        table = factors.frame(layout.points[indices[order]])
        numbers = np.arange(len(table)) + 1 + (0 if done is None else int(done.size))
        table.insert(0, spare_name("run", factors.names), numbers)
        if self._has_units:
            table.insert(0, spare_name("unit", factors.names), units[order] + self._first_unit)
        if self._given is None:
            return table
        rows = self._given.shuffled(self._options.units.places_in(planner.best, groups), rng)
        return table.join(self._given.copied(rows[unshuffled[order] if self._has_units else order]))


def _check_groupable(fixed: Array | None, units: UnitSpace) -> None:
    if fixed is not None:
        raise OptdesError(
            "`groups` cannot be combined with `given`, or with runs that fill the units unequally. "
            "Leave one of them out."
        )
    if units.caps_runs:
        raise OptdesError(
            "For independent runs, `groups` cannot be combined with max_replicates. Leave one of "
            "them out."
        )


def _check_known_cost(units: UnitSpace, budget: float | None) -> None:
    if budget is None and not units.rules.has_one_price:
        raise OptdesError(
            "at_least cannot be used with a number of units while units differ in size or cost. "
            "Give `plan` a budget instead."
        )


def _highest(*bounds: float | None) -> float | None:
    return max((bound for bound in bounds if bound is not None), default=None)


def _lacking_rank(compiled: CompiledProblem, done: Layout | None) -> int:
    """What the new runs must add to those `done`. It refuses terms that no plan could part."""
    regression, theta = compiled.regression, compiled.scenario.centre
    rows = relative_rows(regression, compiled.grouping.settings(compiled.anchors), theta)[0]
    lacking, where = len(compiled.fitted_columns), "on this region"
    if done is None:
        compiled.check_estimable()
    else:
        made = relative_rows(regression, done.points, theta)[0]
        rows, where = np.vstack([rows, made]), "on this region and in the existing runs"
        lacking -= int(np.linalg.matrix_rank(made @ whitening(rows), rtol=SPANNED))
    probe = regression.nodes.completed(compiled.by_setting.probe())
    advice = Collinearity(regression.widened, probe, theta)
    check_full_rank(rows, regression.names, f"{where} (a plan fits every term)", advice)
    return lacking


def _next_unit(sheet: Sheet) -> int:
    """A number that no existing unit has, nor any after it."""
    labels = sheet.unit_labels
    numbers = [int(x) for x in set(labels) if x.isdecimal() and len(x) <= _LONGEST_NUMBER]
    return 1 + max([len(set(labels[sheet.counts > 0])), *numbers])
