"""A small support with no dust, from weights that a solver has spread about."""

import numpy as np
from scipy.linalg import lapack

from optdes.arrays import Array, squared_norms
from optdes.clock import Clock
from optdes.objective import Certificate, Objective
from optdes.weights.feasibility import feasible_value, within_limits
from optdes.weights.newton import newton_weights


def fewest_rows(rows: Array, costs: Array, weights: Array) -> Array:
    """Weights with the same information and mean costs on independent rows (Carathéodory)."""
    gram = 1.0 + costs @ costs.T
    for matrix in rows:
        gram += np.square(matrix @ matrix.T.copy()) / len(rows)
    lengths = np.sqrt(gram.diagonal())
    factor, order, rank, _ = lapack.dpstrf(gram / np.outer(lengths, lengths), tol=1e-13)
    if rank == len(weights):
        return weights
    from scipy.optimize import nnls

    moments = np.triu(factor[:rank])[:, np.argsort(order)] * lengths
    try:
        sparse = nnls(moments, moments @ weights, maxiter=30 * len(weights))[0]
    except RuntimeError:
        return weights
    return sparse / sparse.sum()


def carrying(rows: Array, weights: Array, sensitivities: Array) -> Array:
    """Which rows hold real weight: at the optimum either the weight or the slack vanishes."""
    influence = weights * np.maximum(squared_norms(rows).max(axis=0), 1.0)
    return influence > np.maximum(1e-1 * (1 - sensitivities / sensitivities.max()), 1e-8)


def trimmed(
    objective: Objective,
    rows: Array,
    costs: Array,
    weights: Array,
    certificate: Certificate,
    tol: float,
) -> Array:
    """The same design, to within `tol`, with exact zeros for the rows it can do without."""
    value = feasible_value(objective, rows, weights, costs)
    for kept in (
        carrying(rows, weights, certificate.sensitivity(rows, costs)),
        weights > 1e-7,
        weights > 1e-11,
    ):
        if not kept.any():
            continue
        trial = np.zeros(len(weights))
        trial[kept] = fewest_rows(rows[:, kept], costs[kept], weights[kept] / weights[kept].sum())
        kept = trial > 1e-12
        trial[~kept] = 0.0
        trial[kept] = within_limits(trial[kept] / trial[kept].sum(), costs[kept])
        if feasible_value(objective, rows[:, kept], trial[kept], costs[kept]) >= value - tol:
            return trial
    return weights


def settled(
    objective: Objective,
    rows: Array,
    costs: Array,
    weights: Array,
    certificate: Certificate,
    tol: float,
) -> Array:
    """As `trimmed`, with the remaining weights optimised again and any dust among them removed."""
    value = feasible_value(objective, rows, weights, costs)
    best = trimmed(objective, rows, costs, weights, certificate, tol / 50)
    trial = best.copy()
    for _ in range(4):
        kept = trial > 0
        g, a, start = rows[:, kept], costs[kept], trial[kept] / trial[kept].sum()
        if objective.value(g, start) == -np.inf:
            break
        trial[kept] = newton_weights(objective, g, a, start, tol / 300, Clock())[0]
        if feasible_value(objective, g, trial[kept], a) < value - tol / 100:
            break
        best, trial = trial, np.where(trial > 1e-4 * trial.max(), trial, 0.0)
        if (trial == best).all():
            break
    return best
