"""Sentences that results share."""

import math

from optdes.common.display import number
from optdes.problem import Problem

_LEAST_SAVING = 1e-4  # percent; the printed bound has no more digits
_ROUNDING = 1e-9  # keeps a figure that is already round from being rounded up


def kind_of(problem: Problem) -> str:
    return (
        f"{problem.compiled.scenario.adjective} {problem.compiled.criterion.name}-optimal".strip()
    )


def size_text(runs: int, units: int | None) -> str:
    if units is None:
        return f"{runs:,} runs"
    return f"{units:,} {'unit' if units == 1 else 'units'}, {runs:,} runs"


def sample_noun(problem: Problem) -> str:
    return "units" if problem.compiled.regression.has_units else "observations"


def criterion_fact(problem: Problem, value: float) -> dict[str, str]:
    meaning = problem.compiled.scenario.meaning(problem.compiled.criterion)
    return {"Criterion": f"{number(value)} ({meaning})"}


def bound_meaning(problem: Problem, bound: float, subject: str = "design") -> str:
    """What the bound promises, what it rests on, and what it leaves open."""
    saving = max(100 * (1 - bound), _LEAST_SAVING)
    step = 10.0 ** (math.floor(math.log10(saving)) - 1)  # two digits, rounded up
    shown = min(math.ceil(saving / step - _ROUNDING) * step, 100)
    rivals = "No design within the limits" if problem.limits else "No design on this region"
    return (
        f"{rivals} matches this {subject} with a saving of more than {shown:g}% of the "
        f"{sample_noun(problem)}. {bound_basis(problem)}"
    )


def bound_basis(problem: Problem) -> str:
    compiled = problem.compiled
    if compiled.is_exhaustive:
        basis = "The equivalence theorem was checked at every setting, so the bound is a proof."
    elif compiled.domain.is_listed:
        basis = "The equivalence theorem was checked at every setting."
    else:
        basis = (
            "The bound comes from the equivalence theorem and rests on a numerical search of the "
            "region for the highest sensitivity, so it is not a formal proof."
        )
    return f"{basis} {compiled.scenario.assumption}"
