"""The likelihood-ratio test for independent observations.

Its noncentrality is the statistic itself on data that equal their means, as Self, Mauritsen and
Ohara showed. Unlike Wald's, it stays finite where a group has no events.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.common.linalg import scaled_inverse
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.estimation import independent_responses
from optdes.inference.likelihood import Independent
from optdes.models import NegativeBinomial, Regression
from optdes.models.links import LINKS
from optdes.sizing.hypothesis import Comparison, Hypothesis

_MOST_STEPS, _MOST_HALVINGS = 200, 40
_NO_GAIN = 1e-9  # in log likelihood, relatively; under separation it is never reached otherwise
_LOG_SHAPES = (-7.0, 14.0)  # beyond them a negative binomial is all zeros, or Poisson
_ROUNDS = 2  # between the coefficients and the shape, which are orthogonal


def expected_statistics(
    regression: Regression, hypothesis: Hypothesis, layout: Layout, theta: Array
) -> Array:
    """The signed noncentralities at this guess: tests x comparisons."""
    layout = layout.over_nodes(regression.nodes)
    eta = regression.linearise(layout.points, theta[None])[0][0]
    responses = _responses(regression, layout.points, LINKS[regression.model.link].mean(eta), theta)
    responses, beta = replace(responses, weights=layout.totals), regression.betas(theta)
    scale = float(regression.shapes(theta)) if regression.model.has_dispersion else 1.0

    def statistic(comparison: Comparison) -> float:
        held = _maximum(responses, beta, hypothesis, comparison)
        loss = 2 * scale * max(responses.value(beta) - responses.value(held), 0.0)
        return loss * _side(hypothesis, comparison, beta)

    with np.errstate(all="ignore"):
        return np.array([[statistic(x) for x in test] for test in hypothesis.tests])


def observed_statistics(
    regression: Regression,
    hypothesis: Hypothesis,
    points: Array,
    y: Array,
    theta: Array,
    estimates_variance: bool,
) -> tuple[Array, Array]:
    """The signed statistics of these data, and their information at the guess `theta`.

    The fits start from that guess.
    """
    responses, start = _responses(regression, points, y, theta), regression.betas(theta)

    def fitted(comparison: Comparison | None) -> tuple[Array, float]:
        if type(regression.model) is NegativeBinomial:
            return _with_shape(responses, start, hypothesis, comparison)
        beta = _maximum(responses, start, hypothesis, comparison)
        return beta, responses.value(beta)

    with np.errstate(all="ignore"):
        beta, best = fitted(None)
        scale = float(regression.shapes(theta)) if regression.model.has_dispersion else 1.0
        if estimates_variance:
            scale = 1 / responses.dispersion(beta)
        statistics = [
            [2 * scale * max(best - fitted(x)[1], 0.0) * _side(hypothesis, x, beta) for x in test]
            for test in hypothesis.tests
        ]
    return np.array(statistics), responses.derivatives(start)[1]


def _responses(regression: Regression, points: Array, y: Array, theta: Array) -> Independent:
    def linearise(beta: Array) -> tuple[Array, Array]:
        guess = np.append(beta, theta[len(beta) :])
        (eta,), (f,) = regression.linearise(points, guess[None])
        return eta, f

    model, shape = regression.model_at(theta, points), float(regression.shapes(theta))
    return independent_responses(model, linearise, y, regression.betas(theta), shape)


def _side(hypothesis: Hypothesis, comparison: Comparison, beta: Array) -> float:
    """-1 on the wrong side of a one-sided comparison, and otherwise 1."""
    value = hypothesis.estimands(beta[None])[0][0, comparison.places[0]]
    return -1.0 if comparison.sign * (value - comparison.null) < 0 else 1.0


def _maximum(
    responses: Independent, beta: Array, hypothesis: Hypothesis, held: Comparison | None
) -> Array:
    """By Fisher scoring, with the quantities of `held` kept at their null value."""

    def onto_null(start: Array, metric: Array) -> Array:
        return start if held is None else hypothesis.onto(start, metric, held.places, held.null)

    beta = onto_null(beta, scaled_inverse(responses.derivatives(beta)[1]))
    value = responses.value(beta)
    for _ in range(_MOST_STEPS):
        score, information, _ = responses.derivatives(beta)
        if not np.isfinite(value) or not np.isfinite(information).all():
            break
        inverse = scaled_inverse(information)
        step = inverse @ score
        if held is not None:  # only the part along the null hypothesis is sure to gain
            across = hypothesis.estimands(beta[None])[1][0][:, held.places]
            step -= (
                inverse @ across @ np.linalg.lstsq(across.T @ inverse @ across, across.T @ step)[0]
            )
        for _ in range(_MOST_HALVINGS):
            trial = onto_null(beta + step, inverse)
            reached = responses.value(trial)
            if reached >= value:
                break
            step /= 2
        if not reached > value + _NO_GAIN * (1 + abs(value)):
            return trial if reached >= value else beta
        beta, value = trial, reached
    raise FitError(
        "The model could not be fitted under the null hypothesis, which the likelihood-ratio test "
        "needs. Check that the mean is defined there, or use the Wald test."
    )


def _with_shape(
    responses: Independent, beta: Array, hypothesis: Hypothesis, held: Comparison | None
) -> tuple[Array, float]:
    """The negative binomial's estimates and log likelihood, with its shape fitted too."""
    from scipy.optimize import minimize_scalar

    y = responses.y

    def loss(log_shape: float, eta: Array) -> float:
        shape, odds = np.exp(log_shape), eta - log_shape
        rising = special.gammaln(y + shape) - special.gammaln(shape)
        return -float(
            (rising + y * special.log_expit(odds) + shape * special.log_expit(-odds)).sum()
        )

    for _ in range(_ROUNDS):
        beta = _maximum(responses, beta, hypothesis, held)
        found = minimize_scalar(loss, bounds=_LOG_SHAPES, args=(responses.linearise(beta)[0],))
        responses = replace(responses, shape=np.exp(found.x))
    return beta, -found.fun
