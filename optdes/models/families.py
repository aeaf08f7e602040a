"""The response families. Each says how much one observation tells about its predictor eta."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression
from optdes.models.coefficients import Coefficients, fixed_alpha, read_coefficients
from optdes.models.covariance import UnitCovariance
from optdes.models.formula import read_formula
from optdes.models.links import LINKS
from optdes.models.unit_effect import GammaEffect, NormalEffect, UnitEffect

# Beyond these predictors an observation has long carried no information, and the formulas overflow.
_LAST_PROBIT, _LAST_CLOGLOG = 1e6, 30


@dataclass(frozen=True)
class Model:
    """What every family shares. Use one of its subclasses, or write one.

    Args:
        formula: The terms, as a Wilkinson formula such as "1 + x + x:lot", or as a callable from
            a mapping of factor columns to an n x p array.
        beta: The guess of the coefficients: a list, with the intercept first and then the terms as
            written; a mapping or series by name; or the results of a statsmodels fit.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: One of the family's `links`; by default the first.
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: A number or an expression in the factors, which multiplies an expected count.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own. A power
            is then also given for standard errors that much larger.

    Example:
        >>> import optdes as od
        >>> class InverseGaussian(od.Model):
        ...     family = "inverse-gaussian"
        ...
        ...     def log_intensity(self, eta, shape):
        ...         return -eta
        >>> result = od.solve(od.Problem(InverseGaussian("x", [0, 1]), od.Region({"x": (0, 9)})))
        >>> result.design.points.x.tolist()
        [0.0, 2.0]
    """

    formula: str | Callable[[Mapping[str, Array]], ArrayLike] | None = None
    beta: Coefficients | None = None
    _: KW_ONLY
    mean: str | Callable[..., ArrayLike] | None = None
    link: str = ""
    offset: str | float | None = None
    exposure: str | float | None = None
    source: str | None = field(default=None, repr=False, compare=False)
    caveats: Sequence[str] = field(default=(), repr=False, compare=False)
    robust_ratios: Mapping[str, float] | None = field(default=None, repr=False, compare=False)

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
        self._set("beta", read_coefficients(self.beta, self.link))
        if self.offset is not None and self.mean is not None:
            raise OptdesError(
                "A nonlinear mean takes no offset. Write it into the mean, on the mean's own "
                "scale: under a log link, as the factor exp(offset)."
            )
        if self.exposure is not None and not self.counts:
            raise OptdesError(f"The {self.family} family takes no exposure. {self._for_exposure()}")
        for name, check in (("offset", checks.finite), ("exposure", checks.positive)):
            if not isinstance(getattr(self, name), str | None):
                self._set(name, check(getattr(self, name), name))
        if not isinstance(self.source, str | None):
            raise OptdesError(f"source must be text, such as 'the pilot', not {self.source!r}.")
        self._set("caveats", _caveats(self.caveats))
        self._set("robust_ratios", _robust_ratios(self.robust_ratios))

    def _for_exposure(self) -> str:
        """What to do instead, which depends on what the user means by an exposure."""
        if self.link == "log":
            return "To multiply the mean by a size t, give offset='log(t)'."
        return "If the mean is proportional to a size t, write the whole mean out, as `mean=`."

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def _guess(self) -> Mapping[str, float] | tuple[float, ...]:
        """`beta` as it was read; empty if there is none."""
        return cast(Any, self.beta) or ()

    @classmethod
    def _arguments(cls) -> list[str]:
        return [option.name for option in fields(cls) if not option.name.startswith("_")]

    @property
    def unit_effect(self) -> UnitCovariance | None:
        """How a unit's observations depend on each other, or None if all are independent."""
        return None

    @property
    def variance_parameters(self) -> tuple[str, ...]:
        """The attributes that a prior or a range may name, beside the coefficients.

        The methods may find such an attribute to be an array, with a value for each guess.
        """
        return ("shape",) if hasattr(self, "shape") else ()

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        """log((d mean / d `eta`)² / variance) at this `shape`; NaN where the mean is impossible."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        """Independent responses from `rng`, each with its `mean`, at this `shape`."""
        raise NotImplementedError

    def deviance(self, y: Array, mean: Array) -> Array:
        """The deviance of each `y` from its `mean` at shape 1; for any counts, Poisson's."""
        return 2 * special.kl_div(y, mean)

    def log_unit_mean(self, shape: Array) -> Array:
        """The log of the factor by which a unit's effect scales the mean at each `shape`."""
        return np.zeros_like(shape)


def _caveats(given: Any) -> tuple[str, ...]:
    texts = (given,) if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise OptdesError(f"caveats must be a list of sentences, not {str(given)[:80]}.")
    return tuple(texts)


