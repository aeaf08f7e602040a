"""Populations of whole units, against theorems and brute force."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import optdes as od
from optdes.compiled.units import domain
from tests.truth import QUADRATIC, line, paper, square
from tests.units.brute import LEVELS, Case
from tests.units.trials import arm_variance, dose_by_visit, two_arms


def assert_as_good_as(case, result, units):
    merit = case.merit_of(result.population, "group")
    assert result.converged
    assert merit == pytest.approx(case.merit_of_value(result.value), rel=1e-6)
    assert merit / case.best_merit(units) > result.efficiency_bound - 2e-6


@pytest.mark.parametrize("seed", range(15))
def test_against_a_program_over_every_unit(seed):
    case = Case(seed)
    result = od.solve(case.problem)
    assert result.bound_is_proof
    assert_as_good_as(case, result, list(case.every_unit()))


@pytest.mark.parametrize("seed", range(15, 25))
def test_the_search_finds_the_best_unit_without_a_list(seed, monkeypatch):
    monkeypatch.setattr(domain, "_ALWAYS_LISTED", 0)
    monkeypatch.setattr(domain, "_LARGEST_LISTING", 0)
    case = Case(seed)
    result = od.solve(case.problem, prove=False)
    assert not result.bound_is_proof
    assert_as_good_as(case, result, list(case.every_unit()))


@pytest.mark.parametrize("seed", range(30, 35))
def test_no_unit_near_or_far_improves_a_continuous_optimum(seed):
    case, rng = Case(seed, x=(0, 2)), np.random.default_rng(seed)
    result = od.solve(case.problem)
    own = [group[list(LEVELS)].to_numpy() for _, group in result.population.groupby("group")]
    grid = list(case.every_unit())
    moved = [unit.copy() for unit in [*own * 20, *(grid[i] for i in rng.choice(len(grid), 400))]]
    for unit in moved:
        step = rng.normal(0, rng.choice([0.05, 0.5]), len(unit)) * (rng.random(len(unit)) < 0.5)
        unit[:, 2] = np.clip(unit[:, 2] + step, 0, 2)
    assert_as_good_as(case, result, own + list(filter(case.allows, moved)))


@pytest.mark.parametrize(("m", "shape"), [(1, 0.5), (4, 1), (30, 5)])
def test_two_arms_are_allocated_by_neymans_rule(m, shape):
    result = od.solve(two_arms(m=m, shape=shape))
    deviations = np.sqrt([arm_variance(mean, m, shape) for mean in (2, 1.4)])
    groups = result.population.groupby("group").first()
    assert groups.arm.tolist() == [0, 1]
    assert groups.share.to_numpy() == pytest.approx(deviations / deviations.sum(), abs=1e-6)
    assert result.value == pytest.approx(m * deviations.sum() ** 2)
    assert len(result.population) == 2 * m


@pytest.mark.parametrize("criterion", ["D", "A", "Ds"])
def test_between_factors_alone_give_the_negative_binomial_design(criterion):
    beta, m, region = [0.5, -1, -0.6], 5, square(0, 8)
    model = od.PoissonGamma("x1 + x2", beta, m=m, shape=2)
    units = od.solve(od.Problem(model, region, criterion, units=od.Units(between=["x1", "x2"])))
    totals = od.NegativeBinomial("x1 + x2", beta, shape=2, exposure=m)
    expected = od.solve(od.Problem(totals, region, criterion))
    np.testing.assert_allclose(units.design.to_frame(), expected.design.to_frame(), atol=1e-4)
    np.testing.assert_allclose(units.covariance, m * expected.covariance, rtol=1e-3)


def test_large_units_tend_to_the_papers_design():
    losses = []
    for m in (2, 5, 20, 200):
        individual = paper(1, m=m)
        result = od.solve(replace(individual, units=od.Units()))
        best = od.closed_form(individual)
        losses.append(np.linalg.slogdet(od.information(individual, best))[1] - result.value)
    assert losses == sorted(losses, reverse=True)
    assert -1e-9 < losses[-1] < 1e-4 < losses[0]
    at_zero = result.design.weights[result.design.points.x1 == 0]
    assert at_zero == pytest.approx(best.weights[0], abs=1e-3)
    assert result.design.points.x1.max() == pytest.approx(best.points.x1.max(), abs=1e-2)


def test_the_size_of_a_unit_follows_the_costs():
    def best_size(cost):
        problem = two_arms(sizes=range(1, 13), cost=cost)
        return od.solve(problem).population.groupby("arm").size().tolist()

    for cost in (1, 9, 50):
        assert best_size(cost) == [
            min(range(1, 13), key=lambda m: (cost + m) * arm_variance(mean, m, 1))
            for mean in (2, 1.4)
        ]


def test_a_limit_fixes_the_allocation():
    result = od.solve(replace(two_arms(), limits=["mean(arm) == 2/3"]))
    assert result.population.groupby("arm").share.first().tolist() == pytest.approx([1 / 3, 2 / 3])
    assert result.value == pytest.approx(12 * (arm_variance(2, 4, 1) + arm_variance(1.4, 4, 1) / 2))


def test_a_crossover_takes_its_sequences_from_a_file(tmp_path):
    rows = [(unit, j + 1, drug) for unit in ("AB", "BA", "AA", "BB") for j, drug in enumerate(unit)]
    pd.DataFrame(rows, columns=["unit", "period", "drug"]).to_csv(tmp_path / "s.csv", index=False)
    model = od.Normal("period + drug", unit_sigma=2)
    region = od.Region({"period": od.Levels(1, 2), "drug": ["A", "B"]})
    target = od.Criterion("c", of="drug")
    listed = od.solve(
        od.Problem(model, region, target, units=od.Units(sequences=tmp_path / "s.csv"))
    )
    free = od.solve(od.Problem(model, region, target, units=od.Units(schedule={"period": [1, 2]})))
    for result in (listed, free):
        assert result.population.groupby("group").drug.agg("".join).tolist() == ["AB", "BA"]
        assert result.value == pytest.approx(4)  # a difference of two means, free of the unit


def test_normal_blocks_range_from_none_to_fixed():
    def solved(sigma, criterion="Ds"):
        model = od.Normal(QUADRATIC, m=2, unit_sigma=sigma)
        return od.solve(od.Problem(model, line(-1, 1), criterion, units=od.Units()))

    independent = od.solve(od.Problem(od.Normal(QUADRATIC), line(-1, 1), "Ds"))
    assert solved(0).value == pytest.approx(independent.value)
    fixed = solved(math.inf, "D")
    assert solved(1e4).value == pytest.approx(fixed.value, abs=1e-5)
    # The best paired comparisons for a parabola set each end against +-(sqrt 5 - 2).
    assert np.abs(fixed.design.points.x).min() == pytest.approx(5**0.5 - 2, abs=1e-5)


@pytest.mark.parametrize("worst_case", [False, True])
def test_robust_allocations_against_a_scan(worst_case):
    effects, shares = np.array([-2.0, -0.5, 1.0]), np.linspace(0.01, 0.99, 98_001)[:, None]
    control, treated = arm_variance(2, 4, 1), arm_variance(2 * np.exp(effects), 4, 1)
    variances = 4 * (control / (1 - shares) + treated / shares)
    if worst_case:
        robust = od.Maximin(values={"arm": effects})
        best = (variances.min(axis=0) / variances).min(axis=1).max()
    else:
        robust, best = od.Bayesian(draws={"arm": effects}), variances.mean(axis=1).min()
    assert od.solve(replace(two_arms(), robust=robust)).value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("method", ["cvxpy", "newton", "fedorov-wynn", "multiplicative"])
def test_every_method_reaches_the_same_population(method):
    result = od.solve(dose_by_visit(), method)
    assert result.converged
    assert result.value == pytest.approx(od.solve(dose_by_visit()).value, abs=1e-5)


def test_the_sensitivity_of_a_unit_is_one_on_the_support_and_less_elsewhere():
    result = od.solve(dose_by_visit())
    assert result.sensitivity(result.population) == pytest.approx(1, abs=1e-5)
    doses = np.linspace(0, 10, 41)
    others = {"unit": np.repeat(doses, 3), "dose": np.repeat(doses, 3), "week": [0, 4, 8] * 41}
    assert 0.99 < result.sensitivity(others).max() < 1 + 1e-6
    assert result.sensitivity(others).min() < 0.9


def test_the_design_pools_the_populations_observations():
    result = od.solve(two_arms(sizes=[2, 3, 4, 5], cost=20))
    pooled = result.population.groupby("arm").share.sum()
    assert result.design.weights == pytest.approx((pooled / pooled.sum()).to_numpy())
    assert od.solve(paper(1)).population is None
