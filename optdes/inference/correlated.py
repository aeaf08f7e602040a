"""Responses with any covariance within units, fitted from their first two moments.

Steps of generalised least squares for the coefficients alternate with steps of Fisher scoring for
the variances. For normal responses that is restricted maximum likelihood. For others it is Liang
and Zeger's estimating equation, with the variances by Whittle's Gaussian estimation.
"""

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.errors import FitError
from optdes.inference.kinds import Cells
from optdes.inference.working import Scale, WorkingModel
from optdes.models import Regression

_MOST_STEPS = 100
_CONVERGED = 1e-7  # a step's squared length, in standard errors
_LONGEST_STEP = 2  # in the predictor; under a link, a longer one overshoots
_FLOOR = 1e-6  # of its start: a variance stays above it, so that its correlations still show
_RIDGE = 1e-8  # for variances that cannot be told apart


def fit_correlated(
    regression: Regression, cells: Cells, y: Array, theta: Array, columns: Array, scale: Scale
) -> tuple[Array, WorkingModel]:
    """The estimate from the start `theta`, and the working model there.

    Only the coefficients in `columns` and the variances of `scale` are estimated.
    """
    data, low = _Data(cells, y), np.where(scale.low == 0, _FLOOR * scale.sizes(theta), scale.low)
    model = WorkingModel(regression, cells.kinds, theta, columns, scale)
    last, damping = np.zeros(len(scale.places)), 1.0
    for _ in range(_MOST_STEPS):
        step, residuals = data.regressed(model)
        values, change, size = scale.of(theta), last, 0.0
        if len(values):
            information = np.subtract(*model.variance_information())
            bounds = np.minimum(low - values, 0.0), scale.high - values
            change = _bounded_step(information, data.score(model, residuals), *bounds)
            # In a small study the expected information can be far off, and the steps then swing.
            damping *= 0.5 if change @ information @ last < 0 else 1
            last, change = change, damping * change
            size = float(change @ information @ change)
        if step @ step + size < _CONVERGED:
            return theta, model
        step = model.root @ (step - change @ model.drifts)
        if regression.model.link != "identity":
            step /= max(1.0, np.abs(model.f @ step).max() / _LONGEST_STEP)
        moved = scale.guesses(theta, (values + change)[None])[0]
        moved[columns] += step
        try:
            theta, model = moved, WorkingModel(regression, cells.kinds, moved, columns, scale)
        except np.linalg.LinAlgError:  # these correlations are those of no covariance
            damping /= 2
    raise FitError("The fit did not converge.")


def _bounded_step(information: Array, score: Array, low: Array, high: Array) -> Array:
    from scipy.optimize import lsq_linear

    sizes = np.sqrt(information.diagonal().clip(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    root = np.linalg.cholesky(information / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes)))
    aim = np.linalg.solve(root, score / sizes)
    step = np.linalg.solve(root.T, aim) / sizes
    if not np.isfinite(step).all():
        raise FitError("The fit did not converge.")
    if ((low <= step) & (step <= high)).all():
        return step
    return (lsq_linear(root.T, aim, (low * sizes, high * sizes), "bvls").x / sizes).clip(low, high)


class _Data:
    """All that the fit needs of the responses, kind by kind."""

    def __init__(self, cells: Cells, y: Array) -> None:
        self._numbers, self._counts = cells.kinds.numbers, cells.kinds.counts
        means = cells.sums(y) / np.maximum(self._counts[cells.kind], 1)
        self._within = cells.by_kind(cells.sums((y - means[cells.units, cells.slots]) ** 2))
        self._mean = cells.by_kind(means) / self._numbers[:, None]
        apart = means - self._mean[cells.kind]
        self._scatter = cells.by_kind(apart[:, :, None] * apart[:, None])

    def regressed(self, model: WorkingModel) -> tuple[Array, Array]:
        """The step in whitened coefficients, and each kind's mean residual after it."""
        residuals = np.vecdot(self._whitener(model), (self._mean - model.mean)[:, None])
        step = np.einsum("k,kj,kji->i", self._numbers, residuals, model.rows)
        return step, residuals - model.rows @ step

    def score(self, model: WorkingModel, residuals: Array) -> Array:
        """The slopes of the restricted log likelihood in the variances."""
        whitener, identity = self._whitener(model), np.eye(residuals.shape[1])
        products = residuals[:, :, None] * residuals[:, None] + model.rows @ model.rows.mT
        excess = (products - identity) * self._numbers[:, None, None]
        excess += whitener @ self._scatter @ whitener.mT
        freedom = self._numbers[:, None] * (self._counts - 1)
        within = self._within / (model.own * model.slope**2 + TINY) - freedom
        return (
            np.tensordot(model.changes, excess, 3) + np.tensordot(model.own_changes, within)
        ) / 2

    @staticmethod
    def _whitener(model: WorkingModel) -> Array:
        """L⁻¹, for residuals on the scale of the response."""
        return model.whitener * (model.is_made / (model.slope + TINY))[:, None]
