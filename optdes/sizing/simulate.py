"""A run sheet with responses drawn from the model."""

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.labelled import as_frame
from optdes.compiled.units.population import Population
from optdes.compiled.units.reading import read_run_sheet
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet
from optdes.planning.result import Plan, PlanSource
from optdes.problem import Problem
from optdes.sizing.draws import Responses, still_seen, with_observed


def simulate(
    problem: Problem, plan: PlanSource, seed: int = 0, *, response: str = "y"
) -> pd.DataFrame:
    """Draw responses for a run sheet.

    Args:
        problem: Its model gives the responses, at its own `beta` also in a robust problem.
        plan: A `Plan`, or a table or file with a row for each run, and its `unit` if the model
            has units.
        seed: Fixes the draws.
        response: The name of the new column. Several responses each have a column of their own
            name instead.

    Returns:
        The run sheet with a column of responses, which is NaN once a unit has dropped out. Any
        observed variables are drawn too.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [2, -1]), od.Region({"x": (0, 5)}))
        >>> list(od.simulate(problem, od.plan(problem, runs=4)))
        ['run', 'x', 'y']
    """
    checks.instance(problem, Problem, "The problem")
    regression, theta = problem.compiled.regression, problem.compiled.regression.theta
    rng = np.random.default_rng(checks.whole(seed, "seed", 0))
    source = plan.table if isinstance(plan, Plan) else plan
    sheet = Sheet(source, regression.factors, "the plan")
    unnamed = regression.has_units and "unit" not in sheet.headers
    if sheet.headers.keys() & {"count", "weight"} or unnamed:
        also = " and its `unit`" if regression.has_units else ""
        raise OptdesError(f"Give a plan, or a table with a row for each run{also}.")
    names = list(regression.responses or [response])
    for name in filter(sheet.table.find, names):
        remedy = "rename it" if regression.responses else "name another as `response`"
        raise OptdesError(f"The plan has a column '{name}' already; {remedy}.")
    points, units = sheet.points(), None
    own = as_frame(source)
    frame = regression.factors.frame(points) if own is None else own.copy()
    if regression.has_units:
        units = pd.factorize(sheet.unit_labels)[0]
        if own is None:
            frame.insert(0, sheet.headers["unit"], sheet.unit_labels)
    else:
        sheet.warn_of_ignored_units()
    law, complete = problem.compiled.observed, points
    if law is not None:
        complete = with_observed(law, points, units, rng)
        for name, values in law.variables.columns(complete[:, points.shape[1] :]).items():
            if sheet.table.find(name):
                raise OptdesError(
                    f"The plan has a column '{name}', but that is an observed variable, whose "
                    "values `simulate` draws. Remove the column."
                )
            frame[name] = values
    different, codes = np.unique(
        regression.for_each_response(complete), axis=0, return_inverse=True
    )
    owners = None if units is None else np.repeat(units, len(names))
    drawn = Responses(regression, different, codes, owners, theta)(rng).reshape(-1, len(names))
    for name, values in zip(names, drawn.T):
        frame[name] = values
    rules = problem.compiled.rules
    if rules is not None and units is not None:
        rules.check(*read_run_sheet(sheet), sheet.table.source, any_size=True)
        if rules.retention is not None:
            visits = pd.Series(units).groupby(units).cumcount().to_numpy()
            seen = rules.seen(Population.of_rows(points, units).settings)[units, visits]
            is_seen = still_seen(seen, units, rng)
            for name in names:
                frame[name] = frame[name].where(is_seen)
    return frame
