"""Ordinary problems beside the easy ones, each with an answer that is known by other means."""

from dataclasses import replace

import numpy as np
import pytest

import optdes as od
from benchmarks import robustness
from optdes.common.monitor import Monitor
from optdes.engine.search.local_optima import LocalOptima
from optdes.regions.grids import from_unit_cube, sobol
from optdes.regions.projection import _onto_plane, shortest_step
from tests.truth import line


@pytest.mark.parametrize("seed", range(12))
def test_a_random_problem_converges_and_no_sampled_setting_passes_its_bound(seed):
    result = od.solve(robustness.random_problem(seed, most_factors=3))
    assert result.converged
    region = result.problem.region
    points, inside = region.project(
        from_unit_cube(region.factors, sobol(4000, len(region.factors)))
    )
    assert result.sensitivity(points[inside]).max() * result.efficiency_bound <= 1


@pytest.mark.parametrize("end", [1500, 1e5])
def test_a_point_that_needs_little_weight_keeps_it(end):
    """Elfving's theorem: the variance is (Σ|uᵢ|)² for the best way to write c as Σ uᵢ f(xᵢ)."""
    result = od.solve(replace(robustness.saturation(), region=line(0, end)))
    x = np.linspace(0.5, 1, 50_001)
    f = np.stack([np.c_[z / (1 + z), -100 * z / (1 + z) ** 2] for z in (x, 0 * x + end)], axis=2)
    assert result.value == pytest.approx(
        (np.abs(np.linalg.inv(f)[:, :, 0]).sum(1) ** 2).min(), 1e-6
    )
    assert result.converged


def test_limits_that_do_not_bind_change_nothing():
    problem = robustness.equal_blocks((3, 4, 2))
    free = od.solve(replace(problem, limits=()))
    assert od.solve(problem).value == pytest.approx(free.value, abs=2e-5)


def test_two_inequalities_that_meet_are_the_equality():
    model, cube = od.Normal("0 + a + b + c + a:b"), dict.fromkeys("abc", (0, 1))
    values = [
        od.solve(od.Problem(model, od.Region(cube, rules), "I")).value
        for rules in (["a + b + c <= 0.5", "a + b + c >= 0.5"], ["a + b + c == 0.5"])
    ]
    assert values[0] == pytest.approx(values[1])


def test_e_with_many_tied_eigenvalues_has_the_known_value():
    """No design passes 1/5 on the cube, since 2a² − 1 has size 1 and coefficients of length √5."""
    names = list("abcd")
    model = od.Normal("(a + b + c + d)**2 + " + " + ".join(f"I({x}**2)" for x in names))
    result = od.solve(od.Problem(model, od.Region(dict.fromkeys(names, (-1, 1))), "E"))
    assert result.value == pytest.approx(0.2, rel=1e-6)


@pytest.mark.filterwarnings("ignore::optdes.ConvergenceWarning")
def test_the_quick_projection_is_the_general_one():
    rng = np.random.default_rng(0)
    normal, (least, most) = rng.normal(size=(200, 4)), rng.random((2, 200, 4)) * [[[-1]], [[1]]]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    margin = -np.vecdot(normal, rng.uniform(least, most))  # so that the plane meets the box
    normals = np.concatenate([normal[:, None], np.tile([*np.eye(4), *-np.eye(4)], (200, 1, 1))], 1)
    equal = np.tile(np.arange(9) == 0, (200, 1))
    expected, _ = shortest_step(normals, np.c_[-margin, most, -least], equal)
    np.testing.assert_allclose(_onto_plane(normal, margin, least, most), expected, atol=1e-8)


