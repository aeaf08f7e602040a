"""Equivalence, separate tests, the likelihood ratio, few units, and the size of each unit."""

import json
from dataclasses import replace
from math import inf, log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import optdes as od
from optdes.cli import main
from tests.truth import flat

ARMS, PARALLEL = od.Region({"arm": od.Levels(0, 1)}), od.Units(between=["arm"])
GROUPS = ["control", "a", "b", "c"]
FOUR = od.Problem(od.Normal("arm", beta=[0, 0.5, 0.5, 0.5]), od.Region({"arm": GROUPS}))
BIOEQUIVALENCE = {"alternative": "equivalence", "margins": (log(0.8), log(1.25))}
LR = {"statistic": "likelihood-ratio"}


def assert_simulation_agrees(found):
    assert abs(found.simulated_power - found.power) < 3.5 * found.simulation_error
    assert abs(found.simulated_level - 0.05) < 3 * sqrt(0.0475 / found.simulations)


@pytest.mark.parametrize(("ratio", "people", "right"), [(0.95, 40, 0.8158453), (1, 32, 0.8151520)])
def test_equivalence_in_a_crossover_agrees_with_powertost(ratio, people, right):
    region = od.Region({"period": od.Levels(0, 1), "drug": od.Levels(0, 1)})
    model = od.Normal("period + drug", [0, 0, log(ratio)], sigma=sqrt(log(1.09)), unit_sigma=inf)
    problem = od.Problem(model, region, units=od.Units(schedule={"period": [0, 1]}))
    found = od.power(
        problem, od.plan(problem, units=people), "drug", simulations=300, **BIOEQUIVALENCE
    )
    assert found.power == pytest.approx(right, abs=1e-6)
    assert_simulation_agrees(found)
    assert "drug lies between -0.2231 and 0.2231" in flat(found)


def test_equivalence_of_two_rates():
    problem = od.Problem(od.Binomial(mean="p + d*arm", beta={"p": 0.4, "d": 0.002}), ARMS)
    plan = od.sample_size(problem, "d", power=0.8, alternative="equivalence", margins=(-0.08, 0.08))
    assert 1288 <= plan.runs <= 1290


def test_maximin_finds_the_worst_case_of_an_equivalence_test():
    problem = od.Problem(od.Poisson("arm", [1, 0]), ARMS, robust=od.Maximin({"arm": (-0.05, 0.1)}))
    sheet, local = {"arm": [0, 1] * 200}, od.Problem(od.Poisson("arm", [1, 0.1]), ARMS)
    found = od.power(problem, sheet, "arm", **BIOEQUIVALENCE)
    assert found.power == pytest.approx(od.power(local, sheet, "arm", **BIOEQUIVALENCE).power)


@pytest.mark.parametrize(
    ("options", "critical"),
    [
        ({}, stats.norm.isf(0.025)),
        ({"adjust": "bonferroni"}, stats.norm.isf(0.025 / 3)),
        ({"adjust": "dunnett"}, 2.34897),
        ({"adjust": "dunnett", "alternative": "greater"}, 2.0621),
    ],
)
def test_three_arms_against_a_control_have_the_tabled_critical_values(options, critical):
    found = od.power(FOUR, {"arm": GROUPS * 82}, "arm", known_sigma=True, joint=False, **options)
    expected = stats.norm.sf(critical - 0.5 * sqrt(41))
    np.testing.assert_allclose(found.table.power, [expected] * 3, atol=2e-4)


def test_dunnetts_test_keeps_the_chance_of_any_false_finding():
    problem = replace(FOUR, model=od.Normal("arm", beta=[0, 2, 1.8, 3]))
    options = {"joint": False, "adjust": "dunnett", "simulations": 1000}
    found = od.power(problem, {"arm": GROUPS * 6}, "arm", **options)
    assert found.power == found.table.power[1] == found.table.power.min()
    assert found.power == pytest.approx(stats.nct.sf(2.54, 20, 1.8 * sqrt(3)), abs=2e-3)
    assert_simulation_agrees(found)
    assert "Each test" in flat(found)


def deviance(successes, n):
    pooled = sum(successes) / (2 * n)
    each = (
        special.rel_entr(y, n * pooled) + special.rel_entr(n - y, n - n * pooled) for y in successes
    )
    return 2 * sum(each)


def test_the_likelihood_ratio_test_of_a_rare_event_against_enumeration():
    chances, n = np.array([0.025, 0.0015]), 167
    beta = special.logit(chances)
    problem = od.Problem(od.Binomial("arm", [beta[0], beta[1] - beta[0]]), ARMS)
    options = LR | {"alternative": "less"}
    assert 334 <= od.sample_size(problem, "arm", power=0.8, **options).runs <= 490
    found = od.power(problem, {"arm": [0, 1] * n}, "arm", simulations=600, **options)
    assert found.power == pytest.approx(stats.norm.sf(1.644854 - sqrt(deviance(n * chances, n))))
    control, treated = np.meshgrid(np.arange(30), np.arange(30))
    rejects = (treated < control) & (deviance([control, treated], n) > 1.644854**2)
    masses = stats.binom.pmf(control, n, chances[0]) * stats.binom.pmf(treated, n, chances[1])
    assert abs(found.simulated_power - masses[rejects].sum()) < 3 * found.simulation_error
    assert found.failed_fits == 0


