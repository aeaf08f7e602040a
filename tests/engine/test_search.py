"""Each part of the search by itself, on quadratic regression, whose optima are known."""

import numpy as np
import pytest

import optdes as od
from optdes.common.deadline import Deadline
from optdes.common.monitor import Monitor
from optdes.engine.objective import Smoothing, stacks
from optdes.engine.search import refine as refinement
from optdes.engine.search.assessment import design_information
from optdes.engine.search.certify import certify_by_gradient
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_optima import LocalOptima
from optdes.engine.search.polish import Iterate, polish
from optdes.engine.search.simplify import simplify_design
from optdes.engine.search.singular import made_singular
from optdes.engine.search.support import drop_dependent, merge_neighbours, round_settings
from optdes.engine.search.worst_case import worst_cases
from optdes.engine.stopping import Stop
from optdes.engine.weights import first_order
from optdes.engine.weights.newton import newton_weights
from optdes.engine.weights.working_set import maximise
from tests.truth import QUADRATIC, line, paper


def induced(criterion="D", formula=QUADRATIC, region=None):
    compiled = od.Problem(od.Normal(formula), region or line(-1, 1), criterion).compiled
    return InducedSpace(compiled, compiled.scenario.centre[None])


def design(points, weights=None):
    weights = np.ones(len(points)) if weights is None else np.array(weights)
    return np.array(points, dtype=float)[:, None], weights / weights.sum()


def certified(space, points, weights):
    at = Iterate.at(space, points, weights, Smoothing.of(space.objective, 1e-7))
    return certify_by_gradient(space, at)


def information(space, points, weights):
    rows = stacks.weighted(space.rows(points), weights)[0]
    return rows.T @ rows


@pytest.mark.parametrize(
    ("criterion", "weights"), [("D", [1, 1, 1]), ("A", [1, 2, 1]), ("E", [1, 3, 1])]
)
def test_polishing_moves_points_and_weights_to_the_optimum(criterion, weights):
    found = polish(induced(criterion), *design([-0.7, 0.3, 0.8]), 1e-2, Deadline())
    assert found.stationary
    np.testing.assert_allclose(found.points[:, 0], [-1, 0, 1], atol=1e-6)
    np.testing.assert_allclose(found.weights, np.divide(weights, sum(weights)), atol=1e-6)


def test_polishing_can_hold_the_weights():
    points, weights = design([-0.7, 0.3, 0.8], [5, 2, 3])
    found = polish(induced(), points, weights, 1e-2, Deadline(), fixed_weights=True)
    np.testing.assert_allclose(found.points[:, 0], [-1, 0, 1], atol=1e-6)
    np.testing.assert_allclose(found.weights, weights)


def test_the_gap_is_the_log_of_the_largest_variance_over_p():
    found, peaks = certified(induced(formula="x"), *design([-1, 0.5]))
    assert peaks[0, 0] == 1
    assert np.exp(found.gap) == pytest.approx((1 + (1.25 / 0.75) ** 2) / 2)


def test_neighbours_merge_at_their_mean_but_not_across_a_jump():
    start = design([-1, 0.4999, 0.5001, 1], [1, 1, 3, 1])
    points, weights = merge_neighbours(induced(), *start, 0.01)
    np.testing.assert_allclose(np.c_[points, 6 * weights], [[-1, 1], [0.50005, 4], [1, 1]])
    assert len(merge_neighbours(induced(formula="x + I(x > 0.5)"), *start, 0.01)[0]) == 4


def test_dependent_points_go_and_the_information_stays():
    space, start = induced(), design(np.linspace(-1, 1, 30))
    fewer = drop_dependent(space, *start)
    assert len(fewer[0]) <= 5  # the moments of order 0 to 4
    np.testing.assert_allclose(information(space, *fewer), information(space, *start), atol=1e-9)


def test_only_the_last_digits_are_rounded():
    points = np.array([[0.5 + 1e-10], [0.500001], [-1e-12]])
    assert round_settings(induced(), points)[:, 0].tolist() == [0.5, 0.500001, 0]


def test_simplifying_removes_dust_and_near_copies_within_the_bound():
    space = induced()
    untidy, _ = certified(space, *design([-1, -1e-5, 1e-5, 0.5, 1], [2, 1, 1, 1e-8, 2]))
    assert untidy.gap < 1e-6
    found = simplify_design(space, untidy, 1e-6, Deadline(), flat=False, stationary=False)
    np.testing.assert_allclose(np.sort(found.points[:, 0]), [-1, 0, 1], atol=1e-5)
    assert found.gap <= 1e-6


def test_refinement_adds_the_points_that_a_start_lacks():
    found = refinement.refine(induced(), *design([-0.1, 0.1]), 1e-7, Monitor())
    assert (found.stop, found.gap <= 1e-7) == (Stop.CONVERGED, True)
    np.testing.assert_allclose(np.sort(found.points[:, 0]), [-1, 0, 1], atol=1e-7)


