"""A plan for the T criterion, where the closest rival must be searched for."""

from collections.abc import Callable
from dataclasses import replace

from optdes.common.monitor import Monitor
from optdes.compiled.build import extended_problem
from optdes.engine.optimise import find_optimum
from optdes.engine.search.assessment import Allocation
from optdes.engine.search.optimum import efficiency_against
from optdes.engine.search.rivals import RivalOptimum
from optdes.output.comparison import comparison_fields
from optdes.output.sensitivity import Sensitivity
from optdes.planning.result import Plan
from optdes.problem import Problem


def against_searched_rival(
    problem: Problem, monitor: Monitor, plan_for: Callable[[Problem], Plan]
) -> Plan:
    """It is made for the optimum's closest rival, linearised, and judged by the rival itself."""
    optimum = find_optimum(problem.compiled, monitor.part(1 / 2))
    assert isinstance(optimum, RivalOptimum)
    extended = extended_problem(problem.compiled, optimum.closest, problem.limits)
    made = plan_for(problem._with(replace(problem.compiled, extended=extended)))
    runs, design = Allocation.of_runs(made._whole), optimum.design
    value, _ = optimum.assess(runs)
    return replace(
        made,
        problem=problem,
        value=float(optimum.criterion_value(value)),
        efficiency_bound=efficiency_against(value, optimum.ceiling),
        bound_is_proof=False,
        proved_bound=None,
        exact_bound=None,
        sensitivity=Sensitivity(optimum.space, design.certificate, design.value),
        _obstacle=optimum.proof.obstacle,
        _optimums_bound=optimum.bound,
        _steps=None,  # their loss was that of the linearised rival
        **comparison_fields(problem, optimum, runs),
    )