@pytest.mark.parametrize("text", ["(x - 3)**2 + x*y/4 <= 2", "2*x - y/3 >= 1", "exp(x) <= y"])
def test_a_boundarys_slopes_are_those_of_its_margins(text):
    boundary = od.Region({"x": (1, 5), "lot": ["a", "b"], "y": (-40, 10)}, [text]).boundary
    points = np.random.default_rng(0).uniform([1.1, 0, -39], [4.9, 0, 9], (20, 3))
    steps = 1e-5 * np.diag([1, 0, 1])
    slopes = [(boundary.margins(points + h) - boundary.margins(points - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(boundary.linearise(points).slopes, np.stack(slopes, 2), atol=1e-6)
    assert (boundary.quadrics[0] is None) == ("exp" in text)


@pytest.mark.parametrize("criterion", ["E", "A"])
def test_a_level_whose_variance_hardly_counts_is_still_observed(criterion):
    """The cubic term's variance is 1e17 times an arm's, but a design without an arm is singular."""
    region = od.Region({"x": (0.0016, 0.0032), "arm": ["A", "B", "C"]})
    result = od.solve(od.Problem(od.Normal("x + I(x**3) + arm"), region, criterion))
    assert result.converged
    assert set(result.design.points.arm) == {"A", "B", "C"}
    two_arms = result.design.points.query("arm != 'C'")
    assert od.evaluate(result.problem, two_arms).efficiency == 0


@pytest.mark.parametrize("slopes", [(1, 3), (1.5, 2)])
def test_a_maximin_search_that_is_cut_short_reports_its_true_worst_case(slopes):
    model = od.Binomial(mean="1/(1 + exp(-b*(x - m)))", beta={"b": 2, "m": 0})
    ranges = od.Maximin({"m": (-5, 5), "b": slopes})
    with pytest.warns(od.ConvergenceWarning):
        result = od.solve(od.Problem(model, line(-10, 10), robust=ranges), time_limit=0.01)
    m, b = np.meshgrid(np.linspace(-5, 5, 4001), np.linspace(*slopes, 5))
    z = b[..., None] * (result.design.points.x.to_numpy() - m[..., None])
    moments = [(result.design.weights * z**k / (2 + 2 * np.cosh(z))).sum(axis=2) for k in range(3)]
    best = 1.5434046 / (2 + 2 * np.cosh(1.5434046))  # two points at these logits are optimal
    efficiencies = np.sqrt(moments[0] * moments[2] - moments[1] ** 2) / best
    assert result.value == pytest.approx(efficiencies.min(), rel=1e-4)
    assert result.value <= efficiencies.min() * (1 + 1e-6)


@pytest.mark.parametrize("low", [0.1, 5, 1000])
def test_a_singular_optimum_is_singular_to_the_last_digits(low):
    """Settings a hair off a common level would estimate a square badly, at the target's cost."""
    region = od.Region({"x": (low, low + 1 / 3), "y": (-1, 1), "z": (0, 1)})
    model = od.Poisson("x + y + z + I(x**2) + I(y**2) + y:z", [0, 0, 1, -1, 0, 0.3, 0.5])
    result = od.solve(od.Problem(model, region, od.Criterion("Ds", of=["z", "y:z"])))
    assert result.converged
    assert od.evaluate(result.problem, result).value == pytest.approx(result.value, abs=1e-6)


def test_parts_that_exclude_each_other_are_solved_and_proved_however_that_is_written():
    counted = robustness.exclusive_mixture()
    rules = [counted.region.constraints[0], "u1 <= 0 or u2 <= 0", "u3 <= 0 or u4 <= 0"]
    region = od.Region(dict.fromkeys(counted.region.factors.names, (0, 1)), rules)
    first, second = od.solve(counted), od.solve(replace(counted, region=region))
    assert first.value == pytest.approx(second.value)
    assert first.bound_is_proof


@pytest.mark.parametrize("width", [1e-5, 1e-7])
def test_a_direction_that_hardly_counts_does_not_rest_on_near_copies(width):
    region = od.Region({"x": (-1e3, 1e3), "y": (0, width)}, [f"(x/1e3)**2 + (y/{width})**2 <= 1"])
    result = od.solve(od.Problem(od.Normal("x + y + I(x**2) + I(y**2)"), region, "E"))
    unit = result.design.points.to_numpy() / [1e3, width]
    assert result.converged
    assert (np.abs(unit[:, None] - unit).max(axis=2) + np.eye(len(unit))).min() > 1e-3


def test_a_sketch_of_a_local_optimum_has_its_value():
    """For the logistic curve, the best det M is 0.2238716² whatever its slope and location."""
    optima = LocalOptima(robustness.guarded_logistic().compiled, 1e-6, Monitor(), None)
    known = optima.compiled.scenario.parameter_set.grid[:1]
    optima.at(known)
    (sketch,) = optima.sketches(known + np.array([0.1, 0.3]))
    assert not optima.knows(sketch.theta)
    assert np.exp(sketch.value) == pytest.approx(0.2238716, rel=1e-6)
