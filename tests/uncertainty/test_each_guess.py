"""A robust value is the mean or the least of the design's values at each guess, one by one."""

from dataclasses import replace

import numpy as np
import pytest

import optdes as od
from tests.truth import line

EMAX = od.Normal(mean="e0 + emax*x/(ed50 + x)", beta={"e0": 0, "emax": 1, "ed50": 20})
PLANE = od.Normal("a + b", beta={"Intercept": 0, "a": 1, "b": 1})
SQUARE = od.Region({"a": (0, 1), "b": (0, 1)})
POWER = od.PoissonGamma(mean="exp(b*x**h)", beta={"b": 1, "h": 0.5}, m=10, shape=1)
DOSES = od.Region({"x": od.Levels(np.arange(1, 31) / 10)})

# In each, something degenerates where the named parameter is 0.
KINDS = [
    (EMAX, od.Region({"x": od.Levels(range(0, 101, 5))}), od.Criterion("c", of="emax"), "emax"),
    (
        PLANE,
        od.Region({"a": od.Levels(0, 1), "b": od.Levels(0, 1)}),
        od.Criterion("A", of=["a", "a*b"]),
        "a",
    ),
    (POWER, DOSES, od.Criterion("D"), "h"),
    (POWER, DOSES, od.Criterion("A"), "h"),
]


@pytest.mark.parametrize("seed", range(16))
def test_a_robust_value_pools_the_values_at_each_guess(seed):
    rng = np.random.default_rng(seed)
    model, region, criterion, name = KINDS[seed % len(KINDS)]
    size = rng.uniform(0.3, 1.2)
    values = [-size, size] if model is EMAX or rng.random() < 0.3 else [-size, 0.0, size]
    is_maximin = seed >= 8
    robust = (
        od.Maximin({name: od.Levels(values)}) if is_maximin else od.Bayesian(draws={name: values})
    )
    found = od.solve(od.Problem(model, region, criterion, robust=robust), "newton")
    variants = [replace(model, beta=model.beta | {name: value}) for value in values]
    each = [od.evaluate(od.Problem(one, region, criterion), found.design) for one in variants]
    if is_maximin:
        assert found.value == pytest.approx(min(one.efficiency for one in each), rel=1e-5)
    else:
        assert found.value == pytest.approx(np.mean([one.value for one in each]), rel=1e-9)
    assert found.bound_is_proof


def test_a_prior_centred_on_no_effect_keeps_every_parameter():
    """Two doses would estimate emax only where it is 0."""
    criterion = od.Criterion("c", of="emax")
    normal = od.Bayesian(normal={"emax": (0, 1)})
    found = od.solve(od.Problem(EMAX, line(0, 100), criterion, robust=normal))
    local = od.solve(od.Problem(EMAX, line(0, 100), criterion))
    assert found.value == pytest.approx(
        local.value, rel=1e-6
    )  # which is the same for any other emax
    for robust in (od.Bayesian(draws={"emax": [-1, 0, 1]}), od.Maximin({"emax": (-1, 1)})):
        with pytest.raises(od.OptdesError, match=r"no information on ed50 .* emax = 0"):
            od.Problem(EMAX, line(0, 100), criterion, robust=robust)


def test_a_target_of_another_rank_at_the_centre():
    """On the corners both slopes have variance 4, so tr C is 4 + (4 + 9 * 4)."""
    prior, targets = od.Bayesian(draws={"a": [-3, 3]}), ["a", "a*b"]
    found = od.solve(od.Problem(PLANE, SQUARE, od.Criterion("A", of=targets), robust=prior))
    assert found.value == pytest.approx(44)
    found = od.solve(od.Problem(PLANE, SQUARE, od.Criterion("DA", of=targets), robust=prior))
    assert found.value == pytest.approx(-np.log(9 * 16))
    with pytest.raises(od.OptdesError, match=r"depend on each other at .*a = 0"):
        od.Problem(PLANE, SQUARE, od.Criterion("DA", of=targets), robust=od.Maximin({"a": (-3, 3)}))


