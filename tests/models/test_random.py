"""Random effects: the information against published figures and against direct computation."""

import itertools
from dataclasses import replace
from math import log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import optdes as od
from optdes.models.lognormal import total_information
from tests.truth import flat, line

ARM = {"arm": od.Levels(0, 1)}
HALF_EACH = od.Design({"arm": [0, 1]})
SLOPES = od.Random({"Intercept": sqrt(55), "t": sqrt(24)}, correlation=0.8)
BY_VISIT = "C(t) + " + " + ".join(f"I(arm*(t == {j}))" for j in (1, 2, 3, 4))
WEDGE = pd.DataFrame(
    [{"unit": u, "period": t, "on": int(t > u % 4)} for u in range(12) for t in range(5)]
)


def trial(model, target, times, **rules):
    region = od.Region(ARM | {"t": od.Levels(*times)})
    units = od.Units(between=["arm"], schedule={"t": times}, **rules)
    return od.Problem(model, region, od.Criterion("c", of=target), units=units)


def variance(problem):
    """Of the target, times the number of units, with half of them in each arm."""
    return od.evaluate(problem, HALF_EACH).value / len(problem.units.schedule["t"])


def wedge(random):
    model = od.Normal("C(period) + on", [0] * 5 + [0.3], sigma=sqrt(0.95 / 20), random=random)
    region = od.Region({"period": od.Levels(*range(5)), "on": od.Levels(0, 1)})
    units = od.Units(sequences=WEDGE[WEDGE.unit < 4])
    return od.Problem(model, region, od.Criterion("c", of="on"), units=units)


def information_of(model, settings):
    """That of one unit, by the public route."""
    sheet = pd.DataFrame(settings).assign(unit=1)
    region = od.Region({name: od.Levels(*set(x)) for name, x in settings.items()})
    found = od.evaluate(od.Problem(model, region, units=od.Units(sequences=sheet)), sheet)
    return np.linalg.inv(found.covariance) * len(sheet)


def normal_rule(covariance, count=40):
    nodes, masses = special.roots_hermitenorm(count)
    grid = np.array(list(itertools.product(range(count), repeat=len(covariance))))
    return nodes[grid] @ np.linalg.cholesky(covariance).T, (masses / masses.sum())[grid].prod(1)


def test_random_slopes_agree_with_longpower():
    model = od.Normal("arm*t", beta=[0, 0, 0, 1.5], sigma=sqrt(10), random=SLOPES)
    years = [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5]
    problem = trial(model, "arm:t", years)
    assert variance(problem) == pytest.approx(4 * (24 + 10 / (7 * np.var(years))))
    assert 415 <= od.sample_size(problem, "arm:t", power=0.8).units <= 418
    leaving = trial(model, "arm:t", years, retention=[1, 1, 0.9, 0.85, 0.8, 0.75, 0.7])
    assert variance(leaving) == pytest.approx(135.153737346)


def test_any_covariance_and_dropout_by_arm_agree_with_longpower():
    matrix = [[1, 0.6, 0.5, 0.35], [0.6, 1, 0.7, 0.55], [0.5, 0.7, 1, 0.8], [0.35, 0.55, 0.8, 1]]
    last, visits = [[0] * 7 + [1]], [1, 2, 3, 4]
    model = od.Normal(BY_VISIT, sigma=0, random=od.Random(8, correlation=matrix, by="t"))
    problem = trial(model, last, visits, retention=[1, 0.9, 0.8, 0.7])
    assert variance(problem) == pytest.approx(322.037777778)
    model = replace(model, random=od.Random(1, by="t", decay=0.6))
    by_arm = {0: [1, 0.76, 0.63, 0.52], 1: [1, 0.87, 0.81, 0.78]}
    problem = trial(model, last, visits, retention=by_arm)
    assert variance(problem) == pytest.approx(5.998455109)
    share = od.solve(problem).population.query("arm == 0").share.iloc[0]
    assert share == pytest.approx(0.5424245, abs=1e-4)


