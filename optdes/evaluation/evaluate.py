"""How good anyone's design is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.design import Design
from optdes.engine.objective import Expansion, Smoothing
from optdes.engine.search.certify import certify
from optdes.engine.search.optimum import Optimum
from optdes.engine.search.scenarios import find_optimum
from optdes.evaluation.result import Evaluation
from optdes.evaluation.user_design import DesignSource, UserDesign
from optdes.output.sensitivity import Sensitivity
from optdes.problem import Problem
from optdes.solving.result import covariance_table

_SUBOPTIMAL = 1e-5  # in log information: well beyond the optimum's own tolerance
_SOFTNESS = 1e-8  # firm enough to point at what the design lacks, and nothing else


def evaluate(
    problem: Problem,
    design: DesignSource,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Find the efficiency of any design that lies in the region, and what it lacks most.

    Args:
        problem: The model, region and criterion to judge it by.
        design: A `Design`, `Result` or `Plan`, or a table or file with a column per factor and
            maybe `weight`, `count` or `unit`. A run sheet with units is judged by its exact
            information. Of a `Plan`, only the new runs count.
        n_jobs: Workers for the local optima of a maximin problem; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.

    Returns:
        An `Evaluation`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Normal("x"), od.Region({"x": (-1, 1)}))
        >>> round(od.evaluate(problem, od.Design([-1, 0.5])).efficiency, 6)
        0.75
    """
    checks.instance(problem, Problem, "The problem")
    check_jobs(n_jobs)
    compiled = rivals = problem.compiled
    with Monitor(progress=progress).running() as monitor:
        given = UserDesign.read(compiled, design).pooled()
        given.check_allowed(compiled)
        if given.units is not None:
            # By Theorem 3.5, units of unequal sizes do no better than units of the mean size.
            rivals = compiled.with_unit_size(given.units.size / given.units.units)
        optimum = find_optimum(rivals, monitor.inner(), n_jobs=n_jobs, standard=compiled)
        value, worst = optimum.assess(given.information(compiled), monitor.deadline)
        sensitivity, point, ceiling = _equivalence(optimum, given, value)
        covariance = _covariance(problem, given, value)
    factors = problem.region.factors
    efficiency = float(np.exp(min(value - optimum.log_information, 0.0)))
    return Evaluation(
        problem=problem,
        design=Design.sorted(factors, given.points, given.weights),
        value=float(optimum.criterion_value(value)),
        efficiency=efficiency,
        efficiency_bound=min(float(np.exp(min(value - ceiling, 0.0))), efficiency),
        bound_is_proof=compiled.is_exhaustive,
        worst_point=factors.setting(point),
        worst_sensitivity=float(sensitivity.at_encoded(point[None])[0]) if efficiency else np.inf,
        covariance=covariance,
        sensitivity=sensitivity,
        runs=None if given.units is None else int(given.units.size),
        units=None if given.units is None else given.units.units,
        worst_parameters=compiled.scenario.worst_parameters(worst),
    )


def _equivalence(
    optimum: Optimum, given: UserDesign, value: float
) -> tuple[Sensitivity, Array, float]:
    """The design's sensitivity, where it peaks, and the ceiling on the optimum to use."""
    space, best = optimum.space, optimum.design
    objective, rows = space.objective, space.rows(given.points)
    free, suboptimal = np.empty((len(rows[0]), 0)), value < optimum.log_information - _SUBOPTIMAL
    certificate, own = best.certificate, objective.value(rows, given.weights)
    at = Expansion(objective, rows, given.weights, free)
    regular = objective.is_regular(rows, given.weights, space.costs(given.points))
    if regular := regular and min(own, at.value) > -np.inf:
        certificate = objective.certificate(at.directions, at.multipliers)
    elif suboptimal:
        # Where the gradient is not unique, a smoothed one shows what the design lacks.
        smoothing = Smoothing.of(replace(objective, partial=True), _SOFTNESS)
        directions = smoothing.expand(rows, given.weights, free).directions
        multipliers = best.certificate.relative_to(best.value).multipliers
        certificate = objective.certificate(directions, multipliers)
    found, peaks = certify(space, given.points, given.weights, certificate)
    ceiling = optimum.ceiling
    if regular and given.units is None:
        ceiling = objective.reported(found.ceiling + objective.rounding)
    return Sensitivity(space, certificate, own, peaks[0] if suboptimal else None), peaks[0], ceiling


def _covariance(problem: Problem, given: UserDesign, value: float) -> pd.DataFrame:
    pooled = covariance_table(problem, given.points, given.weights)
    if given.units is None or value == -np.inf:
        return pooled
    compiled, theta = problem.compiled, problem.compiled.scenario.centre[None]
    targets = compiled.target.estimands(theta[:, :-1])[1][0]
    covariance = targets.T @ given.units.covariance(compiled.regression, theta)[0] @ targets
    return pd.DataFrame(covariance * given.units.size, pooled.index, pooled.columns)
