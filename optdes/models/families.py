"""The response families. Each says how much one observation tells about its predictor eta."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.errors import OptdesError, OptdesWarning
from optdes.inputs.expressions import Expression
from optdes.models.coefficients import fixed_alpha, mixed_effects, mixed_sigma
from optdes.models.covariance import UnitCovariance
from optdes.models.formula import read_formula
from optdes.models.links import LINKS
from optdes.models.lognormal import LogNormalCounts
from optdes.models.model import Model
from optdes.models.moments import NormalResponses, RandomEffects
from optdes.models.responses import read_by_response, read_error_correlation
from optdes.models.unit_effect import GammaEffect, NormalEffect

# Beyond these predictors an observation has long carried no information, and the formulas overflow.
_LAST_PROBIT, _LAST_CLOGLOG = 1e6, 30


@dataclass(frozen=True)
class Poisson(Model):
    """Counts with a log link, which are independent unless the model has random effects.

    Args:
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

    Example:
        >>> import optdes as od
        >>> model = od.Poisson("x", beta=[0, -1])
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 10)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 2.0]
    """

    family = "poisson"
    counts = True

    @property
    def unit_effect(self) -> UnitCovariance | None:
        is_poisson = type(self).log_intensity is Poisson.log_intensity
        if is_poisson and self._lone_intercept is not None:
            return LogNormalCounts(self.m, self)
        return super().unit_effect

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
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        shape: The effect's shape, the paper's a. The smaller it is, the more units differ.
        rate: The effect's rate, the paper's b; by default the shape, which gives the effect a mean
            of 1. It then follows the shape under a prior, or in a copy of the model.
        overdispersion: The variance of one more Gamma factor, of mean 1, on each count. The paper
            has 0. With a positive value, the information is that of the quasi-likelihood.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=10, shape=1)
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 10)})))
        >>> result.design.points.x.round(2).tolist()
        [0.0, 2.34]
    """

    shape: float = None  # type: ignore[assignment]  # required; checked below for a clearer message
    rate: float = None  # type: ignore[assignment]
    overdispersion: float = 0
    _own: float | None = field(default=None, repr=False, compare=False)  # a rate left to default

    family = "poisson-gamma"
    counts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("shape", _required_shape(self, "the units differ"))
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
    def _has_own_effect(self) -> bool:
        return True

    @property
    def unit_effect(self) -> UnitCovariance:
        return self._general_effects() if self._random else GammaEffect(self.m)

    def _general_effects(self) -> RandomEffects:
        return RandomEffects(self.m, self, GammaEffect(self.m))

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
    """Counts with variance mean + mean² / `shape`.

    Args:
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        shape: The smaller it is, the more the counts vary. If `beta` has statsmodels' NB2 `alpha`,
            the shape is 1 / alpha.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: Only "log".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: A number or an expression in the factors, which multiplies the expected count.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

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
        self._set("_own", _Marked(_required_shape(self, "the counts vary")))
        self._set("shape", self._own)

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        return -np.logaddexp(-eta, -np.log(shape))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))


@dataclass(frozen=True)
class Binomial(Model):
    """One success or failure per observation, or the number of successes in some trials.

    Args:
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        trials: The independent trials in each observation, as a number or an expression in the
            factors. The mean is still the chance of success in one trial.
        link: "logit" (the default), "probit" or "cloglog".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: Not for this family, whose responses are not counts.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

    Example:
        >>> import optdes as od
        >>> model = od.Binomial("x", beta=[0, 1])
        >>> result = od.solve(od.Problem(model, od.Region({"x": (-5, 5)})))
        >>> result.design.points.x.round(2).tolist()
        [-1.54, 1.54]
    """

    trials: int | str = field(default=1, kw_only=True)

    family = "binomial"
    links = ("logit", "probit", "cloglog")
    means = (0.0, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._expressions and self._stated("trials") is not None:
            self._set("trials", checks.whole(self.trials, "trials"))

    @property
    def _expressions(self) -> dict[str, Expression]:
        trials = self._stated("trials")
        return {"trials": Expression(trials)} if isinstance(trials, str) else {}

    @property
    def _trials(self) -> Any:
        trials = self._stated("trials")
        return 1 if trials is None else trials

    def _for_exposure(self) -> str:
        advice = (
            "If you mean the number of trials in a group, such as the seeds in a dish, give it as "
            "`trials`. If the groups differ by more than chance, give m=1 and unit_sigma as well."
        )
        if self.link == "cloglog":
            advice += " If you mean a time t at risk, give offset='log(t)'."
        return advice

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        each, trials = self._of_one_trial(eta), self._trials
        return each if isinstance(trials, int) and trials == 1 else each + np.log(trials)

    def _of_one_trial(self, eta: Array) -> Array:
        if self.link == "logit":
            return LINKS["logit"].log_slope(eta)
        if self.link == "probit":
            eta = np.clip(eta, -_LAST_PROBIT, _LAST_PROBIT)
            log_variance = special.log_ndtr(eta) + special.log_ndtr(-eta)
            return 2 * LINKS["probit"].log_slope(eta) - log_variance
        hazard = np.exp(np.minimum(eta, _LAST_CLOGLOG))
        return eta - hazard - np.log(special.exprel(-hazard))

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        trials = np.rint(self._trials)
        for odd in np.extract(~np.isclose(trials, self._trials), self._trials)[:1]:
            raise OptdesError(
                f"An observation of {odd:g} trials cannot be simulated. Give the factors in "
                "`trials` whole levels, or make the plan with a `resolution`."
            )
        return rng.binomial(trials.astype(int), mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        """That of `y`, the share of the trials that succeeded, from its `mean`."""
        return 2 * self._trials * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))


@dataclass(frozen=True, kw_only=True)
class Gamma(Model):
    """Positive responses with variance mean² / `shape`.

    Args:
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        shape: The inverse of the squared coefficient of variation.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: "inverse" (the default), "log" or "identity".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: Not for this family, whose responses are not counts.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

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