def test_a_constant_that_is_spanned_only_at_the_centre():
    found = od.solve(od.Problem(POWER, DOSES, robust=od.Bayesian(draws={"h": [-1, 0, 1]})))
    x, logs = found.design.points.x.to_numpy(), []
    for h in (-1, 0, 1):
        f, mass = np.c_[x**h, x**h * np.log(x)], found.design.weights * np.exp(x**h)
        shared = np.outer(mass @ f, mass @ f) / (mass.sum() + 0.1)
        logs.append(np.linalg.slogdet((f.T * mass) @ f - shared)[1])
    assert found.value == pytest.approx(np.mean(logs))


ARMS = od.Region({"arm": od.Levels(0, 1), "week": od.Levels(0, 1, 2)})
BLOCKS = od.Normal("arm + week", [0, 1, 0.2], sigma=2, unit_sigma=1, m=3)
COUNTS = od.PoissonGamma("arm + week", [1, -0.4, 0.1], shape=2, m=3)
VARIANCES = [
    (BLOCKS, "sigma", [0.5, 3]),
    (BLOCKS, "unit_sigma", [0, 4]),
    (COUNTS, "overdispersion", [0, 0.6]),
    (COUNTS, "shape", [0.3, 9]),
]


@pytest.mark.parametrize("units", [None, od.Units(between=["arm"])], ids=["individual", "whole"])
@pytest.mark.parametrize(("model", "name", "values"), VARIANCES, ids=[row[1] for row in VARIANCES])
def test_every_variance_parameter_takes_a_prior_and_a_range(model, name, values, units):
    local = [od.Problem(replace(model, **{name: x}), ARMS, "A", units=units) for x in values]
    bayesian = od.Problem(model, ARMS, "A", robust=od.Bayesian(draws={name: values}), units=units)
    found = od.solve(bayesian, "newton")
    assert found.value == pytest.approx(np.mean([od.evaluate(one, found).value for one in local]))
    found = od.solve(replace(bayesian, robust=od.Maximin({name: od.Levels(values)})), "newton")
    least = min(od.evaluate(one, found).efficiency for one in local)
    assert found.value == pytest.approx(least, rel=1e-5)
    assert list(found.worst_parameters) == [name]
    plan = od.plan(bayesian, units=12, restarts=0)
    each = [od.power(one, plan.table, "arm").power for one in local]
    assert od.power(bayesian, plan, "arm").power == pytest.approx(np.mean(each))


def test_a_prior_on_a_variance_is_proved_on_an_interval_and_simulated():
    model, prior = od.PoissonGamma("x", [2, -1], shape=2, m=4), {"overdispersion": (0.1, 0.5)}
    problem = od.Problem(model, line(0, 8), robust=od.Bayesian(uniform=prior))
    found = od.solve(problem, "newton")
    assert found.bound_is_proof
    assert found.sensitivity(np.linspace(0, 8, 999)).max() * found.efficiency_bound <= 1
    spread = od.Bayesian(draws={"sigma": [0.5, 3]})
    problem = od.Problem(od.Normal("x", [0, 0.6]), line(0, 1), robust=spread)
    tested = od.power(problem, {"x": [0, 1] * 20}, "x", simulations=400)
    assert abs(tested.simulated_power - tested.power) < 3.5 * tested.simulation_error


@pytest.mark.parametrize(
    ("model", "robust", "message"),
    [
        (BLOCKS, od.Bayesian(normal={"sigma": (2, 0.1)}), "sigma must be positive"),
        (BLOCKS, od.Maximin({"unit_sigma": (-1, 1)}), "unit_sigma cannot be negative"),
        (od.Normal("arm"), od.Maximin({"unit_sigma": (0, 1)}), "Unknown parameter 'unit_sigma'"),
    ],
)
def test_a_variance_that_the_model_cannot_have_is_refused(model, robust, message):
    with pytest.raises(od.OptdesError, match=message):
        od.Problem(model, ARMS, robust=robust)


def test_a_means_own_sigma_keeps_its_name():
    model = od.Normal(mean="a*exp(-(x/sigma)**2)", beta={"a": 1, "sigma": 1})
    found = od.solve(od.Problem(model, line(0, 9), robust=od.Bayesian(draws={"sigma": [2]})))
    np.testing.assert_allclose(found.design.points.x, [0, 2], atol=1e-3)