def test_stepped_wedges_agree_with_swcrtdesign_and_steppedpower():
    nested = wedge([od.Random(sqrt(0.025)), od.Random(sqrt(0.025), by="period")])
    assert od.evaluate(nested, WEDGE).value / 60 == pytest.approx(0.0129435028)
    fading = wedge(od.Random(sqrt(0.05), by="period", decay=0.7))
    assert od.power(fading, WEDGE, "on", known_sigma=True).power == pytest.approx(0.753803)
    groups = od.plan(fading, units=12).population.drop_duplicates("group")
    assert sorted(groups.units) == [2, 2, 4, 4]


@pytest.mark.parametrize("seed", range(6))
def test_normal_information_is_that_of_generalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    t, plot = rng.integers(0, 5, 7).astype(float), rng.integers(0, 2, 7).astype(float)
    t[:2], plot[:4] = (0, 4), (0, 0, 1, 1)
    a, b, c, d, rho, decay = rng.uniform(0.2, 0.9, 6)
    random = [
        od.Random({"Intercept": a, "t": b}, correlation=-rho),
        od.Random(c, by="t", decay=decay),
        od.Random(d, by=["t", "plot"]),
    ]
    model = od.Normal("t + plot", sigma="1 + plot", random=random)
    f = np.column_stack([np.ones(7), t, plot])
    z, apart = f[:, :2], np.abs(t - t[:, None])
    covariance = z @ [[a * a, -rho * a * b], [-rho * a * b, b * b]] @ z.T + c * c * decay**apart
    covariance += d * d * ((apart == 0) & (plot == plot[:, None])) + np.diag((1 + plot) ** 2)
    found = information_of(model, {"t": t, "plot": plot})
    np.testing.assert_allclose(found, f.T @ np.linalg.solve(covariance, f), rtol=1e-8, atol=1e-10)


SPREAD = {"random": od.Random({"Intercept": 0.9, "t": 0.3}, correlation=0.4)}


@pytest.mark.parametrize(
    ("model", "mean", "spread"),
    [
        (od.Binomial("t", [-1, 0.4], **SPREAD), special.expit, lambda p, t: p * (1 - p)),
        (
            od.Binomial("t", [-1, 0.4], link="probit", trials="5 + t", **SPREAD),
            special.ndtr,
            lambda p, t: p * (1 - p) / (5 + t),
        ),
        (od.Poisson("t", [-1, 0.4], **SPREAD), np.exp, lambda mu, t: mu),
        (od.Gamma("t", [-1, 0.4], link="log", shape=3, **SPREAD), np.exp, lambda mu, t: mu**2 / 3),
        (
            od.NegativeBinomial("t", [-1, 0.4], shape=3, **SPREAD),
            np.exp,
            lambda mu, t: mu + mu**2 / 3,
        ),
    ],
    ids=["logit", "probit", "poisson", "gamma", "negative-binomial"],
)
def test_other_families_have_their_exact_two_moments(model, mean, spread):
    t = np.array([0.0, 1, 1, 3])
    f = np.column_stack([np.ones(4), t])
    effects, masses = normal_rule([[0.81, 0.108], [0.108, 0.09]], 70)

    def means(beta):
        return mean((beta + effects) @ f.T)

    beta, step = np.array([-1, 0.4]), 1e-5
    slopes = np.array([masses @ (means(beta + x) - means(beta - x)) for x in step * np.eye(2)])
    slopes /= 2 * step
    covariance = np.cov(means(beta).T, aweights=masses, bias=True)
    covariance += np.diag(masses @ spread(means(beta), t))
    expected = slopes @ np.linalg.solve(covariance, slopes.T)
    np.testing.assert_allclose(information_of(model, {"t": t}), expected, rtol=1e-6)


def test_log_normal_counts_have_the_information_of_their_likelihood():
    t, beta, sd = np.array([0.0, 1]), np.array([-0.7, 0.4]), 0.6
    f = np.column_stack([np.ones(2), t])
    y = np.array(list(itertools.product(range(70), repeat=2)))
    effects, masses = normal_rule([[sd**2]], 100)
    means = np.exp(f @ beta + effects)
    joint = stats.poisson.pmf(y[:, None], means).prod(axis=2) * masses
    chances = joint.sum(axis=1)
    scores = (y - joint @ means / chances[:, None]) @ f
    found = information_of(od.Poisson("t", beta, unit_sigma=sd), {"t": t})
    np.testing.assert_allclose(found, scores.T * chances @ scores, rtol=1e-7)


