"""The response families. Each says how much one observation tells about its predictor eta."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression
from optdes.models.formula import read_formula
from optdes.models.links import LINKS
from optdes.models.unit_effect import GammaEffect, UnitEffect


@dataclass(frozen=True)
class Model:
    """What every family shares.

    `formula` is a Wilkinson formula, or a callable from a mapping of factor columns to an
    n x p array. Instead, `mean` is a nonlinear mean, as text or as a callable `mean(x, beta)`.
    `beta` is the guess of the parameters, as a list or by name. `offset` is added to the linear
    predictor and `exposure` multiplies an expected count; each is a number or an expression.
    """

    formula: str | Callable[..., Any] | None = None
    beta: Any = None
    _: KW_ONLY
    mean: str | Callable[..., Any] | None = None
    link: str = ""
    offset: str | float | None = None
    exposure: str | float | None = None

    family: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # the first is the default
    means: ClassVar[tuple[float, float]] = (0.0, np.inf)  # the range of the mean
    counts: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False  # which a fit estimates from the residuals

    def __post_init__(self) -> None:
        if (self.formula is None) == (self.mean is None):
            raise OptdesError("Give the model either a formula or a mean, and not both.")
        for text, read in ((self.formula, read_formula), (self.mean, Expression)):
            if isinstance(text, str):
                read(text)  # refuse bad text now rather than when a region arrives
            elif text is not None and not callable(text):
                raise OptdesError(f"A formula or mean must be text or a callable, not {text!r}.")
        self._set("link", checks.choice(self.link or self.links[0], "link", self.links))
        self._set("beta", _coefficients(self.beta))
        if self.offset is not None and self.mean is not None:
            raise OptdesError("A nonlinear mean takes no offset; write it into the mean.")
        if self.exposure is not None and not self.counts:
            raise OptdesError(f"The {self.family} family takes no exposure; use an offset.")
        for name, check in (("offset", checks.finite), ("exposure", checks.positive)):
            if not isinstance(getattr(self, name), str | None):
                self._set(name, check(getattr(self, name), name))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def unit_effect(self) -> UnitEffect | None:
        """The random effect that a unit's observations share, or None if all are independent."""
        return None

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        """log((d mean / d eta)² / variance), NaN where the mean is impossible."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        """Independent responses with the given means."""
        raise NotImplementedError

    def deviance(self, y: Array, mean: Array) -> Array:
        """Each response's deviance at shape 1. Overdispersed counts start from Poisson's."""
        return 2 * special.kl_div(y, mean)

    def log_unit_mean(self, shape: Array) -> Array:
        """The log of the factor by which a unit's random effect scales the mean, on average."""
        return np.zeros_like(shape)


def _coefficients(beta: Any) -> Mapping[str, float] | tuple[float, ...] | None:
    if beta is None:
        return None
    if hasattr(beta, "items") and all(isinstance(name, str) for name, _ in beta.items()):
        return {name: checks.finite(value, f"beta for '{name}'") for name, value in beta.items()}
    return tuple(checks.finite_array(beta, "beta", 1).tolist())


@dataclass(frozen=True)
class Poisson(Model):
    """Independent counts with a log link."""

    family = "poisson"
    counts = True

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return eta + self.log_unit_mean(shape)

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.poisson(mean)


class _SameAsShape(float):
    """A rate left to its default, which follows the shape when that is varied."""


@dataclass(frozen=True, kw_only=True)
class PoissonGamma(Model):
    """`m` counts per unit that share a Gamma(`shape`, `rate`) effect: the paper's a and b."""

    m: int = None  # type: ignore[assignment]  # required; checked below for a clearer message
    shape: float = None  # type: ignore[assignment]
    rate: float = None  # type: ignore[assignment]

    family = "poisson-gamma"
    counts = True
    log_intensity = Poisson.log_intensity
    draw = Poisson.draw  # given the unit effects

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("m", checks.whole(self.m, "m, the number of observations per unit,"))
        self._set("shape", checks.positive(self.shape, "shape"))
        tied = isinstance(self.rate, _SameAsShape | None)
        self._set("rate", _SameAsShape(self.shape) if tied else checks.positive(self.rate, "rate"))

    @property
    def unit_effect(self) -> UnitEffect:
        return GammaEffect(self.m)

    def log_unit_mean(self, shape: Array) -> Array:
        return np.log(shape / (shape if isinstance(self.rate, _SameAsShape) else self.rate))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(Model):
    """Independent counts with variance mean + mean² / `shape`."""

    shape: float = None  # type: ignore[assignment]

    family = "negative-binomial"
    counts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mean is None and isinstance(self.beta, dict) and "alpha" in self.beta:
            # statsmodels lists the dispersion 1 / shape among the coefficients.
            names = read_formula(self.formula).names if isinstance(self.formula, str) else []
            if "alpha" not in names:
                alpha = self.beta.pop("alpha")
                if self.shape is None:
                    self._set("shape", 1 / checks.positive(alpha, "alpha"))
        self._set("shape", checks.positive(self.shape, "shape"))

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return -np.logaddexp(-eta, -np.log(shape))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))


@dataclass(frozen=True)
class Binomial(Model):
    """One success or failure per observation; `link` is logit, probit or cloglog."""

    family = "binomial"
    links = ("logit", "probit", "cloglog")
    means = (0.0, 1.0)

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        if self.link == "logit":
            return LINKS["logit"].log_slope(eta)
        if self.link == "probit":
            eta = np.clip(eta, -1e6, 1e6)
            log_variance = special.log_ndtr(eta) + special.log_ndtr(-eta)
            return 2 * LINKS["probit"].log_slope(eta) - log_variance
        hazard = np.exp(np.minimum(eta, 30))
        return eta - hazard - np.log(special.exprel(-hazard))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.binomial(1, mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return -2 * np.log(np.where(y > 0, mean, 1 - mean))


@dataclass(frozen=True, kw_only=True)
class Gamma(Model):
    """Positive responses with variance mean² / `shape`; `link` is inverse, log or identity."""

    shape: float = 1.0

    family = "gamma"
    links = ("inverse", "log", "identity")
    has_dispersion = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("shape", checks.positive(self.shape, "shape"))

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return np.log(shape) + (0 * eta if self.link == "log" else -2 * np.log(eta))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.gamma(shape, mean / shape)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y / mean - 1 - np.log(y / mean))


@dataclass(frozen=True, kw_only=True)
class Normal(Model):
    """Responses with constant standard deviation `sigma`. A linear model needs no `beta`."""

    sigma: float = 1.0

    family = "normal"
    links = ("identity",)
    means = (-np.inf, np.inf)
    has_dispersion = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("sigma", checks.positive(self.sigma, "sigma"))

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return 0 * eta - 2 * np.log(self.sigma)

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.normal(mean, self.sigma)

    def deviance(self, y: Array, mean: Array) -> Array:
        return ((y - mean) / self.sigma) ** 2


FAMILIES: dict[str, type[Model]] = {
    kind.family: kind for kind in (Poisson, PoissonGamma, NegativeBinomial, Binomial, Gamma, Normal)
}
