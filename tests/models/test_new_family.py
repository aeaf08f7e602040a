"""A family with a unit effect, written here alone, works in every verb."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import optdes as od
from optdes.inference.estimation import estimate
from optdes.models import FAMILIES, UnitEffect
from tests.truth import line


class Shift(UnitEffect):
    def precision(self, shape):
        return np.full_like(shape, 1 / 4)

    def draw(self, rng, mean, units, shape):
        return mean + rng.normal(0, 2, units.max() + 1)[units]


@dataclass(frozen=True, kw_only=True)
class Shifted(od.Model):
    size: int

    family = "shifted"
    links = ("identity",)
    means = (-np.inf, np.inf)
    has_dispersion = True

    @property
    def unit_effect(self):
        return Shift(self.size)

    def log_intensity(self, eta, shape):
        return 0 * eta

    def draw(self, rng, mean, shape):
        return rng.normal(mean)

    def deviance(self, y, mean):
        return (y - mean) ** 2


PROBLEM = od.Problem(Shifted("x", [1, 0.4], size=4), line(0, 1))
MIXED = pd.DataFrame({"unit": np.arange(200) // 4, "x": [0, 0, 0, 1, 1, 1, 1, 1] * 25})


def generalised_least_squares(table):
    f, unit = np.c_[np.ones(len(table)), table.x], table.unit.to_numpy()
    return np.linalg.inv(f.T @ np.linalg.solve(np.eye(len(f)) + 4 * (unit[:, None] == unit), f))


def test_designs_and_plans_have_the_covariance_of_generalised_least_squares():
    plan = od.plan(PROBLEM, units=5)
    expected = generalised_least_squares(plan.table)
    np.testing.assert_allclose(plan.covariance, expected)
    np.testing.assert_allclose(od.solve(PROBLEM).covariance, 20 * expected, rtol=1e-6)
    covariance = od.evaluate(PROBLEM, MIXED).covariance
    np.testing.assert_allclose(covariance, 200 * generalised_least_squares(MIXED))
    assert "shifted, x; size = 4" in str(plan)


def test_its_fit_is_the_linear_mixed_model():
    data = od.simulate(PROBLEM, MIXED, seed=1)
    f, y, units = np.c_[np.ones(200), data.x], data.y.to_numpy(), data.unit.to_numpy()
    found = estimate(PROBLEM.model, lambda beta: (f @ beta, f), y, units, np.zeros(2))
    expected = smf.mixedlm("y ~ x", data, groups="unit").fit()
    np.testing.assert_allclose(found.beta, expected.fe_params, atol=1e-4)
    np.testing.assert_allclose(np.sqrt(found.covariance.diagonal()), expected.bse_fe, rtol=1e-2)


def test_simulation_agrees_with_wald():
    found = od.power(PROBLEM, MIXED, "x", simulations=400)
    assert found.failed_fits == 0
    assert abs(found.simulated_power - found.power) < 4 * found.simulation_error


def test_listing_it_makes_it_a_family_of_problem_files(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "shifted", Shifted)
    text = '[model]\nfamily = "shifted"\nformula = "x"\nbeta = [0, 1]\nsize = 4\n'
    (tmp_path / "p.toml").write_text(text + "[region.factors]\nx = [0, 1]")
    assert od.solve(od.load(tmp_path / "p.toml")).value == pytest.approx(od.solve(PROBLEM).value)
