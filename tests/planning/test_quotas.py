import itertools

import numpy as np
import pytest

import optdes as od
from optdes.planning.quotas import Quotas


@pytest.mark.parametrize(
    ("levels", "mean"),
    [([0, 1], 2 / 3), ([0, 0.3, 0.5], 0.325), ([1e6, 3e6], 1.4e6), ([0, 1, 2**0.5], 2**-0.5)],
)
def test_no_size_with_a_plan_is_ruled_out(levels, mean):
    region = od.Region({"x": od.Levels(levels)})
    quotas = Quotas(od.Problem(od.Normal("x"), region, limits=[f"mean(x) == {mean!r}"]).compiled)
    for size in range(1, 21):
        means = np.mean(list(itertools.combinations_with_replacement(levels, size)), axis=1)
        possible = np.isclose(means, mean, rtol=1e-12).any()
        assert quotas.allow(size) >= possible
        assert quotas.allow(size) == possible or len(levels) > 2
