"""The parts of the search for exact plans, against plans that are worked out in full."""

from dataclasses import replace

import numpy as np
import pytest

import optdes as od
from optdes.common.monitor import Monitor
from optdes.engine.exact.neighbourhood import Neighbourhood
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.exact.units import UnitSpace, split
from optdes.engine.optimise import find_optimum

FORMULA, BETA = "x + y + x:y", [0, 0.5, -1, 0.3]
REGION = od.Region(dict.fromkeys("xy", od.Levels(-1, -0.3, 0.4, 1)))
COUNTS = od.PoissonGamma(FORMULA, BETA, m=3, shape=2)
STUDIES = {
    "runs": (od.Poisson(FORMULA, BETA), None),
    "units": (COUNTS, None),
    "split plot": (COUNTS, od.Units(between=["x"])),
    "dropout": (COUNTS, od.Units(retention=[1, 0.8, 0.5])),
    "sizes": (replace(COUNTS, m=None), od.Units(sizes=[1, 2, 4], cost=2)),
    "slopes": (od.Poisson(FORMULA, BETA, m=2, random=od.Random({"x": 0.3})), None),
}


def planner_for(problem, count, fixed=None):
    optimum = find_optimum(problem.compiled, Monitor(), tol=1e-2)
    options = Options(UnitSpace(problem.compiled, None, None), None, None, 0, None, None, fixed)
    return Planner(optimum, count, None, options)


@pytest.mark.parametrize("criterion", ["D", "Ds", "A", od.Criterion("c", of="x")], ids=str)
@pytest.mark.parametrize(
    "robust", [None, od.Bayesian(draws={"x": [0, 1, 2]})], ids=["one", "prior"]
)
@pytest.mark.parametrize("study", STUDIES)
def test_low_rank_updates_give_the_merit_after_each_move(study, robust, criterion):
    model, units = STUDIES[study]
    planner = planner_for(od.Problem(model, REGION, criterion, robust=robust, units=units), 12)
    space, rng = planner._fine, np.random.default_rng(0)
    plan = replace(planner._starts.random(1, rng), copies=rng.integers(1, 4, 12))

    def assessed(atoms):
        information = space.information(space.rows(atoms), plan.copies)
        return space.assessed(information, 1e-9, 6)

    checked = 0
    for offers in Neighbourhood(space, planner._candidates, rng).offers(plan)[1]:
        merits = offers.merits(assessed(plan.atoms))[0]
        unit, move = np.nonzero(offers.is_open[0] & np.isfinite(merits))
        after = plan.atoms.repeat(len(unit), axis=0)
        after[np.arange(len(unit)), unit] = offers.atoms[0, unit % offers.atoms.shape[1], move]
        assert merits[unit, move] == pytest.approx(assessed(after).merit, abs=2e-5)
        assert np.isin(space.units.coding.counts(after[:, 0]).sum(axis=1), [1, 2, 3, 4]).all()
        checked += len(unit)
    assert checked > 4 * 12


def test_fixed_coordinates_stay_and_the_others_are_the_best_beside_them():
    ages = np.random.default_rng(1).uniform(1, 15, 10)
    region = od.Region({"age": (1, 15), "x": od.Levels(-1, 1)})
    fixed = np.c_[ages, np.full((10, 2), np.nan)]
    planner = planner_for(od.Problem(od.Normal("age + x"), region), 10, fixed)
    groups = planner.run(Monitor(), 0.0, None, is_quick=False)
    age, x = groups.settings[:, 0].T
    assert np.array_equal(age, np.sort(ages))
    basis = np.linalg.qr(np.c_[np.ones(10), age])[0]
    signs = (np.arange(2**10)[:, None] >> np.arange(10) & 1) * 2.0 - 1
    assert np.square(x @ basis).sum() == pytest.approx(np.square(signs @ basis).sum(axis=1).min())


def test_amounts_are_split_without_loss():
    amounts = np.array([[3, 2, 0, 0, 0, 0, 0, 0], [100, 0, 3, 0, 0, 0, 0, 0]])
    owners, sizes = split(amounts)
    for whole, own, parts in zip(amounts, owners, sizes):
        assert np.array_equal(np.bincount(own, parts, 8), whole)
    assert sorted(sizes[0]) == [0] * 3 + [1] * 5
    assert sorted(sizes[1][owners[1] == 0]) == [1, 2, 4, 8, 16, 69]
