import pickle
import random

import numpy as np
import pytest

import optdes as od
from optdes.inputs.expressions import Expression, differentiate
from optdes.inputs.expressions.expression import _FUNCTIONS

X = np.array([0.2, 0.5])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + 1", X**2 + 1),
        ("-x**2", -(X**2)),
        ("np.log(x) + np.pi", np.log(X) + np.pi),
        ("exp10(x)", 10**X),
        ("0.1 < x < 0.3", [1, 0]),
        ("(x > 0.3) - (x < 0.3)", [-1, 1]),
        ("g in ['a', 'c'] or x == 0.5", [1, 1]),
        ("not g == 'a'", [0, 1]),
        ("`dose µg` + Q('dose µg') + µ + lambda", 4 * X),
        ("1e-1 * x", 0.1 * X),
    ],
)
def test_values(text, expected):
    scope = dict.fromkeys(["x", "dose µg", "µ", "lambda"], X) | {"g": np.array(["a", "b"], object)}
    np.testing.assert_allclose(Expression(text)(scope), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(Expression(text)))(scope), expected)


@pytest.mark.parametrize("name", _FUNCTIONS)
def test_every_function_has_an_exact_derivative(name):
    arguments = {1: "a * x", 2: "a * x, 0.4 / a", 3: "x > 0.3, a * x, a**2"}
    expression = Expression(f"{name}({arguments[getattr(_FUNCTIONS[name], 'nin', 3)]})")
    _, gradient = differentiate(lambda at: expression(at | {"x": X}), {"a": 1.1}, (2,))
    up, down = (expression({"x": X, "a": 1.1 + h}) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(gradient[:, 0], (up - down) / 2e-6, rtol=1e-7)


def test_a_hill_curve_has_its_limit_at_dose_zero():
    hill = Expression("x**h / (k**h + x**h)")
    _, gradient = differentiate(
        lambda at: hill(at | {"x": np.zeros(1)}), {"h": 2.0, "k": 3.0}, (1,)
    )
    assert gradient.tolist() == [[0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "np.load('f')",
        "[y for y in x]",
        "(lambda: 1)()",
        "x[0]",
        "f'{x}'",
        "(y := 1)",
        "'a' * 9",
        "9**9**9",
        "x**100000",
        "1e999",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
        "+".join("x" * 5000),
        "x" * 30_000,
        "x # - 1",
        "log(x, 2)",
        "",
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text):
    with pytest.raises(od.OptdesError):
        Expression(text)


PIECES = (
    "x x x g 1 0 2.5 1e308 9**9 + - * / ** ^ : ~ | & ( ) ( ) [ ] { } , . ` ' \" 'a' == <= > = "
    "I( log( C( bs( poly( Q( offset( mean( knots= np. and or not in if lambda é \\ \0 %in% @ None"
)


@pytest.mark.parametrize("role", ["formula", "mean", "constraint", "limit", "target"])
def test_fuzz_only_optdes_errors_come_out(role):
    rng, accepted = random.Random(role), 0
    factors = {"x": od.Levels(1, 2, 3), "g": ["a", "b"]}
    seeds = {
        "formula": "1 + x + C( g ) + I( x ** 2 )",
        "mean": "a * log( x ) + ( g == 'a' )",
        "constraint": "x <= 2.5 or not g == 'a'",
        "limit": "mean( x ) <= 2.5 * 1",
        "target": "x / ( 1 + Intercept )",
    }
    for _ in range(400):
        words = seeds[role].split()
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(words) + 1)
            words[start : start + rng.randint(0, 2)] = rng.choices(
                PIECES.split(), k=rng.randint(0, 2)
            )
        text = " ".join(words)
        try:
            model = od.Normal(text if role == "formula" else "x")
            od.Problem(
                od.Normal(mean=text, beta={"a": 1}) if role == "mean" else model,
                od.Region(factors, [text] if role == "constraint" else []),
                od.Criterion("c", of=text) if role == "target" else "D",
                [text] if role == "limit" else [],
            )
            accepted += 1
        except od.OptdesError:
            pass
    assert 0 < accepted < 400
