"""The I criterion's average against exact integrals: its reported error must cover the true one."""

import numpy as np
import pytest
from scipy import special

import optdes as od

NODES, MASSES = special.roots_sh_legendre(60)


def patch(place, size=2):
    """A Gauss rule on the image of the unit cube; `place` gives coordinates and the Jacobian."""
    unit = [x.ravel() for x in np.meshgrid(*[NODES] * size)]
    *coordinates, jacobian = place(*unit)
    masses = np.prod([x.ravel() for x in np.meshgrid(*[MASSES] * size)], axis=0)
    return np.transpose(coordinates), masses * jacobian


def rectangle(x, y):
    return patch(lambda s, t: (x[0] + np.ptp(x) * s, y[0] + np.ptp(y) * t, np.ptp(x) * np.ptp(y)))


def ring(inner, outer, centre=(0, 0)):
    def place(s, t):
        r, angle = inner + (outer - inner) * s, 2 * np.pi * t
        x, y = centre[0] + r * np.cos(angle), centre[1] + r * np.sin(angle)
        return x, y, 2 * np.pi * r * (outer - inner)

    return patch(place)


def shell(inner):
    def place(s, t, u):
        r, angle, z = inner + (1 - inner) * s, 2 * np.pi * t, 2 * u - 1
        flat = r * np.sqrt(1 - z**2)
        return flat * np.cos(angle), flat * np.sin(angle), r * z, r**2

    return patch(place, 3)


TEN, TWO = {"x": (0, 10), "y": (0, 10)}, {"x": (-1, 1), "y": (-1, 1)}
BANDS = [rectangle((0, 10), (0, 2)), rectangle((0, 10), (8.2, 8.6))]
SLIVER = [rectangle((0, 10), (0, 0.02)), rectangle((0, 10), (8.199, 8.201))]
TRIANGLE = patch(lambda s, t: (3 * s, 3 * (1 - s) * t, 9 * (1 - s)))
CURVED, STEEP = od.Normal("1 + x + y + I(y**2)"), od.Poisson("x + y", [0, 1.5, -1])
CASES = {
    "band": (CURVED, TEN, "y <= 2 or (y >= 8.2 and y <= 8.6)", BANDS),
    "band, y first": (CURVED, dict(reversed(TEN.items())), "y <= 2 or 8.2 <= y <= 8.6", BANDS),
    "band, callable": (CURVED, TEN, lambda s: (s["y"] <= 2) | (abs(s["y"] - 8.4) <= 0.2), BANDS),
    "sliver": (CURVED, TEN, "y <= 0.02 or (y - 8.2)**2 <= 1e-6", SLIVER),
    "island": (
        CURVED,
        TEN,
        "x + y <= 3 or (x - 8.87)**2 + (y - 9.12)**2 <= 0.0025",
        [TRIANGLE, ring(0, 0.05, (8.87, 9.12))],
    ),
    "island in a plane": (
        CURVED,
        TEN,
        "x + y <= 3 + 1e9*max(0.0025 - (x - 8.87)**2 - (y - 9.12)**2, 0)",
        [TRIANGLE, ring(0, np.sqrt(0.0025 - 14.99e-9), (8.87, 9.12))],  # there x + y − 3 is 14.99
    ),
    "ring": (STEEP, TWO, "0.81 <= x**2 + y**2 <= 1", [ring(0.9, 1)]),
    "thin ring": (STEEP, TWO, "0.998001 <= x**2 + y**2 <= 1", [ring(0.999, 1)]),
    "disc": (STEEP, TWO, "x**2 + y**2 <= 1", [ring(0, 1)]),
    "opaque disc": (STEEP, TWO, lambda s: np.floor(s["x"] ** 2 + s["y"] ** 2) < 1, [ring(0, 1)]),
    "shell": (
        od.Poisson("x + y + z", [0, 1.5, -1, 0.5]),
        TWO | {"z": (-1, 1)},
        "0.64 <= x**2 + y**2 + z**2 <= 1",
        [shell(0.8)],
    ),
}


def error_and_reported(problem, names, patches):
    """The worst relative error of the average, over all designs."""
    points, masses = (np.concatenate(parts) for parts in zip(*patches))
    regression, theta = problem.compiled.regression, problem.compiled.scenario.centre[None]
    points = points[:, [names.index(name) for name in regression.factors.names]]
    (eta,), (f,) = regression.linearise(points, theta)
    slopes = f * (np.exp(eta)[:, None] if problem.model.counts else 1)
    exact = (slopes.T * masses) @ slopes / masses.sum()
    (root,), (log_factor,) = problem.compiled.prediction(theta)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, root @ root.T * np.exp(log_factor))).real
    return np.abs(ratios - 1).max(), problem.compiled.prediction.error


