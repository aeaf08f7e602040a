"""The first two moments of a unit's responses, when normal effects shift their predictors.

Let S be the covariance of the shifts, g the inverse link, and D a response's mean slope E g'. The
moments are given on the scale of the predictor, with each response divided by its D. Two of a
unit's conditional means then have the covariance

    S Σ ρⁿ aₙ bₙ / (n + 1),

where ρ is the correlation of their shifts, and aₙ and bₙ are the Hermite coefficients of their
g' / D. This is Mehler's expansion. It needs integrals in one dimension only, and for the log link
it sums to exp(S) − 1.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from optdes.common.arrays import TINY, Array
from optdes.models.covariance import Observations, UnitCovariance, regular_root, whitened
from optdes.models.links import LINKS
from optdes.models.unit_effect import UnitEffect

# The logistic curve has poles, so Gauss-Hermite needs nodes in proportion to the shift's variance.
# These leave an error near 1e-11; `compiled/row_errors.py` measures it.
_LEAST_NODES, _NODES_PER_VARIANCE, _MOST_NODES = 16, 20, 320
_SILENT = -300  # with this log slope a response tells nothing, and its square is still a float
_LAST_PREDICTOR = 500  # keeps the log slope of cloglog finite


class Family(Protocol):
    """A model, whose attributes may be arrays of guesses x units x observations x 1."""

    @property
    def link(self) -> str: ...

    def log_intensity(self, eta: Array, shape: Array) -> Array: ...

    def log_unit_mean(self, shape: Array) -> Array: ...

    def _with(self, values: Mapping[str, Any]) -> "Family": ...


class Moments(NamedTuple):
    """Arrays of guesses x units x observations, and for `shared` x observations again.

    Attributes:
        mean: A response's mean over all units.
        log_slope: The log of D.
        shared: The covariance of the conditional means.
        log_own: The log of the variance that each response has beside that.
    """

    mean: Array
    log_slope: Array
    shared: Array
    log_own: Array


@dataclass(frozen=True)
class RandomEffects(UnitCovariance):
    """Normal effects in any `family`, beside the factor `shared` that it may have of itself."""

    family: Family
    shared: UnitEffect | None = None

    is_exchangeable = True
    analysis = "estimating equations (GEE) with the model's exact means and covariances"

    def rows(self, observations: Observations, f: Array) -> Array:
        _, _, shared, log_own = self.moments(observations)
        counts = observations.counts
        with np.errstate(all="ignore"):
            own = np.where(counts > 0, np.exp(log_own) / counts, np.inf)
            scale = (shared.diagonal(axis1=2, axis2=3) + own) ** -0.5
            correlation = shared * scale[..., None] * scale[..., None, :]
        correlation[..., *np.diag_indices(counts.shape[1])] = 1.0
        repeats = (own == 0) & (counts > 1) | (scale == np.inf)
        return whitened(regular_root(correlation, observations, repeats), f * scale[..., None])

    def moments(self, observations: Observations) -> Moments:
        eta, shifts = observations.eta, observations.shifts
        variance = shifts.diagonal(axis1=2, axis2=3).clip(0)
        largest = np.nan_to_num(variance).max(initial=0.0)
        count = min(_LEAST_NODES + _NODES_PER_VARIANCE * np.ceil(largest), _MOST_NODES)
        rule = _hermite_rule(int(count) * (2 if observations.is_checked else 1))
        with np.errstate(all="ignore"):
            if self.family.link == "log":
                return self._of_log_link(eta, shifts, variance, rule)
            return self._of_any_link(eta, shifts, variance, rule)

    def _of_log_link(self, eta: Array, shifts: Array, variance: Array, rule: "_Rule") -> Moments:
        family, shape = self.family, _shape(self.family)
        log_mean = (eta + variance / 2)[..., None] + family.log_unit_mean(shape)
        shared = np.expm1(shifts)
        if self.shared is not None:
            shared = shared + np.exp(shifts) / self.shared.precision(shape)
        # Weighting by the squared mean moves the normal distribution by twice its variance.
        moved = (eta + 2 * variance)[..., None] + np.sqrt(variance)[..., None] * rule.nodes
        log_own = variance + _log_sum(rule.log_masses - family.log_intensity(moved, shape))
        return Moments(np.exp(log_mean[..., 0]), log_mean[..., 0], shared, log_own)

    def _of_any_link(self, eta: Array, shifts: Array, variance: Array, rule: "_Rule") -> Moments:
        # In a search most observations recur in many units, so each is integrated only once.
        own = {name: x for name, x in vars(self.family).items() if _is_per_observation(x)}
        sd = np.sqrt(variance)
        (etas, sds, *values), places = _distinct(eta[..., None], sd[..., None], *own.values())
        integrals = _integrals(self.family._with(dict(zip(own, values))), etas, sds, rule)
        mean, log_slope, log_own, coefficients = (x[places] for x in integrals)
        correlation = (shifts / (sd[..., None] * sd[..., None, :] + TINY)).clip(-1, 1)
        return Moments(mean, log_slope, shifts * _mehler_sum(coefficients, correlation), log_own)


@dataclass(frozen=True)
class NormalResponses(RandomEffects):
    """The linear mixed model, whose two moments are all there is to it."""

    family: Any

    analysis = "restricted maximum likelihood (REML) for the mixed model"

    def moments(self, observations: Observations) -> Moments:
        eta = observations.eta
        with np.errstate(divide="ignore"):
            log_own = np.log(self.family._variance(eta[..., None])[..., 0])
        shared, correlations = observations.shifts, observations.error_correlations
        if correlations is not None:
            size, counts = correlations.shape[1], observations.counts
            within_runs = np.kron(np.eye(counts.shape[1] // size), correlations - np.eye(size))
            sds = np.exp(log_own / 2) / np.sqrt(np.where(counts > 0, counts, np.inf))
            shared = shared + within_runs[:, None] * sds[..., None] * sds[..., None, :]
        return Moments(eta, np.zeros(eta.shape), shared, log_own)


class _Rule(NamedTuple):
    """Gauss-Hermite for the standard normal. Column n of `polynomials` is Heₙ / √((n + 1)!)."""

    nodes: Array
    log_masses: Array
    polynomials: Array


@functools.cache
def _hermite_rule(count: int) -> _Rule:
    nodes, masses = special.roots_hermitenorm(count)
    nodes, masses = nodes[masses > TINY], masses[masses > TINY]
    columns = [np.ones(len(nodes)), nodes]
    for n in range(2, count):
        columns.append((nodes * columns[-1] - np.sqrt(n - 1) * columns[-2]) / np.sqrt(n))
    polynomials = np.column_stack(columns) / np.sqrt(np.arange(1, count + 1))
    return _Rule(nodes, np.log(masses / masses.sum()), polynomials)


def _shape(family: Family) -> Array:
    return np.asarray(getattr(family, "shape", 1.0))


def _is_per_observation(attribute: object) -> bool:
    return isinstance(attribute, np.ndarray) and attribute.ndim >= 3


def _distinct(*arrays: Array) -> tuple[list[Array], Array]:
    """The different combinations of their entries, as columns, and which stands at each place."""
    arrays = np.broadcast_arrays(*arrays)
    codes = np.zeros(arrays[0].size, dtype=int)
    for array in arrays:
        own, values = pd.factorize(array.ravel(), use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=int)
    examples[codes] = np.arange(len(codes))
    return [array.ravel()[examples, None] for array in arrays], codes.reshape(arrays[0].shape[:-1])


def _integrals(family: Family, eta: Array, sd: Array, rule: _Rule) -> tuple[Array, ...]:
    """For each response, its `mean`, `log_slope` and `log_own`, and its Hermite coefficients."""
    link, moved = LINKS[family.link], eta + sd * rule.nodes
    if family.link != "identity":
        moved = moved.clip(-_LAST_PREDICTOR, _LAST_PREDICTOR)
    log_slopes = link.log_slope(moved)
    weighted = log_slopes + rule.log_masses
    log_slope = _log_sum(weighted)
    log_variances = weighted + log_slopes - family.log_intensity(moved, _shape(family))
    is_silent = log_slope < _SILENT
    log_own = np.where(is_silent, np.inf, _log_sum(log_variances) - 2 * log_slope)
    shares = np.where(is_silent[:, None], 0.0, np.exp(weighted - log_slope[:, None]))
    return link.mean(moved) @ np.exp(rule.log_masses), log_slope, log_own, shares @ rule.polynomials


def _log_sum(logs: Array) -> Array:
    """As scipy's logsumexp on the last axis, which takes five times as long."""
    top = logs.max(axis=-1).clip(-1 / TINY, 1 / TINY)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def _mehler_sum(coefficients: Array, correlation: Array) -> Array:
    """Σ ρⁿ aₙ bₙ for every two observations."""
    if np.allclose(correlation, 1, rtol=0, atol=1e-14):  # one shared effect
        return coefficients @ coefficients.mT
    total = np.zeros(correlation.shape)
    for column in np.moveaxis(coefficients, -1, 0)[::-1].copy():  # Horner's scheme
        total *= correlation
        total += column[..., :, None] * column[..., None, :]
    return total
