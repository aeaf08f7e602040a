"""Overdispersed counts on units, fitted by the estimating equations whose information plans use.

A count has the variance μ + (u + c)μ², and two of one unit have the covariance uμμ'. Here u is
1 / shape and c is overdispersion times (1 + u). Both are estimated by moments at every step.
"""

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.errors import FitError
from optdes.inference.likelihood import Linearise, rank_within
from optdes.models.unit_effect import CrossProducts

_MOST_STEPS = 100
_CONVERGED = 1e-6  # a step's squared length, in standard errors


def fit_quasi(linearise: Linearise, y: Array, units: Array, beta: Array) -> tuple[Array, Array]:
    """The estimate from this start, which should be the Poisson fit, and its covariance."""
    own = 0.0
    corrections = _corrections(linearise(beta)[1], units)
    for _ in range(_MOST_STEPS):
        eta, f = linearise(beta)
        mean = np.exp(eta) + TINY
        relative = y / mean - 1
        weights = mean / (1 + own * mean)
        shared, own = corrections * _moments(relative, mean, weights, units)
        if len(units) > units.max() + 1:  # the fit takes its share of a unit's own noise as well
            totals = np.bincount(units, weights)
            shared = max(shared + (corrections[0] - 1) * totals.sum() / (totals @ totals), 0.0)
        intensity = mean / (1 + own * mean)
        precision = 1 / shared if shared else np.inf
        products = CrossProducts(np.column_stack([f, relative]), intensity, units)(precision)
        information, score = products[:-1, :-1], products[:-1, -1]
        step = np.linalg.solve(information, score)
        beta = beta + step
        if step @ score <= _CONVERGED:
            return beta, np.linalg.inv(information)
    raise FitError("The fit did not converge.")


def _corrections(f: Array, units: Array) -> Array:
    """Factors on u and c for what the fit takes of the freedom between units and within."""
    count, within = units.max() + 1, rank_within(f, units)
    sizes, fitted = np.array([count, len(units) - count]), [f.shape[1] - within, within]
    return np.maximum(sizes, 1) / np.maximum(sizes - fitted, 1)


def _moments(relative: Array, mean: Array, weights: Array, units: Array) -> tuple[float, float]:
    """u from the products of a unit's relative residuals, and c from their differences."""
    excess = relative**2 - (1 + relative) / mean  # the square, less its Poisson part
    if len(units) == units.max() + 1:  # with one count on each unit, c stands for both
        return 0.0, max(weights**2 @ excess / (weights @ weights), 0.0)
    partners = weights * (np.bincount(units, weights)[units] - weights)
    weighted = weights * relative
    products = (np.bincount(units, weighted) ** 2).sum() - weighted @ weighted
    return products / partners.sum(), max(partners @ excess - products, 0.0) / partners.sum()
