"""How good anyone's design is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.display import at_least
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.design import Design
from optdes.engine.objective import Expansion, Smoothing
from optdes.engine.search.certify import certified
from optdes.engine.search.optimum import Optimum
from optdes.evaluation.user_design import UserDesign, check_allowed
from optdes.inputs.factors import describe
from optdes.models import PoissonGamma
from optdes.output.sensitivity import Sensitivity
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import bound_basis, criterion_fact, sample_noun, size_text
from optdes.planning.plan import bounding_answer
from optdes.problem import Problem
from optdes.solving.result import design_covariance, is_proof, uncertain_values


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Displayed):
    """`efficiency` is measured against the optimum, which is solved for.

    `efficiency_bound` is the equivalence theorem's, and `worst_point` is the setting where that
    theorem fails worst; the sensitivity there is `worst_sensitivity`, which is 1 at an optimum.
    `covariance` is C, per observation, with inf for a target that cannot be estimated.
    """

    problem: Problem
    design: Design
    value: float
    efficiency: float
    efficiency_bound: float
    bound_is_proof: bool
    worst_point: dict[str, Any]
    worst_sensitivity: float
    covariance: pd.DataFrame
    sensitivity: Sensitivity
    runs: int | None = None  # of a run sheet with units
    units: int | None = None
    worst_parameters: dict[str, float] | None = None

    def plot(self, ax: Any = None) -> Any:
        """The design on its sensitivity function. Returns the matplotlib axes drawn on."""
        return self.sensitivity.plot(self.design, ax)

    def summary(self) -> Summary:
        problem = self.problem
        findings = criterion_fact(problem, self.value)
        if self.worst_parameters is not None:
            findings["Worst case"] = describe(self.worst_parameters)
        findings["Efficiency"] = f"{self.efficiency:.6f} against the optimal design"
        findings["Bound"] = (
            f"at least {at_least(self.efficiency_bound)}, by the equivalence theorem"
        )
        findings["Worst point"] = describe(self.worst_point)
        notes = ["The design cannot estimate the target. The worst point is what it lacks most."]
        if self.efficiency > 0:
            findings["Worst point"] += f" (sensitivity {self.worst_sensitivity:.6f}; 1 is optimal)"
            notes = [
                f"The optimal design does as well as this one with {self.efficiency:.2%} of the "
                f"{sample_noun(problem)}. {bound_basis(problem)}"
            ]
        title = f"{problem.criterion.name}-efficiency of a given design"
        facts, caption = problem.describe(), "Design"
        if self.runs and self.units:
            facts["Size"], caption = size_text(self.runs, self.units), "All units together"
            notes.append(
                "Each unit counts with its own settings. The optimal design is for units of the "
                f"same mean size, {self.runs / self.units:g}."
            )
        elif isinstance(problem.model, PoissonGamma):
            caption = "Design, the same for every unit"
        return Summary(title, facts, {caption: self.design.to_frame()}, findings, notes)


def evaluate(
    problem: Problem, design: Any, *, n_jobs: int | None = None, progress: bool | None = None
) -> Evaluation:
    """The efficiency and bound of a Design, a Result, a Plan, or a table or file of either kind.

    A run sheet with units is judged by its exact information. Of a Plan, only the new runs count.
    """
    checks.instance(problem, Problem, "The problem")
    check_jobs(n_jobs)
    with Monitor(progress=progress).running() as monitor:
        given = UserDesign.read(problem, design).pooled()
        check_allowed(problem, given)
        unit_size = problem.compiled.unit_size
        if given.units is not None:
            # By Theorem 3.5, units of unequal sizes do no better than units of the mean size.
            unit_size = given.units.size / given.units.copies.sum()
        answer = bounding_answer(problem, 1, unit_size, None, monitor, n_jobs)
        value, worst = answer.assess(given.judge(problem), monitor)
        sensitivity, point, ceiling = _equivalence(answer, given, value)
        covariance = _covariance(problem, given, value)
    factors = problem.region.factors
    efficiency = float(np.exp(min(value - answer.best, 0.0)))
    return Evaluation(
        problem=problem,
        design=Design.sorted(factors, given.points, given.weights),
        value=float(answer.value(value)),
        efficiency=efficiency,
        efficiency_bound=min(float(np.exp(min(value - ceiling, 0.0))), efficiency),
        bound_is_proof=is_proof(problem),
        worst_point=factors.setting(point),
        worst_sensitivity=float(sensitivity._at(point[None])[0]) if efficiency else np.inf,
        covariance=covariance,
        sensitivity=sensitivity,
        runs=None if given.units is None else int(given.units.size),
        units=None if given.units is None else int(given.units.copies.sum()),
        worst_parameters=uncertain_values(problem, worst),
    )


def _equivalence(
    answer: Optimum, given: UserDesign, value: float
) -> tuple[Sensitivity, Array, float]:
    """The design's sensitivity, where it peaks, and the ceiling on the optimum to use."""
    space, optimum = answer.space, answer.solution
    objective, rows = space.objective, space.rows(given.points)
    free = np.empty((len(given.points), 0))
    regular = objective.is_regular(rows, given.weights, space.costs(given.points))
    certificate, own = optimum.certificate, objective.value(rows, given.weights)
    at = Expansion(objective, rows, given.weights, free)
    if regular := regular and min(own, at.value) > -np.inf:
        certificate = objective.certificate(at.directions, at.multipliers)
    elif value < answer.best - 1e-5:
        # Where the gradient is not unique, a smoothed one shows what the design lacks.
        at = Smoothing.of(replace(objective, partial=True), 1e-8).expand(rows, given.weights, free)
        multipliers = optimum.certificate.relative_to(optimum.value).multipliers
        certificate = objective.certificate(at.directions, multipliers)
    found, peaks = certified(space, given.points, given.weights, certificate)
    ceiling = objective.reported(found.ceiling + objective.rounding) if regular else answer.ceiling
    return (
        Sensitivity(space, certificate, own, peaks[0] if value < answer.best - 1e-5 else None),
        peaks[0],
        answer.ceiling if given.units else ceiling,
    )


def _covariance(problem: Problem, given: UserDesign, value: float) -> pd.DataFrame:
    pooled = design_covariance(problem, given.points, given.weights)
    if given.units is None or value == -np.inf:
        return pooled
    compiled, theta = problem.compiled, problem._theta[None]
    targets = compiled.target.estimands(theta[:, :-1])[1][0]
    covariance = targets.T @ given.units.covariance(compiled.regression, theta)[0] @ targets
    return pd.DataFrame(covariance * given.units.size, pooled.index, pooled.columns)
