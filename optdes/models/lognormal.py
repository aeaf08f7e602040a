"""Poisson counts that share one normal effect, with their exact information.

A unit's total T is sufficient for its effect, and given T the counts are multinomial. So with
Λ = Σλ and s = Σλf, both at an effect of zero,

    I(unit) = exp(σ²/2) (Σ λff' − ss'/Λ) + J(Λ) ss'/Λ²,

where J is the information that T has about log Λ. It is a function of one variable, found by
quadrature at a few values and interpolated between them.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from optdes.common.arrays import EPS, TINY, Array
from optdes.models.covariance import Observations
from optdes.models.moments import RandomEffects

_NODES = 48  # of the trapezoidal rule over an effect, for each unit of its standard deviation
_WIDEST_SD = 8  # a wider effect gets no more nodes, and the bound allows for its error
_NEGLIGIBLE = 30  # in logs: where a density has fallen by this much, its integral may end
_NEWTON_STEPS = 6  # towards that place, from outside it
_WHOLE_TOTALS = 48  # these are summed one by one, and give way smoothly to an integral
_BLEND = 3  # the width of that change; over it a sum and an integral agree to rounding
_LONGEST_STEP = 0.06  # in the log of the total, so that the change is resolved
_DEGREE = 11  # of the polynomial on each unit interval of log Λ
_STIRLING = 1e3  # from this total on, two terms of the series are exact
_LEAST_SD = 1e-50  # stands for 0


@dataclass(frozen=True)
class LogNormalCounts(RandomEffects):
    """An observation changes both Λ and s, and so adds two rows to those before it."""

    rows_per_observation = 2
    analysis = "maximum likelihood, with the unit's effect integrated out"

    def rows(self, observations: Observations, f: Array) -> Array:
        sds = np.sqrt(observations.shifts[:, :1, 0, 0].max(axis=1, initial=0.0))
        means = np.exp(observations.log_intensity) * observations.counts
        totals = np.cumsum(means, axis=2)
        between = np.empty(totals.shape)
        for sd in np.unique(sds).tolist():
            between[sds == sd] = total_information(totals[sds == sd], sd, observations.is_checked)

        centres = np.cumsum(means[..., None] * f, axis=2) / (totals[..., None] + TINY)
        centres, share = _earlier(centres), means / (totals + TINY)
        # The gain is a quadratic form in the earlier centre and the step from it. These rows are
        # its Cholesky factor.
        within = np.exp(sds**2 / 2)[:, None, None] * share * _earlier(totals)
        first = np.sqrt(between * share**2 + within)
        cross = between * share / (first + TINY)
        second = np.sqrt((between - _earlier(between) - cross**2).clip(0)) * (_earlier(totals) > 0)
        rows = first[..., None] * (f - centres) + cross[..., None] * centres
        return np.stack([rows, second[..., None] * centres], axis=3)


def _earlier(values: Array) -> Array:
    """For each observation, the value at the one before it, and 0 for the first."""
    return np.concatenate([np.zeros_like(values[:, :, :1]), values[:, :, :-1]], axis=2)


class Posterior(NamedTuple):
    """A unit's effect, given its total. The last axis runs over the nodes of a rule.

    Attributes:
        log_chance: That of the total.
        effects, masses: The rule for the effect's distribution.
        mode: The unit's expected total at the likeliest effect.
    """

    log_chance: Array
    effects: Array
    masses: Array
    mode: Array


def posterior(totals: Array, log_means: Array, sd: float, is_checked: bool = False) -> Posterior:
    """`log_means` are the logs of Λ. A total need not be a whole number."""
    variance = max(sd, _LEAST_SD) ** 2
    nodes = round(_NODES * np.clip(sd, 1, _WIDEST_SD)) * (1 + is_checked)
    omega = special.wrightomega(log_means + variance * totals + np.log(variance))
    mode = omega / variance + TINY
    # Each form of the likeliest effect subtracts nearly equal numbers where the other does not.
    effect = np.where(omega < 1, variance * (totals - mode), np.log(mode) - log_means)

    def fall(steps: Array) -> Array:
        return mode[..., None] * (np.expm1(steps) - steps) + steps**2 / (2 * variance)

    # The fall is convex, so Newton's method nears each end of the rule from outside.
    # For a step of -s, the fall is at least s² / (2 variance), and at least mode s² / (2 + s).
    widest = np.sqrt(2 * _NEGLIGIBLE * variance)
    half = _NEGLIGIBLE / 2 / mode.clip(EPS)
    below = np.minimum(widest, half + np.sqrt(half * (half + 4)))
    ends = np.stack([-below, np.log1p(widest / np.sqrt(1 + omega))], -1)
    for _ in range(_NEWTON_STEPS):
        ends -= (fall(ends) - _NEGLIGIBLE) / (mode[..., None] * np.expm1(ends) + ends / variance)
    width = ends[..., 1] - ends[..., 0]
    steps = ends[..., :1] + width[..., None] * np.linspace(0, 1, nodes)
    masses = np.exp(-fall(steps))
    integral = masses.sum(axis=-1) * width / (nodes - 1)
    log_density = -(effect**2 / variance + np.log(2 * np.pi * variance)) / 2
    return Posterior(
        _log_poisson(totals, mode) + log_density + np.log(integral),
        effect[..., None] + steps,
        masses / masses.sum(axis=-1, keepdims=True),
        mode,
    )


def _log_poisson(totals: Array, means: Array) -> Array:
    """In a form that keeps its digits for large totals."""
    large = np.maximum(totals, _STIRLING)
    log_ratio = np.log(means / large)
    series = -large * (np.expm1(log_ratio) - log_ratio) - np.log(2 * np.pi * large) / 2
    plain = totals * np.log(means) - means - special.gammaln(totals + 1)
    return np.where(totals < _STIRLING, plain, series - 1 / (12 * large))


def total_information(means: Array, sd: float, is_checked: bool = False) -> Array:
    """J at each Λ. With `is_checked`, from finer rules."""
    rough = 1 / (np.exp(-(sd**2) / 2) / (means + TINY) + sd**2)
    # Beyond this range the rough value is exact, but for exp(-_NEGLIGIBLE).
    reach = _NEGLIGIBLE + 2 * sd**2
    logs = np.nan_to_num(np.log(means + TINY)).clip(-reach, reach)
    starts, places = np.unique(np.floor(logs), return_inverse=True)
    pieces = np.array([_correction(sd, start, is_checked) for start in starts.tolist()])
    coefficients = pieces.reshape(-1, _DEGREE + 1).T[:, places.reshape(logs.shape)]
    return rough * chebyshev.chebval(2 * (logs % 1) - 1, coefficients, tensor=False)


@functools.lru_cache(maxsize=50_000)
def _correction(sd: float, start: float, is_checked: bool) -> Array:
    """The Chebyshev coefficients of J over its rough value, for log Λ from `start` to one more."""
    places = chebyshev.chebpts1(_DEGREE + 1) * (0.9 if is_checked else 1)
    logs = start + (places[:, None] + 1) / 2
    totals, masses = _rule_for_totals(start, sd)
    found = posterior(totals, logs, sd, is_checked)
    mean = np.vecdot(found.masses, np.exp(logs[..., None] + found.effects))
    effect = np.vecdot(found.masses, found.effects)
    # The score is both T − mean and effect / σ². This blend of them keeps the most digits.
    scores = (totals - mean + found.mode * effect) / (1 + found.mode * sd**2)
    information = (np.exp(found.log_chance) * scores**2) @ masses
    ratios = information * (np.exp(-(sd**2) / 2 - logs[:, 0]) + sd**2)
    return chebyshev.chebfit(places, ratios, _DEGREE)


def _rule_for_totals(start: float, sd: float) -> tuple[Array, Array]:
    """Nodes and masses for a sum over all totals, where log Λ is from `start` to one more."""
    spread = np.sqrt(sd**2 + np.exp(-max(start + 1, 0.0)))  # of the log of the total
    reach, step = np.sqrt(2 * _NEGLIGIBLE) * 1.5 * spread, min(_LONGEST_STEP, spread / 2)
    large = np.exp(np.arange(max(start - reach, 0.0), max(start + 1, 0.0) + reach, step))
    small, middle = np.arange(_WHOLE_TOTALS), _WHOLE_TOTALS / 2
    of_small = special.ndtr((middle - small) / _BLEND)
    of_large = special.ndtr((large - middle) / _BLEND) * large * step
    return np.append(small, large), np.append(of_small, of_large)
