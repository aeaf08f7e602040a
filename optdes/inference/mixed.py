"""Responses that share a unit effect, fitted from their first two moments alone.

On the scale of the predictor a response has variance φ/λ, and its unit's effect φ/κ. Each step is
generalised least squares on the working residuals, with κ and φ by restricted maximum likelihood.
For normal responses with a normal effect this is the usual linear mixed model.
"""

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import FitError
from optdes.inference.likelihood import Independent
from optdes.models.unit_effect import CrossProducts

_MOST_STEPS = 50
_CONVERGED = 1e-8  # a step's squared length, in standard errors
_LOG_RANGE = 15  # around a unit's intensity; beyond it the effect is as good as absent or fixed
_LOG_ACCURACY = 1e-4  # of κ, whose own standard error is far larger


def fit_mixed(
    responses: Independent, units: Array, beta: Array, known: tuple[float, float] | None = None
) -> tuple[Array, Array]:
    """The estimate from this start, and its covariance. κ and φ are estimated unless `known`."""
    effect = responses.model.unit_effect
    for _ in range(_MOST_STEPS):
        working = _WorkingModel(responses, units, beta, effect is not None and effect.is_fixed)
        step, information, dispersion = working.solve(known)
        beta = beta + step
        if step @ information @ step <= _CONVERGED * dispersion:
            return beta, dispersion * np.linalg.inv(information)
    raise FitError("The fit did not converge.")


class _WorkingModel:
    """The regression of the working residual on f."""

    def __init__(self, responses: Independent, units: Array, beta: Array, fixed: bool) -> None:
        f, intensity, weighted_residual = responses.working(beta)
        columns = np.column_stack([f, weighted_residual / intensity])
        self._products = CrossProducts(columns, intensity, units)
        self._totals, self._fixed = self._products.totals, fixed
        self._freedom = len(f) - f.shape[1] - (len(self._totals) if fixed else 0)
        self._has_dispersion = responses.model.has_dispersion

    def _regress(self, precision: float) -> tuple[Array, Array, float]:
        """The step, the information at dispersion 1, and the residual sum of squares."""
        products = self._products(precision)
        information, score = products[:-1, :-1], products[:-1, -1]
        step = np.linalg.solve(information, score)
        return step, information, float(products[-1, -1] - step @ score)

    def _deviance(self, log_precision: float) -> float:
        """Minus twice the restricted log likelihood, but for a constant."""
        precision = np.exp(log_precision)
        _, information, squares = self._regress(precision)
        fit = self._freedom * np.log(squares) if self._has_dispersion else squares
        return fit + np.log1p(self._totals / precision).sum() + np.linalg.slogdet(information)[1]

    def solve(self, known: tuple[float, float] | None) -> tuple[Array, Array, float]:
        """The step, the information at dispersion 1, and the dispersion."""
        if known is not None:
            return *self._regress(known[0])[:2], known[1]
        step, information, squares = self._regress(0.0 if self._fixed else self._precision())
        if not self._has_dispersion:
            return step, information, 1.0
        if self._freedom < 1:
            raise FitError("No residual degree of freedom is left.")
        return step, information, squares / self._freedom

    def _precision(self) -> float:
        from scipy.optimize import minimize_scalar

        bounds = np.log(self._totals.mean()) + np.array([-_LOG_RANGE, _LOG_RANGE])
        found = minimize_scalar(self._deviance, bounds=bounds, options={"xatol": _LOG_ACCURACY})
        return float(np.exp(found.x))
