"""Studies with random effects: their fits, degrees of freedom, simulated power and report."""

import json
import warnings
from dataclasses import replace
from math import log

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import optdes as od
from optdes.cli import main
from optdes.inference.correlated import fit_correlated
from optdes.inference.estimation import estimate
from optdes.inference.kinds import Cells
from optdes.inference.working import Scale, estimated_variances
from tests.models.test_random import trial
from tests.truth import flat

VISITS = [0, 1, 2, 3]
SLOPES = od.Normal(
    "arm*t", [0, 0, 0, 0.8], sigma=1, random=od.Random({"Intercept": 2, "t": 0.8}, correlation=0.4)
)
SERIAL = od.Normal("arm*t", [0, 0, 0, 0.4], sigma=0.5, random=od.Random(1, by="t", decay=0.6))
BINARY = od.Binomial("arm*t", [-0.5, 0, 0.1, -0.55], unit_sigma=1.5)
COUNTS = od.Poisson("arm*t", [log(2), 0, 0, -0.16], unit_sigma=0.8)


def sheet(units):
    rows = [(u, u % 2, t) for u in range(units) for t in VISITS]
    return pd.DataFrame(rows, columns=["unit", "arm", "t"])


def study(model, units, **rules):
    problem = trial(model, "arm:t", VISITS, **rules)
    return problem, od.simulate(problem, sheet(units), seed=3).dropna()


def refit(problem, data):
    """The estimates and their covariance, as a simulation finds them."""
    regression = problem.compiled.regression
    points, codes = np.unique(data[["arm", "t"]].to_numpy(float), axis=0, return_inverse=True)
    cells = Cells.of(points, codes, pd.factorize(data.unit)[0], regression.is_ordered)
    scale = Scale(regression, estimated_variances(regression))
    y = data.y.to_numpy(float)
    theta, model = fit_correlated(regression, cells, y, regression.theta, np.arange(4), scale)
    return dict(zip(regression.parameters, theta)), model.root @ model.root.T


def mixed_model(data):
    with warnings.catch_warnings(action="ignore"):
        return smf.mixedlm("y ~ arm*t", data, groups="unit", re_formula="~t").fit(gtol=1e-9)


def test_the_fit_of_random_slopes_is_that_of_statsmodels():
    problem, data = study(SLOPES, 60, retention=[1, 0.9, 0.8, 0.7])
    (ours, covariance), theirs = refit(problem, data), mixed_model(data)
    for name, value in theirs.fe_params.items():
        assert ours[name] == pytest.approx(value, abs=1e-4)
    assert ours["sigma"] ** 2 == pytest.approx(theirs.scale, rel=1e-3)
    assert ours["sd(t)"] ** 2 == pytest.approx(theirs.cov_re.iloc[1, 1], rel=1e-3)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), theirs.bse_fe, rtol=0.01)


def test_the_fit_of_serial_errors_is_generalised_least_squares_at_its_variances():
    problem, data = study(SERIAL, 60)
    ours, covariance = refit(problem, data)
    apart = np.abs(np.subtract.outer(VISITS, VISITS))
    unit = ours["sd(t)"] ** 2 * ours["decay(t)"] ** apart + ours["sigma"] ** 2 * np.eye(4)
    theirs = smf.gls("y ~ arm*t", data, sigma=np.kron(np.eye(60), unit)).fit()
    np.testing.assert_allclose([ours[name] for name in theirs.params.index], theirs.params, 1e-4)
    np.testing.assert_allclose(covariance, theirs.normalized_cov_params, rtol=1e-3)


def test_the_fit_of_binary_visits_tests_as_the_gee_of_statsmodels():
    problem, data = study(BINARY, 2000)
    ours, covariance = refit(problem, data)
    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    theirs = smf.gee("y ~ arm*t", "unit", data, **options).fit()
    # Its coefficients are those of the population's mean, so only the test can be compared.
    z = ours["arm:t"] / np.sqrt(covariance[3, 3])
    assert z == pytest.approx(theirs.tvalues["arm:t"], rel=0.05)
    assert ours["unit_sigma"] == pytest.approx(1.5, abs=0.15)


