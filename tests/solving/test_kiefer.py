"""Kiefer's Φp, against its definition and its limits."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import optdes as od

QUADRATIC = od.Normal("x + I(x**2)"), od.Region({"x": (-1, 1)})
COUNTS = od.PoissonGamma("a + b", [0, -1, 1], m=5, shape=2), od.Region({"a": (0, 5), "b": (0, 1)})


def phi(p, **options):
    return od.Criterion("phi", p=p, **options)


def power_mean(covariance, p):
    sizes = np.linalg.eigvalsh(covariance)
    return sizes[-1] * np.mean((sizes / sizes[-1]) ** p) ** (1 / p)


def of_quadratic(x, weights, p):
    f = np.vander(x, 3)
    return power_mean(np.linalg.inv((f.T * weights) @ f), p)


@pytest.mark.parametrize("method", ["auto", "cvxpy", "newton", "fedorov-wynn", "multiplicative"])
@pytest.mark.parametrize("p", [0.3, 2, 7])
def test_every_method_finds_the_best_weight_for_the_ends(p, method):
    best = minimize_scalar(
        lambda w: of_quadratic([-1, 0, 1], [w / 2, 1 - w, w / 2], p), bounds=(0.1, 0.9)
    )
    rows = np.vander(np.linspace(-1, 1, 5), 3)
    found = od.optimal_weights(rows, phi(p), method)
    assert found.converged
    assert found.value == pytest.approx(best.fun, rel=1e-6)
    result = od.solve(od.Problem(*QUADRATIC, phi(p)), method)
    assert result.value == pytest.approx(best.fun, rel=1e-6)
    assert result.bound_is_proof


@pytest.mark.parametrize("stated", [QUADRATIC, COUNTS])
@pytest.mark.parametrize(
    ("p", "name"), [(1e-9, "D"), (1e-4, "D"), (1, "A"), (1e3, "E"), (1e6, "E")]
)
def test_it_tends_to_d_and_e_and_passes_through_a(stated, p, name):
    result = od.solve(od.Problem(*stated, phi(p)))
    least = 3 ** (-1 / p) if name == "E" else 1  # a mean of three is within this of the largest
    assert od.evaluate(od.Problem(*stated, name), result).efficiency > least - 2e-6
    assert result.bound_is_proof


@pytest.mark.parametrize("p", [0.5, 3])
@pytest.mark.parametrize("of", [None, ["a", "b"], ["a / b", "Intercept"]])
def test_the_value_is_the_mean_of_the_covariances_eigenvalues(p, of):
    result = od.solve(od.Problem(*COUNTS, phi(p, of=of), limits=["mean(a) <= 0.5"]))
    assert result.value == pytest.approx(power_mean(result.covariance, p))
    assert result.converged


def test_a_prior_takes_the_mean_of_the_values():
    region, slopes = od.Region({"x": (0, 9)}), [-0.5, -2]
    prior = od.Bayesian(draws={"x": slopes})
    result = od.solve(od.Problem(od.Poisson("x", [0, -1]), region, phi(0.5), robust=prior))
    each = [od.Problem(od.Poisson("x", [0, slope]), region, phi(0.5)) for slope in slopes]
    assert result.value == pytest.approx(np.mean([od.evaluate(x, result).value for x in each]))


@pytest.mark.parametrize("p", [0.5, 4])
def test_a_plan_is_the_best_of_all(p):
    levels = [0, 0.2, 0.5, 0.7, 1.5]
    problem = od.Problem(QUADRATIC[0], od.Region({"x": od.Levels(*levels)}), phi(p))
    plans = [x for x in itertools.combinations_with_replacement(levels, 7) if len(set(x)) > 2]
    plan = od.plan(problem, runs=7)
    assert plan.value == pytest.approx(min(of_quadratic(x, 1 / 7, p) for x in plans))


@pytest.mark.parametrize("p", [None, 0, -1, np.inf, "2"])
def test_an_order_must_be_positive_and_finite(p):
    with pytest.raises(od.OptdesError, match=r"`p`|p must"):
        phi(p)
