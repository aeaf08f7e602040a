"""A count model fitted to pilot data."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from optdes.common import caps, checks
from optdes.common.arrays import Array
from optdes.common.linalg import check_full_rank, triangular_root, whitening
from optdes.common.threads import one_thread
from optdes.errors import FitError, OptdesError, OptdesWarning, listing
from optdes.inference.estimation import Estimate, SeparationError, estimate
from optdes.inference.pilot import pilot_units
from optdes.inference.result import Fit
from optdes.inputs.factors import Factors
from optdes.inputs.tables import Table, TableSource, as_table
from optdes.models import FAMILIES, NegativeBinomial, Poisson, Regression
from optdes.models.formula import FittedFormula, Formula, read_formula

_NO_OVERDISPERSION = (
    "The counts show no overdispersion: the likelihood is highest with no random effect, so the "
    "shape is infinite and this is the Poisson fit. Plan with the Poisson family, or assume "
    "a shape."
)

_MOVED = 0.01  # a term or a row whose predictor drifts by this much in a step is separated


def fit(
    formula: str,
    data: TableSource,
    family: str = "poisson-gamma",
    unit: str | None = None,
    exposure: str | None = None,
) -> Fit:
    """Fit a model to pilot counts, by maximum likelihood.

    Args:
        formula: The counts and the terms, as in "y ~ x".
        data: A table or file with a row for each observation.
        family: "poisson-gamma", "poisson" or "negative-binomial". The first takes rate = shape,
            since the intercept absorbs the rate.
        unit: The column that tells units apart, which "poisson-gamma" needs.
        exposure: The column by which each expected count is multiplied.

    Returns:
        A `Fit`. Data with no finite estimate raise `FitError`.

    Example:
        >>> import optdes as od
        >>> data = {"x": [0, 0, 1, 1], "y": [9, 11, 4, 6]}
        >>> od.fit("y ~ x", data, "poisson").beta.round(3).to_dict()
        {'Intercept': 2.303, 'x': -0.693}
    """
    family = checks.choice(
        family, "family", [name for name, kind in FAMILIES.items() if kind.counts]
    )
    parsed = _formula(formula, family, unit, exposure)
    response, right = str(parsed.response), parsed.right
    table = as_table(data, [response, *parsed.names, *filter(None, (unit, exposure))], "the data")
    y, units = _counts(table, response), None
    if unit is not None:
        units = pd.factorize(table.labels(unit))[0]
    if family == "poisson-gamma" and units is not None and units.max() == 0:
        raise FitError(f"There is only one unit in {table.source}; its effect needs at least two.")
    units = units if family == "poisson-gamma" else None
    with one_thread():
        factors = Factors.observed(table, parsed.names)
        points = factors.encode(table)
        names, offset, f = _regressors(table, parsed, exposure, factors, points)
        found = _estimate(family, y, units, offset, f, names, table)
    notes = []
    if family != "poisson" and found.shape == np.inf:
        warnings.warn(_NO_OVERDISPERSION, OptdesWarning, stacklevel=2)
        notes.append(_NO_OVERDISPERSION)
    if units is not None and (silent := int((np.bincount(units, y) == 0).sum())):
        notes.append(
            f"{silent} of the units have only zero counts. They count as data like any other."
        )
    if unit is not None and units is None:
        notes.append(f"The {family} family treats all rows as independent, so {unit} is not used.")
    if exposure is not None:
        notes.append(f"Expected counts are per unit of {exposure}.")
    statistic = (
        None if family == "poisson" else 2 * (found.log_likelihood - found.poisson_log_likelihood)
    )
    layout = None if units is None else pilot_units(factors, points, units)
    return Fit(
        family=family,
        formula=right if layout is None else FittedFormula(right, layout.between),
        beta=pd.Series(found.beta, names),
        standard_errors=pd.Series(np.sqrt(found.covariance.diagonal()), names),
        covariance=pd.DataFrame(found.covariance, names, names),
        shape=found.shape,
        shape_standard_error=found.shape * found.log_shape_error if found.shape < np.inf else None,
        log_likelihood=found.log_likelihood,
        unit_effect_statistic=statistic,
        unit_effect_p_value=None
        if statistic is None
        else float(special.ndtr(-(statistic**0.5)))
        if statistic
        else 1.0,
        observations=len(y),
        units=layout,
        exposure=exposure,
        notes=tuple(notes),
    )


def _formula(text: Any, family: str, unit: Any, exposure: Any) -> Formula:
    if not isinstance(text, str) or (formula := read_formula(text)).response is None:
        raise OptdesError(f"The formula must name the counts, as in 'y ~ x', not {text!r}.")
    if not isinstance(unit, str | None) or not isinstance(exposure, str | None):
        raise OptdesError("`unit` and `exposure` must be names of columns of the data.")
    if family == "poisson-gamma" and unit is None:
        raise OptdesError(
            "The poisson-gamma family needs `unit`, the column that tells units apart."
        )
    for part in (part for term in formula.terms for part in term if part.takes_bounds_from_region):
        raise OptdesError(
            f"State lower_bound and upper_bound in '{part.label}', so that its coefficients mean "
            "the same in a design as in this fit."
        )
    return formula


def _counts(table: Table, response: str) -> Array:
    y = table.numbers(response)
    for row in np.flatnonzero((y < 0) | (y % 1 != 0) | (y > 2**53))[:1]:
        raise OptdesError(
            f"{table.where(row, response)}: {y[row]:g} is not a count. Give whole numbers from 0, "
            "and for rates give the counts with an exposure."
        )
    if not y.any():
        raise FitError(f"Every count in {table.source} is zero, so no rate can be estimated.")
    return y


def _regressors(
    table: Table, formula: Formula, exposure: str | None, factors: Factors, points: Array
) -> tuple[list[str], Array, Array]:
    """The coefficients' names, the offset and f."""
    regression = Regression(Poisson(formula.right), factors, points[:1], guess=False)
    if len(points) * len(regression.names) > caps.GRID_CELLS:
        raise OptdesError(f"Rows times coefficients is beyond the limit of {caps.GRID_CELLS:,}.")
    (offset,), (f,) = regression.linearise(points, regression.theta[None])
    for row in np.flatnonzero(~np.isfinite(f).all(axis=1) | ~np.isfinite(offset))[:1]:
        terms = [name for name, value in zip(regression.names, f[row]) if not np.isfinite(value)]
        raise OptdesError(
            f"{table.where(row)}: {listing(terms) or 'the offset'} is undefined or infinite. "
            "Correct the row or change the term."
        )
    if exposure is not None:
        amounts = table.numbers(exposure)
        for row in np.flatnonzero(amounts <= 0)[:1]:
            raise OptdesError(
                f"{table.where(row, exposure)}: the exposure is {amounts[row]:g} but must be "
                "positive. A row with no exposure carries no information; remove it."
            )
        offset = offset + np.log(amounts)
    return regression.names, offset, f


