"""Maximum likelihood on arrays of counts, quick enough to repeat thousands of times."""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import scaled_inverse
from optdes.errors import FitError
from optdes.inference.likelihood import Independent, Likelihood, Linearise, SharedGamma, unit_sums
from optdes.inference.lognormal import SharedNormal
from optdes.inference.overdispersed import DoubleGamma
from optdes.models import Poisson

_LARGEST_SHAPE = 1e7  # beyond it the unit effect is lost in rounding
_POISSON = Poisson("1")
_FIRST_SHAPE = (0.05, 1e4)  # Newton's method starts well from a moment estimate within these
_FIRST_SHAPES = (0.2, 50.0)  # the same for two factors, neither of which may start as absent
_MOST_STEPS, _MOST_HALVINGS = 200, 40
_LEAST_SCALE, _LEAST_CURVATURE = 1e-150, 1e-15  # keep a flat likelihood's step finite
# Gains in log likelihood: one that a last full step makes, and one that is lost in rounding.
_LAST_GAIN, _NO_GAIN = 1e-9, 1e-13
_DRIFT = 0.02  # in the predictor; under separation every step moves it by about 1
_LIKELIHOOD_ERROR = 1e-10  # the relative error of a log likelihood
_BETTER = 1e-7  # a random effect must gain this much over the Poisson fit to be reported


class SeparationError(FitError):
    """The likelihood rises for ever along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("The maximum likelihood estimate is infinite.")
        self.direction = direction


@dataclass(frozen=True)
class Maximum:
    """A maximum of a likelihood, at `x`: the coefficients, then the logs of any Gamma shapes.

    Attributes:
        inverse: Of the observed information there.
        gain: In log likelihood, from the unit effect.
        shape_at, size_at: Where `x` has the unit effect's shape, and 1 / overdispersion.
    """

    likelihood: Likelihood
    x: Array
    inverse: Array
    log_likelihood: float
    gain: float = 0.0
    shape_at: int | None = None
    size_at: int | None = None

    @property
    def beta(self) -> Array:
        return self.x[: len(self.x) - (self.shape_at is not None) - (self.size_at is not None)]

    @property
    def covariance(self) -> Array:
        return self.inverse[: len(self.beta), : len(self.beta)]

    @property
    def shape(self) -> float:
        return np.inf if self.shape_at is None else float(np.exp(self.x[self.shape_at]))

    @property
    def overdispersion(self) -> float:
        return 0.0 if self.size_at is None else float(np.exp(-self.x[self.size_at]))

    def error(self, value: float, place: int | None) -> float | None:
        """The standard error of the shape or the overdispersion, from that of its logarithm."""
        return None if place is None else value * float(np.sqrt(self.inverse[place, place]))

    def robust_covariance(self, units: Array | None) -> Array:
        """The sandwich by unit, or without units by row, with the usual factor n / (n − 1)."""
        influence = self.likelihood.scores(self.x) @ self.inverse[:, : len(self.beta)]
        if units is not None and len(influence) > units.max() + 1:
            influence = unit_sums(units) @ influence
        return influence.T @ influence * len(influence) / max(len(influence) - 1, 1)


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
            reached = likelihood.value(x + step)
            if reached >= value - _LIKELIHOOD_ERROR * (1 + abs(value)):
                break
            step /= 2
        x, value = x + step, reached
        if gain < _LAST_GAIN and sizes[0] > 0:
            return x, scaled_inverse(likelihood.derivatives(x)[1]), value
    raise FitError(
        "The fit did not converge. Check for extreme counts or exposures, or drop a term."
    )


def fit_poisson(linearise: Linearise, y: Array, start: Array) -> Maximum:
    likelihood = Independent(_POISSON, linearise, y)
    beta, inverse, _ = maximise(likelihood, start)
    return Maximum(likelihood, beta, inverse, SharedGamma(linearise, y, None).poisson_value(beta))


def fit_gamma_effect(
    linearise: Linearise, y: Array, units: Array | None, poisson: Maximum
) -> Maximum:
    """Poisson-Gamma, or without units the negative binomial; or `poisson`, if that is as good."""
    likelihood = SharedGamma(linearise, y, units)
    expected, totals = likelihood.expected(poisson.beta), likelihood.totals
    excess = (((totals - expected) ** 2 - totals).sum()) / (expected @ expected)
    # Without excess variance the Poisson fit is a local maximum, but another may lie farther out.
    shape = float(np.clip(1 / excess, *_FIRST_SHAPE)) if excess > 0 else 1.0
    try:
        x, inverse, value = maximise(likelihood, np.append(poisson.beta, np.log(shape)))
    except FitError:
        if excess > 0:
            raise
        return poisson
    if x[-1] > np.log(_LARGEST_SHAPE) or value <= poisson.log_likelihood + _BETTER:
        return poisson
    return Maximum(likelihood, x, inverse, value, value - poisson.log_likelihood, shape_at=-1)


def fit_normal_effect(linearise: Linearise, y: Array, units: Array, poisson: Maximum) -> Maximum:
    """Poisson counts with a normal effect, started from the fit with a Gamma effect."""
    gamma = fit_gamma_effect(linearise, y, units, poisson)
    if gamma is poisson:  # near an effect of zero the two likelihoods agree
        return poisson
    likelihood = SharedNormal(linearise, y, units)
    x, inverse, value = maximise(likelihood, gamma.x)
    return (
        poisson
        if x[-1] > np.log(_LARGEST_SHAPE)
        else Maximum(likelihood, x, inverse, value, shape_at=-1)
    )


def fit_overdispersed(
    linearise: Linearise, y: Array, units: Array, poisson: Maximum, shared: Maximum
) -> Maximum:
    """Both Gamma factors, or the one that does as well alone. `shared` has the units' only."""
    own = fit_gamma_effect(linearise, y, None, poisson)
    # Each factor alone has had to explain both, so each starts from half the variance.
    shapes = np.clip([2 * shared.shape, 2 * own.shape], *_FIRST_SHAPES)
    likelihood = DoubleGamma(linearise, y, units)
    x, inverse, value = maximise(likelihood, np.append(shared.beta, np.log(shapes)))
    fits = [replace(own, shape_at=None, size_at=own.shape_at), shared]
    best = max(fits, key=lambda found: found.log_likelihood)
    if x[-2:].max() <= np.log(_LARGEST_SHAPE) and value > best.log_likelihood + _BETTER:
        best = Maximum(likelihood, x, inverse, value, shape_at=-2, size_at=-1)
    return replace(best, gain=best.log_likelihood - own.log_likelihood)
