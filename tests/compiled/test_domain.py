"""The search's view of a region: differences, cells and peaks, on functions with known answers."""

import numpy as np
import pytest

import optdes as od
from optdes.compiled.domain import Domain
from optdes.compiled.maximisation import find_peaks
from optdes.compiled.stencil import Stencil
from optdes.inputs.expressions import Expression
from tests.truth import line, square


def peaks_of(function, region, breaks=()):
    domain = Domain(region, [Expression(text) for text in breaks], {}, 1)

    def height(points, strict=True):
        return function(*points.T)

    def scales(points):
        low, high = domain.cell(points)
        return (high - low) / 4

    return find_peaks(domain, height, scales, domain.grid[:0], 20)


def test_differences_are_accurate_inside_and_on_the_edge():
    points = np.array([[0.2, -0.4], [1.0, -1.0]])
    stencil = Stencil(Domain(square(), [], {}, 1), points, np.ones((2, 2)), 1e-13)
    assert np.abs(stencil.nodes).max() <= 1
    values, at = np.exp(stencil.nodes @ [1, 2]), np.exp(points @ [1, 2])
    np.testing.assert_allclose(stencil.slopes(values), np.outer(at, [1, 2]), rtol=1e-7)
    bends = at[:, None, None] * np.outer([1, 2], [1, 2])
    np.testing.assert_allclose(stencil.curvatures(values), bends, rtol=1e-3)


def test_a_cell_ends_at_a_kink_and_a_point_on_it_is_pinned():
    domain = Domain(line(0, 1), [Expression("x - 0.3")], {}, 1)
    low, high = domain.cell(np.array([[0.1], [domain.breaks[0][0]], [0.9]]))
    np.testing.assert_allclose(np.c_[low, high], [[0, 0.3], [0.3, 0.3], [0.3, 1]], atol=1e-9)


def test_every_hill_is_climbed():
    points, heights = peaks_of(lambda x: np.cos(x) - x / 100, line(-1, 20))
    tops = np.unique(points.round(3))
    np.testing.assert_allclose(tops, 2 * np.pi * np.arange(4) - np.arcsin(0.01), atol=1e-3)
    assert (np.diff(heights) <= 0).all()


def test_a_peak_on_a_curved_boundary():
    points, heights = peaks_of(lambda x, y: 3 * x + 4 * y, od.Region.ball(["x", "y"]))
    assert heights[0] == pytest.approx(5, abs=1e-7)
    np.testing.assert_allclose(points[0], [0.6, 0.8], atol=1e-4)


def test_a_peak_on_a_ridge_with_no_derivative():
    _, heights = peaks_of(lambda x, y: -abs(x - y - 0.123) - (x + y - 0.31) ** 2, square())
    assert heights[0] == pytest.approx(0, abs=1e-7)


def test_levels_too_many_to_list_are_exchanged():
    best = np.random.default_rng(0).integers(5, size=15)
    region = od.Region({f"x{i}": od.Levels(range(5)) for i in range(15)})
    points, _ = peaks_of(lambda *x: -np.square(np.transpose(x) - best).sum(axis=1), region)
    assert points[0].tolist() == best.tolist()


def test_a_line_marks_where_it_leaves_the_region():
    domain = Domain(od.Region({"x": (0, 1), "y": (0, 1)}, ["x + 2*y <= 1.37"]), [], {}, 1)
    found = domain.around(np.array([[1.0, 0.0]]), np.full((1, 2), 0.1))
    assert np.abs(found - [1, 0.185]).max(axis=1).min() < 1e-9


def test_a_ridge_across_fine_levels_is_followed_to_its_top():
    def ridge(*x):
        return -3 * np.square(np.subtract(x[::2], x[1::2])).sum(axis=0) - np.square(
            np.subtract(x, 5)
        ).sum(axis=0)

    domain = Domain(od.Region(dict.fromkeys("abcdef", od.Levels(range(13)))), [], {}, 20)
    assert not domain.is_listed
    _, heights = find_peaks(
        domain, lambda x, strict=True: ridge(*x.T), np.zeros_like, domain.grid[:0], 2
    )
    assert heights[0] == 0
