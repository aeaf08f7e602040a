"""The smallest plan that reaches a power or a standard error."""

import math
from collections.abc import Callable
from typing import Any

from optdes import caps, checks
from optdes.clock import Clock
from optdes.errors import OptdesError
from optdes.planning.plan import PlanMaker
from optdes.planning.planner import NoPlanError
from optdes.planning.result import Plan
from optdes.planning.wald import WaldTest
from optdes.problem import Problem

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

    with Clock(progress=progress).running() as clock:
        maker = PlanMaker(
            problem, clock, existing, max_replicates, resolution, restarts, seed, n_jobs
        )
        return _Search(maker, shortfall).smallest()


def _copies_needed(enough: Callable[[float], bool]) -> float:
    """The least scale that is enough, by bisection from 1, so that it is exact on that side."""
    low, high = -32.0, 32.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (low, middle) if enough(math.exp(middle)) else (middle, high)
    return math.exp(high)


class _Search:
    """`shortfall` is the factor by which a plan's information must grow; 1 or less will do."""

    def __init__(self, maker: PlanMaker, shortfall: Callable[[Plan], float]) -> None:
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

    def smallest(self) -> Plan:
        maker, best = self._maker, None
        largest = caps.PLAN_RUNS // maker.per_unit
        failing, passing = maker.smallest - 1, largest + 1
        size, misses = min(4 * maker.smallest, largest), 0
        while passing - failing > 1:
            outcome = self._try(size)
            if isinstance(outcome, NoPlanError):
                # A limit may rule out some sizes, and max_replicates all the large ones.
                misses += 1
                if misses > 12 and best is None:
                    raise outcome
                failing, size = (
                    (failing, maker.smallest) if len(self._tried) == 1 else (size, size + 1)
                )
                continue
            plan, shortfall = outcome
            done = plan.existing_runs / maker.per_unit
            needed = shortfall * (size + done) - done
            if shortfall <= 1:
                best, passing = plan, size
            elif needed > 3 * largest or size == largest:
                break
            else:
                failing = size
            size = min(max(math.ceil(needed), failing + 1), passing - 1)
        if best is None:
            raise OptdesError(
                f"No plan of up to {caps.PLAN_RUNS:,} runs reaches that goal. Check that the "
                "tested effect is not zero at any guess, or ask for less."
            )
        size, misses = passing - 1, 0
        while size >= maker.smallest and misses < 3 and size * maker.per_unit <= _SMALL:
            outcome = self._try(size)
            if isinstance(outcome, tuple) and outcome[1] <= 1:
                best, misses = outcome[0], 0
            else:
                misses += 1
            size -= 1
        return best
