"""No sampled point passes its box's ceiling, and none that matters is cut away."""

from dataclasses import replace

import numpy as np
import pytest

import optdes as od
from optdes.common.monitor import Monitor
from optdes.compiled.units import domain
from optdes.engine.objective import Expansion
from optdes.engine.optimise import find_optimum
from optdes.engine.proof import branching
from optdes.engine.proof.attempt import _landscapes, attempt
from optdes.engine.proof.quadratics import Quadratic
from optdes.engine.proof.recording import record
from tests.proof.problems import PROBLEMS
from tests.units.brute import Case


def samples(landscape, boxes, rng):
    """A point of each box, often at its ends, with its value; -inf if it is not allowed there."""
    shares = (rng.random(boxes.low.shape) * 1.6 - 0.3).clip(0, 1)
    points = (boxes.low + shares * (boxes.high - boxes.low)).clip(boxes.low, boxes.high)
    points, space = landscape.frame.nearest(points), landscape._space
    if space.compiled.units is None and space.domain.has_intervals:
        points = space.domain.pull(points.T, space.domain.width * (1 + 0 * points.T))[0].T
    inside = space.domain.contains(landscape._points(points.T))
    values = space.sensitivity(landscape._certificate, landscape._points(points.T), strict=False)
    return points, np.where(inside, values, -np.inf)


def holds(boxes, points):
    """Boxes x points."""
    return (
        (boxes.low[..., None] <= points[:, None]) & (points[:, None] <= boxes.high[..., None])
    ).all(0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_high_point_stays_in_a_box_whose_ceiling_is_above_it(name):
    """The height is set too low, so that there is something to lose when boxes are cut."""
    optimum, rng = (
        find_optimum(PROBLEMS[name]().compiled, Monitor(), 1e-3),
        np.random.default_rng(0),
    )
    space, design = optimum.space, optimum.design
    program, checked = record(space, design.certificate), 0
    for landscape in _landscapes(space, design, program):
        frame, boxes = landscape.frame, landscape.start()
        points, values = samples(landscape, boxes.take(np.zeros(3000, int)), rng)
        ordered = (np.diff(points[frame.rising], axis=0) >= 0).all(axis=0)
        height = np.quantile(np.unique(values[ordered & (values > -np.inf)].round(6)), 0.6)
        high = np.flatnonzero(ordered & (values > height + 1e-9))[:300]
        points, values = points[:, high], values[high]
        for _ in range(40):
            boxes = frame.split(boxes)
            with np.errstate(all="ignore"):
                enclosed = landscape.enclose(boxes)
                boxes = frame.tidied(branching.judge(frame, boxes, program, enclosed, height).boxes)
            # A projected point may miss a boundary by rounding.
            widened = replace(boxes, low=boxes.low - 1e-11, high=boxes.high + 1e-11)
            covers = holds(widened, points) & (boxes.ceilings[:, None] >= values - 1e-10)
            assert covers.any(axis=0).all()
            boxes, checked = boxes.take(covers.any(axis=1)), checked + len(values)
            if not len(boxes):
                break
    assert checked


@pytest.mark.parametrize("size", [1, 2, 4])
def test_each_ceiling_of_a_quadratic_holds_and_so_does_its_reach(size):
    rng = np.random.default_rng(size)
    bends = rng.normal(size=(size, size, 500)) * 10 ** rng.uniform(-2, 0, 500)
    slopes = rng.normal(size=(size, 500)) * 10 ** rng.uniform(-2, 1, (size, 500))
    found = Quadratic(np.zeros(500), slopes, bends + bends.swapaxes(0, 1), np.full(500, 50.0))
    least = np.min([found.ceiling, found.on_faces().ceiling, found.principal_ceiling()], axis=0)
    with np.errstate(all="ignore"):
        start, stop = found.reach(0.7 * least)
    for t in rng.uniform(-1.5, 1.5, (400, size, 500)).clip(-1, 1):
        assert (found.at(t) <= least).all()
        assert ((start <= t) & (t <= stop)).all(axis=0)[found.at(t) > 0.7 * least].all()


@pytest.mark.parametrize("name", ["paper", "disc", "mixture", "visits and dropout"])
@pytest.mark.parametrize("spoil", [0, 2e-5])
def test_a_design_spoiled_slightly_fails_to_be_proved(name, spoil):
    optimum = find_optimum(PROBLEMS[name]().compiled, Monitor(), 1e-8)
    space, design = optimum.space, optimum.design
    weights = design.weights * (1 + spoil * (np.arange(len(design.weights)) == 0))
    at = Expansion(
        space.objective,
        space.rows(design.points),
        weights / weights.sum(),
        np.empty((len(weights), 0)),
    )
    spoiled = replace(design, certificate=at.certificate())
    found = attempt(space, spoiled, at.value + 1e-6, True, Monitor())
    assert (found.proof.obstacle is None) == (not spoil)
    assert bool(len(found.leads)) == bool(spoil)


def test_the_recorded_splines_are_the_models_own():
    for term in ["bs(x, knots=[1, 2])", "bs(x, knots=[1], degree=1)", "0 + cr(x, knots=[1, 2])"]:
        bounded = term[:-1] + ", lower_bound=0.5, upper_bound=2.5)"
        problem = od.Problem(od.Normal(bounded), od.Region({"x": (0, 3)}))
        optimum = find_optimum(problem.compiled, Monitor())
        space, design = optimum.space, optimum.design
        (landscape,) = _landscapes(space, design, record(space, design.certificate))
        points = np.linspace(0, 3, 50)[None]
        boxes = replace(landscape.start().take(np.zeros(50, int)), low=points, high=points)
        with np.errstate(all="ignore"):
            found = landscape.enclose(boxes)[0].centre
        np.testing.assert_allclose(
            found, space.sensitivity(design.certificate, points.T), atol=1e-9
        )


def finds_the_top(problem, tol=1e-3):
    """Asked to prove a ceiling just below the highest point known, it must find one above."""
    optimum = find_optimum(problem.compiled, Monitor(), tol)
    space, design = optimum.space, optimum.design
    found = attempt(space, design, design.ceiling - 1e-8, True, Monitor())
    highest = space.sensitivity(design.certificate, found.leads).max()
    assert design.certificate.ceiling(highest) > design.ceiling - 1e-8
    assert found.proof.ceiling >= design.ceiling - 1e-12


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_highest_point_is_never_lost(name):
    finds_the_top(PROBLEMS[name]())


@pytest.mark.parametrize("seed", range(15, 30))
def test_nor_is_the_best_unit_under_any_mix_of_rules(seed, monkeypatch):
    monkeypatch.setattr(domain, "_ALWAYS_LISTED", 0)
    monkeypatch.setattr(domain, "_LARGEST_LISTING", 0)
    finds_the_top(Case(seed).problem)
