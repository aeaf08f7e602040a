"""Bayesian and maximin designs, against formulas for Poisson regression on a line."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optdes as od
from tests.truth import assert_design, first_order, line, paper, poisson_information

MODEL = od.Poisson("x", [0, -2])


def on_line(robust, criterion="D", model=MODEL, **options):
    return od.Problem(model, line(0, 10), criterion, robust=robust, **options)


def efficiencies(design, slopes):
    """The local optimum has determinant 1 / (e slope)²."""
    f = first_order(design.points)
    dets = [np.linalg.det(poisson_information(f, design.weights, [0, b])) for b in slopes]
    return np.sqrt(dets) * np.e * np.abs(slopes)


@pytest.fixture(scope="module")
def maximin():
    return od.solve(on_line(od.Maximin({"x": (-3, -1)})))


def test_the_two_point_maximin_design(maximin):
    assert_design(maximin, [0, np.log(3)], [0.5, 0.5])
    assert maximin.value == pytest.approx(0.862081472)
    prior = maximin.least_favourable_prior
    assert prior.x.tolist() == [-3, -1]
    # The design is Bayesian optimal under its least favourable prior.
    assert_design(od.solve(on_line(od.Bayesian(draws=prior))), [0, np.log(3)], [0.5, 0.5], 1e-5)


def test_a_wide_range_has_inner_worst_cases():
    result = od.solve(on_line(od.Maximin({"x": (-20, -1)})))
    scan = efficiencies(result.design, -np.geomspace(1, 20, 4000))
    assert result.converged
    assert len(result.design) == 4
    assert result.value - 1e-9 <= scan.min() < result.value + 1e-6
    assert result.least_favourable_prior.x.between(-19, -2).sum() == 2


def test_the_worst_case_is_searched_over_a_whole_box():
    problem = od.Problem(
        od.Binomial("x", [0, 1]),
        line(-9, 9),
        robust=od.Maximin({"Intercept": (-3, 3), "x": (1, 2)}),
    )
    result = od.solve(problem, tol=1e-4)
    f, scan = first_order(result.design.points), []
    for beta in itertools.product(np.linspace(-3, 3, 121), np.linspace(1, 2, 21)):
        intensity = stats.logistic.pdf(f @ beta) * result.design.weights
        best = stats.logistic.pdf(1.5434046) * 1.5434046 / beta[1]
        scan.append(np.sqrt(np.linalg.det((f.T * intensity) @ f)) / best)
    assert result.value - 1e-7 <= min(scan) < result.value + 1e-4


@pytest.mark.parametrize(
    "robust",
    [
        od.Maximin({"x1": (-1, -1)}),
        od.Maximin(values=[{"x1": -1}]),
        od.Bayesian(uniform={"x1": (-1, -1)}),
        od.Bayesian(normal={"x1": (-1, 0)}),
        od.Bayesian(draws=[{"x1": -1}]),
    ],
)
def test_one_point_gives_the_local_design(robust):
    model = od.PoissonGamma("x1", [0, -7], m=10, shape=1)
    result = od.solve(replace(paper(1), model=model, robust=robust))
    assert_design(result, [0, 2.340907590], od.closed_form(paper(1)).weights)


@pytest.mark.parametrize(
    "prior",
    [
        od.Bayesian(uniform={"x": (-3, -1)}),
        od.Bayesian(normal={"x": (-2, 0.2), "Intercept": (0, 3)}),
        od.Bayesian(distributions={"x": stats.beta(2, 2, loc=-3, scale=2)}),
        od.Bayesian(
            distributions={
                ("Intercept", "x"): stats.multivariate_normal([0, -2], [[1, 0.1], [0.1, 0.04]])
            }
        ),
        od.Bayesian(draws=pd.DataFrame({"x": [-1.5, -3], "weight": [2, 1]})),
    ],
)
def test_a_narrow_prior_acts_through_its_mean(prior):
    """On two points log det M is linear in beta."""
    result = od.solve(on_line(prior))
    assert_design(result, [0, 1], [0.5, 0.5], 1e-5)
    assert result.value == pytest.approx(-2 - np.log(4), abs=1e-5)
    assert result.integration_error < 1e-5


def test_many_parameters_take_sobol_points_and_report_their_error():
    names = [f"x{i}" for i in range(5)]
    model, region = (
        od.Poisson(" + ".join(names), [0] * 6),
        od.Region(dict.fromkeys(names, od.Levels(0, 1))),
    )
    result = od.solve(
        od.Problem(model, region, robust=od.Bayesian(normal=dict.fromkeys(names, (-2, 0.3))))
    )
    assert result.converged
    assert 0 < result.integration_error < 1e-3
    assert result.value == pytest.approx(-10 - 6 * np.log(6), abs=6e-3)


@pytest.mark.parametrize(
    "criterion",
    [
        "D",
        "Ds",
        od.Criterion("DA", of="x"),
        "A",
        od.Criterion("c", of="1/x"),
        od.Criterion("L", B=[[2, 1], [1, 3]]),
        "I",
    ],
)
def test_every_criterion_averages_or_guards_the_local_values(criterion):
    guesses = [{"x": -3.0, "shape": 1.0}, {"x": -0.7, "shape": 4.0}]
    models = [od.PoissonGamma("x", [0, g["x"]], m=4, shape=g["shape"]) for g in guesses]
    bayesian, maximin = (
        od.solve(on_line(robust, criterion, models[0]))
        for robust in (od.Bayesian(draws=guesses), od.Maximin(values=guesses))
    )
    local = [on_line(None, criterion, model) for model in models]
    assert bayesian.converged
    assert maximin.converged
    assert bayesian.value == pytest.approx(np.mean([od.evaluate(p, bayesian).value for p in local]))
    assert maximin.value == pytest.approx(min(od.evaluate(p, maximin).efficiency for p in local))
    assert maximin.value >= min(od.evaluate(p, bayesian).efficiency for p in local) - 1e-6


@pytest.mark.parametrize("method", ["cvxpy", "newton"])
@pytest.mark.parametrize("criterion", ["D", "A"])
def test_maximin_on_a_finite_region_matches_brute_force(method, criterion):
    region, slopes = od.Region({"x": od.Levels(0, 1)}), od.Levels(-3, -0.2)
    result = od.solve(
        od.Problem(od.Poisson("x", [0, 0]), region, criterion, robust=od.Maximin({"x": slopes})),
        method,
    )
    w, curves = np.linspace(1e-3, 1 - 1e-3, 200_001), []
    for slope in slopes.values:
        curve = np.sqrt(w * (1 - w)) if criterion == "D" else 1 / (2 / (1 - w) + np.exp(-slope) / w)
        curves.append(curve / curve.max())
    assert result.bound_is_proof
    assert result.value == pytest.approx(np.min(curves, axis=0).max(), abs=1e-5)


def test_limits_hold_in_robust_designs():
    for robust in (od.Bayesian(uniform={"x": (-3, -1)}), od.Maximin({"x": (-3, -1)})):
        result = od.solve(on_line(robust, limits=["mean(x) <= 0.3"]), tol=1e-5)
        assert result.converged
        assert result.design.weights @ result.design.points.x == pytest.approx(0.3, abs=1e-7)


def test_evaluate_plan_and_power_take_robust_problems(maximin):
    problem, local = maximin.problem, od.Design([0, 1])
    found = od.evaluate(problem, local)
    assert found.value == pytest.approx(efficiencies(local, [-1])[0])
    assert found.efficiency == pytest.approx(found.value / maximin.value)
    assert found.worst_parameters == {"x": -1}
    plan = od.plan(problem, runs=40)
    assert plan.value == pytest.approx(maximin.value, abs=1e-5)
    ends = [
        od.power(on_line(None, model=od.Poisson("x", [0, b])), plan, "x").power for b in (-3, -1)
    ]
    assert od.power(problem, plan, "x").power == pytest.approx(min(ends))
    bayesian = on_line(od.Bayesian(draws={"x": [-3, -1]}))
    assert od.power(bayesian, plan, "x").power == pytest.approx(np.mean(ends))
    assert od.plan(bayesian, runs=10).efficiency_bound > 0.99999


def test_a_profile_shows_designs_side_by_side(maximin):
    local = od.Design([0, 1])
    table = od.profile(
        on_line(None), {"local": local, "maximin": maximin}, {"x": (-4, -0.5)}, 8
    ).table
    np.testing.assert_allclose(table.local, efficiencies(local, table.x), rtol=1e-7)
    np.testing.assert_allclose(table.maximin, efficiencies(maximin.design, table.x), rtol=1e-7)
