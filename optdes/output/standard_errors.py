"""Standard errors as shares of what they belong to."""

import numpy as np
import pandas as pd

from optdes.common.display import rough
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.population import Population
from optdes.problem import Problem

NOMINAL_SIZE = 100  # for the standard errors of a design that has shares and no size


def relative_errors(problem: Problem, errors: pd.Series) -> pd.Series | None:
    """In percent, for parameters or targets by name. A value of 0 has none."""
    compiled = problem.compiled
    if problem.model.beta is None and problem.robust is None:
        return None
    theta, estimands = compiled.scenario.centre, compiled.target.estimands
    values = dict(zip(estimands.labels, estimands(theta[None])[0][0]))
    values |= dict(zip(compiled.regression.parameters, theta))
    sizes = np.abs([values[name] for name in errors.index])
    return 100 * errors / np.where(sizes > 0, sizes, np.nan)


def of_design(
    problem: Problem, covariance: pd.DataFrame, groups: Population | None, cost: float | None = None
) -> pd.Series | None:
    """From the targets' C: at this `cost`, or else for the nominal number of units or runs."""
    compiled = problem.compiled
    if cost is None:
        cost = NOMINAL_SIZE * _price(compiled, groups)
    return relative_errors(
        problem, pd.Series(np.sqrt(np.diag(covariance) / cost), covariance.index)
    )


def _price(compiled: CompiledProblem, groups: Population | None) -> float:
    if groups is None or compiled.rules is None:
        return compiled.grouping.size
    prices = compiled.rules.prices(groups.settings, groups.counts)
    return float(np.average(prices, weights=groups.amounts))


def is_population_model(problem: Problem) -> bool:
    """Whether its parameters vary between units, or its variances are targets."""
    regression = problem.compiled.regression
    has_parameters = any(effect.has_parameters for effect in regression.effects)
    return has_parameters or len(regression.estimated_variances) > 0


def relative_table(
    problem: Problem, percent: pd.Series | None, is_nominal: bool = True
) -> dict[str, pd.DataFrame]:
    """Under its caption. It is printed for the models whose users expect it."""
    if percent is None or not is_population_model(problem):
        return {}
    caption = "Relative standard errors to expect"
    if is_nominal:
        noun = "units" if problem.compiled.regression.has_units else "runs"
        caption = f"Relative standard errors with {NOMINAL_SIZE} {noun}"
    return {caption: pd.DataFrame({"target": percent.index, "relative": percent_texts(percent)})}


def percent_texts(percent: pd.Series) -> list[str]:
    return ["" if np.isnan(x) else f"{rough(x)}%" if x < np.inf else "inf" for x in percent]


def errors_table(problem: Problem, errors: pd.Series) -> dict[str, pd.DataFrame]:
    """The standard errors in a study of a given size, under their caption."""
    where = "to expect at the centre of the parameter values" if problem.robust else "to expect"
    table = errors.rename_axis("term").reset_index(name="std. error")
    percent = relative_errors(problem, errors)
    if percent is not None and (problem.model.mean is not None or is_population_model(problem)):
        table["relative"] = percent_texts(percent)
    return {f"Standard errors {where}": table}
