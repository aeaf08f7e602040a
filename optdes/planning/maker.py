"""From the user's options to plans of any size, with their bounds and run sheets."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.estimability import check_full_rank
from optdes.common.linalg import whitening
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.compiled.anchors import relative_rows
from optdes.compiled.collinearity import Collinearity
from optdes.compiled.layout import Layout
from optdes.engine.exact.lattice import Lattice, Resolution
from optdes.engine.exact.planner import NoPlanError, Options, Planner
from optdes.engine.exact.search import best_plan
from optdes.engine.proof.rounding import covering
from optdes.engine.search.assessment import plan_covariance, plan_information
from optdes.engine.search.optimum import Optimum, efficiency_against
from optdes.errors import OptdesError, listing
from optdes.inputs.sheets import Sheet, spare_name
from optdes.models.families import unit_effect_advice
from optdes.output.sensitivity import Sensitivity
from optdes.planning.quotas import SIZES_IN_A_ROW, Quotas
from optdes.planning.result import Plan, PlanSource
from optdes.planning.rivals import TIGHT, Rivals
from optdes.problem import Problem
from optdes.units import Units

SPANNED = 1e-7  # existing runs estimate a direction if they reach this far, relatively
PRICE_SLACK = (
    1e-12  # a budget that is a multiple of a price buys that many, whatever its last digit
)
_STEP_DIGITS = 6  # of a size, beyond which it is rounding error
_FIRST_GUESS = 4  # times the smallest size
_BEFORE_TIGHTENING = 0.8  # of a time limit
_WORTH_A_PROOF = 0.01  # what a searched bound must gain to replace a proved one
_LONGEST_NUMBER = 15  # digits; a longer label is a code, and new units need not count on from it


class PlanMaker:
    """Plans for one problem. A size is in units where the model has them, and otherwise in runs.

    Attributes:
        step: What one step of the size costs.
        smallest: No smaller size can estimate every parameter.
        largest: The largest size allowed.
        done: The runs already made, in such steps.
        patience: How many sizes in a row may have no plan.
        time_share: The share of a time limit's rest that a search uses up, if it is done sooner.
    """

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        existing: PlanSource | None,
        max_replicates: int | None,
        resolution: Resolution,
        restarts: int | None,
        seed: int,
        n_jobs: int | None,
        prove: bool | None,
    ) -> None:
        check_jobs(n_jobs)
        self._prove = checks.optional_flag(prove, "prove")
        self._problem, self._monitor, compiled = problem, monitor, problem.compiled
        self._grouped, self._per_unit = compiled.regression.has_units, int(compiled.grouping.size)
        regression, theta = compiled.regression, compiled.scenario.centre
        rows = relative_rows(regression, compiled.grouping.settings(compiled.anchors), theta)[0]
        done, self._first_unit, self._lacking = None, 1, len(compiled.fitted_columns)
        where = "on this region"
        if existing is not None:
            source = existing.table if isinstance(existing, Plan) else existing
            sheet = regression.sheet(source, "the existing runs")
            done = Layout.read(sheet, regression)
            self._first_unit = _next_unit(sheet) if self._grouped else 1
            made = relative_rows(regression, done.points, theta)[0]
            rows, where = np.vstack([rows, made]), "on this region and in the existing runs"
            self._lacking -= int(np.linalg.matrix_rank(made @ whitening(rows), rtol=SPANNED))
        else:
            compiled.check_estimable()
        probe = regression.nodes.completed(compiled.by_setting.probe())
        advice = Collinearity(regression.widened, probe, theta)
        check_full_rank(rows, regression.names, f"{where} (a plan fits every term)", advice)
        if max_replicates is not None:
            max_replicates = checks.whole(max_replicates, "max_replicates")
        if restarts is not None:
            restarts = checks.whole(restarts, "restarts", 0)
        lattice = Lattice(
            compiled.domain, regression.factors, resolution, max_replicates is not None
        )
        seed = checks.whole(seed, "seed", 0)
        self._options = Options(done, max_replicates, lattice, restarts, seed, n_jobs)
        self._rivals, self.time_share = Rivals(problem, self._options, self._prove, monitor), 0.0
        self._quotas, self.patience = Quotas(compiled), SIZES_IN_A_ROW if problem.limits else 1
        self._set_sizes()
        self.done = 0.0 if done is None else compiled.grouping.cost(done) / self.step

    def _set_sizes(self) -> None:
        self.step = self._cheapest = float(self._per_unit)
        self.smallest, self.largest = self._fewest_units, caps.PLAN_RUNS // self._per_unit

    @cached_property
    def _fewest_units(self) -> int:
        """By counting what each unit can tell apart; fixed blocks take one observation of each."""
        rank = self._per_unit - self._problem.compiled.has_fixed_blocks
        return max(1, math.ceil(self._lacking / rank))

    @property
    def first_guess(self) -> int:
        """A size large enough to have a plan, and to scale up from."""
        return _FIRST_GUESS * self.smallest

    @property
    def last_time_share(self) -> float:
        """The `time_share` for a last plan, which leaves time for `tighten`."""
        return _BEFORE_TIGHTENING if self._grouped and self._problem.units is None else 1.0

    @property
    def is_out_of_time(self) -> bool:
        return self._monitor.deadline.expired

    def size_of(self, plan: Plan) -> float:
        steps = self._problem.compiled.grouping.cost(plan._new) / self.step
        return round(steps, _STEP_DIGITS)

    def as_asked(self, runs: int | None, units: int | None, budget: float | None) -> Plan:
        """The plan of the size that the user gives."""
        if [runs, units, budget].count(None) != 2:
            raise OptdesError("Give the size as either runs or units, or as a budget; only one.")
        if isinstance(units, Units):
            raise OptdesError("Here `units` is their number. Give the rules to the Problem.")
        if budget is not None:
            return self._for_budget(checks.positive(budget, "budget"))
        if units is not None and not self._grouped:
            model = self._problem.model
            raise OptdesError(
                f"This {model.family} model has no units. If each unit is observed once, give "
                f"their number as runs. If not, it needs a unit effect. {unit_effect_advice(model)}"
            )
        size = self._units_of(runs) if units is None else checks.whole(units, "units")
        self._check_size(size, "")
        if not self._quotas.allow(size) and (larger := self._quotas.next_above(size)):
            raise self._off_quota(size, f"The next size that can is {larger}.")
        return self._of_units(size)

    def _for_budget(self, budget: float) -> Plan:
        size = math.floor(budget / self._cheapest * (1 + PRICE_SLACK))
        self._check_size(size, f"The budget of {budget:g} is below one estimable plan. ")
        return self._spend(budget, size)

    def _spend(self, budget: float, size: int) -> Plan:
        """The budget buys `size` units; this is the largest plan that the limits leave of them."""
        failures = []
        for smaller in range(size, max(size - self.patience, self.smallest - 1), -1):
            try:
                return self.make(smaller)
            except NoPlanError as failure:
                failures.append(failure)
        raise failures[0]

    def _check_quotas(self, size: int) -> None:
        if not self._quotas.allow(size):
            raise self._off_quota(size, "Change the size or relax a limit.")

    def _off_quota(self, size: int, remedy: str) -> NoPlanError:
        limits = listing(f"the limit '{text}'" for text in self._problem.limits)
        noun = "units" if self._grouped else "runs"
        return NoPlanError(f"No plan of {size} {noun} can meet {limits}. {remedy}")

    def _units_of(self, runs: int | None) -> int:
        size, spare = divmod(checks.whole(runs, "runs"), self._per_unit)
        if spare:
            raise OptdesError(
                f"{runs} runs do not fill whole units of m = {self._per_unit}. Ask for "
                f"units={max(size + 1, self._fewest_units)}, or change m."
            )
        return size

    def _check_size(self, size: int, cause: str) -> None:
        total = size * self._per_unit
        if total > caps.PLAN_RUNS:
            raise OptdesError(f"{total:,} runs are beyond the limit of {caps.PLAN_RUNS:,}.")
        fewest = self._fewest_units
        if size < fewest:
            noun = "units" if self._grouped else "runs"
            count = len(self._problem.compiled.fitted_columns)
            raise OptdesError(
                f"{cause}{size} {noun} cannot estimate {count} parameters. "
                f"The smallest number of {noun} that works is {fewest}."
            )

    def make(self, size: int) -> Plan:
        """The plan that costs at most so many steps."""
        return self._of_units(size)

    def _of_units(self, size: int) -> Plan:
        self._check_quotas(size)
        optimum = self._bounding_optimum(size * self._per_unit)
        new = self._searched(Planner(optimum, size, self._per_unit, self._options, self._monitor))
        if not self._grouped:
            optimum = self._rivals.after(optimum, new)
        design = optimum.design
        return self._plan(
            new, optimum, Sensitivity(optimum.space, design.certificate, design.value)
        )

    def _searched(self, planner: Planner) -> Layout:
        return best_plan(planner, self._options, self._monitor, self._monitor.part(self.time_share))

    def _plan(self, new: Layout, optimum: Optimum, sensitivity: Sensitivity) -> Plan:
        problem, compiled, names = self._problem, self._problem.compiled, self._problem.parameters
        done = self._options.existing
        optimum = covering(optimum, new.joined(done).points)
        value, bound = self._assess(new, optimum)
        covariance = plan_covariance(compiled, new.joined(done))
        return Plan(
            problem=problem,
            table=self._sheet(new),
            runs=int(new.size),
            units=new.units if self._grouped else None,
            existing_runs=0 if done is None else int(done.size),
            value=float(optimum.criterion_value(value)),
            efficiency_bound=bound,
            bound_is_proof=optimum.proof.obstacle is None,
            standard_errors=pd.Series(np.sqrt(covariance.diagonal()), names),
            covariance=pd.DataFrame(covariance, names, names),
            sensitivity=sensitivity,
            cost=compiled.grouping.cost(new),
            seed=self._options.seed,
            proved_bound=optimum.proved_bound(value),
            _obstacle=optimum.proof.obstacle,
            _new=new,
            _existing=done,
            _rivals_bound=optimum.bound,
        )

    def _assess(self, new: Layout, optimum: Optimum) -> tuple[float, float]:
        """The log information of these runs with the existing ones, and its efficiency bound."""
        whole = plan_information(self._problem.compiled, new.joined(self._options.existing))
        value, _ = optimum.assess(whole)
        return value, efficiency_against(value, optimum.ceiling)

    def _bounding_optimum(self, cost: float) -> Optimum:
        return self._rivals.for_cost(cost, cost / self._cheapest * self._per_unit)

    def tighten(self, plan: Plan) -> Plan:
        """The plan with the bound against whole units, if that is the tighter.

        The approximate optimum splits a unit's observations as no real unit can.
        """
        compiled, shortfall = self._problem.compiled, 1 - plan.efficiency_bound
        optimum = self._rivals.of_whole_units(plan.runs, shortfall) if self._grouped else None
        if optimum is None:
            return plan
        optimum = covering(optimum, plan._whole.points)
        value, bound = self._assess(plan._new, optimum)
        is_proof, proved = optimum.proof.obstacle is None, optimum.proved_bound(value)
        gain = TIGHT
        if plan.bound_is_proof and not is_proof:
            gain = np.inf if self._prove else _WORTH_A_PROOF if compiled.is_exhaustive else TIGHT
        if bound <= plan.efficiency_bound + gain:
            return plan
        return replace(
            plan,
            efficiency_bound=bound,
            bound_is_proof=is_proof,
            proved_bound=max(
                (x for x in (proved, plan.proved_bound) if x is not None), default=None
            ),
            _obstacle=optimum.proof.obstacle,
            _against_units=True,
            _rivals_bound=optimum.bound,
        )

    def _sheet(self, layout: Layout) -> pd.DataFrame:
        """Units in random order, and the runs of each too, unless their order matters."""
        compiled, rng = self._problem.compiled, np.random.default_rng(self._options.seed)
        factors, done = compiled.regression.factors, self._options.existing
        indices, units = layout.observations()
        units = rng.permutation(units.max() + 1)[units]
        ordered = compiled.rules is not None and compiled.rules.is_ordered
        order = np.lexsort([np.arange(len(units)) if ordered else rng.random(len(units)), units])
        table = factors.frame(layout.points[indices[order]])
        numbers = np.arange(len(table)) + 1 + (0 if done is None else int(done.size))
        table.insert(0, spare_name("run", factors.names), numbers)
        if self._grouped:
            table.insert(0, spare_name("unit", factors.names), units[order] + self._first_unit)
        return table


def _next_unit(sheet: Sheet) -> int:
    """A number that no existing unit has, nor any after it."""
    labels = sheet.unit_labels
    numbers = [int(x) for x in set(labels) if x.isdecimal() and len(x) <= _LONGEST_NUMBER]
    return 1 + max([len(set(labels[sheet.counts > 0])), *numbers])