def _robust_ratios(given: Any) -> Mapping[str, float] | None:
    if given is None:
        return None
    if not hasattr(given, "items"):
        raise OptdesError("robust_ratios must map coefficients to ratios, as in {'arm': 1.3}.")
    return FrozenDict(
        {str(name): checks.positive(x, f"The robust ratio of {name}") for name, x in given.items()}
    )


def _unit_size(m: object) -> int | None:
    return None if m is None else checks.whole(m, "m, the number of observations per unit,")


@dataclass(frozen=True)
class Poisson(Model):
    """Independent counts with a log link.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.Poisson("x", beta=[0, -1])
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 10)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 2.0]
    """

    family = "poisson"
    counts = True

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return eta + self.log_unit_mean(shape)

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.poisson(mean)


class _Marked(float):
    """A value that a model also keeps as `_own`, and so knows again after `dataclasses.replace`.

    Handed to any other model, it is just a number.
    """


@dataclass(frozen=True, kw_only=True)
class PoissonGamma(Model):
    """Repeated counts on units that each have a Gamma effect on their mean.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        m: The number of counts on each unit, unless the problem's `Units` give it.
        shape: The effect's shape, the paper's a. The smaller it is, the more units differ.
        rate: The effect's rate, the paper's b; by default the shape, for a mean of 1.
        overdispersion: The variance of one more Gamma factor, of mean 1, on each count. The paper
            has 0; above it, information is that of the quasi-likelihood.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=10, shape=1)
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 10)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 2.34]
    """

    m: int | None = None
    shape: float = None  # type: ignore[assignment]  # required; checked below for a clearer message
    rate: float = None  # type: ignore[assignment]
    overdispersion: float = 0
    _own: float | None = field(default=None, repr=False, compare=False)  # a rate left to default

    family = "poisson-gamma"
    counts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("m", _unit_size(self.m))
        self._set("shape", checks.positive(self.shape, "shape"))
        follows_shape = self.rate is None or self.rate is self._own
        self._set("_own", _Marked(self.shape) if follows_shape else None)
        self._set("rate", self._own or checks.positive(self.rate, "rate"))
        if not checks.is_number(self.overdispersion) or not 0 <= self.overdispersion < np.inf:
            raise OptdesError(
                f"overdispersion must be a variance, 0 or more, not {self.overdispersion!r}. To "
                "estimate it from a pilot, use fit(..., overdispersion=True)."
            )
        self._set("overdispersion", float(self.overdispersion))

    @property
    def unit_effect(self) -> UnitEffect:
        return GammaEffect(self.m)

    @property
    def variance_parameters(self) -> tuple[str, ...]:
        return "shape", "overdispersion"

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        log_mean = eta + self.log_unit_mean(shape)
        if isinstance(self.overdispersion, float) and not self.overdispersion:
            return log_mean
        # Beside the unit's effect, a count has the variance mean + δ(1 + 1/a) mean².
        return -np.logaddexp(-log_mean, np.log(self.overdispersion * (1 + 1 / shape)))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        if self.overdispersion:
            mean = mean * rng.gamma(1 / self.overdispersion, self.overdispersion, len(mean))
        return rng.poisson(mean)

    def log_unit_mean(self, shape: Array) -> Array:
        return np.log(shape / (self.rate if self._own is None else shape))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(Model):
    """Independent counts with variance mean + mean² / `shape`.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        shape: The smaller it is, the more the counts vary. NB2's `alpha` in `beta` will do.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.NegativeBinomial("x", beta=[0, -1], shape=2)
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 10)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 2.12]
    """

    shape: float = None  # type: ignore[assignment]
    _own: float | None = field(default=None, repr=False, compare=False)  # gives way to an alpha

    family = "negative-binomial"
    counts = True

    def __post_init__(self) -> None:
        alpha = fixed_alpha(self.beta)
        super().__post_init__()
        if self.mean is None and isinstance(self.beta, Mapping) and "alpha" in self.beta:
            # statsmodels lists the dispersion 1 / shape among the coefficients.
            names = read_formula(self.formula).names if isinstance(self.formula, str) else []
            if "alpha" not in names:
                beta = dict(self.beta)
                alpha = beta.pop("alpha")
                self._set("beta", FrozenDict(beta))
        if alpha is not None and (self.shape is None or self.shape is self._own):
            self._set("shape", 1 / checks.positive(alpha, "alpha"))
        self._set("_own", _Marked(checks.positive(self.shape, "shape")))
        self._set("shape", self._own)

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return -np.logaddexp(-eta, -np.log(shape))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))


