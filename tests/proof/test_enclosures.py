"""Every enclosure against mpmath, at 60 digits."""

import operator

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from optdes.enclosures import arithmetic, intervals
from optdes.enclosures.enclosure import Enclosure
from optdes.enclosures.functions import FUNCTIONS, X_LOG_X, power
from optdes.enclosures.program import Program
from optdes.enclosures.symbols import Graph
from optdes.inputs.expressions import Expression
from optdes.inputs.expressions.expression import _FUNCTIONS

ALL, POSITIVE, UNIT = (-30, 30), (0, 1e4), (-1, 1)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60), np.errstate(all="ignore"):
        yield


def ndtri(p):
    return mp.sqrt(2) * mp.erfinv(2 * p - 1)


TRUTHS = {
    np.exp: (mp.exp, (-760, 720)),
    np.expm1: (mp.expm1, ALL),
    special.exp10: (lambda x: mp.mpf(10) ** x, ALL),
    np.log: (mp.log, POSITIVE),
    np.log2: (lambda x: mp.log(x, 2), POSITIVE),
    np.log10: (mp.log10, POSITIVE),
    np.log1p: (mp.log1p, (-1, 100)),
    np.sqrt: (mp.sqrt, POSITIVE),
    np.reciprocal: (lambda x: 1 / x, ALL),
    np.sin: (mp.sin, (-1e4, 1e4)),
    np.cos: (mp.cos, (-1e4, 1e4)),
    np.tan: (mp.tan, ALL),
    np.arcsin: (mp.asin, UNIT),
    np.arccos: (mp.acos, UNIT),
    np.arctan: (mp.atan, ALL),
    np.sinh: (mp.sinh, ALL),
    np.cosh: (mp.cosh, ALL),
    np.tanh: (mp.tanh, ALL),
    special.expit: (lambda x: 1 / (1 + mp.exp(-x)), (-760, 60)),
    special.log_expit: (lambda x: -mp.log1p(mp.exp(-x)), (-60, 760)),
    special.erf: (mp.erf, (-7, 7)),
    special.ndtr: (mp.ncdf, (-40, 9)),
    special.log_ndtr: (
        lambda x: mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x)),
        (-40, 40),
    ),
    special.ndtri: (ndtri, (0, 1)),
    special.exprel: (lambda x: mp.expm1(x) / x, ALL),
}
CASES = {ufunc.__name__: (FUNCTIONS[ufunc], *TRUTHS[ufunc]) for ufunc in FUNCTIONS}
CASES["x log x"] = X_LOG_X, lambda x: x * mp.log(x), (0, 3)
for k in (3.0, 4.0, 7.0, -2.0, -3.0, 0.3, 2.5, 3.5, -0.7):
    CASES[f"power {k}"] = power(k), lambda x, k=k: x ** mp.mpf(k), POSITIVE if k % 1 else ALL


def random_intervals(rng, span, count):
    """Of all widths, and as many near zero as far from it."""
    middle = rng.uniform(*span, count) * 10.0 ** -rng.choice([0, 0, 1, 2, 6], count)
    ends = middle + np.outer([-1, 1], 10 ** rng.uniform(-9, 1, count))
    return ends.clip(*span)


@pytest.mark.parametrize("name", CASES)
def test_a_function_keeps_to_its_range_and_its_third_derivative_to_its_bound(name):
    (function, truth, span), rng = CASES[name], np.random.default_rng(0)
    low, high = random_intervals(rng, span, 120)
    (least, most), third = function.range(low, high), function.third(low, high)
    for i in range(len(low)):
        points = [x for x in (low[i], high[i], *rng.uniform(low[i], high[i], 2)) if x not in span]
        assert all(least[i] <= truth(mp.mpf(x)) <= most[i] for x in points)
        if i < 40 and np.isfinite(third[i]) and third[i] > 1e-30:
            slopes = [abs(mp.diff(truth, mp.mpf(x), 3)) for x in points]
            assert max(slopes) <= third[i] * (1 + 1e-7)


@pytest.mark.parametrize(
    ("ours", "truth"), [(intervals.add, operator.add), (intervals.multiply, operator.mul)]
)
def test_sums_and_products_round_outward_even_when_they_underflow(ours, truth):
    rng = np.random.default_rng(0)
    ends = rng.normal(size=(2, 2, 300)) * 10.0 ** rng.choice([-200, -1, 0, 0, 200], (2, 2, 300))
    a, b = np.sort(ends * (rng.random(ends.shape) > 0.1), axis=1)
    low, high = ours(a, b)
    for i in range(300):
        with mp.workdps(900):
            corners = [truth(mp.mpf(x), mp.mpf(y)) for x in a[:, i] for y in b[:, i]]
        assert low[i] <= min(corners)
        assert max(corners) <= high[i]