@pytest.mark.parametrize("sd", [0.05, 1, 2.5])
def test_a_total_tells_more_than_its_two_moments_and_less_than_the_effect_itself(sd):
    means = np.geomspace(1e-6, 1e9, 40)
    found, mean = total_information(means, sd), means * np.exp(sd**2 / 2)
    assert np.all(found >= (1 - 1e-9) / (1 / mean + np.expm1(sd**2)))
    assert np.all(found <= (1 + 1e-9) / (1 / mean + sd**2))
    assert found[-1] == pytest.approx(1 / sd**2, rel=1e-5)


def test_trials_count_as_so_many_runs():
    grouped, single = (od.Binomial("x", [0, -0.5], trials=n) for n in (10, 1))
    values = [od.solve(od.Problem(model, line(-5, 5), "A")).value for model in (grouped, single)]
    assert values[0] == pytest.approx(values[1] / 10)


def test_more_successes_than_trials_are_refused():
    problem = od.Problem(od.Binomial("x", [0, 1], trials=10), line(0, 1))
    with pytest.raises(od.OptdesError, match="11 is more successes than the 10 trials"):
        od.plan(problem, runs=4, existing={"x": [0, 1], "y": [3, 11]})


def test_additive_and_proportional_error():
    mean = "70*KA/(V*KA - CL)*(exp(-CL/V*x) - exp(-KA*x))"
    model = od.Normal(mean=mean, beta={"CL": 0.15, "V": 8, "KA": 1}, sigma=0.5, cv=0.1)
    result = od.solve(od.Problem(model, line(0.5, 120)))
    np.testing.assert_allclose(result.design.points.x, [0.6957, 6.0597, 71.244], rtol=1e-3)
    assert result.value == pytest.approx(6.9354824)
    assert result.bound_is_proof
    assert "weighted least squares" in flat(result)


SERIAL = od.Normal("x + I(x**2)", m=3, sigma=0.5, random=od.Random(1, by="x", decay=0.6))


def serial_information(x, decay=0.6):
    x = np.asarray(x, dtype=float)
    f, covariance = np.vander(x, 3, increasing=True), decay ** np.abs(x - x[:, None])
    return f.T @ np.linalg.solve(covariance + 0.25 * np.eye(len(x)), f)


@pytest.mark.parametrize("region", [od.Region({"x": od.Levels(*range(7))}), line(0, 6)])
def test_chosen_visits_meet_the_equivalence_theorem(region):
    result = od.solve(od.Problem(SERIAL, region))
    groups = result.population.groupby("group")
    matrix = sum(unit.share.iloc[0] * serial_information(unit.x) for _, unit in groups)
    assert result.value == pytest.approx(np.linalg.slogdet(matrix / 3)[1])
    times = range(7) if result.bound_is_proof else np.linspace(0, 6, 25)
    units = itertools.combinations_with_replacement(times, 3)
    highest = max(np.trace(np.linalg.solve(matrix, serial_information(x))) for x in units)
    assert 3 / highest >= result.efficiency_bound >= 1 - 1e-6
    assert "none were stated, so every factor may vary" in flat(result)
    assert result.bound_is_proof or "a proof needs units that can be listed" in flat(result)


def test_existing_units_add_their_information():
    problem = od.Problem(SERIAL, od.Region({"x": od.Levels(*range(7))}))
    old = pd.DataFrame({"unit": [1, 1, 2, 2, 2, 2], "x": [0, 1, 0, 0, 2, 5]})
    base = serial_information([0, 1]) + serial_information([0, 0, 2, 5])
    units = itertools.combinations_with_replacement(range(7), 3)
    best = max(np.linalg.slogdet((base + serial_information(x)) / 9)[1] for x in units)
    assert od.plan(problem, units=1, existing=old).value == pytest.approx(best)


