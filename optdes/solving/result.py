"""What `solve` returns, and how it reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.common.display import at_least
from optdes.design import Design
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.maximin import least_favourable
from optdes.engine.search.optimum import Optimum
from optdes.errors import NoClosedFormError
from optdes.inputs.factors import describe
from optdes.models import PoissonGamma
from optdes.output.sensitivity import Sensitivity
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import bound_meaning, criterion_fact, kind_of
from optdes.problem import Problem
from optdes.theory import closed_form_with_source
from optdes.uncertainty import ParameterSet


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """An optimal design and its certificate.

    `bound_is_proof` is False where the bound rests on a numerical search. `covariance` is C at
    the guess, and `history` has the bound after each step. `integration_error` is the relative
    error of a prior's or the I criterion's average. The last two fields belong to maximin.
    """

    problem: Problem
    design: Design
    value: float
    efficiency_bound: float
    converged: bool
    method: str
    bound_is_proof: bool
    covariance: pd.DataFrame
    history: pd.DataFrame
    sensitivity: Sensitivity
    integration_error: float | None = None
    worst_parameters: dict[str, float] | None = None
    least_favourable_prior: pd.DataFrame | None = None

    @classmethod
    def of(cls, answer: Optimum, tol: float, history: pd.DataFrame) -> "Result":
        problem, found = answer.problem, answer.solution
        covariance = design_covariance(problem, found.support, found.weights)
        error = answer.integration_error
        if (prediction := problem.compiled.prediction) is not None:
            error = (error or 0.0) + prediction.error
        return cls(
            problem=problem,
            design=Design.sorted(problem.region.factors, found.support, found.weights),
            value=float(answer.value(answer.best)),
            efficiency_bound=answer.bound,
            converged=answer.bound >= 1 - tol,
            method=answer.method,
            bound_is_proof=is_proof(problem),
            covariance=covariance,
            history=history,
            sensitivity=Sensitivity(answer.space, found.certificate, found.value),
            integration_error=error,
            worst_parameters=uncertain_values(problem, answer.worst),
            least_favourable_prior=_least_favourable(answer),
        )

    def plot(self, ax: Any = None) -> Any:
        """The design on its sensitivity function. Returns the matplotlib axes drawn on."""
        return self.sensitivity.plot(self.design, ax)

    def summary(self) -> Summary:
        problem, design = self.problem, self.design
        caption = "Share of the observations at each setting"
        if isinstance(problem.model, PoissonGamma):
            caption = f"Share of each unit's {problem.model.m} observations at each setting"
        tables = {caption: design.to_frame()}
        findings = criterion_fact(problem, self.value)
        if self.least_favourable_prior is not None and self.worst_parameters is not None:
            tables["Least favourable prior"] = self.least_favourable_prior
            findings["Worst case"] = describe(self.worst_parameters)
        findings["Efficiency"] = f"at least {at_least(self.efficiency_bound)}"
        if not self.converged:
            findings["Efficiency"] += " (not converged)"
        if self.integration_error:
            error = max(self.integration_error, 1e-12)
            findings["Integration"] = f"relative error below {_ceil(error)}, judged on fresh nodes"
        findings |= self._agreement() | {"Method": self.method}
        notes = [bound_meaning(problem, self.efficiency_bound)]
        if len(design) < len(problem.parameters):
            notes.append(
                "The design is singular: it estimates the target but not every parameter, and "
                "only at these exact settings. A plan made from it estimates all of them."
            )
        return Summary(f"{kind_of(problem)} design", problem.describe(), tables, findings, notes)

    def _agreement(self) -> dict[str, str]:
        try:
            exact, source = closed_form_with_source(self.problem)
        except NoClosedFormError:
            return {}
        factors = self.problem.region.factors
        if len(exact) != len(self.design):
            return {
                "Closed form": f"{source}, has {len(exact)} points and differs from this design"
            }
        width = np.where(factors.continuous, factors.high - factors.low, 1.0)
        apart = np.abs(exact.encoded(factors) - self.design.encoded(factors)) / width
        error = max(apart.max(), np.abs(exact.weights - self.design.weights).max(), 1e-7)
        verb = "agrees to" if error < 1e-3 else "differs by up to"
        return {"Closed form": f"{source}; {verb} {_ceil(error)} in weights and scaled points"}


def _ceil(error: float) -> str:
    """The next power of ten; more digits of an error would differ between machines."""
    return f"{10 ** np.ceil(np.log10(error) - 1e-9):.0e}"


def is_proof(problem: Problem) -> bool:
    box = problem._uncertainty
    return problem.compiled.domain.is_listed and not (
        isinstance(box, ParameterSet) and len(box.free)
    )


def design_covariance(problem: Problem, points: Array, weights: Array) -> pd.DataFrame:
    theta, estimands = problem._theta[None], problem.compiled.target.estimands
    space = InducedSpace(problem.compiled, theta, near=points)
    covariance = space.covariance(points, weights, estimands(theta[:, :-1])[1][0])
    return pd.DataFrame(covariance, estimands.labels, estimands.labels)


def uncertain_values(problem: Problem, theta: Array | None) -> dict[str, float] | None:
    """The entries of a guess that a maximin problem varies, by name."""
    box, names = problem._uncertainty, problem.compiled.regression.parameters
    if theta is None or not isinstance(box, ParameterSet):
        return None
    return {names[j]: float(theta[j]) for j in box.varied}


def _least_favourable(answer: Optimum) -> pd.DataFrame | None:
    box = answer.problem._uncertainty
    if not isinstance(box, ParameterSet):
        return None
    shares = least_favourable(answer.space, answer.solution)
    thetas, shares = answer.space.thetas[shares > 1e-6], shares[shares > 1e-6]
    # The exchange brackets an inner worst case with two close guesses; they are one point.
    groups = box.leaders(thetas)
    rows = []
    for head in np.unique(groups):
        members = groups == head
        shift = np.average(thetas[members] - thetas[head], axis=0, weights=shares[members])
        values = uncertain_values(answer.problem, thetas[head] + shift) or {}
        rows.append(values | {"weight": shares[members].sum() / shares.sum()})
    return pd.DataFrame(rows)
