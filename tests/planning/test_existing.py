"""Existing runs that supply what the region cannot."""

import numpy as np
import pandas as pd
import pytest

import optdes as od

ONE_ARM = od.Region({"x": (-1, 1), "arm": ["A", "B"]}, ["arm == 'B'"])
OTHER_ARM = pd.DataFrame({"unit": [1, 1, 2, 2], "x": [-1, 1, 0, 1], "arm": "A"})
ENDS, CENTRE = od.Region({"x": od.Levels(-1, 1)}), pd.DataFrame({"x": [0, 0]})


@pytest.mark.parametrize("criterion", ["D", "A", "E", "I", od.Criterion("c", of="x")])
def test_centre_runs_let_two_levels_fit_a_parabola(criterion):
    plan = od.plan(od.Problem(od.Normal("x + I(x**2)"), ENDS, criterion), runs=4, existing=CENTRE)
    assert sorted(plan.table.x) == [-1, -1, 1, 1]
    f = np.vander([-1, -1, 0, 0, 1, 1], 3, increasing=True)
    np.testing.assert_allclose(plan.covariance, np.linalg.inv(f.T @ f), atol=1e-12)
    assert plan.efficiency_bound > 0.99999


@pytest.mark.parametrize("units", [None, od.Units(between=["arm"])])
def test_earlier_units_supply_an_arm_that_is_closed(units):
    model = od.PoissonGamma("x + arm", [0, 1, 0.3], m=2, shape=2)
    plan = od.plan(od.Problem(model, ONE_ARM, units=units), units=3, existing=OTHER_ARM)
    assert set(plan.table.arm) == {"B"}
    both = pd.concat([OTHER_ARM, plan.table])
    information = np.zeros((3, 3))
    for _, unit in both.groupby("unit"):
        f = np.c_[np.ones(2), unit.x, unit.arm == "B"]
        mean = np.exp(f @ [0, 1, 0.3])
        information += (f.T * mean) @ f - np.outer(mean @ f, mean @ f) / (mean.sum() + 2)
    np.testing.assert_allclose(plan.covariance, np.linalg.inv(information))


def test_sample_size_and_maximin_take_such_runs_too():
    problem = od.Problem(od.Normal("x + arm", [0, 0, 1.5]), ONE_ARM)
    runs = OTHER_ARM.drop(columns="unit")
    earlier = pd.concat([runs] * 3)
    plan = od.sample_size(problem, "arm[T.B]", power=0.8, existing=earlier)
    assert od.power(problem, plan, "arm[T.B]").power >= 0.8
    assert (
        od.power(problem, od.plan(problem, plan.runs - 1, existing=earlier), "arm[T.B]").power < 0.8
    )
    guarded = od.Problem(
        od.Poisson("x + arm", [0, 1, 0.3]), ONE_ARM, robust=od.Maximin({"x": (1, 2)})
    )
    assert 0.9 < od.plan(guarded, 4, existing=runs).value <= 1


def test_without_them_every_verb_says_what_is_missing():
    problem = od.Problem(od.Normal("x + I(x**2)"), ENDS)
    for verb in (od.solve, lambda p: od.plan(p, 4), lambda p: od.evaluate(p, od.Design([-1, 1]))):
        with pytest.raises(od.OptdesError, match=r"collinear on this region.*`existing`"):
            verb(problem)
    with pytest.raises(od.OptdesError, match="collinear on this region and in the existing runs"):
        od.plan(problem, 4, existing=pd.DataFrame({"x": [1]}))


@pytest.mark.parametrize(
    ("formula", "region"), [("x + I(2*x)", ENDS), ("a + b + c", od.Region.simplex(list("abc")))]
)
def test_terms_that_no_runs_could_part_are_refused_at_once(formula, region):
    with pytest.raises(od.OptdesError, match="collinear"):
        od.Problem(od.Normal(formula), region)
