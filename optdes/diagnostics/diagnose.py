"""The checks that an engineer makes of a plan before running it."""

from dataclasses import replace

from optdes.common import checks, memory
from optdes.common.estimability import Aliases
from optdes.common.threads import one_thread
from optdes.compiled.collinearity import centring
from optdes.compiled.layout import Layout
from optdes.diagnostics.aliases import Aliasing, confounded
from optdes.diagnostics.prediction import spread_of
from optdes.diagnostics.remarks import plan_remarks, table_remarks
from optdes.diagnostics.residuals import residuals_of
from optdes.diagnostics.result import Diagnostics
from optdes.diagnostics.space import Space
from optdes.diagnostics.table import TermTable, sigma_of
from optdes.diagnostics.terms import terms_of
from optdes.engine.search.assessment import estimating_rows
from optdes.errors import OptdesError, listing
from optdes.output.summary import Displayed
from optdes.planning.result import Plan, PlanSource, layout_of, read_runs
from optdes.problem import Problem

_EFFECT, _ALPHA = 2, 0.05  # the customary ones


def diagnose(
    problem: Problem, plan: PlanSource, effect: float = _EFFECT, alpha: float = _ALPHA
) -> Diagnostics:
    """Find what a plan can detect, what it confuses, and how evenly it predicts.

    Each term of a blocked or split plan is judged in its own stratum, as `power` does it.

    Args:
        problem: Its model gives the terms and the variability, and its region their ranges.
        plan: A `Plan`, or a run sheet as a table or file.
        effect: For a linear normal model, a term's change from its lowest to its highest value in
            the region, in units of sigma. Other models use their beta instead.
        alpha: The level of each term's two-sided test.

    Returns:
        A `Diagnostics`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Normal("a*b"), od.Region({"a": (-1, 1), "b": (-1, 1)}))
        >>> found = od.diagnose(problem, od.plan(problem, runs=12))
        >>> found.terms.power.round(3).to_dict()
        {'a': 0.857, 'b': 0.857, 'a:b': 0.857}
        >>> found.lack_of_fit, found.pure_error
        (0, 8)
    """
    checks.instance(problem, Problem, "The problem")
    effect, alpha = checks.positive(effect, "effect"), checks.probability(alpha, "alpha")
    regression = problem.compiled.regression
    if regression.has_observed:
        raise OptdesError(
            "Diagnostics need every variable's value in every run, but those of "
            f"{listing(regression.nodes.variables.names)} are only observed. Make them factors "
            "with a column in the run sheet, or use `power`, which averages over them."
        )
    if isinstance(plan, Plan):
        return replace(diagnose_runs(problem, layout_of(problem, plan), effect, alpha), _plan=plan)
    if checks.is_number(plan) or isinstance(plan, Displayed):
        size = "units" if regression.has_units else "runs"
        raise OptdesError(
            f"Diagnostics need the runs themselves. Pass plan(problem, {size}=...), or a run sheet."
        )
    sheet = regression.sheet(plan, "the plan")
    found = diagnose_runs(problem, read_runs(problem, sheet), effect, alpha)
    return replace(found, _sheet=sheet.frame(regression.has_units), _reading=sheet.reading)


def diagnose_runs(
    problem: Problem, layout: Layout, effect: float = _EFFECT, alpha: float = _ALPHA
) -> Diagnostics:
    compiled = problem.compiled
    if compiled.regression.responses:
        raise OptdesError(
            "Diagnostics are for one response, but this model has several. Use `power` for a "
            "parameter's test, and `evaluate` for the standard errors."
        )
    with one_thread(), memory.explained():
        _check_estimable(problem, layout)
        terms, space = terms_of(compiled), Space(compiled)
        figures = TermTable(problem, layout, space, effect, alpha)
        table, spread = figures.frame(terms), spread_of(compiled, layout, space)
        aliasing = Aliasing(compiled, layout, terms)
        closeness = aliasing.closeness()
        notes = [*problem.model.caveats, *aliasing.sentences(closeness), *figures.cautions]
        notes += table_remarks(problem, terms, table, space) + plan_remarks(compiled, layout)
        return Diagnostics(
            problem=problem,
            runs=round(layout.size),
            units=layout.units if compiled.regression.has_units else None,
            effect=None if sigma_of(problem) is None else effect,
            alpha=alpha,
            terms=table,
            aliases=aliasing.matrix(),
            correlations=aliasing.correlations(),
            **residuals_of(compiled, layout)._asdict(),
            g_efficiency=None if spread is None else spread.at_runs / spread.largest,
            notes=tuple(dict.fromkeys(notes)),
            _spread=spread,
            _confounded=confounded(closeness),
            _layout=layout,
        )


def _check_estimable(problem: Problem, layout: Layout) -> None:
    compiled, columns = problem.compiled, problem.compiled.fitted_columns
    aliases = Aliases.of(estimating_rows(compiled, layout))
    if aliases is None:
        return
    names = [problem.parameters[j] for j in columns[aliases.tied]]
    fault = f"they cannot tell {listing(names)} apart"
    if len(names) == len(aliases.relations):
        fault = f"they hold no information on {listing(names)}"
    where = " within the fixed blocks" if compiled.has_fixed_blocks else ""
    centre = centring(problem.region.factors, compiled.regression)
    raise OptdesError(
        f"These runs cannot estimate the model, since {fault}{where}. Add runs at other settings, "
        f"or take terms out of the model. {centre}".strip()
    )
