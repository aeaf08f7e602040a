"""The smallest plan that reaches a power or a standard error."""

import math
from collections.abc import Callable
from typing import Any

from optdes.common import caps, checks
from optdes.common.monitor import Monitor
from optdes.engine.exact.planner import NoPlanError
from optdes.errors import OptdesError
from optdes.planning.plan import PlanMaker
from optdes.planning.result import Plan
from optdes.problem import Problem
from optdes.sizing.wald import WaldTest

_SMALL = 60  # runs; in such plans one more run can lower the power, as the settings shift


def sample_size(
    problem: Problem,
    test: Any,
    power: float | None = None,
    standard_error: float | None = None,
    alpha: float = 0.05,
    *,
    existing: Any = None,
    max_replicates: int | None = None,
    resolution: Any = None,
    restarts: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Plan:
    """The smallest of `plan`'s plans whose Wald test of `test` reaches `power`, or whose
    standard errors for `test` are at most `standard_error`. The other options are `plan`'s."""
    wald = WaldTest(problem, test, alpha)
    if (power is None) == (standard_error is None):
        raise OptdesError("Give either the power or the standard_error to reach, and not both.")
    if power is None:
        goal = checks.positive(standard_error, "standard_error")

        def shortfall(plan: Plan) -> float:
            return (wald.standard_error(plan._whole) / goal) ** 2

    else:
        wald.check_effect()
        goal = checks.probability(power, "power")

        def shortfall(plan: Plan) -> float:
            return _copies_needed(lambda scale: wald.power(plan._whole, scale)[0] >= goal)

    with Monitor(progress=progress).running() as monitor:
        maker = PlanMaker(
            problem, monitor, existing, max_replicates, resolution, restarts, seed, n_jobs
        )
        least = maker.smallest
        if power is not None and problem.model.has_dispersion and existing is None:
            least += 1  # the test needs a residual degree of freedom
        return _Search(maker, shortfall, 40 if problem.limits else 1).smallest(least)


def _copies_needed(enough: Callable[[float], bool]) -> float:
    """The least scale that is enough, by bisection from 1, so that it is exact on that side."""
    low, high = -32.0, 32.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (low, middle) if enough(math.exp(middle)) else (middle, high)
    return math.exp(high)


class _Search:
    """`shortfall` is the factor by which a plan's information must grow; 1 or less will do."""

    def __init__(self, maker: PlanMaker, shortfall: Callable[[Plan], float], patience: int) -> None:
        self._patience = patience
        self._maker, self._shortfall = maker, shortfall
        self._tried: dict[int, tuple[Plan, float] | NoPlanError] = {}

    def _try(self, size: int) -> tuple[Plan, float] | NoPlanError:
        if size not in self._tried:
            try:
                plan = self._maker.make(size)
                self._tried[size] = plan, self._shortfall(plan)
            except NoPlanError as error:
                self._tried[size] = error
        return self._tried[size]

    def _next(self, start: int, stop: int) -> tuple[int, Plan, float] | None:
        """The first size from `start` that has a plan at all: a limit may rule many out."""
        for size in range(start, min(stop, start + self._patience)):
            if isinstance(outcome := self._try(size), tuple):
                return size, *outcome
        return None

    def smallest(self, least: int) -> Plan:
        maker, best = self._maker, None
        largest = caps.PLAN_RUNS // maker.per_unit
        failing, passing = least - 1, largest + 1
        size = min(4 * least, largest)
        while passing - failing > 1:
            if (found := self._next(size, passing)) is None:
                passing, size = size, (failing + size + 1) // 2
                continue
            reached, plan, shortfall = found
            done = plan.existing_runs / maker.per_unit
            needed = shortfall * (reached + done) - done
            if shortfall <= 1:
                best, passing = plan, size
            elif needed > 3 * largest:
                break
            else:
                failing = reached
            size = min(max(math.ceil(needed), failing + 1), passing - 1)
            if best is None and needed >= passing:
                size = (failing + passing) // 2
        if best is None:
            raise self._failure(passing <= largest)
        size, misses = passing - 1, 0
        while size >= least and misses < 3 and size * maker.per_unit <= _SMALL:
            outcome = self._try(size)
            if isinstance(outcome, tuple) and outcome[1] <= 1:
                best, misses = outcome[0], 0
            else:
                misses += 1
            size -= 1
        return best

    def _failure(self, capped: bool) -> OptdesError:
        plans = [outcome[0].runs for outcome in self._tried.values() if isinstance(outcome, tuple)]
        if not plans:
            return next(error for error in self._tried.values() if isinstance(error, OptdesError))
        if capped:
            return OptdesError(
                f"The largest plan found that meets the conditions has {max(plans):,} runs, and "
                "falls short of the goal. Raise max_replicates, relax a limit, or ask for less."
            )
        return OptdesError(
            f"No plan of up to {caps.PLAN_RUNS:,} runs reaches that goal. Check that the tested "
            "effect is not zero at any guess, or ask for less."
        )