@dataclass(frozen=True)
class Binomial(Model):
    """One success or failure per observation.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: "logit" (the default), "probit" or "cloglog".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: Not for this family, whose responses are not counts.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.Binomial("x", beta=[0, 1])
        >>> result = od.solve(od.Problem(model, od.Region({"x": (-5, 5)})))
        >>> result.design.points.x.round(2).tolist()
        [-1.54, 1.54]
    """

    family = "binomial"
    links = ("logit", "probit", "cloglog")
    means = (0.0, 1.0)

    def _for_exposure(self) -> str:
        advice = (
            "Each run is one trial. If you mean the number of trials in a group, such as the seeds "
            "in a dish, leave the exposure out and count n runs for each group of n. That is right "
            "only if the trials in a group are independent."
        )
        if self.link == "cloglog":
            advice += " If you mean a time t at risk, give offset='log(t)'."
        return advice

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        if self.link == "logit":
            return LINKS["logit"].log_slope(eta)
        if self.link == "probit":
            eta = np.clip(eta, -_LAST_PROBIT, _LAST_PROBIT)
            log_variance = special.log_ndtr(eta) + special.log_ndtr(-eta)
            return 2 * LINKS["probit"].log_slope(eta) - log_variance
        hazard = np.exp(np.minimum(eta, _LAST_CLOGLOG))
        return eta - hazard - np.log(special.exprel(-hazard))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.binomial(1, mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return -2 * np.log(np.where(y > 0, mean, 1 - mean))


@dataclass(frozen=True, kw_only=True)
class Gamma(Model):
    """Positive responses with variance mean² / `shape`.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        shape: The inverse of the squared coefficient of variation.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: "inverse" (the default), "log" or "identity".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: Not for this family, whose responses are not counts.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.Gamma("x", beta=[1, 0.5], shape=2)
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 3)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 3.0]
    """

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
    """Responses with a constant standard deviation. A linear model needs no `beta`.

    Args:
        formula: The terms, as a Wilkinson formula or a callable that gives an n x p array.
        beta: The guess of the coefficients, as a list or by name.
        sigma: That standard deviation.
        m: The observations in a unit, such as a block or a whole plot, unless `Units` give it.
        unit_sigma: The standard deviation of a normal effect of each unit; `math.inf` makes the
            effects fixed. By default there are no units.
        mean: In place of `formula`, a nonlinear mean, as text or a callable `mean(x, beta)`.
        link: Only "identity".
        offset: A number or an expression in the factors, added to the linear predictor.
        exposure: Not for this family, whose responses are not counts.
        source: Where the values come from, in words, for a report to cite.
        caveats: Doubts about those values, which every power, sample size and report repeats.
        robust_ratios: By coefficient, a pilot's robust standard error over its model's own.

    Example:
        >>> import optdes as od
        >>> model = od.Normal(mean="a * x / (b + x)", beta={"a": 1, "b": 2})
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 4)})))
        >>> result.design.points.x.round(2).tolist()
        [1.0, 4.0]
    """

    sigma: float = 1.0
    m: int | None = None
    unit_sigma: float | None = None

    family = "normal"
    links = ("identity",)
    means = (-np.inf, np.inf)
    has_dispersion = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("sigma", checks.positive(self.sigma, "sigma"))
        self._set("m", _unit_size(self.m))
        if self.unit_sigma is None and self.m is None:
            return
        if self.unit_sigma is None or not (
            checks.is_number(self.unit_sigma) and self.unit_sigma >= 0
        ):
            raise OptdesError(
                "unit_sigma must be the standard deviation of the units' effects, or inf for fixed "
                f"blocks, not {self.unit_sigma!r}."
            )
        self._set("unit_sigma", float(self.unit_sigma))

    @property
    def unit_effect(self) -> UnitEffect | None:
        return None if self.unit_sigma is None else NormalEffect(self.m, self.unit_sigma)

    @property
    def variance_parameters(self) -> tuple[str, ...]:
        return ("sigma",) if self.unit_sigma in (None, np.inf) else ("sigma", "unit_sigma")

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return 0 * eta - 2 * np.log(self.sigma)

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.normal(mean, self.sigma)

    def deviance(self, y: Array, mean: Array) -> Array:
        return ((y - mean) / self.sigma) ** 2


FAMILIES: dict[str, type[Model]] = {
    kind.family: kind for kind in (Poisson, PoissonGamma, NegativeBinomial, Binomial, Gamma, Normal)
}


def unit_effect_advice(model: Model) -> str:
    """For a model without a unit effect, how to state one for the same kind of response."""
    if isinstance(model, Normal):
        return "Give the model unit_sigma, the standard deviation between units."
    if isinstance(model, NegativeBinomial):
        return "Use PoissonGamma, with `overdispersion` for the variation within a unit."
    if model.counts:
        return "Use PoissonGamma, whose shape says how much the units differ."
    return (
        f"There is no unit effect for {model.family} responses; only PoissonGamma and Normal with "
        "unit_sigma have one. Treating a unit's runs as independent can make a study far too small."
    )
