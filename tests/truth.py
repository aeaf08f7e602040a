"""Problems that tests share, and the paper's formulas written out with nothing from optdes."""

from pathlib import Path

import numpy as np

import optdes as od

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "docs" / "examples"
QUADRATIC = "1 + x + I(x**2)"


def flat(result):
    """A printout on one line."""
    return " ".join(str(result).split())


def line(low, high):
    return od.Region({"x": (low, high)})


def square(low=-1, high=1, constraints=()):
    return od.Region({"x1": (low, high), "x2": (low, high)}, constraints)


def paper(covariates=2, family="poisson-gamma", criterion="D", m=10, **options):
    """Example 4.8."""
    names = [f"x{i + 1}" for i in range(covariates)]
    formula, beta = " + ".join(["1", *names]), [0] + [-1] * covariates
    model = od.Poisson(formula, beta)
    if family == "poisson-gamma":
        model = od.PoissonGamma(formula, beta, m=m, shape=1, rate=1)
    return od.Problem(model, od.Region(dict.fromkeys(names, (0, 10))), criterion, **options)


def first_order(points):
    return np.column_stack([np.ones(len(points)), np.asarray(points, dtype=float)])


def poisson_information(f, weights, beta):
    return (f.T * weights * np.exp(f @ beta)) @ f


def gamma_information(f, weights, beta, m, shape, rate):
    """Equation (3.3), in the form that needs no intercept."""
    intensity = weights * np.exp(f @ beta)
    s = intensity @ f
    return shape / rate * ((f.T * intensity) @ f - np.outer(s, s) / (intensity.sum() + rate / m))


def assert_design(result, points, weights, atol=1e-6):
    assert result.converged
    assert len(result.design) == len(weights)
    expected = np.reshape(points, (len(weights), -1))
    np.testing.assert_allclose(result.design.points.to_numpy(float), expected, atol=atol, rtol=0)
    np.testing.assert_allclose(result.design.weights, weights, atol=atol, rtol=0)
