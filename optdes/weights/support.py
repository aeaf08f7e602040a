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


def settled(
    objective: Objective,
    rows: Array,
    costs: Array,
    weights: Array,
    certificate: Certificate,
    tol: float,
) -> Array:
    """The same design, to well within `tol`, with exact zeros for the rows it can do without."""
    best, value = weights, feasible_value(objective, rows, weights, costs)
    kept = np.flatnonzero(carrying(rows, weights, certificate.sensitivity(rows, costs)))
    for reduce in (True, False, False):
        if not len(kept):
            break
        start = best[kept] / best[kept].sum()
        if reduce:
            start = fewest_rows(rows[:, kept], costs[kept], start)
            kept, start = kept[start > 1e-12], start[start > 1e-12]
        trial = np.zeros(len(weights))
        if objective.value(rows[:, kept], start) > -np.inf:
            start = newton_weights(
                objective, rows[:, kept], costs[kept], start, tol / 300, Clock()
            )[0]
            trial[kept] = within_limits(start, costs[kept])
        if not trial.any() or feasible_value(objective, rows, trial, costs) < value - tol / 100:
            if not reduce:
                break
            kept = np.flatnonzero(weights > 1e-10)
            continue
        best = trial
        if (best[kept] > 1e-5 / len(kept)).all() and (best[kept] > 1e-5).mean() > 0.999:
            break
        kept = np.flatnonzero(best > 1e-5)
    return best