def test_refinement_says_why_it_stopped(monkeypatch):
    def stop(tol, monitor):
        return refinement.refine(induced(), *design([-0.5, 0.2, 0.6]), tol, monitor).stop

    assert stop(1e-7, Monitor(1e-9)) is Stop.TIME_LIMIT
    monkeypatch.setattr(refinement, "move_support", lambda space, *_: stuck)
    space = induced()
    stuck = Iterate.at(space, *design([-0.5, 0.2, 0.6]), Smoothing.of(space.objective, 1e-7))
    unimproved, _ = certified(space, stuck.points, stuck.weights)
    monkeypatch.setattr(refinement.Generation, "advance", lambda *_: unimproved)
    assert stop(1e-7, Monitor()) is Stop.STALLED
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 2)
    assert stop(1e-7, Monitor()) is Stop.STEP_LIMIT


def test_the_working_set_says_why_it_stopped():
    space = induced("A")
    candidates = space.candidates(np.linspace(-1, 1, 2001)[:, None])

    def run(solver, monitor):
        return maximise(
            space.objective, candidates, np.array([500, 900, 1200]), solver, 1e-8, monitor
        )

    def rough(objective, rows, costs, last, accuracy, deadline):
        even = np.full(len(costs), 1 / len(costs)), objective.rough_certificate(costs)
        return newton_weights(objective, rows, costs, even, np.inf, deadline)

    found = run(newton_weights, Monitor())
    assert found.stop is Stop.CONVERGED
    assert found.indices[found.weights > 0.01].tolist() != [500, 900, 1200]
    assert found.weights[found.indices == 0] == pytest.approx(0.25, abs=1e-4)
    assert run(newton_weights, Monitor(1e-9)).stop is Stop.TIME_LIMIT
    assert run(rough, Monitor()).stop is Stop.STALLED


def test_the_reason_reaches_the_warning(monkeypatch):
    rows = np.vander(np.linspace(-1, 1, 51), 3)
    monkeypatch.setattr(first_order, "_MOST_STEPS", 3)
    with pytest.warns(od.ConvergenceWarning, match="limit on steps"):
        od.optimal_weights(rows, method="multiplicative")
    monkeypatch.setattr(refinement, "_MOST_STALLS", -1)
    monkeypatch.setattr("optdes.engine.search.polish._MOST_STEPS", 0)
    with pytest.warns(od.ConvergenceWarning, match="Progress stopped"):
        od.solve(paper())


def test_local_optima_and_the_worst_case_between_grid_points():
    """The optimum for slope b has determinant 1 / (e b)²."""
    problem = od.Problem(
        od.Poisson("x", [0, -1]), line(0, 30), robust=od.Maximin({"x": (-9, -0.3)})
    )
    compiled, box = problem.compiled, problem.compiled.scenario.parameter_set
    optima = LocalOptima(compiled, 1e-6, Monitor(), None)
    np.testing.assert_allclose(optima.values(box.grid), -1 - np.log(-box.grid[:, 1]), atol=1e-7)
    points, weights = design([0, 0.22, 6.7], [2, 1, 1])
    worst = worst_cases(
        design_information(compiled, points, weights), optima, box, box.grid[:0], 1e-8, Deadline()
    )
    slopes, f = -np.linspace(0.3, 9, 20_001), np.c_[np.ones(3), points]
    matrices = (f.T * weights * np.exp(slopes[:, None, None] * points.T)) @ f
    scan = np.linalg.slogdet(matrices)[1] / 2 + 1 + np.log(-slopes)
    assert 0 < scan.argmin() < 20_000
    assert worst.values[0] == pytest.approx(scan.min(), abs=1e-7)


def test_settings_that_barely_miss_a_common_level_are_put_on_it():
    """For the slope in y, any one level of x will do, and two close levels lose much."""
    space = induced(od.Criterion("c", of="y"), "x + y", od.Region({"x": (0, 1), "y": (-1, 1)}))
    points, weights = np.array([[0.3, -1], [0.3, 1], [0.3 + 1e-8, 1]]), np.array([2, 1, 1]) / 4
    moved = made_singular(space, points, weights)
    assert np.ptp(moved[:, 0]) < 1e-14
    assert space.value(moved, weights) == pytest.approx(0, abs=1e-9)  # a variance of 1
    assert space.value(points, weights) == pytest.approx(-np.log(1.5), abs=1e-6)


def test_a_setting_within_its_last_digits_of_a_bound_is_put_on_it():
    space = induced(region=line(1 / 7, 1 / 3))
    points = np.array([[1 / 7 + 1e-10], [1 / 3 - 1e-10]])
    assert round_settings(space, points).ravel().tolist() == [1 / 7, 1 / 3]
