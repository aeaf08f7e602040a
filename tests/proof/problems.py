"""A problem of each kind that a proof must cover."""

import math

import numpy as np

import optdes as od
from tests.truth import line, paper

SQUARE = {"x": (-1, 1), "y": (-1, 1)}
BETA = [0.3, 1, -0.7]


def on_square(model, constraints=(), **options):
    return lambda: od.Problem(model, od.Region(SQUARE, constraints), **options)


def with_units(formula, beta, factors, m=None, constraints=(), limits=(), **rules):
    model = od.PoissonGamma(formula, beta, m=m, shape=1.5)
    region = od.Region(factors, constraints)
    return lambda: od.Problem(model, region, limits=limits, units=od.Units(**rules))


def terms(s):
    return np.column_stack([np.ones(len(s["x"])), np.sin(2 * s["x"]), s["x"] * np.exp(s["y"])])


PROBLEMS = {
    "paper": paper,
    "no intercept": on_square(od.PoissonGamma("0 + x + y", [1, -0.5], m=3, shape=2, rate=1)),
    "overdispersion": on_square(od.PoissonGamma("x + y", BETA, m=3, shape=2, overdispersion=0.3)),
    "negative binomial, A": on_square(od.NegativeBinomial("x + y", BETA, shape=2), criterion="A"),
    "logit, E": on_square(od.Binomial("x + y", [0, 3, -2]), criterion="E"),
    "probit, Ds": on_square(od.Binomial("x + y", [0, 3, -2], link="probit"), criterion="Ds"),
    "cloglog, I": on_square(od.Binomial("x + y", [0, 3, -2], link="cloglog"), criterion="I"),
    "gamma, c": on_square(od.Gamma("x + y", [3, 1, 1]), criterion=od.Criterion("c", of="x")),
    "exposure": on_square(od.Poisson("x + y", BETA, exposure="1.1 + x*y", offset="y**2")),
    "hill": lambda: od.Problem(
        od.Normal(mean="a + b*x**h/(c**h + x**h)", beta={"a": 1, "b": 5, "c": 20, "h": 1.5}),
        line(0, 200),
    ),
    "four-parameter logistic": lambda: od.Problem(
        od.Normal(mean="d + (a - d)/(1 + (x/c)**h)", beta={"a": 1, "d": 5, "c": 20, "h": 0.7}),
        line(0, 2000),
    ),
    "logistic mean": lambda: od.Problem(
        od.Binomial(mean="1/(1 + exp(-b*(x - m)))", beta={"b": 3, "m": 1}), line(-20, 20)
    ),
    "change point": lambda: od.Problem(
        od.Normal(mean="a + b*max(x - c, 0)", beta={"a": 1, "b": 2, "c": 0.4}), line(0, 1)
    ),
    "disc": on_square(od.Poisson("x + y", BETA), ["x**2 + y**2 <= 1"]),
    "ring": on_square(od.Normal("x*y + I(x**2)"), ["0.3 <= x**2 + y**2 <= 1", "x + y < 1.2"]),
    "circle": on_square(od.Poisson("x + y", BETA), ["x**2 + y**2 == 0.81"]),
    "pieces": on_square(od.Poisson("x + y", BETA), ["x + y <= -1 or (x*y >= 0.3 and not x > 0.8)"]),
    "polygon": lambda: od.Problem(
        od.Normal("x*y"), od.Region.polygon(["x", "y"], [(0, 0), (2, 0), (1, 1), (2, 3), (0, 2)])
    ),
    "mixture": lambda: od.Problem(
        od.Poisson("0 + (a + b + c)**2", [1, 0.5, 0, 1, -1, 0.3]), od.Region.simplex(list("abc"))
    ),
    "jumps and kinks": on_square(od.Poisson("I(x > 0.2) + abs(x - y) + y", [0, 1, -2, 0.5])),
    "spline": lambda: od.Problem(od.Normal("bs(x, knots=[1, 2])"), line(0, 3)),
    "levels and categories": lambda: od.Problem(
        od.Poisson("x*lot + C(n)", [0, -1, 0.3, -0.2, 0.2, -0.3, 0.1, 0.4]),
        od.Region(
            {"x": (0, 5), "lot": list("ABC"), "n": od.Levels(0.1, 0.2, 0.3)},
            ["lot != 'C' or x <= 10*n", "3*n < 0.9 or lot == 'A'"],
        ),
    ),
    "limits": on_square(od.Poisson("x + y", BETA), limits=["mean(x) <= 0", "mean(y > 0) == 0.3"]),
    "prior": on_square(od.Poisson("x + y", BETA), robust=od.Bayesian(uniform={"x": (1, 3)})),
    "callables": on_square(od.Poisson(terms, BETA), [lambda s: np.hypot(s["x"], s["y"]) <= 1.2]),
    "callable mean": lambda: od.Problem(
        od.Normal(mean=lambda s, b: b[0] * np.exp(-b[1] * s["x"]), beta=[1, 2]), line(0, 3)
    ),
    "pairs": with_units("x", [1, -1], {"x": (0, 6)}, m=2),
    "visits and dropout": with_units(
        "dose*week",
        [1, -0.3, 0.1, -0.1],
        {"dose": (0, 5), "week": (0, 4)},
        between=["dose"],
        schedule={"week": [0, 2, 4]},
        retention=[1, 0.8, 0.5],
    ),
    "sizes and costs": with_units(
        "x",
        [1, -1],
        {"x": (0, 4)},
        limits=["mean(x) <= 0.8"],
        sizes=[1, 3],
        cost=2,
        observation_cost="1 + x",
    ),
    "parallel groups": with_units("x + I(x**2)", [1, 1, -0.5], {"x": (0, 3)}, m=50, between=["x"]),
    "fixed blocks": lambda: od.Problem(
        od.Normal("x + I(x**2)", m=2, unit_sigma=math.inf), line(-1, 1), units=od.Units()
    ),
}
