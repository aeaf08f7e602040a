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