def _estimate(
    family: str,
    y: Array,
    units: Array | None,
    offset: Array,
    f: Array,
    names: list[str],
    table: Table,
) -> Estimate:
    """The fit, made on orthonormal columns and carried back."""
    root = triangular_root(f)
    check_full_rank(root, names, f"in {table.source}")
    transform = whitening(root)
    columns, weights = f @ transform, y + 0.5
    start = np.linalg.solve(
        (columns.T * weights) @ columns, (weights * (np.log(weights) - offset)) @ columns
    )
    model = Poisson("1") if family == "poisson" else NegativeBinomial("1", shape=1)
    try:
        found = estimate(model, lambda beta: (offset + columns @ beta, columns), y, units, start)
    except SeparationError as error:
        moves = np.abs(transform @ error.direction) * np.abs(f).max(axis=0)
        rows = np.flatnonzero(columns @ error.direction < -_MOVED)
        drifting = np.compress(moves > _MOVED, names)
        raise FitError(
            f"The data are separated: the estimate of {listing(drifting)} "
            f"is infinite, because a group of {len(rows)} rows has only zero counts (the first is "
            f"{table.where(rows[0] if len(rows) else 0)}). Merge or drop that group, or drop "
            "the term."
        ) from None
    return replace(
        found, beta=transform @ found.beta, covariance=transform @ found.covariance @ transform.T
    )