_UNSTATED_SIGMA = _Marked(1.0)


@dataclass(frozen=True, kw_only=True)
class Normal(Model):
    """Responses with normal errors. A linear model needs no `beta`.

    Args:
        formula: The terms, as a formula such as "1 + x". Or a function, as described under `Model`.
        beta: The guess of the coefficients, as a list or by name.
        sigma: The errors' standard deviation, as a number. If it is known and varies, give an
            expression in the factors. It may be 0 where `cv` or `random` leave each observation
            some variance of its own. With several responses, it may be a mapping of numbers.
        cv: A further error in proportion to the mean, for a variance of sigma² + (cv · mean)².
            With several responses, it may be a mapping.
        correlation: Among the errors of several responses in one run, as a number or a matrix.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. A
            mapping of texts by name gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: Only "identity".
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: Not for this family, whose responses are not counts.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
            `math.inf` makes those effects fixed blocks.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
        pilot: For each parameter, a pilot's estimate and its standard error, for a report.

    Example:
        >>> import optdes as od
        >>> model = od.Normal(mean="a * x / (b + x)", beta={"a": 1, "b": 2})
        >>> result = od.solve(od.Problem(model, od.Region({"x": (0, 4)})))
        >>> result.design.points.x.round(2).tolist()
        [1.0, 4.0]
    """

    sigma: float | str | Mapping[str, float] = _UNSTATED_SIGMA
    cv: float | Mapping[str, float] = 0
    correlation: float | ArrayLike = 0

    family = "normal"
    links = ("identity",)
    means = (-np.inf, np.inf)
    has_dispersion = True

    def __post_init__(self) -> None:
        self._take_variances()
        super().__post_init__()
        for name in ("sigma", "cv"):
            if isinstance(getattr(self, name), Mapping | pd.Series):
                self._set(name, read_by_response(getattr(self, name), name, self._responses))
        if self._stated("cv") is not None and "cv" not in self._by_response:
            self._set("cv", checks.not_negative(self.cv, "cv"))
        if self._error_correlation is not None:
            self._set("correlation", read_error_correlation(self.correlation, self._responses))
        if self._stated("unit_sigma") == np.inf and self._random:
            raise OptdesError(
                "Fixed blocks (unit_sigma = inf) cannot be combined with `random`. Set unit_sigma "
                "to a hundred times sigma instead. That gives practically the same comparisons "
                "within units."
            )
        if self._expressions:
            return
        if "sigma" not in self._by_response:
            self._set("sigma", checks.not_negative(self.sigma, "sigma"))
        each = [self._with(values) for values in self._sizes_of_each_response()]
        lacks_errors = any(model.sigma == 0 and not model._cv for model in each)
        if lacks_errors and not (self._random and self._lone_intercept is None):
            raise OptdesError(
                "With sigma = 0 the covariance is singular, since no observation has any variance "
                "of its own. Give a positive sigma, a cv, or a `random` effect for each "
                "observation."
            )
        # The intensity only scales the rows of such a model, and has to be finite.
        self._set("_floor", float(lacks_errors))

    def _sizes_of_each_response(self) -> list[dict[str, float]]:
        given = self._by_response.items()
        return [{name: values[x] for name, values in given} for x in self._responses] or [{}]

    @property
    def _by_response(self) -> dict[str, Mapping[str, float]]:
        sizes = {"sigma": self.sigma, "cv": self._stated("cv")}
        return {name: values for name, values in sizes.items() if isinstance(values, Mapping)}

    @property
    def _error_correlation(self) -> Any:
        return self._stated("correlation")

    def _take_variances(self) -> None:
        """Those of a mixed model that is given as beta, unless the user states others."""
        sigma, unused = mixed_sigma(self.beta), []
        if sigma is None:
            return
        if self.sigma is _UNSTATED_SIGMA:
            self._set("sigma", sigma)
        else:
            unused.append("sigma")
        if self.random is None and self.unit_sigma is None:
            self._set("random", mixed_effects(self.beta))
        else:
            unused.append("random effects")
        if unused:
            warnings.warn(
                f"beta comes from a mixed model, whose {' and '.join(unused)} will not be used, "
                "since this model states its own. To plan with the fit's, leave yours out.",
                OptdesWarning,
                stacklevel=4,
            )

    def _unit_sigma(self) -> float:
        return np.inf if self.unit_sigma == np.inf else super()._unit_sigma()

    @property
    def _has_own_effect(self) -> bool:
        return super()._has_own_effect or self.unit_sigma == np.inf

    @property
    def _expressions(self) -> dict[str, Expression]:
        return {"sigma": Expression(self.sigma)} if isinstance(self.sigma, str) else {}

    @property
    def _cv(self) -> Any:
        """None if there is none."""
        cv = self._stated("cv")
        return None if checks.is_number(cv) and not cv else cv

    @property
    def unit_effect(self) -> UnitCovariance | None:
        sd = np.inf if self._stated("unit_sigma") == np.inf else self._lone_intercept
        return super().unit_effect if sd is None else NormalEffect(self.m, sd)

    def _general_effects(self) -> RandomEffects:
        return NormalResponses(self.m, self)

    @property
    def variance_parameters(self) -> tuple[str, ...]:
        names = () if self._expressions else ("sigma",)
        own = names if self._stated("cv") is None else (*names, "cv")
        return tuple(name for name in own if name not in self._by_response)

    def _variance(self, mean: Array) -> Array:
        sigma: Any = self.sigma  # a number or an array, once the settings are known
        return np.square(sigma) + (0 * mean if self._cv is None else (self._cv * mean) ** 2)

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        floor = getattr(self, "_floor", 0)
        if self._cv is None and not floor:
            return 0 * eta - 2 * np.log(self.sigma)  # type: ignore[arg-type]
        return -np.log(self._variance(eta) + floor)

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        return rng.normal(mean, np.sqrt(self._variance(mean)))

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2 / self._variance(mean)


FAMILIES: dict[str, type[Model]] = {
    kind.family: kind for kind in (Poisson, PoissonGamma, NegativeBinomial, Binomial, Gamma, Normal)
}


def unit_effect_advice(model: Model) -> str:
    """For a model without a unit effect, how to state one for the same kind of response."""
    advice = "Give the model unit_sigma, the standard deviation between units, or `random`."
    if isinstance(model, NegativeBinomial):
        return (
            f"{advice} Or use PoissonGamma, with `overdispersion` for the variation within a unit."
        )
    return f"{advice} Or use PoissonGamma." if model.counts else advice


def _required_shape(model: PoissonGamma | NegativeBinomial, effect: str) -> float:
    if model.shape is None:
        raise OptdesError(
            f"The {model.family} family needs a `shape`, a positive number. The smaller it is, the "
            f"more {effect}. `fit` estimates it from a pilot."
        )
    return checks.positive(model.shape, "shape")
