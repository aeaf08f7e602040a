"""The way into the search: the optimum of a compiled problem, in any scenario."""

from optdes.common.monitor import Monitor
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import means
from optdes.engine.search.assessment import design_information
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_optima import LocalOptima
from optdes.engine.search.maximin import maximin_optimum
from optdes.engine.search.optimum import Optimum
from optdes.engine.search.route import find_design
from optdes.engine.stopping import gap_for
from optdes.engine.weights import Method
from optdes.regions.grids import GridSize

DEFAULT_TOL = 1e-6
_INTEGRATION_MARGIN = 10  # a rule this much finer than the tolerance needs no refining
_MOST_NODES = 1500  # beyond that, a design would take longer than its last digits are worth
_MOST_RULES = 5


def find_optimum(
    compiled: CompiledProblem,
    monitor: Monitor,
    tol: float = DEFAULT_TOL,
    method: Method = "newton",
    grid: GridSize = None,
    n_jobs: int | None = None,
    standard: CompiledProblem | None = None,
) -> Optimum:
    """The optimum, certified to efficiency 1 - `tol` unless its design's `stop` says otherwise.

    A worst case is measured against the local optima of `standard`, by default the same problem.
    """
    gap = gap_for(tol)
    if (box := compiled.scenario.parameter_set) is None:
        return _mean_optimum(compiled, gap, monitor, method, grid)
    optima = LocalOptima(standard or compiled, gap, monitor, n_jobs)
    return maximin_optimum(compiled, optima, box, gap, monitor, method, grid)


def _mean_optimum(
    compiled: CompiledProblem, tol: float, monitor: Monitor, method: Method, grid: GridSize
) -> Optimum:
    """Solve, check the mean on fresh nodes, and solve again on those if it has moved."""
    scenario, start, name = compiled.scenario, None, ""
    thetas, masses = scenario.rule()
    for level in range(1, _MOST_RULES + 1):
        space = InducedSpace(compiled, thetas, masses)
        design, ran = find_design(space, tol, monitor, method, grid, start)
        start, name = (design.points, design.weights), name or ran
        if scenario.is_exact:
            return Optimum(space, design, name, integration_error=0.0)
        thetas, masses = scenario.rule(level)
        values = design_information(compiled, *start)(thetas)
        fresh = float(means.log_mean(values, masses, space.objective.pooling))
        error = abs(fresh - space.objective.reported(design.value))
        accurate = error <= tol / _INTEGRATION_MARGIN
        if accurate or len(masses) > _MOST_NODES or monitor.deadline.expired:
            break
    return Optimum(space, design, name, integration_error=error)
