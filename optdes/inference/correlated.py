"""Responses with any covariance within units, fitted by generalised least squares.

The covariance is taken as known, but for a common factor if the family has a dispersion. This is
Liang and Zeger's estimating equation with that working covariance.
"""

import numpy as np

from optdes.common.arrays import Array, group_members
from optdes.errors import FitError
from optdes.inference.likelihood import Independent
from optdes.models import Regression
from optdes.models.covariance import whitened

_MOST_STEPS = 50
_CONVERGED = 1e-8  # a step's squared length, in standard errors


class UnitBatch:
    """A sheet's observations as units of one size, with the smaller ones padded.

    Attributes:
        root: L, for each unit.
        log_intensity: That of each observation, in the sheet's order.
    """

    def __init__(self, regression: Regression, points: Array, units: Array, theta: Array) -> None:
        """`units` count from 0, and each one's observations are in the order of the sheet."""
        sizes = np.bincount(units)
        self._members = group_members(units, sizes, sizes.max())
        self._is_made = np.arange(sizes.max()) < sizes[:, None]
        observations = regression.observations(points[self._members], self._is_made, theta[None])
        covariance = regression.model_at(theta).unit_effect
        assert covariance is not None
        self.root = covariance.root(observations)[0]
        self.log_intensity = self.unpadded(observations.log_intensity[0])

    def unpadded(self, values: Array) -> Array:
        """From units x observations to the sheet's order."""
        return values[self._is_made][np.argsort(self._members[self._is_made])]

    def whitened(self, rows: Array) -> Array:
        """L⁻¹ times these rows, one for each observation."""
        return self.unpadded(whitened(self.root, rows[self._members]))


def fit_correlated(
    responses: Independent, batch: UnitBatch, beta: Array, dispersion: float | None
) -> tuple[Array, Array]:
    """The estimate from this start, and its covariance. The dispersion is estimated if None."""
    for _ in range(_MOST_STEPS):
        f, intensity, weighted_residual = responses.working(beta)
        columns = np.column_stack([f, weighted_residual / intensity])
        rows = batch.whitened(columns * np.sqrt(intensity)[:, None])
        products = rows.T @ rows
        information, score = products[:-1, :-1], products[:-1, -1]
        step = np.linalg.solve(information, score)
        beta = beta + step
        scale = dispersion or (products[-1, -1] - step @ score) / (len(f) - len(beta))
        if step @ score <= _CONVERGED * scale:
            return beta, scale * np.linalg.inv(information)
    raise FitError("The fit did not converge.")
