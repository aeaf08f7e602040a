"""Several responses from one run, against their information as it is defined."""

import numpy as np
import pytest

import optdes as od
from tests.curves.linearised import information, log_det, slopes

MEANS = {"good": "e*x/(h + x)", "bad": "s*x/(2*h + x) + c"}
BETA = {"e": 2, "h": 3, "s": 1, "c": 0.5}
SIGMA = {"good": 0.5, "bad": 2}
REGION = od.Region({"x": (0, 20)})


def means(x, beta):
    """Each run's two responses in turn."""
    x, (e, h, s, c) = np.asarray(x, dtype=float), beta
    return np.column_stack([e * x / (h + x), s * x / (2 * h + x) + c]).ravel()


def errors(good, bad, correlation):
    return np.array([[good**2, correlation * good * bad], [correlation * good * bad, bad**2]])


def normal(**options):
    return od.Normal(mean=MEANS, beta=BETA, **{"sigma": SIGMA, "correlation": 0.6} | options)


def of_a_run(x, covariance):
    f = slopes(lambda beta: means([x], beta), list(BETA.values())).T
    return f.T @ np.linalg.solve(covariance(means([x], BETA.values())), f)


@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (normal(), lambda _: errors(0.5, 2, 0.6)),
        (
            normal(cv={"good": 0.3, "bad": 0}),
            lambda mu: errors(np.hypot(0.5, 0.3 * mu[0]), 2, 0.6),
        ),
        (od.Poisson(mean=MEANS, beta=BETA), np.diag),
    ],
)
def test_the_design_meets_the_equivalence_theorem(model, covariance):
    result = od.solve(od.Problem(model, od.Region({"x": (0.1, 20)})))
    pairs = zip(result.design.points.x, result.design.weights)
    matrix = sum(weight * of_a_run(x, covariance) for x, weight in pairs)
    assert result.value == pytest.approx(log_det(matrix), abs=1e-9)
    traces = [np.linalg.solve(matrix, of_a_run(x, covariance)).trace() for x in range(1, 21)]
    assert 4 / max(traces) >= result.efficiency_bound > 0.999999
    assert result.bound_is_proof


def test_a_unit_has_random_parameters_and_the_errors_are_targets_too():
    model = normal(m=3, random=od.Random({"e": 0.4, "c": 0.3}))
    names = [*BETA, "sd(e)", "sd(c)", "sigma(good)", "sigma(bad)", "cor(good, bad)"]
    problem = od.Problem(model, REGION, od.Criterion("D", of=names), units=od.Units())

    def covariance(_, f, at):
        return (f[:, [0, 3]] * at[:2] ** 2) @ f[:, [0, 3]].T + np.kron(np.eye(3), errors(*at[2:]))

    def of_a_unit(x):
        variances = [0.4, 0.3, 0.5, 2, 0.6]
        return information(lambda b: means(x, b), covariance, list(BETA.values()), variances)

    table = {"unit": [1, 1, 1, 2, 2, 2], "x": [0, 3, 20, 5, 20, 20]}
    truth = (of_a_unit([0, 3, 20]) + of_a_unit([5, 20, 20])) / 6
    judged = od.evaluate(problem, table)
    assert np.allclose(judged.covariance, np.linalg.inv(truth), rtol=1e-8, atol=1e-10)
    assert judged.efficiency_bound <= judged.efficiency < 1


def test_simulated_errors_have_the_stated_covariance():
    problem = od.Problem(normal(), REGION)
    drawn = od.simulate(problem, {"x": [4.0] * 20_000}, seed=1)[["good", "bad"]]
    assert np.allclose(drawn.mean(), means([4], BETA.values()), atol=0.04)
    assert np.allclose(drawn.cov(), errors(0.5, 2, 0.6), rtol=0.05)


def test_a_plan_has_the_standard_errors_of_its_runs():
    problem = od.Problem(normal(), REGION)
    plan = od.sample_size(problem, "e", standard_error=0.2)
    matrix = sum(of_a_run(x, lambda _: errors(0.5, 2, 0.6)) for x in plan.table.x)
    truth = np.sqrt(np.diag(np.linalg.inv(matrix)))
    assert np.allclose(plan.standard_errors, truth)
    assert np.allclose(plan.relative_standard_errors, 100 * truth / list(BETA.values()))
    assert truth[0] <= 0.2


def test_a_prior_may_name_the_correlation():
    prior = od.Bayesian(draws={"cor(good, bad)": [0.0, 0.8]})
    result = od.solve(od.Problem(normal(), REGION, robust=prior))
    pairs = list(zip(result.design.points.x, result.design.weights))
    values = [
        log_det(sum(w * of_a_run(x, lambda _, r=r: errors(0.5, 2, r)) for x, w in pairs))
        for r in (0.0, 0.8)
    ]
    assert result.value == pytest.approx(np.mean(values), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": {"good": 1}}, "sigma lacks bad"),
        ({"sigma": SIGMA | {"ugly": 1}}, "'ugly'"),
        ({"correlation": 1}, "correlation"),
    ],
)
def test_bad_errors_are_refused(options, message):
    with pytest.raises(od.OptdesError, match=message):
        normal(**options)


def test_what_needs_one_response_says_so():
    problem, table = od.Problem(normal(), REGION), {"x": [0, 3, 3, 20, 20]}
    with pytest.raises(od.OptdesError, match="several responses"):
        od.power(problem, table, "e", simulations=10)
    with pytest.raises(od.OptdesError, match="for one response"):
        od.diagnose(problem, table)
