"""Why a model has no information at a setting, in words."""

from typing import TYPE_CHECKING

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError, listing
from optdes.models.families import Binomial, Normal

if TYPE_CHECKING:
    from optdes.models.regression import Regression


def refuse_undefined(
    regression: "Regression", points: Array, thetas: Array, f: Array, log_intensity: Array
) -> None:
    broken = ~np.isfinite(f).all(axis=-1) | ~(log_intensity < np.inf)
    if not broken.any():
        return
    node, row = np.argwhere(broken)[0]
    failure = regression.solver and regression.solver.failure(
        points[row], regression.betas(thetas[node])
    )
    if failure:
        raise OptdesError(failure)
    where = f"at {regression.variables.describe(points[row])}"
    changed = regression.describe(thetas[node])
    if changed:
        where += f" when the parameters are {changed}"
    narrow = "Narrow the region"
    if regression.has_observed:
        narrow += " or the distribution of the observed variables"
    terms = [regression.names[j] for j in np.flatnonzero(~np.isfinite(f[node % len(f), row]))]
    if terms and regression.model.formula is not None:
        remedy = regression.coding_reminder(map(regression.names.index, terms))
        raise OptdesError(
            f"The term {listing(terms)} is undefined or infinite {where}. "
            + (remedy or f"{narrow}, or shift the term.")
        )
    columns = regression.variables.columns(points[[row]])
    for expression, logged in regression._offsets:
        value = np.ravel(expression(columns))[0]
        if not np.isfinite(value) or (logged and value < 0):
            raise OptdesError(
                f"The offset or exposure '{expression.text}' is {value:g} {where}. {narrow}."
            )
    for name, expression in regression._expressions.items():
        value = np.ravel(expression(columns))[0]
        if not 0 < value < np.inf:
            raise OptdesError(
                f"{name} = '{expression.text}' is {value:g} {where}, but it must be positive. "
                f"{narrow}."
            )
    if log_intensity[node, row] == np.inf and isinstance(regression.model, Normal):
        raise OptdesError(
            f"With sigma = 0 the covariance is singular {where}, since the mean is 0 there. "
            "Give the error that remains at a mean of 0 as sigma, or narrow the region."
        )
    low, high = regression.model.means
    is_grouped = isinstance(regression.model, Binomial) and regression.model._trials != 1
    hint = (
        " It is the chance in one trial; there cannot be more successes than trials." * is_grouped
    )
    span = "finite" if low < 0 else "positive" if high > 1 else "between 0 and 1"
    remedy = f"{narrow}, or change the parameters."
    if changed:
        remedy = f"Keep the prior or the ranges away from such values, or {narrow.lower()}."
    raise OptdesError(
        f"The {regression.model.family} mean must be {span}, with a finite gradient, but is not "
        f"{where}. {remedy}{hint}"
    )