@pytest.mark.parametrize(
    ("name", "values", "random"),
    [
        ("decay(x)", [0.2, 0.8], lambda v: od.Random(1, by="x", decay=v)),
        ("sd(x)", [0.1, 2], lambda v: od.Random({"Intercept": 1, "x": v}, 0.3)),
        ("cor(Intercept, x)", [-0.5, 0.7], lambda v: od.Random({"Intercept": 1, "x": 0.4}, v)),
    ],
)
def test_priors_and_ranges_on_the_effects_agree_with_each_guess(name, values, random):
    region = od.Region({"x": od.Levels(*range(5))})
    local = [od.Problem(replace(SERIAL, random=random(v)), region, "A") for v in values]
    found = od.solve(replace(local[0], robust=od.Bayesian(draws={name: values})))
    assert found.value == pytest.approx(np.mean([od.evaluate(x, found).value for x in local]))
    found = od.solve(replace(local[0], robust=od.Maximin({name: od.Levels(values)})))
    least = min(od.evaluate(x, found).efficiency for x in local)
    assert found.value == pytest.approx(least, rel=1e-5)


def test_a_limit_holds_with_random_slopes():
    model = od.Normal("arm*t", sigma=3, random=SLOPES)
    free = trial(model, "arm:t", [0, 1, 2])
    limited = od.solve(replace(free, limits=["mean(arm) == 2/3"]))
    assert od.solve(free).value / limited.value == pytest.approx(8 / 9)


def test_a_random_parameter_of_a_nonlinear_mean_is_linearised():
    x, random = np.array([0.5, 1, 3]), od.Random({"k": 0.3}, log=True)
    model = od.Normal(mean="a*exp(-k*x)", beta={"a": 5, "k": 0.7}, sigma=0.2, random=random)
    f = np.column_stack([np.exp(-0.7 * x), -5 * x * np.exp(-0.7 * x)])
    covariance = (0.3 * 0.7) ** 2 * np.outer(f[:, 1], f[:, 1]) + 0.04 * np.eye(3)
    expected = f.T @ np.linalg.solve(covariance, f)
    np.testing.assert_allclose(information_of(model, {"x": x}), expected)


def test_gamma_and_normal_effects_combine():
    t = np.array([0.0, 1, 2])
    f, random = np.column_stack([np.ones(3), t]), od.Random(0.5, by="t", decay=0.8)
    mean = np.exp(f @ [1, log(0.8)] + 0.125)
    second = 1.5 * np.exp(0.25 * 0.8 ** np.abs(t - t[:, None]))
    covariance, slopes = np.outer(mean, mean) * (second - 1) + np.diag(mean), mean[:, None] * f
    found = information_of(od.PoissonGamma("t", [1, log(0.8)], shape=2, random=random), {"t": t})
    np.testing.assert_allclose(found, slopes.T @ np.linalg.solve(covariance, slopes))


def stated(random, m=3, sigma=1, **options):
    model = od.Normal("x", m=m, sigma=sigma, random=random)
    return od.Problem(model, od.Region({"x": od.Levels(0, 1, 2)}), **options)


IMPOSSIBLE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
CROWD = od.Units(schedule={"x": [0, 1, 2] * 100})


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: stated(od.Random(1, IMPOSSIBLE, by="x")), "not positive semidefinite"),
        (lambda: stated(od.Random(1, -0.6, by="x")), "not positive semidefinite"),
        (lambda: od.Random(1, [[2, 0], [0, 2]], by="x"), "1 all along its diagonal"),
        (lambda: od.Random(1, [[1, 0.2], [0.3, 1]], by="x"), "square and symmetric"),
        (lambda: stated(od.Random(1, np.eye(2), by="x")), "must be 3 x 3"),
        (lambda: od.solve(stated(od.Random(1, by="x"), sigma=0)), "covariance is singular"),
        (lambda: od.solve(stated(od.Random({"x": 1}), sigma=0)), "covariance is singular"),
        (lambda: stated(od.Random(1, by="week")), "factor in the `by` of a Random.*week"),
        (lambda: stated(od.Random({"week": 1})), "term in a Random.*week"),
        (lambda: od.Random(1, decay=0.5), "needs one factor as `by`"),
        (lambda: od.Random(-1), "sd"),
        (lambda: stated(SERIAL.random, None, units=CROWD), "state their mean"),
        (lambda: od.Gamma("x", [1, 1], unit_sigma=1), "need link='log'"),
        (lambda: stated(SERIAL.random, robust=od.Maximin({"decay(x)": (0, 2)})), "between 0 and 1"),
    ],
)
def test_refusals(state, message):
    with pytest.raises(od.OptdesError, match=message):
        state()
