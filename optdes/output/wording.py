"""Sentences that results share."""

from optdes.common.display import counted, number
from optdes.compound import Compound
from optdes.errors import listing
from optdes.inputs.factors import describe
from optdes.models.uncoded import HOW_TO_CODE, away_from_zero
from optdes.problem import Problem


def kind_of(problem: Problem | Compound) -> str:
    if isinstance(problem, Compound):
        return "Compound optimal"
    return (
        f"{problem.compiled.scenario.adjective} {problem.compiled.criterion.name}-optimal".strip()
    )


def size_text(runs: int, units: int | None, cost: float | None = None) -> str:
    text = counted(runs, "run")
    if units is not None:
        text = f"{counted(units, 'unit')} with {text} in all"
    if cost is not None and cost != runs:
        text += f", at a cost of {cost:,.7g}"
    return text


def freedom_fact(problem: Problem) -> dict[str, str]:
    """The assumption that a plan makes where its model has units and its problem has no rules."""
    if problem.units is not None or not problem.compiled.regression.has_units:
        return {}
    return {
        "Units": (
            "every factor may vary within a unit; to change that, give Units (in a file, [units])"
        )
    }


def design_notes(problem: Problem) -> list[str]:
    """What may surprise in a design: in its whole units, or in the units of its factors."""
    return _notes_on_rules(problem) + _notes_on_scale(problem)


def _notes_on_scale(problem: Problem) -> list[str]:
    criterion = problem.compiled.criterion
    if criterion.name not in ("A", "E", "phi") or criterion.of is not None:
        return []
    far = away_from_zero(problem.compiled.regression)
    if not far:
        return []
    return [
        f"The {criterion.name} criterion depends on the factors' units and on where their zero "
        f"lies, and zero is outside the range of {listing(far)}. To weigh the terms alike within "
        f"the region, {HOW_TO_CODE}"
    ]


def _notes_on_rules(problem: Problem) -> list[str]:
    rules = problem.compiled.rules
    if rules is None:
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
            "If one factor is time, which can only increase, give it a schedule, or list the "
            "sequences."
        ]
    return []


def sample_noun(problem: Problem) -> str:
    rules = problem.compiled.rules
    if rules is not None and not rules.has_one_price:
        return "cost" if rules.stated.has_costs else "observations"
    return "units" if problem.compiled.regression.has_units else "observations"


def criterion_fact(problem: Problem | Compound, value: float) -> dict[str, str]:
    if isinstance(problem, Compound):
        aims = problem._aims
        kind = "least" if aims.is_worst_case else "weighted geometric mean"
        meaning = f"the {kind} of the parts' efficiencies"
        if len(aims.counted) < len(aims.names):
            names = listing(aims.names[j] for j in aims.counted)
            meaning = (
                f"the {kind} of the efficiencies" if len(aims.counted) > 1 else "the efficiency"
            )
            meaning += f" for {names}"
        return {"Criterion": f"{number(value)} ({meaning}; higher is better)"}
    has_costs = problem.units is not None and problem.units.has_costs
    size = "the cost" if has_costs else "the number of runs"
    meaning = problem.compiled.scenario.meaning(problem.compiled.criterion, size)
    return {"Criterion": f"{number(value)} ({meaning})"}


def worst_case_fact(parameters: dict[str, float] | None) -> dict[str, str]:
    if parameters is None:
        return {}
    noun = "values" if len(parameters) > 1 else "value"
    return {"Worst case": f"the parameter {noun} {describe(parameters)}"}
