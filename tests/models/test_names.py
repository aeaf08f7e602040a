"""Terms and coefficients as R, statsmodels and people write them."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import optdes as od
from tests.truth import line

BOX = od.Region(dict.fromkeys("abcd", (-1, 1)))


def pilot():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 4, 120), "flag": rng.random(120) < 0.5})
    data["band"] = pd.cut(rng.uniform(0, 9, 120), [0, 3, 6, 9])
    data["code"] = rng.choice(["1", "01", "1.0"], 120)
    data["dose"] = rng.choice(np.array([0.1, 0.3, 0.7], dtype=np.float32), 120)
    data["age>65"], data["lot [no.]"] = rng.integers(0, 2, 120), rng.choice(["[a]", "b:c"], 120)
    return data.assign(y=rng.negative_binomial(3, 0.4, 120))


@pytest.mark.parametrize("text", ["(a + b)**2", "a*b*c*d", "(a + b + c + d)^3", "(a + b)*(c + d)"])
def test_expansions_are_in_formulaics_order(text):
    expected = [str(term) for term in formulaic.Formula(text)]
    assert od.Problem(od.Normal(text), BOX).parameters[1:] == expected[1:]


def test_terms_that_are_spelt_out_stay_as_written():
    problem = od.Problem(od.Normal("c:d + (a + b)**2 + c"), BOX)
    assert problem.parameters == ["Intercept", "c:d", "a", "b", "a:b", "c"]


@pytest.mark.parametrize(
    "text",
    [
        "x*flag",
        "I(x > 2) + x",
        "band*x",
        "code",
        "C(code, Treatment('1'))",
        "C(dose)",
        "Q('age>65') + Q('lot [no.]')*x",
        "0 + cr(x, knots=[1, 2], lower_bound=0, upper_bound=4)",
    ],
)
@pytest.mark.filterwarnings("ignore:Since the model also has")
def test_a_statsmodels_fit_gives_the_same_information(text):
    data = pilot()
    fitted = smf.poisson(f"y ~ {text}", data).fit(disp=0)
    region = od.Region.from_candidates(data.drop(columns="y"))
    problem = od.Problem(od.Poisson(text, fitted), region)
    information = len(data) * od.information(problem, od.Design(data))
    expected = np.linalg.inv(fitted.cov_params())
    np.testing.assert_allclose(*np.linalg.eigvalsh([information, expected]), rtol=1e-6)
    for name in problem.parameters:
        for test in (name, f"`{name}`", f"2 * `{name}`"):
            (effect,) = od.power(problem, data, test).effect.values()
            assert effect / (1 + (test[0] == "2")) in fitted.params.to_numpy()


@pytest.mark.parametrize("term", ["flag", "C(flag)"])
def test_a_truth_value_may_be_planned_as_0_or_1(term):
    data = pilot()
    fitted = smf.poisson(f"y ~ {term}", data).fit(disp=0)
    problem = od.Problem(od.Poisson(term, fitted), od.Region({"flag": od.Levels(0, 1)}))
    effect = od.power(problem, data[["flag"]], "flag").effect
    assert list(effect.values()) == [fitted.params[f"{term}[T.True]"]]


@pytest.mark.parametrize("call", ["factor", "as.factor"])
def test_rs_factor_and_its_names(call):
    beta = {f"{call}(x)4": 2, "(Intercept)": 0, f"{call}(x)2": 1, "armB": 3}
    region = od.Region({"x": od.Levels(1, 2, 4), "arm": ["A", "B"]})
    own = od.Problem(od.Poisson(f"{call}(x) + arm", beta), region)
    usual = od.Problem(od.Poisson("C(x) + arm", [0, 1, 2, 3]), region)
    assert od.solve(own).value == od.solve(usual).value


def test_a_natural_spline_beside_an_intercept_spans_the_same_curves():
    designs = [
        od.solve(od.Problem(od.Normal(f"{one} + cr(x, knots=[1, 2])"), line(0, 4))).design
        for one in (0, 1)
    ]
    np.testing.assert_allclose(*[design.to_frame() for design in designs], atol=1e-4)


def test_a_beta_for_a_whole_spline_keeps_every_column():
    model = od.Poisson("z + cr(x, knots=[1, 2])", [0, 1, 0, 0.1, 0.2, 0.3])
    region = od.Region({"x": (0, 4), "z": (0, 1)})
    assert len(od.Problem(model, region, od.Criterion("c", of="z")).parameters) == 6


def test_only_nb2_gives_a_shape():
    data = pilot()
    nb2 = smf.negativebinomial("y ~ x", data).fit(disp=0)
    assert od.NegativeBinomial("x", nb2).shape == 1 / nb2.params["alpha"]
    glm = smf.glm("y ~ x", data, family=sm.families.NegativeBinomial(alpha=0.25)).fit()
    assert od.NegativeBinomial("x", glm).shape == 4
    general = sm.NegativeBinomialP.from_formula("y ~ x", data, p=2).fit(disp=0)
    assert od.NegativeBinomial("x", general).shape == 1 / general.params["alpha"]
    for other in (
        smf.negativebinomial("y ~ x", data, loglike_method="nb1"),
        sm.NegativeBinomialP.from_formula("y ~ x", data, p=1),
        sm.GeneralizedPoisson.from_formula("y ~ x", data),
    ):
        with pytest.raises(od.OptdesError, match="nb2"):
            od.NegativeBinomial("x", other.fit(disp=0))


def test_a_fit_with_another_link_is_refused():
    probit = smf.probit("I(1*flag) ~ x", pilot()).fit(disp=0)
    assert od.Binomial("x", probit, link="probit").beta == probit.params.to_dict()
    with pytest.raises(od.OptdesError, match="fitted with the probit link"):
        od.Binomial("x", probit)


@pytest.mark.parametrize(
    ("new", "frozen"),
    [
        (stats.Normal(mu=-1, sigma=0.2), stats.norm(-1, 0.2)),
        (stats.Uniform(a=-2, b=-1), stats.uniform(-2, 1)),
        (stats.truncate(stats.Normal(), -2, -1), stats.truncnorm(-2, -1)),
    ],
)
def test_scipys_two_styles_give_one_prior(new, frozen):
    model, priors = od.Poisson("x", [0, -1]), [{"x": new}, {"x": frozen}]
    problems = [od.Problem(model, line(0, 9), robust=od.Bayesian(distributions=p)) for p in priors]
    values = [od.evaluate(problem, od.Design([0, 2])).value for problem in problems]
    assert values[0] == pytest.approx(values[1], abs=1e-9)
    assert repr(problems[0]).split("median")[1] == repr(problems[1]).split("median")[1]


MIXTURES = pd.DataFrame([p for p in itertools.product([0, 0.5, 1], repeat=3) if sum(p) == 1])


@pytest.mark.parametrize(
    ("text", "region", "remedy"),
    [
        ("a + b + c", od.Region.simplex(list("abc")), "formula with `0 \\+`"),
        (
            "(a + b + c)**2",
            od.Region.from_candidates(MIXTURES.set_axis(list("abc"), axis=1)),
            "`0 \\+`",
        ),
        ("0 + (a + b + c)**2 + I(a**2)", od.Region.simplex(list("abc")), "such as a square"),
        ("x + I(x**2)", od.Region({"x": od.Levels(-1, 1)}), "too few values of x"),
        ("x + z", od.Region({"x": (0, 1), "z": (2, 2)}), "too few values of z"),
        ("x + I(2*x)", line(0, 1), "repeats the others"),
        ("poly(x, 4, raw=True)", line(1e5, 1e5 + 1), "centre x"),
        (
            "a*b",
            od.Region.from_candidates({"a": [0, 1, 0], "b": [0, 0, 1]}),
            "too few combinations",
        ),
    ],
)
def test_the_advice_on_collinear_terms_fits_the_cause(text, region, remedy):
    with pytest.raises(od.OptdesError, match=remedy):
        od.solve(od.Problem(od.Normal(text), region))


def test_a_plan_gives_the_same_advice_where_its_target_needs_none():
    contrast = od.Criterion("c", of="a - b")
    problem = od.Problem(od.Normal("a + b + c"), od.Region.simplex(list("abc")), contrast)
    with pytest.raises(od.OptdesError, match="formula with `0 \\+`"):
        od.plan(problem, runs=6)


def test_brackets_may_stand_in_a_baseline_and_in_a_factors_name():
    region = od.Region({"age": ["[5, 9)", "(0, 5]"], "lot [no.]": ["a", "b", "c"]})
    model = od.Normal("C(age, Treatment('(0, 5]')) + `lot [no.]`")
    problem = od.Problem(model, region, od.Criterion("Ds", of="lot [no.]"))
    assert problem.parameters[1] == "C(age, Treatment('(0, 5]'))[T.[5, 9)]"
    assert problem.describe()["Target"] == "lot [no.][T.b], lot [no.][T.c]"
