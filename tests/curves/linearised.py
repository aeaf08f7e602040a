"""The information of a linearised normal model, from its definition and by differences."""

from math import sqrt

import numpy as np

import optdes as od

SEVEN = ["CL", "V", "KA", "sd(CL)", "sd(V)", "sd(KA)", "cv"]
WARFARIN = "70*KA/(V*KA - CL)*(exp(-CL/V*t) - exp(-KA*t))"
BETA = {"CL": 0.15, "V": 8, "KA": 1}
SDS = {"CL": sqrt(0.07), "V": sqrt(0.02), "KA": sqrt(0.6)}


def slopes(function, at):
    """Complex steps are exact to rounding. The result has one entry for each parameter."""
    at = np.asarray(at, dtype=float)
    return np.array([function(at + 1e-30j * step).imag / 1e-30 for step in np.eye(len(at))])


def information(mean, covariance, beta, variances):
    """Block-diagonal. `covariance` takes the means, their slopes, and the variance parameters."""
    means, f = mean(np.asarray(beta, dtype=float)), slopes(mean, beta).T
    inverse = np.linalg.inv(covariance(means, f, np.asarray(variances, dtype=float)))
    changes = inverse @ slopes(lambda at: covariance(means, f, at), variances)
    found = np.zeros((len(beta) + len(variances),) * 2)
    found[: len(beta), : len(beta)] = f.T @ inverse @ f
    found[len(beta) :, len(beta) :] = np.einsum("aij,bji->ab", changes, changes) / 2
    return found


def concentration(t, beta):
    clearance, volume, ka = beta
    scale = 70 * ka / (volume * ka - clearance)
    return scale * (np.exp(-clearance / volume * t) - np.exp(-ka * t))


def warfarin_information(times):
    beta = np.array(list(BETA.values()))

    def covariance(means, f, at):
        return (f * (beta * at[:3]) ** 2) @ f.T + np.diag((at[3] * means) ** 2)

    times = np.asarray(times, dtype=float)
    return information(lambda b: concentration(times, b), covariance, beta, [*SDS.values(), 0.1])


def warfarin(m=None, units=None, times=(0.5, 120), of=SEVEN, robust=None, **options):
    """The example of Nyberg and others (2015)."""
    options = {"mean": WARFARIN, "sigma": 0, "cv": 0.1} | options
    model = od.Normal(beta=BETA, m=m, random=od.Random(SDS, log=True), **options)
    region, criterion = od.Region({"t": times}), od.Criterion("D", of=of)
    return od.Problem(model, region, criterion, robust=robust, units=units or od.Units())


def log_det(matrix):
    sign, value = np.linalg.slogdet(matrix)
    return value if sign > 0 else -np.inf
