"""Link functions, in logarithms wherever a steep predictor would overflow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common.arrays import Array


@dataclass(frozen=True)
class Link:
    """The mean as a function of the predictor, its slope, and its inverse."""

    mean: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # log |d mean / d eta|
    predictor: Callable[[Array], Array]
    sign: float = 1.0  # of the slope


def _log_logistic_density(eta: Array) -> Array:
    if not isinstance(eta, np.ndarray):  # a proof needs the form without a kink
        return special.log_expit(eta) + special.log_expit(-eta)
    tail = -np.abs(eta)
    return tail - 2 * np.log1p(np.exp(tail))


LINKS = {
    "identity": Link(np.positive, np.zeros_like, np.positive),
    "log": Link(np.exp, np.positive, np.log),
    "inverse": Link(np.reciprocal, lambda eta: -2 * np.log(eta), np.reciprocal, sign=-1.0),
    "logit": Link(special.expit, _log_logistic_density, special.logit),
    "probit": Link(special.ndtr, lambda eta: -(eta**2 + np.log(2 * np.pi)) / 2, special.ndtri),
    "cloglog": Link(
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: eta - np.exp(eta),
        lambda mean: np.log(-np.log1p(-mean)),
    ),
}
