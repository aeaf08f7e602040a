"""The report's sections, in the order in which a committee reads them."""

import os
import warnings

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.display import rough, table_html
from optdes.compiled.layout import Layout
from optdes.diagnostics.result import Diagnostics
from optdes.engine.search.assessment import plan_covariance
from optdes.errors import OptdesError, OptdesWarning
from optdes.evaluation.evaluate import evaluate
from optdes.evaluation.result import Evaluation
from optdes.inputs.tables import as_table, write_bytes
from optdes.output.comparison import single_model
from optdes.output.digits import printed_settings
from optdes.output.figures import figure_bytes
from optdes.output.standard_errors import NOMINAL_SIZE, errors_table, is_population_model
from optdes.output.summary import facts_html
from optdes.planning.remarks import exposure_notes, is_allocation, is_trial, needs_concealing
from optdes.planning.result import Plan
from optdes.problem import Problem
from optdes.report.experiment import diagnostic_parts, pooled_sheet
from optdes.report.page import image, led, page, paragraphs
from optdes.report.paragraph import expected_noun, expected_table, protocol_paragraphs
from optdes.report.robustness import error_sections, power_sections, size_section
from optdes.report.words import Words
from optdes.sizing.goal import SizeGoal
from optdes.sizing.power import Power
from optdes.solving.result import Result

_LIMITS = (
    "The bound does not show that the model or the parameter values are right. It compares "
    "large-sample variances under this one criterion, and says nothing about how large the study "
    "must be."
)


def write_report(
    result: Result | Plan | Evaluation | Power | Diagnostics,
    path: str | os.PathLike[str],
    power: Power | None = None,
    *,
    run_sheet: bool | None = None,
    outcome: str | None = None,
    units: str | None = None,
) -> None:
    """Write one HTML page on a design, an experiment or a trial.

    For a plan or a run sheet it has the diagnostics and the runs. A trial gets a protocol instead,
    which opens with what was decided, and all that this assumes. With a power, that shows how the
    power changes with the size and under worse guesses. A study counts as a trial if it has a
    power, a goal, `outcome` or `units`, a pilot, observed variables or dropout, or if its units
    are allocated to parallel groups or to schedules.

    Args:
        result: What `solve`, `plan`, `sample_size`, `evaluate`, `power` or `diagnose` returned.
        path: The file to write. It needs no other file to be read.
        power: What `power` returned for the same runs. A plan from `sample_size` has its own.
        run_sheet: Whether to list the runs and their seed. By default they are left out where that
            would show who gets which treatment in a trial.
        outcome: What to call the response, such as "seizures".
        units: What to call the units, in the plural, such as "patients".

    Returns:
        Nothing.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Normal("x", [0, 1]), od.Region({"x": (0, 1)}))
        >>> od.write_report(od.sample_size(problem, "x", power=0.8), "protocol.html")
    """
    if not isinstance(result, Result | Plan | Evaluation | Power | Diagnostics):
        raise OptdesError(
            "A report is made from what solve, plan, evaluate, power or diagnose returns."
        )
    single_model(result.problem)
    run_sheet = checks.optional_flag(run_sheet, "run_sheet")
    has_trials_words = any(given is not None for given in (power, outcome, units))
    if isinstance(result, Diagnostics):
        if has_trials_words:
            raise OptdesError(
                "`power`, `outcome` and `units` are for a trial's protocol, and not for a report "
                "of diagnostics. Leave them out, or pass the plan itself."
            )
        text = _experiment(result, run_sheet)
    elif not has_trials_words and isinstance(result, Plan | Evaluation) and _is_experiment(result):
        text = _experiment(result, run_sheet)
    else:
        text = _protocol(result, power, run_sheet, outcome, units)
    write_bytes(path, text.encode())


def _is_experiment(result: Plan | Evaluation) -> bool:
    layout, goal = _layout(result), getattr(result, "goal", None)
    return (
        layout is not None and goal is None and not is_trial(single_model(result.problem), layout)
    )


