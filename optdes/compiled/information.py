"""The one place that turns a unit's settings into its rows. Every verb gets them here.

A unit's information is the sum of the outer products of its rows. A run without a unit effect is a
unit of one.
"""

import numpy as np

from optdes.common.arrays import Array
from optdes.models import Regression
from optdes.models.unit_effect import increments

LOG_RANGE = 600  # an intensity beyond exp(±600) would overflow a covariance
_LOG_CAP = 300  # an intensity this far above the shift is capped, so that sums stay finite


class UnitInformation:
    """A model's rows at a batch of guesses.

    Attributes:
        precision: κ on the scale of the rows, if a unit's observations share one effect; or else
            None. It allows the short cuts of `models/unit_effect.py`, and nothing else needs it.
    """

    def __init__(
        self,
        regression: Regression,
        thetas: Array,
        shifts: Array,
        columns: Array | slice = slice(None),
    ) -> None:
        """The rows have these `columns`, and each guess's log intensity less its shift."""
        self._regression, self._thetas, self._shifts = regression, thetas, shifts
        is_whole = not isinstance(columns, slice) and len(columns) == len(regression.names)
        self._columns = slice(None) if is_whole else columns  # which spares a copy
        self.precision = regression.unit_precision(thetas)
        if self.precision is not None:
            self.precision = self.precision * np.exp(-np.clip(shifts, -LOG_RANGE, LOG_RANGE))

    def terms(self, settings: Array, strict: bool = True) -> tuple[Array, Array]:
        """f at each setting, and the root of its intensity.

        An undefined setting is refused, or with `strict` off gives NaN.
        """
        f, logs = self._regression.intensity(settings, self._thetas, strict)
        sqrt_lambda = np.exp(np.minimum(logs - self._shifts[:, None], _LOG_CAP) / 2)
        return f[:, :, self._columns], sqrt_lambda

    def rows(
        self, settings: Array, counts: Array, basis: Array | None = None, strict: bool = True
    ) -> Array:
        """The rows that each observation adds to those before it, times a `basis` for each guess.

        A unit takes `counts` (units x slots) observations at its `settings` (units x slots x
        factors), in that order. The result is guesses x units x slots x rows x columns.
        """
        f, sqrt_lambda = self.terms(settings.reshape(-1, settings.shape[2]), strict)
        sqrt_lambda = sqrt_lambda.reshape(len(sqrt_lambda), *counts.shape) * np.sqrt(counts)
        with np.errstate(invalid="ignore"):
            f = f if basis is None else f @ basis
            rows = f.reshape(len(f), *counts.shape, f.shape[2]) * sqrt_lambda[..., None]
            if self.precision is not None:
                rows = increments(rows, sqrt_lambda, self.precision)
            elif self._regression.has_units:
                rows = self._correlated(settings, counts, rows)
        depth = self._regression.rows_per_observation
        return rows.reshape(len(rows), *counts.shape, depth, rows.shape[3])

    def _correlated(self, settings: Array, counts: Array, rows: Array) -> Array:
        assert counts.max(initial=0) <= 1  # their order matters, so replicates are never pooled
        regression, thetas = self._regression, self._thetas
        covariance = regression.model_at(thetas[:, None, None, None]).unit_effect
        assert covariance is not None
        return covariance.rows(regression.observations(settings, counts > 0, thetas), rows)
