"""A frozen object holds what it was given, and hands on nothing else."""

import copy
import json
import pickle
from dataclasses import replace

import pytest

import optdes as od
from tests.truth import line


def patients(**options):
    return od.PoissonGamma("x", [0, -1], m=4, **options)


def value(model):
    return od.evaluate(od.Problem(model, line(0, 5)), od.Design([0, 2])).value


def test_a_default_rate_is_only_a_number_to_another_model():
    rate = patients(shape=2).rate
    for other in (patients(shape=5, rate=rate), replace(patients(shape=5), rate=rate)):
        assert other.rate == 2
        assert value(other) == value(patients(shape=5, rate=2.0))


@pytest.mark.parametrize(
    "carry", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_default_rate_follows_its_own_shape_and_a_stated_one_stays(carry):
    assert replace(carry(patients(shape=2)), shape=5).rate == 5
    assert replace(carry(patients(shape=2, rate=2)), shape=5).rate == 2
    assert replace(carry(patients(shape=2)), shape=5, rate=2.0).rate == 2


def test_a_new_alpha_gives_a_new_shape_unless_one_is_stated_with_it():
    beta = {"Intercept": 0, "x": -1}
    model, quarter = od.NegativeBinomial("x", beta | {"alpha": 0.5}), beta | {"alpha": 0.25}
    assert (model.shape, replace(model, beta=beta).shape) == (2, 2)
    assert replace(model, beta=quarter).shape == 4
    assert replace(model, beta=quarter, shape=3).shape == 3
    assert od.NegativeBinomial("x", quarter, shape=model.shape).shape == 2


def test_mappings_refuse_changes_and_are_otherwise_dicts():
    given = {"Intercept": 0, "x": -1}
    model = od.Poisson("x", given)
    given["x"] = 5
    assert json.loads(json.dumps(model.beta)) == model.beta == {"Intercept": 0, "x": -1}
    assert replace(model, beta=model.beta | {"x": 2}).beta["x"] == 2
    assert hash(model) == hash(pickle.loads(pickle.dumps(model)))
    for mapping in (
        model.beta,
        od.Bayesian(uniform={"x": (0, 1)}).uniform,
        od.Maximin({"x": (0, 1)}).ranges,
        od.Units(schedule={"x": [0, 1]}).schedule,
        od.Criterion("I", over={"x": (0, 1)}).over,
    ):
        with pytest.raises(TypeError, match="replace"):
            mapping["x"] = 3
