"""The analysis of a simulated study: the one whose information its plan was made with."""

from typing import NamedTuple

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.inference.likelihood import Independent, Linearise, Quasi
from optdes.inference.maximum import fit_gamma_effect, fit_normal_effect, fit_poisson, maximise
from optdes.inference.mixed import fit_mixed
from optdes.inference.quasi import fit_quasi
from optdes.models import (
    Binomial,
    Gamma,
    Model,
    NegativeBinomial,
    Normal,
    Poisson,
    PoissonGamma,
    Regression,
    UnitEffect,
)
from optdes.models.lognormal import LogNormalCounts

_INFORMATION = ("log_intensity", "unit_effect")


class Estimate(NamedTuple):
    """`between` is for a fit by maximum likelihood, which understates the variance of few units.

    It is the sum of their squared standardised residuals, which is to be shared among their degrees
    of freedom.
    """

    beta: Array
    covariance: Array
    between: float | None = None


def has_own_fit(regression: Regression) -> bool:
    """Whether `estimate` serves the model. It does not serve most that have normal effects."""
    model = regression.model
    if isinstance(model.unit_effect, LogNormalCounts):
        return True
    return not regression.effects and not regression.has_general_covariance


def estimate(
    model: Model,
    linearise: Linearise,
    y: Array,
    units: Array | None,
    start: Array,
    known_shape: Array | None = None,
    shape: float = 1.0,
) -> Estimate:
    """Fit the model's family. With `known_shape`, one that has a dispersion takes it as known.

    A user's own family is fitted by its first two moments, at this `shape` if it has no dispersion.
    Random effects that `has_own_fit` does not know go to `correlated.py`.
    """
    with np.errstate(all="ignore"):
        if _has_count_likelihood(model):
            return _of_counts(model, linearise, y, units, start)
        responses = independent_responses(model, linearise, y, start, shape)
        return _of_two_moments(responses, units, start, known_shape)


def independent_responses(
    model: Model, linearise: Linearise, y: Array, start: Array, shape: float
) -> Independent:
    """By their deviance where it is known to be right, and otherwise by their two moments."""
    if type(model) in (Poisson, Binomial, Gamma) or (type(model) is Normal and model._cv is None):
        return Independent(model, linearise, y)
    shape = 1.0 if model.has_dispersion else shape
    return Quasi(model, linearise, y, shape, origin=linearise(start)[0])


def _has_count_likelihood(model: Model) -> bool:
    """Whether it is one of our count families, or a subclass that leaves its information alone."""
    return any(
        isinstance(model, family)
        and all(getattr(type(model), name) is getattr(family, name) for name in _INFORMATION)
        for family in (Poisson, PoissonGamma, NegativeBinomial)
    )


def _of_counts(
    model: Model, linearise: Linearise, y: Array, units: Array | None, start: Array
) -> Estimate:
    found = fit_poisson(linearise, y, start)
    if units is not None and isinstance(model, PoissonGamma) and model.overdispersion:
        return Estimate(*fit_quasi(linearise, y, units, found.beta))
    if units is not None and isinstance(model.unit_effect, LogNormalCounts):
        found = fit_normal_effect(linearise, y, units, found)
    elif not isinstance(model, Poisson):
        found = fit_gamma_effect(linearise, y, units, found)
    if units is None:
        return Estimate(found.beta, found.covariance)
    between = units.max() + 1.0  # which is what an estimated variance makes it
    if found.shape == np.inf:
        expected = np.bincount(units, np.exp(linearise(found.beta)[0]))
        between = float(((np.bincount(units, y) - expected) ** 2 / (expected + TINY)).sum())
    return Estimate(found.beta, found.covariance, between)


def _of_two_moments(
    responses: Independent,
    units: Array | None,
    start: Array,
    known_shape: Array | None,
) -> Estimate:
    model, (beta, covariance, _) = responses.model, maximise(responses, start)
    dispersion = None if model.has_dispersion else 1.0  # None is to be estimated
    if model.has_dispersion and known_shape is not None:
        dispersion = 1 / known_shape.item()  # the fit is at shape 1, and has any sigma in it
    effect = model.unit_effect
    if units is None or not isinstance(effect, UnitEffect):
        return Estimate(beta, covariance * (dispersion or responses.dispersion(beta)))
    if known_shape is None or not model.has_dispersion:
        return Estimate(*fit_mixed(responses, units, beta))
    assert dispersion is not None
    precision = effect.precision(known_shape).item() * dispersion
    return Estimate(*fit_mixed(responses, units, beta, (precision, dispersion)))
