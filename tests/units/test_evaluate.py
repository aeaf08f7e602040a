"""Judging whole units that a user hands in."""

import numpy as np
import pandas as pd
import pytest

import optdes as od
from tests.units.trials import arm_variance, dose_by_visit, two_arms

CONTROL, TREATED = arm_variance(2, 4, 1), arm_variance(1.4, 4, 1)


@pytest.mark.parametrize(
    "design",
    [
        od.Design({"arm": [0, 1]}, [0.25, 0.75]),
        od.Design([0, 1], [0.25, 0.75]),
        {"arm": [0, 1], "count": [10, 30]},
        {"unit": np.repeat(list("abcd"), 4), "arm": [0] * 4 + [1] * 12},
        {"unit": list("abcd"), "arm": [0, 1, 1, 1], "count": [4] * 4},
        {"group": [1] * 4 + [2] * 4, "share": [25] * 4 + [75] * 4, "arm": [0] * 4 + [1] * 4},
    ],
)
def test_one_to_three_however_it_is_written(design):
    judged = od.evaluate(two_arms(), design)
    variance = CONTROL / 0.25 + TREATED / 0.75
    assert judged.value == pytest.approx(4 * variance)
    assert judged.efficiency == pytest.approx((CONTROL**0.5 + TREATED**0.5) ** 2 / variance)
    assert judged.efficiency_bound <= judged.efficiency
    assert judged.population.groupby("group").share.first().tolist() == [0.25, 0.75]


def test_a_plan_and_its_saved_sheet_are_judged_as_they_were_made(tmp_path):
    problem = dose_by_visit(retention=[1, 0.8, 0.5], cost=4)
    plan = od.plan(problem, units=9, seed=1)
    plan.save(tmp_path / "runs.xlsx")
    for design in (plan, plan.population, tmp_path / "runs.xlsx"):
        assert od.evaluate(problem, design).value == pytest.approx(plan.value)
    assert plan.cost == 9 * 7


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [
        ("dose", 4, "Unit bob .* more than one value of 'dose'"),
        ("week", 5, "Unit bob .* week = 5 at observation 2, where the schedule has week = 4"),
        ("dose", 11, "Unit bob .* outside the region"),
        ("unit", "cy", "Unit bob .* has 2 observations, and not 3"),
    ],
)
def test_the_unit_that_breaks_a_rule_is_named(column, value, fault):
    sheet = pd.DataFrame({"unit": ["ann"] * 3 + ["bob"] * 3, "dose": [0] * 3 + [5] * 3})
    sheet["week"] = [0, 4, 8] * 2
    sheet.loc[4, column] = value
    with pytest.raises(od.OptdesError, match=fault):
        od.evaluate(dose_by_visit(), sheet)


def test_a_unit_that_is_not_a_listed_sequence_is_named():
    rising = {"unit": [1, 1, 2, 2], "dose": [0, 0, 0, 5], "week": [0, 4, 0, 4]}
    problem = od.Problem(
        od.PoissonGamma("dose + week", [1, -0.2, 0], shape=2),
        od.Region({"dose": (0, 10), "week": (0, 12)}),
        units=od.Units(sequences=rising),
    )
    with pytest.raises(od.OptdesError, match=r"Unit 2 .* not one of the sequences"):
        od.evaluate(problem, rising | {"dose": [0, 0, 5, 0]})


@pytest.mark.parametrize(
    ("design", "fault"),
    [
        ({"dose": [0, 0, 0], "week": [0, 4, 8]}, "who gets what"),
        ({"group": 1, "share": [1, 1, 0.5], "dose": 0, "week": [0, 4, 8]}, "the same in all"),
        ({"group": 1, "share": 0.5, "dose": 0, "week": [0, 4, 8]}, "sums to 0.5"),
    ],
)
def test_a_table_that_is_no_population_is_refused(design, fault):
    with pytest.raises(od.OptdesError, match=fault):
        od.evaluate(dose_by_visit(), pd.DataFrame(design))


def test_a_profile_compares_with_the_best_units_at_each_guess():
    table = od.profile(two_arms(), od.Design({"arm": [0, 1]}), {"arm": (-3, 1)}, 5).table
    treated = arm_variance(2 * np.exp(table["arm"]), 4, 1)
    expected = (CONTROL**0.5 + treated**0.5) ** 2 / (2 * (CONTROL + treated))
    np.testing.assert_allclose(table.iloc[:, -1], expected, rtol=1e-5)


def test_the_papers_population_information_agrees_unless_the_rules_change_it():
    arms = [od.Design([0]), od.Design([1])]
    matrix = od.population_information(two_arms(), arms, [0.25, 0.75])
    assert np.linalg.inv(matrix)[1, 1] == pytest.approx(4 * (CONTROL / 0.25 + TREATED / 0.75))
    with pytest.raises(od.OptdesError, match="would ignore the units' dropout"):
        od.population_information(two_arms(retention=[1, 1, 1, 0.5]), arms)
