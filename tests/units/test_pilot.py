"""What a pilot shows of its units."""

import pickle
import tomllib
from dataclasses import replace

import pytest

import optdes as od
from tests.units.trials import dose_by_visit

PROBLEM = dose_by_visit(retention=[1, 0.8, 0.5])


@pytest.fixture(scope="module")
def data():
    return od.simulate(PROBLEM, od.plan(PROBLEM, units=100)).dropna()


@pytest.fixture(scope="module")
def fit(data):
    return od.fit("y ~ dose * week", data, unit="unit")


def test_the_rules_come_back_from_the_data(fit, data):
    assert isinstance(fit.units, od.Units)
    assert (fit.units.between, fit.units.schedule) == (("dose",), {"week": (0, 4, 8)})
    assert fit.units.retention == pytest.approx(data.groupby("week").size().to_numpy() / 100)
    table = tomllib.loads(fit.units_table())["units"]
    assert od.Units(**table).describe() == fit.units.describe()
    assert tomllib.loads(fit.units_table(m=5))["units"] == {"between": ["dose"]}


def test_they_are_also_the_number_of_units(fit):
    assert (fit.units, fit.units + 1, f"{fit.units}") == (100, 101, "100")
    assert repr(pickle.loads(pickle.dumps(fit.units))) == repr(fit.units)
    costly = replace(fit.units, cost=5)
    assert (type(costly), costly.between, costly.cost) == (od.Units, ("dose",), 5)


def test_a_shuffled_pilot_shows_no_schedule(data):
    fit = od.fit("y ~ dose * week", data.sample(frac=1, random_state=0), unit="unit")
    assert (fit.units.between, fit.units.schedule, fit.units.retention) == (("dose",), {}, None)


def test_freeing_a_factor_that_never_varied_within_a_unit_warns(fit):
    assert od.plan(od.Problem(fit.model(), PROBLEM.region, units=fit.units), units=6).runs == 18
    for units in (None, od.Units(schedule={"week": [0, 4, 8]})):
        with pytest.warns(od.OptdesWarning, match="dose.* never varied within"):
            od.Problem(fit.model(m=3), PROBLEM.region, units=units)


def test_a_random_term_points_to_unit(data):
    with pytest.raises(od.OptdesError, match="unit="):
        od.fit("y ~ dose + (1|unit)", data, unit="unit")
    with pytest.raises(od.OptdesError, match="unit="):
        od.PoissonGamma("dose + (1 | animal)", [0, 1], m=2, shape=1)
