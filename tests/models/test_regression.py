"""Regression functions and information, against statsmodels and the densities themselves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import optdes as od
from tests.truth import assert_design, gamma_information, line

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(1, 3, 300),
        "z": RNG.uniform(0, 1, 300),
        "lot": RNG.choice(["control", "b", "NA"], 300),
        "site": RNG.choice(["u", "v"], 300),
        "year": RNG.choice([60, 65, 70], 300),
        "dose mg": RNG.uniform(0, 1, 300),
        "y": RNG.negative_binomial(3, 0.5, 300),
    }
)
# The levels are listed in another order than statsmodels sorts them.
FACTORS = {
    "x": (1, 3),
    "z": (0, 1),
    "lot": ["control", "b", "NA"],
    "site": ["v", "u"],
    "year": od.Levels(60, 65, 70),
    "dose mg": (0, 1),
}
REGION = od.Region(FACTORS)
SETTINGS = DATA.drop(columns="y")


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    from statsmodels.formula import options

    before, options.formula_engine = options.formula_engine, request.param
    yield request.param
    options.formula_engine = before


@pytest.mark.parametrize(
    "formula",
    [
        "x*z + I(x**2) + np.log(x) + np.sin(z)",
        "x:lot + lot + x + z",
        "0 + lot + x",
        "lot*site + C(year)",
        "site:lot + lot + x:site",
        "C(lot, Treatment('b')) + x",
        "C(lot, Sum) + z",
        "Q('dose mg') + (x + z + site)**2",
        "bs(x, knots=[1.5, 2.2], degree=2, lower_bound=1, upper_bound=3) + z",
        "0 + cr(x, knots=[1.5, 2.2], lower_bound=1, upper_bound=3)",
    ],
)
def test_coefficients_of_a_statsmodels_fit_give_its_covariance(formula, engine):
    fitted = smf.glm(f"y ~ {formula}", DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    problem = od.Problem(od.Poisson(formula, beta=fitted.params), REGION)
    information = od.unit_information(problem, SETTINGS)
    # statsmodels orders the terms otherwise; the coefficients' values tell which is which.
    theta = problem.compiled.regression.theta[: len(problem.parameters)]
    order = [np.abs(fitted.params.to_numpy() - value).argmin() for value in theta]
    expected = fitted.cov_params().to_numpy()[np.ix_(order, order)]
    np.testing.assert_allclose(np.linalg.inv(information), expected, rtol=1e-5, atol=1e-10)


def test_negative_binomial_takes_its_shape_from_statsmodels_alpha():
    fitted = smf.negativebinomial("y ~ x", DATA).fit(disp=False)
    model = od.NegativeBinomial("x", fitted.params)
    assert model.shape == pytest.approx(1 / fitted.params["alpha"])
    assert od.Problem(model, line(1, 3)).parameters == ["Intercept", "x"]


def test_a_list_of_beta_is_in_the_order_written():
    problem = od.Problem(od.Normal("x:z + lot + 1 + I(x^2)"), REGION)
    assert problem.parameters == ["Intercept", "x:z", "lot[T.b]", "lot[T.NA]", "I(x ** 2)"]


DISTRIBUTIONS = [
    (od.Poisson, {}, lambda eta: stats.poisson(np.exp(eta))),
    (od.Poisson, {"exposure": 3, "offset": "x"}, lambda eta: stats.poisson(3 * np.exp(eta + 1))),
    (od.NegativeBinomial, {"shape": 2}, lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta)))),
    (od.Binomial, {}, lambda eta: stats.bernoulli(special.expit(eta))),
    (od.Binomial, {"link": "probit"}, lambda eta: stats.bernoulli(special.ndtr(eta))),
    (od.Binomial, {"link": "cloglog"}, lambda eta: stats.bernoulli(1 - np.exp(-np.exp(eta)))),
    (od.Gamma, {"shape": 3}, lambda eta: stats.gamma(3, scale=1 / eta / 3)),
    (od.Gamma, {"shape": 3, "link": "log"}, lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
    (od.Gamma, {"shape": 3, "link": "identity"}, lambda eta: stats.gamma(3, scale=eta / 3)),
    (od.Normal, {"sigma": 2}, lambda eta: stats.norm(eta, 2)),
]


@pytest.mark.parametrize(("family", "options", "law"), DISTRIBUTIONS)
def test_each_family_has_the_information_of_its_density(family, options, law):
    def score(y):
        up, down = (
            getattr(law(0.7 + h), "logpmf" if discrete else "logpdf")(y) for h in (1e-5, -1e-5)
        )
        return np.nan_to_num((up - down) / 2e-5)

    discrete = hasattr(law(0.7).dist, "pmf")
    problem = od.Problem(family("0 + x", [0.7], **options), line(0.5, 2))
    information = od.information(problem, od.Design([1.0])).iloc[0, 0]
    assert information == pytest.approx(law(0.7).expect(lambda y: score(y) ** 2), rel=1e-6)


EMAX = {"e0": 1.0, "emax": 5.0, "ed50": 20.0}


def emax_with_numpy(x, b):
    return b["e0"] + b["emax"] * x["x"] / (b["ed50"] + x["x"])


def emax_with_floats(x, b):
    return float(b[0]) + float(b[1]) * x["x"] / (float(b[2]) + x["x"])


@pytest.mark.parametrize(
    ("mean", "beta"),
    [("e0 + emax*x/(ed50 + x)", EMAX), (emax_with_numpy, EMAX), (emax_with_floats, [1, 5, 20])],
)
def test_emax_has_its_known_design_however_it_is_written(mean, beta):
    result = od.solve(od.Problem(od.Normal(mean=mean, beta=beta), line(0, 100)))
    assert_design(result, [0, 100 * 20 / (100 + 2 * 20), 100], [1 / 3] * 3, atol=1e-5)


def test_poisson_gamma_without_an_intercept():
    model, x = (
        od.PoissonGamma("0 + x + I(x**2)", [1, -0.5], m=4, shape=2, rate=3),
        np.array([0.5, 1, 3]),
    )
    expected = gamma_information(np.c_[x, x**2], np.full(3, 1 / 3), [1, -0.5], 4, 2, 3)
    found = od.evaluate(od.Problem(model, line(0, 4)), od.Design(x))
    assert found.value == pytest.approx(np.linalg.slogdet(expected)[1])
    np.testing.assert_allclose(found.covariance, np.linalg.inv(expected))


@pytest.mark.parametrize(
    "options",
    [
        {"mean": "exp(a + b*x)", "beta": {"a": 0, "b": -1}},
        {"mean": "a * exp(b*x)", "beta": {"a": 1, "b": -1}},
        {"formula": lambda x: np.c_[x["x"], np.ones(len(x["x"]))], "beta": [-1, 0]},
        {"formula": "0 + I(1 - x) + I(1 + x)", "beta": [0.5, -0.5]},
    ],
)
def test_poisson_gamma_has_the_papers_design_in_any_parametrisation(options):
    result = od.solve(od.Problem(od.PoissonGamma(**options, m=10, shape=1), line(0, 10)))
    assert_design(result, [0, 2.340907590], [0.29695, 0.70305], atol=1e-5)


def test_an_offset_in_the_formula_is_an_exposure():
    models = od.Poisson("x + offset(log(x))", [0, -1]), od.Poisson("x", [0, -1], exposure="x")
    for model in models:
        result = od.solve(od.Problem(model, line(0, 20)))
        assert_design(result, [2 - 2**0.5, 2 + 2**0.5], [0.5, 0.5])  # the roots of Laguerre's L2


def test_a_linear_spline_is_measured_at_its_knots():
    result = od.solve(od.Problem(od.Normal("bs(x, knots=[0.3, 0.6123], degree=1)"), line(0, 1)))
    assert result.design.points.x.tolist() == [0, 0.3, 0.6123, 1]


def test_named_spline_coefficients_without_bounds_get_a_warning():
    beta = {"Intercept": 0, "bs(x, knots=[2], degree=1)[0]": 1, "bs(x, knots=[2], degree=1)[1]": 1}
    with pytest.warns(od.OptdesWarning, match="boundary knots from the region"):
        od.Problem(od.Poisson("bs(x, knots=[2], degree=1)", beta), line(1, 3))


@pytest.mark.parametrize(
    ("text", "beta", "ends"),
    [
        ("pnorm((x - a) / b)", {"a": 1550, "b": 0.05}, (1549, 1551)),
        ("a * pnorm(b * x + 1)", {"a": 1, "b": 0}, (0, 5e6)),
    ],
)
def test_differences_adapt_their_step_to_the_mean(text, beta, ends):
    def mean(x, b):
        a, b, x = float(b["a"]), float(b["b"]), x["x"]
        return stats.norm.cdf(x, a, b) if beta["b"] else a * stats.norm.cdf(b * x + 1)

    exact, differenced = (
        od.solve(od.Problem(od.Normal(mean=m, beta=beta), line(*ends))) for m in (text, mean)
    )
    assert differenced.value == pytest.approx(exact.value, abs=1e-6)
