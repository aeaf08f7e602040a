"""Maximum likelihood on arrays, quick enough to repeat thousands of times."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import FitError
from optdes.inference.likelihood import Independent, Likelihood, Linearise, SharedGamma
from optdes.inference.mixed import fit_mixed
from optdes.models import Model, Poisson

_LARGEST_SHAPE = 1e7  # beyond it the unit effect is lost in rounding
_POISSON = Poisson("1")
_FIRST_SHAPE = (0.05, 1e4)  # Newton's method starts well from a moment estimate within these
_MOST_STEPS, _MOST_HALVINGS = 200, 40
_LEAST_SCALE, _LEAST_CURVATURE = 1e-150, 1e-15  # keep a flat likelihood's step finite
# Gains in log likelihood: one that a last full step makes, and one that is lost in rounding.
_LAST_GAIN, _NO_GAIN = 1e-9, 1e-13
_DRIFT = 0.02  # in the predictor; under separation every step moves it by about 1
_ROUNDING = 1e-10  # the relative error of a log likelihood
_BETTER = 1e-7  # a random effect must gain this much over the Poisson fit to be reported


class SeparationError(FitError):
    """The likelihood rises for ever along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("The maximum likelihood estimate is infinite.")
        self.direction = direction


@dataclass(frozen=True)
class Estimate:
    """A fit on arrays. Only the families that have them set the fields with defaults."""

    beta: Array
    covariance: Array
    log_likelihood: float = np.nan
    poisson_log_likelihood: float = np.nan
    shape: float = np.inf
    log_shape_error: float = np.nan
    residual_df: float = np.inf  # finite where a dispersion was estimated


def maximise(likelihood: Likelihood, x: Array) -> tuple[Array, Array, float]:
    """The maximum by damped Newton steps, the inverse information there, and the value."""
    value = likelihood.value(x)
    for _ in range(_MOST_STEPS):
        score, information, f = likelihood.derivatives(x)
        if not (np.isfinite(value) and np.isfinite(information).all()):
            break
        scale = np.sqrt(np.abs(information.diagonal())) + _LEAST_SCALE
        sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
        axes = axes / scale[:, None]
        inverse = (axes / np.maximum(np.abs(sizes), _LEAST_CURVATURE)) @ axes.T
        step, size = inverse @ score, f.shape[1]
        gain = step @ score
        if gain < _LAST_GAIN and np.abs(f @ step[:size]).max() > _DRIFT and likelihood.can_separate:
            raise SeparationError(step[:size])  # nothing left to gain, yet the predictor moves on
        if gain < _NO_GAIN or (x[size:] > np.log(_LARGEST_SHAPE)).any():
            return x, inverse, value
        step /= max(1.0, np.abs(step[size:]).max(initial=0) / 2)
        for _ in range(_MOST_HALVINGS):
            if (reached := likelihood.value(x + step)) >= value - _ROUNDING * (1 + abs(value)):
                break
            step /= 2
        x, value = x + step, reached
        if gain < _LAST_GAIN and sizes[0] > 0:
            return x, _inverse(likelihood.derivatives(x)[1]), value
    raise FitError(
        "The fit did not converge. Check for extreme counts or exposures, or drop a term."
    )


def _inverse(information: Array) -> Array:
    scale = np.outer(*[np.sqrt(np.abs(information.diagonal()))] * 2)
    return np.linalg.pinv(information / scale, hermitian=True) / scale


def estimate(
    model: Model, linearise: Linearise, y: Array, units: Array | None, start: Array
) -> Estimate:
    """Fit the model's family. Counts with no overdispersion get an infinite shape."""
    with np.errstate(all="ignore"):
        if not model.counts:
            likelihood = Independent(model, linearise, y)
            beta, covariance, _ = maximise(likelihood, start)
            freedom = len(y) - len(beta) if model.has_dispersion else np.inf
            if units is not None:
                beta, covariance = fit_mixed(likelihood, units, beta)
            elif model.has_dispersion:
                covariance = covariance * likelihood.dispersion(beta)
            return Estimate(beta, covariance, residual_df=freedom)
        beta, covariance, _ = maximise(Independent(_POISSON, linearise, y), start)
        shared = SharedGamma(linearise, y, units)
        value = shared.poisson_value(beta)
        poisson = Estimate(beta, covariance, value, value)
        return poisson if isinstance(model, Poisson) else _overdispersed(shared, poisson)


def _overdispersed(likelihood: SharedGamma, poisson: Estimate) -> Estimate:
    expected, totals = likelihood.expected(poisson.beta), likelihood.totals
    excess = (((totals - expected) ** 2 - totals).sum()) / (expected @ expected)
    # Without excess variance the Poisson fit is a local maximum, but another may lie farther out.
    shape = float(np.clip(1 / excess, *_FIRST_SHAPE)) if excess > 0 else 1.0
    try:
        x, covariance, value = maximise(likelihood, np.append(poisson.beta, np.log(shape)))
    except FitError:
        if excess > 0:
            raise
        return poisson
    if x[-1] > np.log(_LARGEST_SHAPE) or value <= poisson.log_likelihood + _BETTER:
        return poisson
    error = float(np.sqrt(covariance[-1, -1]))
    return Estimate(
        x[:-1], covariance[:-1, :-1], value, poisson.log_likelihood, float(np.exp(x[-1])), error
    )
