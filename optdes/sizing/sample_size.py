"""The smallest plan that reaches a power or a standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from optdes.common import caps, checks
from optdes.common.monitor import Monitor
from optdes.criteria import Targets
from optdes.engine.exact.lattice import Resolution
from optdes.engine.exact.planner import NoPlanError
from optdes.errors import OptdesError
from optdes.inputs.tables import TableSource
from optdes.output.vanishing import warn_of_vanishing_error
from optdes.planning.maker import PlanMaker
from optdes.planning.result import Plan, PlanSource
from optdes.problem import Problem
from optdes.sizing.cautions import remarks_on
from optdes.sizing.goal import SizeGoal
from optdes.sizing.hypothesis import Options
from optdes.sizing.planned_test import PlannedTest
from optdes.sizing.power import assess
from optdes.sizing.unit_size import smallest_units

Shortfall = Callable[[Plan], float]  # the factor by which a plan's information must grow

_SMALL_PLAN = 60  # runs; such a plan may lie far from the rounded optimum
_OUT_OF_REACH = 3  # times the largest plan: more than a better design could make up for
_SHARE_FOR_A_SIZE = 0.5  # of the time that is left
_MOST_MISSES = 3  # in a small plan one more run can lower the power, as the settings shift


def sample_size(
    problem: Problem,
    test: Targets,
    power: float | None = None,
    standard_error: float | None = None,
    alpha: float = 0.05,
    *,
    alternative: str = "two-sided",
    known_sigma: bool = False,
    margins: Sequence[float] | None = None,
    joint: bool = True,
    adjust: str | None = None,
    statistic: str = "wald",
    units: int | None = None,
    existing: PlanSource | None = None,
    max_replicates: int | None = None,
    resolution: Resolution = None,
    restarts: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    prove: bool | None = None,
    time_limit: float | None = None,
    given: TableSource | None = None,
    groups: int | None = None,
) -> Plan:
    """Find the smallest plan that reaches a power or a standard error.

    At each size, the plan optimises the problem's criterion. Where units differ in cost, the
    cheapest such plan is returned. Only the size that is returned and the one below it are searched
    in full. The others get a quick search.

    Args:
        problem: What each plan optimises; its model gives the effect and the variability.
        test: The quantities to test or estimate, as for `power`.
        power: The power that their test must reach; with `joint=False`, each one's.
        standard_error: Instead, the largest standard error that they may have.
        alpha: The level of the test.
        alternative: "two-sided", "less", "greater" or "equivalence", as for `power`.
        known_sigma: Whether the analysis is to take a normal or gamma variance as known.
        margins: Those of an equivalence test, as for `power`.
        joint: Whether several quantities get one test, or a test each.
        adjust: "bonferroni" or "dunnett", for a test each.
        statistic: "wald" or "likelihood-ratio", as for `power`.
        units: A fixed number of units. Their size is then found: the smallest of the `sizes` in
            `Units` that reaches the goal.
        existing: Runs already made, as for `plan`.
        max_replicates: The most runs at one setting, as for `plan`.
        resolution: The step between settings, as for `plan`.
        restarts: The least number of random starts for the last sizes, as for `plan`.
        seed: Fixes the search and the order of the run sheet.
        n_jobs: Workers for the search; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.
        prove: Whether to prove the bounds, as for `plan`.
        time_limit: Seconds for the whole search. Any time beyond the usual search is spent on
            better plans, which may allow a smaller size.
        given: Rows that the plan must have, as for `plan`.
        groups: The most different kinds of unit, as for `plan`.

    Returns:
        A `Plan`, with the `goal` and what it reached.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Normal("x", sigma=2), od.Region({"x": (0, 1)}))
        >>> od.sample_size(problem, "x", standard_error=0.41).runs
        96
    """
    options = Options(alpha, alternative, known_sigma, margins, joint, adjust, statistic)
    planned = PlannedTest(problem, test, options)
    problem._refuse_rival("sample_size")
    if (power is None) == (standard_error is None):
        raise OptdesError("Give either the power or the standard_error to reach, and not both.")
    if power is None:
        standard_error = checks.positive(standard_error, "standard_error")
        shortfall = partial(_error_shortfall, planned, standard_error)
    else:
        power = checks.probability(power, "power")
        planned.check_effect()
        planned.check_side(power)
        shortfall = partial(_power_shortfall, planned, power)
    with Monitor(time_limit, progress).running() as monitor:

        def maker_of(stated: Problem) -> PlanMaker:
            planning = existing, max_replicates, resolution, restarts, seed, n_jobs, prove
            return PlanMaker(stated, monitor, *planning, given, groups)

        if units is None:
            maker = maker_of(problem)
            quick = _SizeSearch(maker, shortfall, is_quick=True).smallest(maker.sizes.first_guess)
            search = _SizeSearch(maker, shortfall, is_quick=False)
            plan = search.smallest(math.ceil(maker.size_of(quick)))
            plan = maker.tighten(search.given_time(plan) if monitor.deadline.is_set else plan)
        else:
            plan = smallest_units(problem, checks.whole(units, "units"), maker_of, shortfall)
        if power is None:
            tested, remarks = None, remarks_on(planned, plan._whole, None)
            reached = planned.standard_error(plan._whole)
        else:
            tested, _, remarks = assess(planned, plan._whole)
            reached = tested.power
    remarks.warn()
    warn_of_vanishing_error(problem, plan._new.points)
    goal = SizeGoal(
        power, standard_error, reached, _planned=planned, _tested=tested, _notes=remarks.texts
    )
    return replace(plan, goal=goal)


def _error_shortfall(planned: PlannedTest, goal: float, plan: Plan) -> float:
    return (planned.standard_error(plan._whole) / goal) ** 2


def _power_shortfall(planned: PlannedTest, goal: float, plan: Plan) -> float:
    return planned.copies_needed(planned.signal(plan._whole), goal)


@dataclass(frozen=True)
class _Trial:
    """The plan of one size, and its shortfall; 1 or less will do."""

    size: int
    used: float  # of that size, which as a budget need not be spent in full
    plan: Plan
    shortfall: float


class _SizeSearch:
    """Brackets the smallest size, guessing each next one from the last plan's shortfall."""

    def __init__(self, maker: PlanMaker, shortfall: Shortfall, *, is_quick: bool) -> None:
        self._is_quick = is_quick
        self._maker, self._shortfall, self._patience = maker, shortfall, maker.sizes.patience
        self._trials: dict[int, _Trial] = {}
        self._errors: dict[int, NoPlanError] = {}

    def smallest(self, first: int) -> Plan:
        maker, best, stride = self._maker, None, 1
        failing, passing = maker.sizes.smallest - 1, maker.sizes.largest + 1
        size = min(first, maker.sizes.largest)
        while passing - failing > 1:
            trial = self._next(size, passing)
            if trial is None:
                # It is too small if a larger size has a plan, and otherwise too large.
                if best is None or size + self._patience >= passing:
                    passing = size
                else:
                    failing = size + self._patience - 1
                size = (failing + passing + 1) // 2
                continue
            needed = trial.shortfall * (trial.used + maker.done) - maker.done
            if trial.shortfall <= 1:
                best, passing = trial.plan, min(size, math.ceil(trial.used))
            elif needed > _OUT_OF_REACH * maker.sizes.largest:
                break
            else:
                failing = trial.size
            # Where a larger budget has bought nothing more, the guess must not creep.
            stride = 2 * stride if needed <= failing and trial.shortfall > 1 else 1
            size = min(max(math.ceil(needed), failing + stride), passing - 1)
            if best is None and needed >= passing:
                size = (failing + passing) // 2
        if best is None:
            raise self._failure(capped=passing <= maker.sizes.largest)
        if not self._is_quick or best.runs * (1 - 1 / passing) > _SMALL_PLAN:
            return best
        return self._look_below(passing) or best

    def given_time(self, best: Plan) -> Plan:
        """Search longer at each smaller size while that does, and then at the last that did."""
        maker = self._maker
        size, maker.time_share = math.ceil(maker.size_of(best)), _SHARE_FOR_A_SIZE
        while size > maker.sizes.smallest and (smaller := self._again(size - 1)) is not None:
            best, size = smaller, size - 1
        maker.time_share = maker.last_time_share
        again = self._again(size)
        return again if again and again.efficiency_bound > best.efficiency_bound else best

    def _again(self, size: int) -> Plan | None:
        """The plan of a new search, if there is time for one and it will do."""
        if self._maker.is_out_of_time:
            return None
        self._trials.pop(size, None)
        trial = self._try(size)
        return trial.plan if trial is not None and trial.shortfall <= 1 else None

    def _look_below(self, passing: int) -> Plan | None:
        """The smallest plan that will do among the sizes just under the bracket."""
        best, misses = None, 0
        for size in range(passing - 1, self._maker.sizes.smallest - 1, -1):
            trial = self._try(size)
            if trial is not None and trial.shortfall <= 1:
                best, misses = trial.plan, 0
                continue
            misses += 1
            if misses == _MOST_MISSES:
                break
        return best

    def _try(self, size: int) -> _Trial | None:
        if size not in self._trials and size not in self._errors:
            try:
                plan = self._maker.make(size, self._is_quick)
                self._trials[size] = _Trial(
                    size, self._maker.size_of(plan), plan, self._shortfall(plan)
                )
            except NoPlanError as error:
                self._errors[size] = error
        return self._trials.get(size)

    def _next(self, start: int, stop: int) -> _Trial | None:
        """The first size from `start` that has a plan at all: a limit may rule many out."""
        sizes = range(start, min(stop, start + self._patience))
        return next(filter(None, map(self._try, sizes)), None)

    def _failure(self, capped: bool) -> OptdesError:
        if not self._trials:
            return next(iter(self._errors.values()))
        if capped:
            most = max(trial.plan.runs for trial in self._trials.values())
            return OptdesError(
                f"The largest plan found that meets the conditions has {most:,} runs, and "
                "falls short of the goal. Raise max_replicates, relax a limit, or ask for less."
            )
        return OptdesError(
            f"No plan of up to {caps.PLAN_RUNS:,} runs reaches that goal. Check that the tested "
            "effect is not zero at any guess, or ask for less."
        )