EXACT = {ufunc.__name__: truth for ufunc, (truth, _) in TRUTHS.items()} | {
    "I": lambda x: x,
    "abs": abs,
    "square": lambda x: x * x,
    "power": operator.pow,
    "pnorm": mp.ncdf,
    "logit": lambda p: mp.log(p / (1 - p)),
    "where": lambda test, yes, no: yes if test else no,
    **dict.fromkeys(["min", "minimum"], min),
    **dict.fromkeys(["max", "maximum"], max),
}
TEXTS = [
    "exp(-x*y) * sin(3*x) + cos(y)**2 - tan(x/2)",
    "log(1 + x**2) / (2 + tanh(y)) + log1p(square(y)) * expm1(x)",
    "sqrt(x**2 + y**2) + abs(x - y) * max(x, 0.3) - min(x*y, 0.2)",
    "where(x > y, arctan(x), sinh(y)) + (x <= 0.5 or y > 1) * cosh(x) + (not x < 0)",
    "expit(4*x - y) * pnorm(y) - erf(x*y) + logit(0.5 + 0.2*x)",
    "arcsin(x/2.1) * arccos(y/2.1) + log2(3 + x) * log10(3 + y) + exp10(x)",
    "power(2.5 + x, y) + maximum(x, y)**3 + minimum(x, y)**-2 + I(x)**5",
    "(x + 1000)**3 - 3000*(x + 1000)**2 + 3000000*(x + 1000) - y/x",
]


def test_those_texts_have_every_function_of_the_language():
    assert [name for name in _FUNCTIONS if not any(f"{name}(" in text for text in TEXTS)] == []


def enclose(texts, low, high):
    graph = Graph()
    columns = {f"x{j}" if len(low) > 2 else "xy"[j]: graph.column(j) for j in range(len(low))}
    row = graph.node("stack", *(Expression(text)(columns) for text in texts))
    outcome, _ = Program([row], graph.symbol(1), np.ones(len(low), bool)).on_boxes(low, high)
    return arithmetic.rearranged(outcome.values[0], lambda x, _: x[0, 0])


def assert_holds(found: Enclosure, truth, low, high, rng):
    """At corners and inner points, the truth is in range and within the error of the quadratic."""
    basis, (middle, radius) = found.basis, intervals.middle_and_radius(low, high)
    for i in range(low.shape[1]):
        for inner in (False, False, True):
            x = rng.uniform(low[:, i], high[:, i])
            x = x if inner else np.where(x < middle[:, i], low[:, i], high[:, i])
            value, x = truth(*map(mp.mpf, x)), list(map(mp.mpf, x))
            t = [(a - b) / c for a, b, c in zip(x, middle[:, i], radius[:, i])]
            pairs = [
                2 * t[j] ** 2 - 1 if j == k else t[j] * t[k]
                for j, k in zip(basis.first, basis.second)
            ]
            quadratic = mp.mpf(found.centre[i]) + sum(
                mp.fdot(part[:, i], terms)
                for part, terms in [(found.linear, t), (found.quadratic, pairs)]
                if part is not None
            )
            assert found.low[i] <= value <= found.high[i]
            assert abs(value - quadratic) <= found.error[i]


def random_boxes(rng, size, count):
    middle, half = rng.uniform(-1, 1, (size, count)), 10 ** rng.uniform(-13, 0, count)
    half = half * rng.uniform(0.1, 1, (size, count))
    return middle - half, middle + half


@pytest.mark.parametrize("text", TEXTS)
def test_an_expression_stays_within_its_enclosure(text):
    rng = np.random.default_rng(1)
    low, high = random_boxes(rng, 2, 150)
    found = arithmetic.entry(enclose([text], low, high))
    assert_holds(found, lambda x, y: eval(text, EXACT | {"x": x, "y": y}), low, high, rng)


def test_the_error_shrinks_with_the_cube_of_the_box():
    halves = np.array([[1e-2, 1e-3]] * 2)
    coarse, fine = arithmetic.entry(enclose(TEXTS[:1], 0.4 - halves, 0.4 + halves)).error
    assert coarse / fine == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("size", [3, 14])
def test_whitened_squares_stay_within_theirs_however_much_cancels(size):
    rng = np.random.default_rng(2)
    texts = [f"(100 + x0)**{k}" for k in range(4)] + ["exp(x1*x2)"]

    def terms(x):
        return [(100 + x[0]) ** k for k in range(4)] + [mp.exp(x[1] * x[2])]

    rows = np.array([terms(x) for x in rng.uniform(-1, 1, (9, 3))], dtype=float)
    matrix, (low, high) = np.linalg.inv(np.linalg.qr(rows, mode="r")).T, random_boxes(rng, size, 60)
    found = arithmetic.squared_norm(arithmetic.transform(matrix, enclose(texts, low, high)))
    assert_holds(found, lambda *x: sum(mp.fdot(r, terms(x)) ** 2 for r in matrix), low, high, rng)
