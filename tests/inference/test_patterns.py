"""Pilots whose units differ by more than one constant effect."""

import warnings

import numpy as np
import pandas as pd
import pytest

import optdes as od


def pilot(rng, units=40, visits=6, level=2.0, slope_sd=0.0, drift_sd=0.0, overdispersion=0.0):
    week = np.arange(visits)
    serial = np.linalg.cholesky(0.8 ** np.abs(week - week[:, None]))
    eta = level - 0.05 * week + slope_sd * rng.normal(size=(units, 1)) * (week - week.mean())
    eta += drift_sd * rng.normal(size=(units, visits)) @ serial.T
    mean = np.exp(eta) * rng.gamma(2, 0.5, (units, 1))
    if overdispersion:
        mean *= rng.gamma(1 / overdispersion, overdispersion, mean.shape)
    index = pd.MultiIndex.from_product([range(units), week], names=["patient", "week"])
    return pd.DataFrame({"y": rng.poisson(mean).ravel()}, index).reset_index()


def patterns(data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = od.fit("y ~ week", data, unit="patient", **options)
    return fit, [str(x.message) for x in caught if str(x.message).startswith("In the pilot,")]


def test_slopes_that_differ_get_a_warning_that_travels_with_the_model():
    fit, (message,) = patterns(pilot(np.random.default_rng(0), units=80, slope_sd=0.25))
    assert "the slope in week differs" in message
    assert "Random({'week': SD})" in message
    assert message in fit.model().caveats


def test_a_drifting_rate_gets_one_too():
    data = pilot(np.random.default_rng(0), units=80, visits=10, drift_sd=0.6)
    (message,) = patterns(data, overdispersion=True)[1]
    assert "random=Random(" in message


@pytest.mark.parametrize(
    "layout",
    [{}, {"units": 8, "visits": 3}, {"level": -1.0}, {"overdispersion": 0.3}],
    ids=["ordinary", "tiny", "sparse", "overdispersed"],
)
def test_data_from_the_model_seldom_get_it(layout):
    rng = np.random.default_rng(0)
    options = {"overdispersion": "overdispersion" in layout}
    assert sum(len(patterns(pilot(rng, **layout), **options)[1]) for _ in range(100)) <= 2
