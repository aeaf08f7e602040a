"""Trials that tests share."""

import numpy as np

import optdes as od


def two_arms(mean=2, ratio=0.7, m=4, shape=1, **rules):
    return od.Problem(
        od.PoissonGamma("arm", np.log([mean, ratio]), m=m, shape=shape),
        od.Region({"arm": od.Levels(0, 1)}),
        od.Criterion("c", of="arm"),
        units=od.Units(between=["arm"], **rules),
    )


def arm_variance(mean, m, shape):
    """Of the logarithm of an arm's rate, from one unit."""
    return 1 / (m * mean) + 1 / shape


def dose_by_visit(**rules):
    return od.Problem(
        od.PoissonGamma("dose + week + dose:week", [1, -0.2, -0.05, -0.03], shape=2),
        od.Region({"dose": (0, 10), "week": (0, 12)}),
        units=od.Units(**{"between": ["dose"], "schedule": {"week": [0, 4, 8]}} | rules),
    )