@pytest.mark.parametrize(
    ("model", "test", "options"),
    [
        (od.NegativeBinomial("arm", [1, 0.4], shape=2), "arm", {}),
        (od.Gamma("arm", [1, 0.25], link="log", shape=3), "arm", {}),
        (od.Poisson(mean="a + b*arm", beta={"a": 3, "b": 1.3}), "b/a - 0.15", {}),
        (od.Poisson("arm", [2, 0.05]), "arm", BIOEQUIVALENCE),
    ],
    ids=["negative-binomial", "gamma", "ratio", "equivalence"],
)
def test_likelihood_ratio_tests_agree_with_simulation(model, test, options):
    sheet = {"arm": [0, 1] * 50}
    found = od.power(od.Problem(model, ARMS), sheet, test, simulations=200, **LR, **options)
    assert 0.4 < found.power < 0.9
    assert_simulation_agrees(found)


def test_the_likelihood_ratio_does_not_depend_on_how_the_hypothesis_is_written():
    problem = od.Problem(od.Poisson(mean="a + b*arm", beta={"a": 3, "b": 2}), ARMS)
    powers = [
        od.power(problem, {"arm": [0, 1] * 20}, x, **LR).power for x in ("b/a - 0.1", "10*b - a")
    ]
    assert powers[0] == pytest.approx(powers[1], abs=1e-6)


def test_few_villages_are_referred_to_t():
    model = od.PoissonGamma("arm", [log(0.05), log(0.5)], m=1, shape=16, exposure=2000)
    problem = od.Problem(model, ARMS, units=PARALLEL)
    plan = od.sample_size(problem, "arm", power=0.8)
    assert plan.units == 8
    found = od.power(problem, plan, "arm", simulations=1000)
    assert found.degrees_of_freedom == 6
    assert_simulation_agrees(found)


def test_the_level_holds_where_the_units_variance_is_often_estimated_as_zero():
    problem = od.Problem(od.Normal("arm", [0, 1], m=5, unit_sigma=0.2), ARMS, units=PARALLEL)
    assert_simulation_agrees(od.power(problem, od.plan(problem, units=8), "arm", simulations=600))


def test_a_variance_that_is_known_to_be_zero_is_not_estimated():
    problem = od.Problem(od.Normal("arm", [0, 0.7], m=5, unit_sigma=0), ARMS, units=PARALLEL)
    plan = od.plan(problem, units=6)
    assert_simulation_agrees(od.power(problem, plan, "arm", known_sigma=True, simulations=600))


def test_an_effect_within_few_units_is_not():
    problem = od.Problem(od.PoissonGamma("arm", [2, 0.3], m=2, shape=1), ARMS)
    assert od.power(problem, od.plan(problem, units=8), "arm").degrees_of_freedom is None


SCHOOLS = od.Problem(
    od.Normal("arm", beta=[0, 0.25], sigma=sqrt(0.92), unit_sigma=sqrt(0.08)),
    ARMS,
    units=od.Units(between=["arm"], sizes=range(2, 61)),
)


def test_the_size_of_each_of_sixty_schools():
    def power(m):
        return stats.nct.sf(stats.t.isf(0.025, 58), 58, 0.25 / sqrt((0.08 + 0.92 / m) / 15))

    plan = od.sample_size(SCHOOLS, "arm", power=0.8, units=60)
    assert plan.units == 60
    assert power(plan.runs // 60) >= 0.8 > power(plan.runs // 60 - 1)


def test_a_smaller_unit_takes_the_start_of_the_schedule():
    region = od.Region({"arm": od.Levels(0, 1), "t": (0, 5)})
    units = od.Units(
        ["arm"], {"t": range(6)}, retention=[1, 1, 0.9, 0.9, 0.8, 0.8], sizes=[2, 4, 6]
    )
    problem = od.Problem(od.Normal("arm*t", [0, 0, 0, 0.5], unit_sigma=1), region, units=units)
    assert sorted(set(od.sample_size(problem, "arm:t", power=0.8, units=40).table.t)) == [
        0,
        1,
        2,
        3,
    ]


def test_the_command_line_takes_them_all(tmp_path, capsys):
    path = tmp_path / "p.toml"
    path.write_text(
        '[model]\nfamily = "poisson"\nformula = "arm"\nbeta = [1, 0.02, -0.03]\n'
        '[region.factors]\narm = ["control", "a", "b"]\n'
    )
    flags = ["--alternative", "equivalence", "--margins", "log(0.8)", "0.2231435513", "--no-joint"]
    flags += ["--adjust", "dunnett", "--statistic", "likelihood-ratio", "--power", "0.8", "--json"]
    flags += ["--report", str(tmp_path / "r.html")]
    assert main(["power", str(path), "--test", "arm", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    options = BIOEQUIVALENCE | LR | {"joint": False, "adjust": "dunnett"}
    assert found["runs"] == od.sample_size(od.load(path), "arm", power=0.8, **options).runs
    assert pd.DataFrame(found["table"]).power.min() == found["power"]


@pytest.mark.parametrize(
    ("problem", "test", "options", "message"),
    [
        (SCHOOLS, "arm", BIOEQUIVALENCE, "0.25, is not within those margins"),
        (SCHOOLS, "arm", {"margins": (-1, 1)}, "needs both"),
        (SCHOOLS, "arm", {"alternative": "equivalence"}, "needs both"),
        (SCHOOLS, "arm", {"alternative": "equivalence", "margins": (1, -1)}, "low below high"),
        (SCHOOLS, "arm", LR, "for independent observations"),
        (SCHOOLS, "arm", {"units": 10}, "10 units fall short.*even with 60 observations"),
        (FOUR, "arm", {"units": 10}, "sizes to choose among"),
        (FOUR, "arm", {"adjust": "dunnett"}, "one joint test"),
        (FOUR, "arm", {"alternative": "greater"}, "joint=False"),
    ],
)
def test_refusals(problem, test, options, message):
    with pytest.raises(od.OptdesError, match=message):
        od.sample_size(problem, test, power=0.8, **options)
