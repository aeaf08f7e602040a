"""Sentences that results share."""

import math

import pandas as pd

from optdes.common.display import number
from optdes.problem import Problem

_LEAST_SAVING = 1e-4  # percent; the printed bound has no more digits
_ROUNDING = 1e-9  # keeps a figure that is already round from being rounded up


def kind_of(problem: Problem) -> str:
    return (
        f"{problem.compiled.scenario.adjective} {problem.compiled.criterion.name}-optimal".strip()
    )


def size_text(runs: int, units: int | None, cost: float | None = None) -> str:
    parts = [f"{runs:,} runs"]
    if units is not None:
        parts.insert(0, f"{units:,} {'unit' if units == 1 else 'units'}")
    if cost is not None and cost != runs:
        parts.append(f"at a cost of {cost:,.7g}")
    return ", ".join(parts)


def errors_table(problem: Problem, errors: pd.Series) -> dict[str, pd.DataFrame]:
    """The coefficients' standard errors in a study of a given size, under their caption."""
    where = "at the centre of the parameter values" if problem.robust else "to expect"
    return {f"Standard errors {where}": errors.rename_axis("term").reset_index(name="std. error")}


def freedom_fact(problem: Problem) -> dict[str, str]:
    """The assumption that a plan makes where its model has units and its problem has no rules."""
    if problem.units is not None or not problem.compiled.regression.has_units:
        return {}
    return {"Units": "every factor free to vary within a unit; if not, use Units or [units]"}


def unit_notes(problem: Problem) -> list[str]:
    """What may surprise in a design of whole units."""
    if (rules := problem.compiled.rules) is None:
        return []
    if len(problem.compiled.domain.grid) == 1:
        return [
            "The rules allow only one kind of unit, so there was nothing to choose. To have a "
            "factor's values chosen, take it out of the schedule."
        ]
    unscheduled = not len(rules.scheduled) and rules.sequences is None
    if rules.retention is not None and unscheduled and len(rules.free):
        return [
            "With no schedule, the order of a unit's observations was chosen to suit the dropout. "
            "If a factor is time and so must rise, give it a schedule, or list the sequences."
        ]
    return []


def sample_noun(problem: Problem) -> str:
    if (rules := problem.compiled.rules) is not None and not rules.has_one_price:
        return "cost" if rules.stated.has_costs else "observations"
    return "units" if problem.compiled.regression.has_units else "observations"


def criterion_fact(problem: Problem, value: float) -> dict[str, str]:
    meaning = problem.compiled.scenario.meaning(problem.compiled.criterion)
    return {"Criterion": f"{number(value)} ({meaning})"}


def bound_meaning(
    problem: Problem,
    bound: float,
    is_proof: bool,
    subject: str = "design",
    *,
    whole_units: bool = False,
) -> str:
    """What the bound promises, what it rests on, and what it leaves open.

    A plan's bound may be against `whole_units` although its problem has no rules for them.
    """
    saving = max(100 * (1 - bound), _LEAST_SAVING)
    step = 10.0 ** (math.floor(math.log10(saving)) - 1)  # two digits, rounded up
    shown = min(math.ceil(saving / step - _ROUNDING) * step, 100)
    rivals = "No design within the limits" if problem.limits else "No design on this region"
    if whole_units := whole_units or problem.units is not None:
        rivals = "No design of allowed units" + (" within the limits" if problem.limits else "")
    return (
        f"{rivals} matches this {subject} with a saving of more than {shown:g}% of the "
        f"{sample_noun(problem)}. {bound_basis(problem, is_proof, whole_units)}"
    )


def bound_basis(problem: Problem, is_proof: bool, whole_units: bool = False) -> str:
    compiled, whole_units = problem.compiled, whole_units or problem.units is not None
    point = "allowed unit" if whole_units else "setting"
    if is_proof:
        basis = f"The equivalence theorem was checked at every {point}, so the bound is a proof."
    elif compiled.domain.is_listed and not compiled.is_exhaustive:
        basis = f"The equivalence theorem was checked at every {point}."
    else:
        searched = "units" if whole_units else "region"
        basis = (
            "The bound comes from the equivalence theorem and rests on a numerical search of the "
            f"{searched} for the highest sensitivity, so it is not a formal proof."
        )
    return f"{basis} {compiled.scenario.assumption}"