def _experiment(result: Plan | Evaluation | Diagnostics, run_sheet: bool | None) -> str:
    problem = single_model(result.problem)
    found = result if isinstance(result, Diagnostics) else None
    source = result._plan if isinstance(result, Diagnostics) else result
    layout = result._layout if isinstance(result, Diagnostics) else _layout(result)
    assert layout is not None
    opening, sections = diagnostic_parts(problem, layout, found)
    sections |= _expected_section(problem, layout)
    if source is not None and source.problem is problem:
        sections |= _design_sections(source)
    else:
        sections["Problem"] = facts_html(result.summary().problem)
    if run_sheet is None:
        has_goal = getattr(source, "goal", None) is not None
        run_sheet = not needs_concealing(problem, layout, has_goal)
    if run_sheet:
        sheet, order = _runs(source, found)
        sections["Run sheet"] = paragraphs([order]) + table_html(sheet, None)
    return page(result.summary().title, opening, sections)


def _runs(source: Plan | Evaluation | None, found: Diagnostics | None) -> tuple[pd.DataFrame, str]:
    """The run sheet, and a sentence on its order."""
    if isinstance(source, Plan):
        order = f"The runs are in random order, drawn with seed {source.seed}."
        if source.existing_runs:
            order += f" The {source.existing_runs:,} runs already made are not listed."
        return _printed_sheet(source.problem._searched, source.table), order
    if source is None:
        assert found is not None and found._sheet is not None
        return _printed_sheet(found.problem, found._sheet), "The runs are in the order supplied."
    assert source._layout is not None
    problem = single_model(source.problem)
    sheet = _printed_sheet(problem, pooled_sheet(problem, source._layout))
    return sheet, "The runs are sorted here. Make them in a random order."


def _protocol(
    result: Result | Plan | Evaluation | Power,
    power: Power | None,
    run_sheet: bool | None,
    outcome: str | None,
    units: str | None,
) -> str:
    if isinstance(result, Power):
        power, result = result, result._plan or result
    if power is not None:
        _check_same_runs(power, result)
    plan = result if isinstance(result, Plan) else None
    goal = plan.goal if plan is not None and isinstance(plan.goal, SizeGoal) else None
    if power is None and goal is not None:
        power = goal._tested
    layout = _layout(result) if power is None else power._layout
    problem = single_model((power or result).problem)

    words = Words(outcome, units, problem.compiled.regression.has_units)
    if run_sheet is None:
        is_tested = power is not None or goal is not None or units is not None
        run_sheet = layout is None or not is_allocation(problem, layout, is_tested)

    opening = ""
    sections: dict[str, str] = {}
    if layout is not None:
        own = plan or (None if power is None else power._plan)
        opening = led(protocol_paragraphs(problem, layout, own, power, words, bool(run_sheet)))
    if power is not None:
        cautions = list(power.notes)
    else:
        cautions = list(problem.model.caveats) if goal is None else goal.notes()
        if layout is not None and goal is None:
            cautions += exposure_notes(problem, layout)
    if cautions:
        sections["Cautions"] = paragraphs(cautions)
    if power is not None:
        sections |= size_section(power, None if goal is None else goal.power, words)
        sections |= power_sections(power, None if goal is None else goal.power, words)
        sections |= {name: table_html(table, None) for name, table in power._tables().items()}
        sections["Power"] = facts_html(power._test_facts() | power._findings())
    if layout is not None and goal is not None and goal.standard_error is not None:
        sections |= error_sections(goal._planned, layout, goal.reached, goal.standard_error, words)
    if layout is not None:
        sections |= _expected_section(problem, layout)
    sections |= _sheet_sections(result) if isinstance(result, Power) else _design_sections(result)
    sheet = getattr(plan, "table", None if power is None else power._sheet)
    if sheet is not None and run_sheet:
        sections["Run sheet"] = table_html(_printed_sheet(problem, sheet), None)
    title = result.summary().title if power is None else "Study design and sample size"
    sections = {words.put_in(heading): body for heading, body in sections.items()}
    return page(title, opening, sections)


def _expected_section(problem: Problem, layout: Layout) -> dict[str, str]:
    if problem.model.beta is None and problem.robust is None:
        return {}
    caption = f"{expected_noun(problem.model).capitalize()}s"
    return {caption: table_html(expected_table(problem, layout))}


