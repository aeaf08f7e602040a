"""Responses drawn from the model."""

from typing import Any

import numpy as np
import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.models import PoissonGamma, Regression
from optdes.models.links import LINKS
from optdes.planning.result import Plan
from optdes.planning.sheets import design_table
from optdes.problem import Problem


def simulate(problem: Problem, plan: Any, seed: int = 0, *, response: str = "y") -> pd.DataFrame:
    """The run sheet of `plan`, a Plan or a table of runs, with a column of simulated responses.

    The responses follow the model's own `beta`, also in a robust problem.
    """
    checks.instance(problem, Problem, "The problem")
    regression, rng = (
        problem.compiled.regression,
        np.random.default_rng(checks.whole(seed, "seed", 0)),
    )
    source = plan.table if isinstance(plan, Plan) else plan
    table, columns = design_table(source, regression.factors, "the plan")
    grouped = isinstance(problem.model, PoissonGamma)
    if "count" in columns or "weight" in columns or (grouped and "unit" not in columns):
        raise OptdesError(
            f"Give a plan, or a table with a row for each run{' and its `unit`' * grouped}."
        )
    if table.find(response):
        raise OptdesError(
            f"The plan has a column '{response}' already; name another as `response`."
        )
    points, units = regression.factors.encode(table), None
    frame = source.copy() if isinstance(source, pd.DataFrame) else regression.factors.frame(points)
    if grouped:
        labels = table.labels(columns["unit"])
        units = pd.factorize(labels)[0]
        if not isinstance(source, pd.DataFrame):
            frame.insert(0, columns["unit"], labels)
    frame[response] = draw(
        regression, means(regression, points, regression.theta), units, regression.theta, rng
    )
    return frame


def means(regression: Regression, points: Array, theta: Array) -> Array:
    regression.intensity(points, theta[None])  # refuses settings where the model is undefined
    model, eta = regression.model, regression.linearise(points, theta[None])[0][0]
    with np.errstate(over="ignore"):
        mean = LINKS[model.link].mean(eta) * np.exp(model.log_unit_mean(theta[-1:]))
    if model.counts and not mean.max() < 1e15:
        raise OptdesError(f"An expected count of {mean.max():.3g} cannot be simulated; check beta.")
    return mean


def draw(
    regression: Regression, mean: Array, units: Array | None, theta: Array, rng: np.random.Generator
) -> Array:
    shape = float(theta[-1])
    if units is not None:
        mean = mean * rng.gamma(shape, 1 / shape, units.max() + 1)[units]
    return regression.model.draw(rng, mean, shape)