@pytest.mark.parametrize("name", CASES)
def test_the_reported_error_covers_the_true_one(name):
    model, factors, constraint, patches = CASES[name]
    problem = od.Problem(model, od.Region(factors, [constraint]), "I")
    error, reported = error_and_reported(problem, sorted(factors), patches)
    assert error <= reported < (5e-3 if "opaque" in name else 1e-5)


def test_it_does_so_where_lines_are_sampled():
    """In the ball of five dimensions, E x² = 1/7, E x⁴ = 1/21 and E x²y² = 1/63."""
    problem = od.Problem(od.Normal("0 + a + I(b**2) + c:d + e"), od.Region.ball(list("abcde")), "I")
    (root,), (log_factor,) = problem.compiled.prediction(problem.compiled.scenario.centre[None])
    scaled = root * np.sqrt(np.exp(log_factor) * np.array([7, 21, 63, 7]))[:, None]
    error = np.abs(np.linalg.eigvalsh(scaled @ scaled.T) - 1).max()
    assert error <= problem.compiled.prediction.error < 0.02


def test_each_level_gets_the_volume_that_it_has():
    region = od.Region({"x": (0, 1), "lot": ["A", "B"]}, ["lot == 'A' or x**2 <= 0.25"])
    result = od.solve(od.Problem(od.Normal("0 + lot"), region, "I"))
    assert result.value == pytest.approx((np.sqrt(2 / 3) + np.sqrt(1 / 3)) ** 2, rel=1e-6)


def test_a_result_has_the_value_that_its_design_has_on_the_whole_region():
    model, factors, constraint, patches = CASES["band"]
    result = od.solve(od.Problem(model, od.Region(factors, [constraint]), "I"))
    (points, masses), design = (np.concatenate(parts) for parts in zip(*patches)), result.design

    def terms(x, y):
        return np.column_stack([x**0, x, y, y**2])

    own, f = terms(design.points.x, design.points.y), terms(*points.T)
    variances = np.vecdot(f @ np.linalg.inv((own.T * design.weights) @ own), f)
    assert result.value == pytest.approx(
        masses @ variances / masses.sum(), rel=result.integration_error
    )


def test_an_average_that_its_rule_cannot_resolve_gets_a_warning():
    model = od.Poisson("a + b + c + d + e", [0, 30, 20, -25, 10, 15])
    with pytest.warns(od.OptdesWarning, match="average may be off by"):
        od.Problem(model, od.Region.ball(list("abcde")), "I")


def steep_error(region, slopes, moments):
    """For a Poisson mean exp(slopes'x), given the mean of exp(t'x) as a function of t."""
    names = region.factors.names
    problem = od.Problem(od.Poisson(" + ".join(names), [0, *slopes]), region, "I")
    t, steps = 2 * np.array(slopes, float), 1e-3 * np.eye(len(names))

    def gradient(t):
        return np.array([moments(t), *((moments(t + h) - moments(t - h)) / 2e-3 for h in steps)])

    exact = np.array([gradient(t), *((gradient(t + h) - gradient(t - h)) / 2e-3 for h in steps)])
    (root,), (log_factor,) = problem.compiled.prediction(problem.compiled.scenario.centre[None])
    ratios = np.linalg.eigvals(np.linalg.solve(exact, root @ root.T * np.exp(log_factor))).real
    return np.abs(ratios - 1).max(), problem.compiled.prediction.error


def test_the_nodes_follow_a_steep_mean_to_the_edge_of_a_ball():
    def moments(t):
        length = np.linalg.norm(t)
        return special.gamma(3.5) * (2 / length) ** 2.5 * special.iv(2.5, length)

    error, reported = steep_error(od.Region.ball(list("abcde")), [14, -6, 3, 0, 1], moments)
    assert error <= reported < 0.15


def test_the_nodes_follow_a_steep_mean_into_a_corner_of_many_factors():
    region = od.Region(dict.fromkeys("abcdefghij", (0, 1)))
    slopes = [5, -4, 3, 6, -2, 4, -5, 1, 3, -3]
    error, reported = steep_error(region, slopes, lambda t: special.exprel(t).prod())
    assert error <= reported < 0.1