def _printed_sheet(problem: Problem, sheet: pd.DataFrame) -> pd.DataFrame:
    points = problem.region.factors.encode(as_table(sheet, what="the plan"))
    different, places = np.unique(points, axis=0, return_inverse=True)
    settings = printed_settings(problem.compiled, different).iloc[places]
    sheet = sheet.astype(object).where(sheet.notna(), "")  # rows that were not given have gaps
    return sheet.assign(**{name: settings[name].to_numpy() for name in settings if name in sheet})


def _check_same_runs(power: Power, result: Result | Plan | Evaluation | Power) -> None:
    checks.instance(power, Power, "power")
    layout = _layout(result)
    if layout is not None and layout.size != power.runs:
        warnings.warn(
            f"The power is for {power.runs:,} runs, but the design has {layout.size:,.0f}, so the "
            "report mixes two studies. Give the power of the same runs.",
            OptdesWarning,
            stacklevel=4,
        )


def _layout(result: Result | Plan | Evaluation | Power) -> Layout | None:
    """All the runs, where the result has whole numbers of them."""
    if isinstance(result, Plan):
        return result._whole
    return None if isinstance(result, Result) else result._layout


def _table_html(table: pd.DataFrame) -> str:
    if "std. error" in table:
        table = table.assign(**{"std. error": list(map(rough, table["std. error"]))})
    return table_html(table, None)


def _design_sections(result: Result | Plan | Evaluation) -> dict[str, str]:
    shown = result.sensitivity
    summary = result._design_summary() if isinstance(result, Plan) else result.summary()
    tables = summary.tables | ({} if isinstance(result, Plan) else _errors(result))
    sections = {"Problem": facts_html(summary.problem)}
    sections |= {caption: _table_html(table) for caption, table in tables.items()}
    picture = image(figure_bytes(result._draw, "png"), "A plot of the design")
    sections[shown.caption] = picture + paragraphs([shown.reading])
    if isinstance(result.problem, Problem) and _has_curves(result.problem):
        curves = figure_bytes(result._draw_curves, "png")
        sections["The mean curves"] = image(curves, "The mean curves, with the observations")
    remarks = filter(None, [summary.lead, *summary.notes, _LIMITS])
    bound = facts_html(summary.findings) + paragraphs(remarks)
    return sections | {"What the bound does and does not prove": bound}


def _has_curves(problem: Problem) -> bool:
    regression = problem.compiled.regression
    is_kinetic = regression.solver is not None or is_population_model(problem)
    has_range = any(x.low < x.high and not x.labels for x in regression.factors)
    return is_kinetic and has_range and problem.model.mean is not None


def _sheet_sections(tested: Power) -> dict[str, str]:
    """A user's own sheet has a power even where it has no efficiency, as outside the region."""
    assert tested._sheet is not None
    try:
        return _design_sections(evaluate(tested.problem, tested._sheet))
    except OptdesError as refusal:
        sections = {"Problem": facts_html(tested.problem.describe())}
        errors = _real_errors(tested.problem, tested._layout)
        sections |= {caption: _table_html(table) for caption, table in errors.items()}
        return sections | {"Efficiency": paragraphs([f"No efficiency can be given. {refusal}"])}


def _real_errors(problem: Problem, layout: Layout) -> dict[str, pd.DataFrame]:
    covariance = plan_covariance(problem.compiled, layout)
    return errors_table(problem, pd.Series(np.sqrt(np.diag(covariance)), covariance.index))


def _errors(result: Result | Evaluation) -> dict[str, pd.DataFrame]:
    problem, layout, size = single_model(result.problem), _layout(result), float(NOMINAL_SIZE)
    caption = f"Standard errors with {size:g} observations (four times as many would halve them)"
    if problem.units is not None and problem.units.has_costs:
        caption = f"Standard errors at a cost of {size:g} (four times that cost would halve them)"
    if layout is not None:
        compiled = problem.compiled
        estimable = compiled.by_setting.estimable(layout.points, np.eye(len(problem.parameters)))
        if estimable.all() and not compiled.has_fixed_blocks:
            return _real_errors(problem, layout)
        caption, size = "Standard errors to expect", compiled.grouping.cost(layout)
    errors = pd.Series(np.sqrt(np.diag(result.covariance) / size), result.covariance.index)
    return {caption: errors.rename_axis("target").reset_index(name="std. error")}
