"""How far the rows that the solvers see are from the model's own, in whitened coordinates.

Cancellation within a term can ruin a row, as in (x**k - 1)/k for a tiny k. Enclosures bound every
row's error quickly but loosely, and precise arithmetic measures it for a few.
"""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import EPS, Array, squared_norms
from optdes.common.linalg import whitening
from optdes.common.spanning import prospect
from optdes.compiled.collinearity import centring
from optdes.compiled.grouping import Grouping
from optdes.compiled.information import UnitInformation
from optdes.compiled.recorded import RecordedModel
from optdes.enclosures import intervals
from optdes.errors import OptdesError
from optdes.models import Regression

_RUINED = 0.01  # of a whitened row: with a larger error, a design would be one for the noise
_SUSPECTS = 5  # rows that are measured before a problem is refused
_JITTER = 100 * EPS  # of the inputs: enough that their rounding shows, however it fell
_LEAST_RUINED = 2  # one alone may sit on a cusp, and the bound allows for it
_BLOCK = 100_000  # numbers in the rows that are enclosed at a time, within the processor's cache
_PRECISE_STEPS = 100_000  # operations of precise arithmetic that take about a second
_REWRITE = (
    "Write it in a form that avoids this, as with expm1, log1p or its limit. If it is meant to be "
    "zero, drop it."
)


