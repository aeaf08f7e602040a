"""Derivatives against finite differences, and duality against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from optdes.common.deadline import Deadline
from optdes.engine.objective import Expansion, Objective, Part, stacks
from optdes.engine.weights.conic import conic_weights
from optdes.engine.weights.newton import newton_weights

PARTS = [
    (order, pooling, guesses, rank, fixed)
    for order in (0, 0.4, 1, 2.5, np.inf)
    for pooling, guesses in ((float(order > 0), 1), (float(order > 0), 3), (np.inf, 3))
    for rank, fixed in ((4, 0), (4, 1), (2, 1))
]
# A Bayesian D, an A for two of three columns, and an E on two columns.
MIXED = [(0, 0, 2, 4, 0), (1, 1, 1, 2, 1, 3), (np.inf, 1, 1, 2, 0, 2)]
SHAPES = [([part], [[1]], stack) for part in PARTS for stack in (1, 3)]
AIMS = [[0.2, 0.5, 0.3]], np.eye(3), [[0.4, 0, 0.6], [0, 1, 0]]
POOLS = [(MIXED, aims, stack) for aims in AIMS for stack in (1, 2)]
POOLS += [([(0, 0, 1, 4, 0), (1, 1, 2, 3, 0, 3)], [[0.3, 0.7]], 1)]  # smooth and regular
POOLS += [([(0.4, 1, 1, 4, 0), (2.5, 1, 1, 2, 1, 3)], [[0.3, 0.7]], 1)]
SHAPES += POOLS


def random_part(rng, order, pooling, guesses, rank, fixed, size=4):
    raw = Part(
        targets=rng.normal(size=(guesses, size, rank)),
        fixed=0.3 * rng.normal(size=(guesses, fixed, size)),
        offsets=0.1 * rng.normal(size=guesses),
        masses=rng.dirichlet(np.ones(guesses)),
        order=order,
        pooling=pooling,
        partial=rank < size,
    )
    return raw.transformed(np.eye(size))


def random_objective(shapes, aims, stack):
    rng = np.random.default_rng(0)
    parts = [random_part(rng, *shape) for shape in shapes]
    rows = stacks.joined([rng.normal(size=(part.guesses, 9, stack, part.size)) for part in parts])
    return Objective(parts, np.array(aims, dtype=float)), rows, rng


@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_and_hessian_match_differences(shape):
    objective, rows, rng = random_objective(*shape)
    weights, costs = rng.dirichlet(np.full(9, 5.0)), rng.normal(0.3, 1, size=(9, 2))

    def at(w):
        return Expansion(objective, rows, w, costs, softness=0.3)

    pairs = [(at(weights + h), at(weights - h)) for h in 1e-6 * np.eye(9)]
    slopes = [(a.value - b.value) / 2e-6 for a, b in pairs]
    bends = [(a.gradient - b.gradient) / 2e-6 for a, b in pairs]
    np.testing.assert_allclose(at(weights).gradient, slopes, atol=1e-7)
    np.testing.assert_allclose(at(weights).hessian(), bends, atol=1e-6)
    np.testing.assert_allclose(at(weights).curvature(rows, rows / 2, costs), bends, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_any_directions_bound_every_design(shape):
    objective, rows, rng = random_objective(*shape)
    none = np.empty((9, 0))
    designs = rng.dirichlet(np.full(9, 0.7), 60)
    best = max(objective.value(rows, weights) for weights in designs)
    for weights in designs[:10]:
        directions = Expansion(objective, rows, weights, none, softness=0.1).directions
        noisy = directions * (1 + 0.2 * rng.normal(size=directions.shape))
        certificate = objective.certificate(noisy, np.empty(0))
        assert certificate.ceiling(certificate.sensitivity(rows, none).max()) >= best


@pytest.mark.parametrize("shape", SHAPES)
def test_pairs_of_rows_give_the_same_products_where_memory_is_short(shape, monkeypatch):
    objective, rows, _ = random_objective(*shape)
    rows = rows[:, :3, :2]
    parts = [replace(p, fixed=np.tile(np.eye(p.size), (p.guesses, 1, 1))) for p in objective.parts]
    objective = replace(objective, parts=parts)
    at = Expansion(objective, rows, np.full(3, 1 / 3), np.empty((3, 0)), softness=0.3)
    expected = at.hessian(), stacks.information_products(rows[0])
    monkeypatch.setattr(stacks, "ROOM", 0)
    np.testing.assert_allclose(at.hessian(), expected[0], atol=1e-12)
    np.testing.assert_allclose(stacks.information_products(rows[0]), expected[1])


@pytest.mark.parametrize("shape", POOLS)
@pytest.mark.parametrize("solver", [newton_weights, conic_weights])
def test_the_solvers_take_parts_with_different_columns_and_orders(shape, solver):
    objective, rows, rng = random_objective(*shape)
    none = np.empty((9, 0))
    start = np.full(9, 1 / 9), objective.rough_certificate(none)
    weights, certificate = solver(objective, rows, none, start, 1e-7, Deadline())
    value = objective.value(rows, weights)
    assert 0 <= certificate.ceiling_on(rows, none) - value + 1e-12 < 1e-6
    nearby = 0.98 * weights + 0.02 * rng.dirichlet(np.full(9, 0.3), 200)
    assert max(objective.value(rows, other) for other in nearby) < value + 1e-6
