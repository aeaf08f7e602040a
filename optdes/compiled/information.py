"""The one place that turns a unit's settings into its rows. Every verb gets them here.

A unit's information is the sum of the outer products of its rows. A run without a unit effect is a
unit of one. Observed variables give each observation its rows at every node of their rule. Several
responses count as so many observations of the same unit.
"""

import math
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.memory import batches
from optdes.models import Normal, Observations, Regression, UnitCovariance
from optdes.models.unit_effect import additions, increments
from optdes.models.variance_rows import variance_depth, variance_rows

LOG_RANGE = 600  # an intensity beyond exp(±600) would overflow a covariance
_LOG_CAP = 300  # an intensity this far above the shift is capped, so that sums stay finite
_NUMBERS_PER_OBSERVATION = 400  # about the most that a quadrature holds


def rows_per_slot(regression: Regression, slots: int) -> int:
    """In a unit of so many slots, with the rows for any variances that are estimated."""
    covariance = regression.model.unit_effect
    each = 1 if covariance is None else covariance.rows_per_observation
    if len(regression.estimated_variances):
        each += variance_depth(slots, regression.responses_per_run)
    return len(regression.nodes) * each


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
        is_checked: bool = False,
    ) -> None:
        """The rows have these `columns`, and each guess's log intensity less its shift.

        Columns are places in a guess, and by default those of the coefficients. With `is_checked`,
        a general covariance and a solver find the rows in a second way.
        """
        self._is_checked, self._thetas, self._shifts = is_checked, thetas, shifts
        self._regression = regression.tighter if is_checked else regression
        count = len(regression.names)
        places = np.arange(count) if isinstance(columns, slice) else columns
        own, self._variances = places[places < count], places[places >= count]
        self._columns = slice(None) if len(own) == count else own  # which spares a copy
        is_normal = isinstance(regression.model, Normal)
        self._has_correlated_errors = is_normal and regression.responses_per_run > 1
        self._is_general = regression.has_general_covariance or self._has_correlated_errors
        self._is_general |= len(self._variances) > 0
        precision = None if self._is_general else regression.unit_precision(thetas)
        if precision is not None:
            precision = precision * np.exp(-np.clip(shifts, -LOG_RANGE, LOG_RANGE))
        self._precision, self.precision = precision, None if regression.has_observed else precision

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
        regression, (units, slots) = self._regression, counts.shape
        if self._is_general and not regression.has_units and slots > 1:  # each run stands alone
            runs = settings.reshape(units * slots, 1, settings.shape[2])
            rows = self.rows(runs, counts.reshape(-1, 1), basis, strict)
            return rows.reshape(len(rows), units, slots, *rows.shape[3:])
        nodes, size = regression.nodes, regression.responses_per_run
        flat = settings.reshape(-1, settings.shape[2])
        if regression.responses:
            complete, counts = nodes.completed(flat), np.repeat(counts, size, axis=1)
        else:
            complete, counts = nodes.completed(flat, slots), nodes.repeated(counts)
        settings = complete.reshape(*counts.shape, complete.shape[1])
        if self._is_general:
            rows = self._of_any_covariance(settings, counts, basis, strict)
        else:
            rows = self._of_shared_effect(settings, counts, basis, strict)
        guesses, columns = len(rows), rows.shape[-1]
        depth = math.prod(rows.shape[2:-1]) // slots
        if regression.has_observed:
            rows = rows.reshape(guesses, units, len(nodes), slots, depth, columns)
            rows = (rows * np.sqrt(nodes.masses)[:, None, None, None]).swapaxes(2, 3)
            depth *= len(nodes)
        return rows.reshape(guesses, units, slots, depth, columns)

    def direct(self, basis: Array | None) -> Array:
        """For each estimated variance, the row of a measurement with an error of its own size."""
        regression, places = self._regression, self._regression.estimated_variances
        values, count = (
            self._thetas[:, places],
            len(np.arange(len(regression.names))[self._columns]),
        )
        rows = np.zeros((len(values), len(places), count + len(self._variances)))
        rows[:, :, count:] = places[:, None] == self._variances
        rows *= (np.exp(-self._shifts / 2)[:, None] / np.where(values, values, 1))[:, :, None]
        return rows if basis is None else rows @ basis

    def replacements(
        self, settings: Array, counts: Array, slots: Array, offered: Array, basis: Array
    ) -> Array:
        """The row that each of these `slots` adds to the rest of its unit, at each setting offered.

        This short cut needs a `precision`. The offers are units x slots x choices x factors, and
        the result is guesses x units x slots x choices x columns.
        """
        assert self.precision is not None
        own = self._independent(settings, counts, basis, strict=False)
        others = self._independent(offered, counts[:, slots, None], basis, strict=False)
        with np.errstate(invalid="ignore"):
            return additions(own, slots, others, self.precision)

    def _independent(
        self, settings: Array, counts: Array, basis: Array | None, strict: bool
    ) -> tuple[Array, Array]:
        """Each slot's row and root intensity, as they would be without a unit effect."""
        shape = settings.shape[:-1]
        f, sqrt_lambda = self.terms(settings.reshape(-1, settings.shape[-1]), strict)
        sqrt_lambda = sqrt_lambda.reshape(len(sqrt_lambda), *shape) * np.sqrt(counts)
        with np.errstate(invalid="ignore"):
            if basis is None:
                return f.reshape(len(f), *shape, f.shape[2]) * sqrt_lambda[..., None], sqrt_lambda
            # Short rows are scaled far more quickly if the settings lie along memory.
            rows = (basis.mT @ f.mT).mT if self._precision is None and len(basis) > 1 else f @ basis
            rows = rows.reshape(len(rows), *shape, rows.shape[2])
            rows *= sqrt_lambda[..., None]
        return rows, sqrt_lambda

    def _of_shared_effect(
        self, settings: Array, counts: Array, basis: Array | None, strict: bool
    ) -> Array:
        """Or of none."""
        rows, sqrt_lambda = self._independent(settings, counts, basis, strict)
        if self._precision is None:
            return rows
        with np.errstate(invalid="ignore"):
            return increments(rows, sqrt_lambda, self._precision)

    def _of_any_covariance(
        self, settings: Array, counts: Array, basis: Array | None, strict: bool
    ) -> Array:
        regression, thetas, parts = self._regression, self._thetas, []
        scale = np.exp(-np.clip(self._shifts, -LOG_RANGE, LOG_RANGE) / 2)[:, None, None, None]
        size = counts.shape[1]
        numbers = max(size * (1 + len(self._variances)), _NUMBERS_PER_OBSERVATION)
        correlations = None
        if self._has_correlated_errors:
            correlations = regression.errors.correlations(thetas)
        for run in batches(len(counts), len(thetas) * size * numbers):
            observations, f = regression.observations(settings[run], counts[run], thetas, strict)
            observations = replace(
                observations, is_checked=self._is_checked, error_correlations=correlations
            )
            covariance = regression.covariance(settings[run], thetas)
            with np.errstate(invalid="ignore"):
                if len(self._variances):
                    rows = self._with_variances(covariance, settings[run], observations, f)
                    parts.append(_times(rows, basis) * scale)
                else:
                    f = _times(f[..., self._columns], basis) * scale
                    parts.append(covariance.rows(observations, f))
        return np.concatenate(parts, axis=1)

    def _with_variances(
        self, covariance: UnitCovariance, settings: Array, observations: Observations, f: Array
    ) -> Array:
        """For each observation, its row for the coefficients and then those for the variances."""
        size = observations.counts.shape[1]
        whitener = covariance.rows(observations, np.eye(size))
        means = whitener @ f[..., self._columns]
        variances = variance_rows(
            self._regression, settings, observations, f, whitener, self._thetas, self._variances
        )
        count = means.shape[3]
        rows = np.zeros((*means.shape[:3], 1 + variances.shape[3], count + variances.shape[4]))
        rows[..., 0, :count], rows[..., 1:, count:] = means, variances
        return rows.reshape(*rows.shape[:2], size * rows.shape[3], rows.shape[4])


def _times(rows: Array, basis: Array | None) -> Array:
    """Guesses or 1 x units x rows x columns, times each guess's basis."""
    if basis is None:
        return rows
    flat = rows.reshape(len(rows), -1, rows.shape[3]) @ basis
    return flat.reshape(len(flat), *rows.shape[1:3], flat.shape[2])
