"""The optimum of a local, Bayesian or maximin problem, in the search's own terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.clock import Clock
from optdes.compiled.problem import Setup
from optdes.engine.objective import means
from optdes.engine.search.induced import Landscape
from optdes.engine.search.local_optima import Judge, Standards, judge
from optdes.engine.search.maximin import maximin_optimum, worst_cases
from optdes.engine.search.route import optimum
from optdes.engine.weights import Method, Solution
from optdes.problem import Problem
from optdes.uncertainty import ParameterSet, Prior

_MOST_NODES = 1500  # a prior's rule is refined while the finer one stays within this


@dataclass(frozen=True)
class Answer:
    problem: Problem
    landscape: Landscape
    solution: Solution
    method: str
    integration_error: float | None = None  # of the log information
    standards: Standards | None = None
    worst: Array | None = None

    @property
    def bound(self) -> float:
        return self.landscape.objective.bound(self.solution.value, self.solution.ceiling)

    @property
    def best(self) -> float:
        return self.landscape.objective.reported(self.solution.value)

    @property
    def ceiling(self) -> float:
        """The log information that no design exceeds."""
        objective, found = self.landscape.objective, self.solution
        return objective.reported(max(found.ceiling, found.value) + objective.rounding)

    def value(self, log_information: Any) -> Any:
        """The criterion value that users read."""
        if self.standards is not None:
            return np.exp(np.minimum(log_information, 0.0))
        return self.problem.criterion.value(log_information, self.landscape.setup.target.rank)

    def assess(self, design: Judge, clock: Clock) -> tuple[float, Array | None]:
        """Any design's log information under this problem, and for maximin its worst guess."""
        landscape, box = self.landscape, self.problem._uncertainty
        if self.standards is None or not isinstance(box, ParameterSet):
            return float(landscape.objective.pooled(design(landscape.thetas))), None
        worst = worst_cases(design, self.standards, box, landscape.thetas[:0], clock)
        return float(worst.values[0]), worst.thetas[0]


def find_answer(
    problem: Problem,
    clock: Clock,
    tol: float = 1e-6,
    method: Method = "newton",
    grid: Any = None,
    n_jobs: int | None = None,
    setup: Setup | None = None,
) -> Answer:
    """`setup` replaces the problem's own, for a plan that adds to existing runs."""
    setup, uncertainty = setup or problem._setup, problem._uncertainty
    tol = -0.98 * float(np.log1p(-tol))  # a little room for the allowance for rounding
    if isinstance(uncertainty, ParameterSet):
        standards = Standards(problem._setup, tol, clock, n_jobs)
        found = maximin_optimum(setup, standards, uncertainty, tol, clock, method, grid)
        return Answer(
            problem, found.landscape, found.solution, found.method, None, standards, found.worst
        )
    if isinstance(uncertainty, Prior):
        return _bayesian(problem, setup, uncertainty, tol, clock, method, grid)
    landscape = Landscape(setup, problem._theta[None])
    return Answer(problem, landscape, *optimum(landscape, tol, clock, method, grid))


def _bayesian(
    problem: Problem,
    setup: Setup,
    prior: Prior,
    tol: float,
    clock: Clock,
    method: Method,
    grid: Any,
) -> Answer:
    """Solve, check the average on fresh nodes, and solve again on those if it has moved."""
    (thetas, masses), start, name, level = prior.rule(), None, "", 0
    while True:
        landscape = Landscape(setup, thetas, masses)
        found, ran = optimum(landscape, tol, clock, method, grid, start)
        name, start, level = name or ran, (found.support, found.weights), level + 1
        if prior.is_exact:
            return Answer(problem, landscape, found, name, 0.0)
        thetas, masses = prior.rule(level)
        fresh = means.log_mean(judge(setup, *start)(thetas), masses, landscape.objective.pooling)
        error = abs(float(fresh) - landscape.objective.reported(found.value))
        if error <= tol / 10 or len(masses) > _MOST_NODES or level > 4 or clock.expired:
            return Answer(problem, landscape, found, name, error)
