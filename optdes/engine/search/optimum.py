"""The optimum of a local, Bayesian or maximin problem, in the search's own terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import means
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_optima import LocalOptima, LogInformation, judge
from optdes.engine.search.maximin import maximin_optimum, worst_cases
from optdes.engine.search.route import optimum
from optdes.engine.weights import Method, Solution
from optdes.problem import Problem
from optdes.uncertainty import ParameterSet, Prior

_MOST_NODES = 1500  # a prior's rule is refined while the finer one stays within this


@dataclass(frozen=True)
class Optimum:
    problem: Problem
    space: InducedSpace
    solution: Solution
    method: str
    integration_error: float | None = None  # of the log information
    standards: LocalOptima | None = None
    worst: Array | None = None

    @property
    def bound(self) -> float:
        return self.space.objective.bound(self.solution.value, self.solution.ceiling)

    @property
    def best(self) -> float:
        return self.space.objective.reported(self.solution.value)

    @property
    def ceiling(self) -> float:
        """The log information that no design exceeds."""
        objective, found = self.space.objective, self.solution
        return objective.reported(max(found.ceiling, found.value) + objective.rounding)

    def value(self, log_information: Any) -> Any:
        """The criterion value that users read."""
        if self.standards is not None:
            return np.exp(np.minimum(log_information, 0.0))
        return self.problem.criterion.value(log_information, self.space.compiled.target.rank)

    def assess(self, design: LogInformation, monitor: Monitor) -> tuple[float, Array | None]:
        """Any design's log information under this problem, and for maximin its worst guess."""
        space, box = self.space, self.problem._uncertainty
        if self.standards is None or not isinstance(box, ParameterSet):
            return float(space.objective.pooled(design(space.thetas))), None
        worst = worst_cases(design, self.standards, box, space.thetas[:0], monitor)
        return float(worst.values[0]), worst.thetas[0]


def find_answer(
    problem: Problem,
    monitor: Monitor,
    tol: float = 1e-6,
    method: Method = "newton",
    grid: Any = None,
    n_jobs: int | None = None,
    compiled: CompiledProblem | None = None,
) -> Optimum:
    """`compiled` replaces the problem's own, for a plan that adds to existing runs."""
    compiled, uncertainty = compiled or problem.compiled, problem._uncertainty
    tol = -0.98 * float(np.log1p(-tol))  # a little room for the allowance for rounding
    if isinstance(uncertainty, ParameterSet):
        standards = LocalOptima(problem.compiled, tol, monitor, n_jobs)
        found = maximin_optimum(compiled, standards, uncertainty, tol, monitor, method, grid)
        return Optimum(
            problem, found.space, found.solution, found.method, None, standards, found.worst
        )
    if isinstance(uncertainty, Prior):
        return _bayesian(problem, compiled, uncertainty, tol, monitor, method, grid)
    space = InducedSpace(compiled, problem._theta[None])
    return Optimum(problem, space, *optimum(space, tol, monitor, method, grid))


def _bayesian(
    problem: Problem,
    compiled: CompiledProblem,
    prior: Prior,
    tol: float,
    monitor: Monitor,
    method: Method,
    grid: Any,
) -> Optimum:
    """Solve, check the average on fresh nodes, and solve again on those if it has moved."""
    (thetas, masses), start, name, level = prior.rule(), None, "", 0
    while True:
        space = InducedSpace(compiled, thetas, masses)
        found, ran = optimum(space, tol, monitor, method, grid, start)
        name, start, level = name or ran, (found.support, found.weights), level + 1
        if prior.is_exact:
            return Optimum(problem, space, found, name, 0.0)
        thetas, masses = prior.rule(level)
        fresh = means.log_mean(judge(compiled, *start)(thetas), masses, space.objective.pooling)
        error = abs(float(fresh) - space.objective.reported(found.value))
        if error <= tol / 10 or len(masses) > _MOST_NODES or level > 4 or monitor.deadline.expired:
            return Optimum(problem, space, found, name, error)