def test_the_fit_of_log_normal_counts_maximises_the_likelihood():
    _, data = study(COUNTS, 40)
    f = np.column_stack([np.ones(160), data.arm, data.t, data.arm * data.t])
    y, nodes = data.y.to_numpy(float), np.linspace(-7, 7, 400)
    masses = stats.norm.pdf(nodes)

    def loss(x):
        logs = stats.poisson.logpmf(y[:, None], np.exp((f @ x[:4])[:, None] + x[4] * nodes))
        return -special.logsumexp(logs.reshape(40, 4, -1).sum(axis=1), axis=1, b=masses).sum()

    theirs = optimize.minimize(loss, [*COUNTS.beta, 0.8])
    ours = estimate(COUNTS, lambda beta: (f @ beta, f), y, np.arange(160) // 4, np.zeros(4))
    np.testing.assert_allclose(ours.beta, theirs.x[:4], atol=1e-3)


def test_balanced_random_slopes_have_the_t_test_of_the_units_own_slopes():
    found = od.power(trial(SLOPES, "arm:t", VISITS), sheet(12), "arm:t")
    assert found.degrees_of_freedom == pytest.approx(10, abs=1e-3)
    shift = 0.8 / np.sqrt(4 / 12 * (0.64 + 1 / 5))
    assert found.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 10), 1, 10, shift**2))
    assert "Satterthwaite" in flat(found)


def test_a_split_split_plot_has_its_three_strata():
    levels = od.Levels(-1, 1)
    rows = [(u, (-1) ** u, b, c) for u in range(6) for b in (-1, 1) for c in (-1, 1)]
    runs = pd.DataFrame(rows, columns=["unit", "a", "b", "c"])
    model = od.Normal("a + b + c", [0, 1, 1, 1], m=4, random=[od.Random(1), od.Random(1, by="b")])
    problem = od.Problem(model, od.Region(dict.fromkeys("abc", levels)), units=od.Units(["a"]))
    found = [od.power(problem, runs, name).degrees_of_freedom for name in "abc"]
    assert found == pytest.approx([6 - 2, 12 - 6 - 1, 24 - 12 - 1], abs=1e-3)


@pytest.mark.parametrize(
    ("model", "units"),
    [(SLOPES, 30), (SERIAL, 40), (BINARY, 150), (COUNTS, 80)],
    ids=["slopes", "serial", "binary", "log-normal"],
)
def test_simulated_power_is_the_stated_one(model, units):
    found = od.power(trial(model, "arm:t", VISITS), sheet(units), "arm:t", simulations=250)
    assert 0.4 < found.power < 0.85
    assert abs(found.simulated_power - found.power) < 3 * found.simulation_error
    assert found.failed_fits <= 2


def test_simulated_responses_have_the_stated_covariance():
    y = study(SERIAL, 8000)[1].query("arm == 0").y.to_numpy().reshape(-1, 4)
    expected = 0.6 ** np.abs(np.subtract.outer(VISITS, VISITS)) + 0.25 * np.eye(4)
    np.testing.assert_allclose(np.cov(y.T), expected, atol=0.08)


def test_a_mixed_model_as_beta_brings_its_variances():
    problem, data = study(SLOPES, 60)
    fitted = mixed_model(data)
    model = od.Normal("arm*t", fitted)
    slope = 4 * (fitted.cov_re.iloc[1, 1] + fitted.scale / 5)
    assert od.solve(replace(problem, model=model)).value / 4 == pytest.approx(slope)


def test_the_report_states_the_covariance_and_worse_ones(tmp_path):
    problem = trial(SLOPES, "arm:t", VISITS)
    od.write_report(od.power(problem, sheet(30), "arm:t"), tmp_path / "page.html")
    page = flat((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "with correlation 0.4" in page
    doubled = od.Random({"Intercept": 2 * 2**0.5, "t": 0.8 * 2**0.5}, correlation=0.4)
    worse = replace(problem, model=replace(SLOPES, sigma=2**0.5, random=doubled))
    assert f"{od.power(worse, sheet(30), 'arm:t').power:.2f}</td>" in page


FILE = """
[model]
family = "normal"
formula = "arm*t"
beta = [0, 0, 0, 0.8]

[[model.random]]
sd = { Intercept = 2, t = 0.8 }
correlation = 0.4

[[model.random]]
sd = 1
by = "t"
decay = 0.6

[region.factors]
arm = { levels = [0, 1] }
t = { levels = [0, 1, 2, 3] }

[criterion]
name = "c"
of = "arm:t"

[units]
between = ["arm"]
schedule = { t = [0, 1, 2, 3] }
retention = { 0 = [1, 0.9, 0.8, 0.7], 1 = [1, 1, 0.9, 0.9] }
"""


def test_a_problem_file_states_the_same_study(tmp_path, capsys):
    path = tmp_path / "study.toml"
    path.write_text(FILE)
    model = replace(SLOPES, random=[SLOPES.random, SERIAL.random])
    problem = trial(model, "arm:t", VISITS, retention={0: [1, 0.9, 0.8, 0.7], 1: [1, 1, 0.9, 0.9]})
    assert main(["power", str(path), "--test", "arm:t", "--power", "0.8", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["plan"]["units"] == od.sample_size(problem, "arm:t", power=0.8).units
    path.write_text(FILE.replace("decay", "decai"))
    with pytest.raises(od.OptdesError, match=r"decai.*decay"):
        od.load(path)
