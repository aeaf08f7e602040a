"""Responses drawn from the model."""

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.labelled import as_frame
from optdes.compiled.units.reading import read_run_sheet
from optdes.errors import OptdesError
from optdes.inference.correlated import UnitBatch
from optdes.inputs.sheets import Sheet
from optdes.models import Normal, Regression, UnitEffect
from optdes.models.links import LINKS
from optdes.planning.result import Plan, PlanSource
from optdes.problem import Problem

_LARGEST_COUNT = 1e15  # beyond it, floats no longer hold every whole number


def simulate(
    problem: Problem, plan: PlanSource, seed: int = 0, *, response: str = "y"
) -> pd.DataFrame:
    """Draw responses for a run sheet.

    Args:
        problem: Its model gives the responses, at its own `beta` also in a robust problem.
        plan: A `Plan`, or a table or file with a row for each run, and its `unit` if the model
            has units.
        seed: Fixes the draws.
        response: The name of the new column.

    Returns:
        The run sheet with a column of responses, which is NaN once a unit has dropped out.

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
    if sheet.table.find(response):
        raise OptdesError(
            f"The plan has a column '{response}' already; name another as `response`."
        )
    points, units = sheet.points(), None
    own = as_frame(source)
    frame = regression.factors.frame(points) if own is None else own.copy()
    if regression.has_units:
        units = pd.factorize(sheet.unit_labels)[0]
        if own is None:
            frame.insert(0, sheet.headers["unit"], sheet.unit_labels)
    else:
        sheet.warn_of_ignored_units()
    frame[response] = draw(regression, points, means(regression, points, theta), units, theta, rng)
    rules = problem.compiled.rules
    if rules is not None and units is not None:
        rules.check(*read_run_sheet(sheet), sheet.table.source, any_size=True)
        if rules.retention is not None:
            visits = pd.Series(units).groupby(units).cumcount().to_numpy()
            frame[response] = frame[response].where(still_seen(rules.retention[visits], units, rng))
    return frame


def still_seen(retention: Array, units: Array, rng: np.random.Generator) -> Array:
    """Which observations are made. One draw decides for a unit, so it never returns."""
    return rng.random(units.max() + 1)[units] < retention


def means(regression: Regression, points: Array, theta: Array) -> Array:
    regression.intensity(points, theta[None])  # refuses settings where the model is undefined
    model, eta = regression.model, regression.linearise(points, theta[None])[0][0]
    with np.errstate(over="ignore"):
        mean = LINKS[model.link].mean(eta) * np.exp(regression.log_unit_mean(theta[None]))
    if model.counts and not mean.max() < _LARGEST_COUNT:
        raise OptdesError(f"An expected count of {mean.max():.3g} cannot be simulated; check beta.")
    return mean


def draw(
    regression: Regression,
    points: Array,
    mean: Array,
    units: Array | None,
    theta: Array,
    rng: np.random.Generator,
) -> Array:
    """A response at each of these settings, which has this `mean` and belongs to these `units`."""
    model, shape = regression.model_at(theta), float(regression.shapes(theta))
    covariance = model.unit_effect
    if covariance is None or units is None:
        return model.draw(rng, mean, shape)
    if isinstance(covariance, UnitEffect):
        return model.draw(rng, covariance.draw(rng, mean, units, shape), shape)
    if model.means != Normal.means:
        raise OptdesError(
            f"A covariance alone does not say how to draw {model.family} responses, so this model "
            "cannot be simulated. Its power from the information needs no simulations."
        )
    batch = UnitBatch(regression, points, units, theta)
    noise = batch.root @ rng.standard_normal((*batch.root.shape[:2], 1))
    return mean + batch.unpadded(noise)[:, 0] * np.exp(-batch.log_intensity / 2)
