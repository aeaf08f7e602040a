"""The solvers for weights on a few rows, against linear programming and the equivalence theorem."""

import numpy as np
import pytest
from scipy.optimize import linprog

import optdes as od
from benchmarks.matrices import Case
from optdes.common.deadline import Deadline
from optdes.engine.objective import Objective, Part
from optdes.engine.weights.caratheodory import independent_weights
from optdes.engine.weights.newton import newton_weights


def objective(targets, order):
    size, rank = targets.shape
    fixed = np.zeros((1, 0, size))
    return Objective([Part(targets[None], fixed, np.zeros(1), np.ones(1), order, 0, rank < size)])


def solved(goal, matrix, costs=None, last=None, accuracy=1e-7):
    rows, count = matrix[None, :, None], len(matrix)
    costs = np.empty((count, 0)) if costs is None else costs
    last = last or (np.full(count, 1 / count), goal.rough_certificate(costs))
    weights, certificate = newton_weights(goal, rows, costs, last, accuracy, Deadline())
    value = goal.feasible_value(rows, weights, costs)
    assert certificate.ceiling_on(rows, costs) - value <= accuracy
    return value, (weights, certificate)


@pytest.mark.parametrize("rank", [6, 4])
@pytest.mark.parametrize("seed", range(5))
def test_a_single_target_has_elfvings_variance(seed, rank):
    """It is (Σ|uᵢ|)² for the best way to write c as Σ uᵢgᵢ, whether or not the rows span all."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 6))
    target = matrix[:3].mean(axis=0)
    least = linprog(np.ones(80), A_eq=np.hstack([matrix.T, -matrix.T]), b_eq=target).fun
    value, _ = solved(objective(target[:, None], 1), matrix, accuracy=1e-8)
    assert value == pytest.approx(-2 * np.log(least), abs=2e-8)


@pytest.mark.parametrize("targets", [1, 2])
def test_few_targets_need_few_rows(targets):
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(size=(200, 9)), rng.dirichlet(np.ones(200))
    chosen, costs = rng.normal(size=(9, targets)), rng.normal(size=(200, 1))
    fewer = independent_weights(objective(chosen, 1), matrix[None, :, None], costs, weights)
    before, after = (
        chosen.T @ np.linalg.pinv((matrix.T * w) @ matrix) @ chosen for w in (weights, fewer)
    )
    assert np.count_nonzero(fewer) <= 9 * targets + 2
    assert after == pytest.approx(before)
    assert fewer @ costs == pytest.approx(weights @ costs)


@pytest.mark.parametrize("limits", [0, 2])
def test_the_least_eigenvalue_does_not_depend_on_the_start(limits):
    rng, goal = np.random.default_rng(limits), objective(np.eye(5), np.inf)
    matrix, costs = rng.normal(size=(60, 5)), rng.normal(size=(60, limits))
    value, own = solved(goal, matrix, costs)
    one_row = np.eye(60)[0], own[1]
    elsewhere = solved(goal, rng.normal(size=(60, 5)), costs)[1]
    for last in (own, one_row, elsewhere):
        again, (weights, _) = solved(goal, matrix, costs, last)
        assert again == pytest.approx(value, abs=1e-7)
        assert np.log(np.linalg.eigvalsh((matrix.T * weights) @ matrix)[0]) == pytest.approx(again)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("seed", range(6))
def test_weights_that_span_decades_meet_the_equivalence_theorem(seed, criterion):
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.eye(5), 12, axis=0) + rng.normal(0, 1e-3, (60, 5)) * (seed % 2)
    case = Case(rows * rng.uniform(0.5, 1, (60, 1)) * np.logspace(0, 4, 5), criterion, None)
    result = od.optimal_weights(case.rows, criterion, "newton")
    assert case.check(result.weights)[1] >= 0.999999
