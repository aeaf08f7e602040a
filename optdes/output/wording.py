"""Sentences that results share."""

import math

from optdes.common.display import number
from optdes.problem import Problem
from optdes.uncertainty import Bayesian, Maximin, ParameterSet


def kind_of(problem: Problem) -> str:
    kinds = {Bayesian: "Bayesian ", Maximin: "Standardised maximin "}
    local = "" if problem.model.beta is None else "Locally "
    return f"{kinds.get(type(problem.robust), local)}{problem.criterion.name}-optimal"  # type: ignore[arg-type]


def size_text(runs: int, units: int | None) -> str:
    return ("" if units is None else f"{units:,} unit{'s' * (units > 1)}, ") + f"{runs:,} runs"


def sample_noun(problem: Problem) -> str:
    return "units" if problem.model.family == "poisson-gamma" else "observations"


def criterion_fact(problem: Problem, value: float) -> dict[str, str]:
    meaning = problem.criterion.meaning
    if isinstance(problem.robust, Bayesian):
        meaning = f"prior mean of {meaning}"
    elif isinstance(problem.robust, Maximin):
        meaning = f"worst {problem.criterion.name}-efficiency, maximised"
    return {"Criterion": f"{number(value)} ({meaning})"}


def bound_meaning(problem: Problem, bound: float, subject: str = "design") -> str:
    """What the bound promises, what it rests on, and what it leaves open."""
    saving = 100 * (1 - bound)
    step = 10.0 ** (math.floor(math.log10(max(saving, 1e-4))) - 1)
    shown = min(math.ceil(max(saving, 1e-4) / step - 1e-9) * step, 100)
    rivals = "No design within the limits" if problem.limits else "No design on this region"
    return (
        f"{rivals} matches this {subject} with a saving of more than {shown:g}% of the "
        f"{sample_noun(problem)}. {bound_basis(problem)}"
    )


def bound_basis(problem: Problem) -> str:
    box = problem._uncertainty
    if problem.compiled.domain.is_listed:
        basis = "The equivalence theorem was checked at every setting, so the bound is a proof."
    else:
        basis = (
            "The bound comes from the equivalence theorem and rests on a numerical search of the "
            "region for the highest sensitivity, so it is not a formal proof."
        )
    if isinstance(box, ParameterSet):
        scope = "It holds for the stated parameter values."
        if len(box.free):
            basis = basis.replace(", so the bound is a proof", "")
            scope = "The worst case rests on a search of the parameter ranges."
    elif box is not None:
        scope = "It assumes the model and the prior."
    else:
        scope = "It assumes the model" + ("." if problem.model.beta is None else " and the guess.")
    return f"{basis} {scope}"
