"""The check of a fit's variance, robust errors, and the model with overdispersion."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import optdes as od
from optdes.inference.dispersion import _multinomial_moments, check_independent
from optdes.inference.overdispersed import DoubleGamma
from tests.inference.seizures import COLUMNS, EFFECT, FORMULA, SEIZURES
from tests.truth import line


@pytest.fixture(scope="module")
def overdispersed():
    return od.fit(FORMULA, SEIZURES, overdispersion=True, **COLUMNS)


def pilot(rng, units, m, beta, shape):
    unit, x = np.repeat(np.arange(units), m), np.tile(np.linspace(0, 1, m), units)
    mean = np.exp(beta[0] + beta[1] * x) * rng.gamma(shape, 1 / shape, units)[unit]
    return {"u": unit, "x": x, "y": rng.poisson(mean)}


@pytest.mark.filterwarnings("ignore:In the pilot, the slope")
def test_the_seizures_fail_the_check_and_the_fit_says_what_to_do():
    with pytest.warns(od.OptdesWarning, match=r"663\.86 on 234 .*overdispersion=True"):
        found = od.fit(FORMULA, SEIZURES, **COLUMNS)
    assert found.dispersion == pytest.approx(663.86 / 234, abs=1e-4)
    assert found.standard_errors[EFFECT] == pytest.approx(0.064, abs=5e-4)
    assert 0.20 < found.robust_standard_errors[EFFECT] < 0.23
    assert found.overdispersion == 0
    assert "-0.532 to 0.327" in str(found)  # by the robust error
    assert "p = 0\n" not in str(found)
    assert "2.8 times" in found.model(exposure=2).source


@pytest.mark.parametrize("seed", range(8))
def test_with_large_counts_the_p_value_is_the_chi_squares(seed):
    mean = np.full(30, 10_000.0)
    check = check_independent(np.random.default_rng(seed).poisson(mean), mean, np.inf, 0)
    # At or below its mean the statistic gets at least a half, where the chi-square has 0.466.
    allowed = 0.035 if 29 < check.chi_square <= 30 else 1e-4
    assert check.p_value == pytest.approx(stats.chi2.sf(check.chi_square, 30), abs=allowed)


def test_maximum_likelihood_on_the_seizures(overdispersed):
    assert overdispersed.overdispersion == pytest.approx(0.152, abs=5e-4)
    assert overdispersed.shape == pytest.approx(1.511, abs=5e-4)
    assert 0.13 < od.plan(overdispersed.problem(), units=59).standard_errors[EFFECT] < 0.30


def test_the_pilots_units_schedule_its_exposure_where_the_region_has_it(overdispersed):
    factors = {"post": od.Levels(0, 1), "trt": ["placebo", "progabide"]}
    for exposure, more in [("weeks", {"weeks": (2, 8)}), (2, {})]:
        model, region = overdispersed.model(exposure=exposure), od.Region(factors | more)
        schedule = od.Problem(model, region, units=overdispersed.units).units.schedule
        assert schedule.get("weeks") == ((8, 2, 2, 2, 2) if more else None)


@pytest.mark.filterwarnings("ignore:The counts vary", "ignore:In the pilot, the slope")
def test_with_the_arms_permuted_only_the_robust_test_keeps_near_its_level():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(100):
        data = SEIZURES.assign(trt=np.repeat(rng.permutation(SEIZURES.trt[::5].tolist()), 5))
        plain, wide = (od.fit(FORMULA, data, overdispersion=o, **COLUMNS) for o in (False, True))
        ratios = plain.beta / plain.standard_errors, wide.beta / wide.robust_standard_errors
        rejected.append([abs(z[EFFECT]) > 1.96 for z in ratios])
    by_model, by_sandwich = np.mean(rejected, axis=0)
    assert by_model == pytest.approx(0.64, abs=0.15)
    assert by_sandwich <= 0.12


@pytest.mark.parametrize(
    "layout",
    [(40, 5, (2, 0), 1.5), (8, 2, (2, 0), 5), (60, 2, (-1.5, 0), 1), (20, 6, (2, -9), 1)],
    ids=["ordinary", "tiny", "sparse", "vanishing"],
)
def test_data_from_the_model_seldom_get_the_warning(layout):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(200):
            od.fit("y ~ x", pilot(rng, *layout), unit="u")
    assert sum("The counts vary" in str(warning.message) for warning in caught) <= 0.02 * 200


def test_the_checks_moments_are_those_of_the_multinomial():
    shares, weights = np.array([0.05, 0.25, 0.7]), np.array([2.0, 0.8, 0.3])
    counts = np.array([y for y in itertools.product(range(6), repeat=3) if sum(y) == 5])
    chances, sums = stats.multinomial.pmf(counts, 5, shares), (counts - 5 * shares) ** 2 @ weights
    mean = chances @ sums
    found = _multinomial_moments(weights, shares, np.zeros(3, dtype=int), np.array([5.0]))
    assert found == pytest.approx((mean, chances @ (sums - mean) ** 2))


COUNTS = np.array([0, 0, 0, 3, 0, 1, 400, 950, 20, 7], dtype=float)
UNITS, TERMS = np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 3]), np.c_[np.ones(10), np.arange(10) % 3]


@pytest.mark.parametrize(("shape", "size"), [(0.1, 5), (1.5, 0.5), (2000, 3), (2, 1e4)])
def test_the_likelihood_is_the_integral_and_has_these_derivatives(shape, size):
    likelihood = DoubleGamma(lambda beta: (TERMS @ beta, TERMS), COUNTS, UNITS)
    x, t = np.array([1, 0.4, np.log(shape), np.log(size)]), np.linspace(-400, 12, 400_001)
    expected = 0
    for rows in (unit == UNITS for unit in range(4)):
        means = np.exp(TERMS[rows] @ x[:2] + t[:, None])
        logs = stats.nbinom.logpmf(COUNTS[rows], size, size / (size + means)).sum(axis=1)
        logs += stats.gamma.logpdf(np.exp(t), shape, scale=1 / shape) + t
        expected += logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), t))
    assert likelihood.value(x) == pytest.approx(expected, abs=1e-6)

    def slopes(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-4 * np.eye(4)]) / 2e-4

    score, information, _ = likelihood.derivatives(x)
    np.testing.assert_allclose(score, slopes(likelihood.value), rtol=1e-5, atol=1e-4)
    curvature = slopes(lambda at: likelihood.derivatives(at)[0])
    np.testing.assert_allclose(information, -curvature, rtol=1e-4, atol=1e-3)


def model(**changes):
    options = {"beta": [1.5, -0.3], "m": 4, "shape": 2, "overdispersion": 0.3}
    return od.PoissonGamma("x", **(options | changes))


def test_simulation_recovers_known_values():
    problem = od.Problem(model(), line(0, 1))
    data = od.simulate(problem, {"unit": np.arange(6000) // 4, "x": [0, 1] * 3000})
    found = od.fit("y ~ x", data, unit="unit", overdispersion=True)
    assert abs(found.overdispersion - 0.3) < 3 * found.overdispersion_standard_error < 0.04
    assert abs(found.shape - 2) < 3 * found.shape_standard_error
    assert (abs(found.beta - [1.5, -0.3]) < 3 * found.standard_errors).all()
    np.testing.assert_allclose(found.robust_standard_errors, found.standard_errors, rtol=0.08)
    assert found.model(4).overdispersion == found.overdispersion


def test_either_factor_may_be_absent():
    counts = {"u": [1, 1, 2, 2, 3, 3], "y": [4, 4, 30, 30, 12, 12]}
    assert od.fit("y ~ 1", counts, unit="u", overdispersion=True).overdispersion == 0
    counts["y"] = [4, 30, 30, 4, 12, 20]
    with pytest.warns(od.OptdesWarning, match="no unit effect"):
        found = od.fit("y ~ 1", counts, unit="u", overdispersion=True)
    independent = od.fit("y ~ 1", counts, "negative-binomial")
    assert found.model().family == "negative-binomial"
    assert found.model().shape == pytest.approx(independent.shape)


@pytest.mark.parametrize("rate", [2, 0.5])
def test_the_information_is_that_of_the_estimating_equations(rate):
    x, problem = np.array([0, 0.2, 1, 1]), od.Problem(model(rate=rate), line(0, 1))
    mean = np.exp(1.5 - 0.3 * x) * 2 / rate
    covariance = np.diag(mean + 0.3 * 1.5 * mean**2) + np.outer(mean, mean) / 2
    slopes = mean[:, None] * np.c_[np.ones(4), x]
    expected = slopes.T @ np.linalg.solve(covariance, slopes)
    np.testing.assert_allclose(od.unit_information(problem, x), expected)
    table = pd.DataFrame({"unit": np.arange(200_000) // 4, "x": np.tile(x, 50_000)})
    drawn = od.simulate(problem, table).y.to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(np.cov(drawn.T), covariance, rtol=0.06)


def test_the_design_beats_every_pair_of_points_and_has_no_closed_form():
    problem = od.Problem(model(beta=[2, -1]), line(0, 10))
    result = od.solve(problem)
    rivals = [od.Design([0, z], [w, 1 - w]) for z in np.arange(2, 5, 0.1) for w in (0.3, 0.4, 0.5)]
    best = max(np.linalg.slogdet(od.information(problem, rival))[1] for rival in rivals)
    assert best <= result.value < best + 0.01
    with pytest.raises(od.NoClosedFormError, match="overdispersion"):
        od.closed_form(problem)


@pytest.mark.parametrize("between", [[], ["x"]])
@pytest.mark.parametrize("effect", [0, -0.25])
def test_simulated_power_agrees_with_wald(between, effect):
    problem = od.Problem(model(beta=[1.5, effect]), line(0, 1), units=od.Units(between=between))
    found = od.power(problem, od.plan(problem, units=120, restarts=0), "x", simulations=600)
    error = np.sqrt(found.power * (1 - found.power) / 600)
    assert abs(found.simulated_power - found.power) < 4 * error
    assert "quasi-likelihood" in str(found)


@pytest.mark.parametrize("value", [-0.1, True, "0.2", np.inf])
def test_a_bad_overdispersion_is_refused(value):
    with pytest.raises(od.OptdesError, match="overdispersion must be a variance"):
        model(overdispersion=value)
