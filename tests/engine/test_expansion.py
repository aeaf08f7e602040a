"""Derivatives against finite differences, and duality against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from optdes.engine.objective import Expansion, Objective, stacks

SHAPES = [
    (order, pooling, guesses, rank, fixed, stack)
    for order in (0, 1, np.inf)
    for pooling, guesses in ((min(order, 1), 1), (min(order, 1), 3), (np.inf, 3))
    for rank, fixed in ((4, 0), (4, 1), (2, 1))
    for stack in (1, 3)
]


def random_objective(order, pooling, guesses, rank, fixed, stack):
    rng = np.random.default_rng(0)
    raw = Objective(
        targets=rng.normal(size=(guesses, 4, rank)),
        fixed=0.3 * rng.normal(size=(guesses, fixed, 4)),
        offsets=0.1 * rng.normal(size=guesses),
        masses=rng.dirichlet(np.ones(guesses)),
        order=order,
        pooling=pooling,
        partial=rank < 4,
    )
    return raw.transformed(np.eye(4)), rng.normal(size=(guesses, 9, stack, 4)), rng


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
    objective = replace(objective, fixed=np.tile(np.eye(4), (len(rows), 1, 1)))
    at = Expansion(objective, rows, np.full(3, 1 / 3), np.empty((3, 0)), softness=0.3)
    expected = at.hessian(), stacks.information_products(rows[0])
    monkeypatch.setattr(stacks, "ROOM", 0)
    np.testing.assert_allclose(at.hessian(), expected[0], atol=1e-12)
    np.testing.assert_allclose(stacks.information_products(rows[0]), expected[1])
