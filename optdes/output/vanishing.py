"""The warning for a design that rests on an error which all but vanishes."""

import warnings

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.compiled.problem import CompiledProblem
from optdes.compound import Compound, stated_parts
from optdes.errors import OptdesWarning
from optdes.models import Gamma, Normal
from optdes.models.links import LINKS
from optdes.problem import Problem

_VANISHED = 1e-6  # of the largest standard deviation: no instrument is so precise across its range
_SETTINGS = 500


def warn_of_vanishing_error(problem: Problem | Compound, points: Array) -> None:
    for part in stated_parts(problem):
        _warn(part.compiled, points)


def _warn(compiled: CompiledProblem, points: Array) -> None:
    """An error in proportion to the mean makes a mean near 0 look like a precise measurement."""
    regression, model = compiled.regression, compiled.regression.model
    is_normal = isinstance(model, Normal) and model._cv is not None
    if not is_normal and not (isinstance(model, Gamma) and model.mean is not None):
        return
    grid, theta = compiled.by_setting.domain.grid, compiled.scenario.centre[None]
    settings = np.vstack([points, grid[spread_sample(len(grid), _SETTINGS)]])
    complete = regression.for_each_response(settings)
    eta, f = regression.linearise(complete, theta)
    with np.errstate(all="ignore"):
        logs = regression.log_intensity(complete, theta, eta, f, strict=False)
        sds = np.exp(LINKS[model.link].log_slope(eta) - logs / 2).reshape(len(settings), -1)
    shares = sds[: len(points)] / np.fmax.reduce(sds, axis=0)
    for row, _ in np.argwhere(shares < _VANISHED)[:1]:
        remedy = "Give the error that remains at a mean of 0 as sigma, or end the region"
        if not is_normal:
            remedy = "End the region"
        warnings.warn(
            f"The design measures at {regression.factors.describe(points[row])}, where the mean is "
            "almost 0. The error is in proportion to the mean, so the model takes that measurement "
            f"to be almost exact, which a real one is not. {remedy} where the mean can still be "
            "measured.",
            OptdesWarning,
            stacklevel=4,
        )
