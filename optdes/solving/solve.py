"""The optimal approximate design of a problem."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.display import at_least
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.engine.search.optimum import find_answer
from optdes.engine.weights import Method, read_method
from optdes.errors import ConvergenceWarning, OptdesWarning
from optdes.problem import Problem
from optdes.solving.result import Result


def solve(
    problem: Problem,
    method: Method = "auto",
    tol: float = 1e-6,
    grid: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    *,
    n_jobs: int | None = None,
) -> Result:
    """The optimal design, certified to an efficiency of at least 1 - `tol`.

    `method` finds the weights on the grid: "auto", "cvxpy", "newton", "fedorov-wynn",
    "multiplicative" or a `FedorovWynn`. `grid` is the number of starting points on each interval.
    After `time_limit` seconds the best design so far is returned with its true bound. `n_jobs`
    workers find the local optima of a maximin problem.
    """
    checks.instance(problem, Problem, "The problem")
    method, tol = read_method(method), checks.probability(tol, "tol")
    check_jobs(n_jobs)
    with Monitor(time_limit, progress).running() as monitor:
        answer = find_answer(problem, monitor, tol, method, grid, n_jobs)
        objective = answer.space.objective
        history = history_table(monitor, objective, answer.value)
        result = Result.of(answer, tol, history)
    warn_if_short(result.efficiency_bound, tol, monitor, objective.rounding)
    if (result.integration_error or 0) > 1e-2:
        warnings.warn(
            "An average moved by more than 1% on fresh nodes, so the design is optimal for a rough "
            "version of it. Narrow the prior or the I criterion's `over`, or give it as a table.",
            OptdesWarning,
            stacklevel=2,
        )
    return result


def history_table(monitor: Monitor, objective: Any, value: Any) -> pd.DataFrame:
    """The monitor's record in users' terms; `value` turns log information into the criterion."""
    seconds, reached, ceilings = np.reshape(monitor.history, (-1, 3)).T
    reached, ceilings = (-np.logaddexp(-x, objective.log_floor) for x in (reached, ceilings))
    with np.errstate(invalid="ignore"):
        bounds = np.nan_to_num(np.exp(np.minimum(reached - ceilings, 0.0)))
    table = {"seconds": seconds, "value": value(reached), "efficiency_bound": bounds}
    return pd.DataFrame({"iteration": np.arange(len(seconds))} | table)


def warn_if_short(bound: float, tol: float, monitor: Monitor, rounding: float) -> None:
    if bound >= 1 - tol:
        return
    if monitor.deadline.expired:
        remedy = "The time limit was reached; raise time_limit."
    elif rounding > tol / 50:
        remedy = "Rounding limits the bound; centre and scale the factors, or raise tol."
    else:
        remedy = "Progress stopped; try another method or a finer grid, or raise tol."
    warnings.warn(
        f"The design is certified to efficiency {at_least(bound)} only, "
        f"short of 1 - {tol:g}. {remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )
