"""A target that is read off the curve is the same as its closed form."""

import numpy as np
import pytest

import optdes as od

ORAL = od.Normal(mean="s*(exp(-k*t) - exp(-a*t))", beta={"a": 4, "k": 0.2, "s": 20})
EMAX = od.Normal(mean="e0 + e*t/(h + t)", beta={"e0": 1, "e": 2, "h": 5})
PEAK_AT = "(log(a/k)/(a - k))"
DAY = od.Region({"t": (0, 24)})
PAIRS = [
    (ORAL, "area(t)", "s*((1 - exp(-24*k))/k - (1 - exp(-24*a))/a)"),
    (ORAL, "log(peak(t))", f"log(s*(exp(-k*{PEAK_AT}) - exp(-a*{PEAK_AT})))"),
    (ORAL, "peak_at(t)", PEAK_AT),
    (EMAX, "peak(t)", "e0 + e*24/(h + 24)"),
    (EMAX, "crossing(t, rise=0.5)", "h*0.5/(e - 0.5)"),
    (EMAX, "crossing(t, level=2)", "h*(2 - e0)/(e - 2 + e0)"),
    (EMAX, "crossing(t, rise=e/2)", "h"),
    (od.Binomial("t", beta={"Intercept": -2, "t": 0.5}), "crossing(t, level=0.5)", "-Intercept/t"),
]


def variance(model, target, region=DAY, **rest):
    return od.solve(od.Problem(model, region, od.Criterion("c", of=target), **rest)).value


@pytest.mark.parametrize(("model", "reading", "closed"), PAIRS)
def test_a_reading_has_the_design_of_its_closed_form(model, reading, closed):
    assert variance(model, reading) == pytest.approx(variance(model, closed), rel=2e-6)


def test_a_reading_follows_each_guess_of_a_prior():
    prior = od.Bayesian(uniform={"k": (0.1, 0.4)})
    values = [variance(ORAL, target, robust=prior) for target in ("peak_at(t)", PEAK_AT)]
    assert values[0] == pytest.approx(values[1], rel=2e-6)


def test_other_factors_and_the_response_are_fixed_by_name():
    model = od.Normal(mean={"a": "v*t", "b": "w*dose*exp(-k*t)"}, beta={"v": 1, "w": 2, "k": 1})
    region = od.Region({"t": (0, 24), "dose": (1, 5)})
    found = variance(model, "area(t, dose=3, response='b')", region)
    assert found == pytest.approx(variance(model, "3*w*(1 - exp(-24*k))/k", region), rel=2e-6)
    with pytest.raises(od.OptdesError, match="also depends on dose"):
        variance(model, "area(t, response='b')", region)


def test_a_reading_can_be_tested():
    problem, table = od.Problem(ORAL, DAY), {"t": np.repeat([0.2, 1, 6], 4)}
    found = [od.power(problem, table, f"{x} - 0.7").power for x in ("peak_at(t)", PEAK_AT)]
    assert found[0] == pytest.approx(found[1], abs=1e-8)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("crossing(t, level=5)", "never crosses 5. It stays between 1 and 2.655"),
        ("crossing(t)", "either the `level`"),
        ("peak_at(t)", "highest at an end"),
        ("area(x)", "'x'"),
        ("area(t, dose=1)", "'dose'"),
    ],
)
def test_a_reading_that_does_not_exist_is_refused(target, message):
    with pytest.raises(od.OptdesError, match=message):
        variance(EMAX, target)