@dataclass(frozen=True)
class RowErrors:
    """The errors of rows at some guesses, each as an array of guesses x settings.

    Attributes:
        model: The regression as a graph, or None if it cannot be recorded. A callable's values
            then count as exact, but not their differences. A solver is checked by a tighter one.
        shifts: For each guess, the log intensity that is divided out of the rows.
        transform: The whitening, from the terms and then the unit effect's regressor.
    """

    regression: Regression
    model: RecordedModel | None
    thetas: Array
    shifts: Array
    transform: Array

    @property
    def affordable(self) -> int:
        """How many settings can be measured in about a second."""
        steps = 1 if self.model is None else len(self.model.graph.nodes)
        return max(_PRECISE_STEPS // (steps * len(self.thetas)), 1)

    def bounded(self, points: Array) -> Array:
        """At least the errors; infinite where nothing is known."""
        if self.model is None:
            return self.measured(points)
        program = self.model.program(np.c_[self.thetas, self.shifts])
        errors, across = np.empty((len(self.thetas), len(points))), self.transform.mT
        step = max(_BLOCK // self.thetas.size, 1)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            with np.errstate(all="ignore"):
                outcome, _ = program.on_boxes(part.T, part.T)
                terms, weight = outcome.values
                f, f_doubt = intervals.middle_and_radius(*terms.span)
                root, root_doubt = intervals.middle_and_radius(*np.sqrt(np.maximum(weight.span, 0)))
                apart = self._rows(part).mT - f * root[..., None, :]
                found = (
                    _lengths(across @ apart)
                    + _lengths(across @ f) * root_doubt
                    + _lengths(np.abs(across) @ f_doubt) * (root + root_doubt)
                )
            # A comparison within rounding of a tie comes out as the floats have it.
            is_tied = outcome.matters.any(axis=(0, 1))
            errors[:, start : start + step] = np.where(is_tied, 0.0, np.fmin(found, np.inf))
        return errors

    def measured(self, points: Array, jitter: float = 0.0) -> Array:
        """The errors themselves, or for differences their estimates."""
        with np.errstate(all="ignore"):
            errors = self.differences(points, jitter)
            # Where the formula is 0/0, the row is the limit that the model takes for it.
            errors = np.where(np.isnan(errors).any(axis=2, keepdims=True), 0.0, errors)
            return np.sqrt(squared_norms(errors @ self.transform))

    def differences(self, points: Array, jitter: float) -> Array:
        """The true rows less the solvers' own, before they are whitened."""
        rows = self._rows(points)
        if self.model is not None:
            true = self.model.precise_rows(points, np.c_[self.thetas, self.shifts], jitter)
            return (true - rows).astype(float)
        if self.regression.solver is not None:
            return _rows(self.regression.tighter, points, self.thetas, self.shifts) - rows
        errors = np.zeros(rows.shape)
        errors[:, :, :-1] = self.regression.differencing_error(points, self.thetas) * rows[..., -1:]
        return errors

    def _rows(self, points: Array) -> Array:
        return _rows(self.regression, points, self.thetas, self.shifts)


def _rows(regression: Regression, points: Array, thetas: Array, shifts: Array) -> Array:
    f, logs = regression.intensity(points, thetas)
    sqrt_lambda = np.exp((logs - shifts[:, None]) / 2)[..., None]
    return np.concatenate([f * sqrt_lambda, sqrt_lambda], axis=2)


def _lengths(vectors: Array) -> Array:
    """Of vectors that lie along the axis before the last, as enclosures hold them."""
    return np.sqrt(squared_norms(vectors.mT))


def check_digits(regression: Regression, anchors: Array, theta: Array, columns: Array) -> None:
    """Refuse a model whose rows rounding has ruined at the settings that span its information."""
    thetas, size = theta[None], len(regression.names)
    shifts = np.nan_to_num(regression.intensity(anchors, thetas)[1].max(axis=1), neginf=0.0)
    transform = np.zeros((1, size + 1, len(columns)))
    transform[:, columns] = whitening(_rows(regression, anchors, thetas, shifts)[:, :, columns])
    model = RecordedModel.of(regression, anchors, thetas)
    errors = RowErrors(regression, model, thetas, shifts, transform)
    (bounds,) = errors.bounded(anchors)
    worst = np.argsort(-bounds)[:_SUSPECTS]
    suspects = anchors[worst[bounds[worst] > _RUINED]]
    if len(suspects) < _LEAST_RUINED:
        return
    # The rounding of the inputs counts too: it is all there is to sin(pi*x) at whole numbers.
    ruined = suspects[errors.measured(suspects, _JITTER)[0] > _RUINED]
    if len(ruined) < _LEAST_RUINED:
        return
    parts = np.abs(errors.differences(ruined[:1], _JITTER)[0, 0]) * _lengths(transform[0].T)
    name, where = regression.names[parts[:size].argmax()], regression.factors.describe(ruined[0])
    changed = regression.describe(theta)
    if changed:
        where += f" when the parameters are {changed}"
    if model is None:
        raise OptdesError(
            f"The function given as `mean` is too rough for its slope in {name} to be found by "
            f"finite differences at {where}. Write it as text or with numpy's functions, or have "
            "it return all the digits of a float64."
        )
    subject = "The term" if regression.model.mean is None else "The mean's slope in"
    raise OptdesError(
        f"{subject} {name} is lost to rounding at {where}, since nearly equal numbers are "
        f"subtracted. {centring(regression.factors, regression) or _REWRITE}"
    )


def covariance_error(
    regression: Regression, grouping: Grouping, units: Array, thetas: Array, columns: Array
) -> float:
    """The relative error that quadrature and a covariance's rounding leave in these units' rows.

    It is measured by computing them in a second way. A singular covariance is refused on the way.
    """
    error = 0.0
    for theta in thetas[:, None] if regression.has_general_covariance else ():
        logs = regression.intensity(grouping.settings(units), theta)[1]
        shifts = np.nan_to_num(logs.max(axis=1), neginf=0.0)
        first, second = (
            grouping.stacks(UnitInformation(regression, theta, shifts, columns, x), units, None)[0]
            for x in (False, True)
        )
        rows = first.reshape(-1, len(columns))
        # The spanning rows stand for a good design, under which no row is much longer than 1.
        transform = whitening(rows[prospect(rows)[0]])
        first, second = (
            np.einsum("usi,usj->uij", x @ transform, x @ transform) for x in (first, second)
        )
        error = max(error, float(np.linalg.norm(first - second, axis=(1, 2)).max()))
    return 2 * error  # once for a design's value, and once for the ceiling
