"""Signs that a user's table of runs was not meant for this model."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.inputs.sheets import Sheet
from optdes.models.families import Binomial

if TYPE_CHECKING:
    from optdes.models.regression import Regression

_AXIAL = 2.5  # coded values seldom go beyond this, even the axial points of a composite design


def check_sheet(regression: "Regression", sheet: Sheet, response: str) -> None:
    if (
        isinstance(regression.model, Binomial)
        and regression.model._trials != 1
        and not regression.has_nodes
    ):
        _check_successes(regression, sheet, response)
    if regression.scaling.scales:
        _warn_of_coded_values(regression, sheet)
    recorded = [name for name in regression.nodes.variables.names if sheet.table.find(name)]
    if recorded and regression.has_observed:
        warnings.warn(
            f"The values of {listing(recorded)} in {sheet.table.source} are not used, since "
            "the figures average over the distribution in `observed`. To use the values in "
            "the table, make each such variable a factor of the region instead.",
            OptdesWarning,
            stacklevel=2,
        )


def _warn_of_coded_values(regression: "Regression", sheet: Sheet) -> None:
    """Runs may lie outside the region, so a sheet on the coded scale would pass unnoticed."""
    is_coded = np.isin(regression.factors.names, list(regression.scaling.scales))
    values = sheet.points()[:, is_coded]
    low, high = regression.factors.low[is_coded], regression.factors.high[is_coded]
    is_far = np.maximum(-low, high) > _AXIAL
    is_outside = ((values < low) | (values > high)).any(axis=0)
    if np.abs(values).max() <= _AXIAL and (is_far & is_outside).any():
        warnings.warn(
            f"The values in {sheet.table.source} look coded, but tables are always read in "
            "your own units, so those runs lie outside the region. If they are coded, convert "
            "them.",
            OptdesWarning,
            stacklevel=2,
        )


def _check_successes(regression: "Regression", sheet: Sheet, response: str) -> None:
    """More successes than trials show that the runs were not of the kind that the model has."""
    header = sheet.table.find(response)
    if header not in sheet.other_columns() or "count" in sheet.headers:
        return
    is_known = ~sheet.table.gaps(header, numeric=True)
    if not is_known.any():
        return
    table = sheet.table.only(is_known)
    successes = table.numbers(header)
    trials = regression.trials(sheet.points()[is_known])
    for row in np.flatnonzero(successes > trials)[:1]:
        raise OptdesError(
            f"{table.where(row, header)}: {successes[row]:g} is more successes than the "
            f"{trials[row]:g} trials that the model has there. Correct it, or give the number "
            "of trials as a factor that `trials` names."
        )
