"""The criterion after adding each of many rows to one information matrix."""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import Objective, means

FAULT = 1e3  # what a lost rank costs in log information, beside which no gain matters
_RIDGE = 1e-9  # lets a singular plan be compared with the others
_LEAST_VARIANCE = 1e-14  # an update that cancels this far has left rounding error only


def scores_with_row(
    objective: Objective, information: Array, rows: Array, sharpness: float, least: float
) -> Array:
    """The log information after adding each row, by updates of rank one.

    A minimum becomes a power mean of order `sharpness`. A row that lifts the smallest eigenvalue
    above `least` gets a bonus.
    """
    sizes, axes = np.linalg.eigh(information)
    scale = (np.maximum(sizes, 0) + _RIDGE) ** -0.5
    turned = rows @ axes
    whitened = turned * scale[:, None, :]
    spread = scale[:, :, None] * (axes.mT @ objective.targets)
    growth, rank = 1 + squared_norms(whitened), spread.shape[2]
    if objective.order == 0 and not objective.partial:
        values = (np.log(growth) - 2 * np.log(scale).sum(axis=1)[:, None]) / rank
    elif objective.order == 0:
        basis, triangle = np.linalg.qr(spread, mode="complete")
        nuisance = 1 + squared_norms(whitened @ basis[:, :, rank:])
        base = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1)
        values = (np.log(growth / nuisance) - 2 * base[:, None]) / rank
    else:
        drop = whitened @ spread / np.sqrt(growth)[:, :, None]
        if objective.order == 1:
            traces = squared_norms(spread).sum(axis=1)[:, None] - squared_norms(drop)
            variances = traces[..., None] / rank
        else:
            covariance = (spread.mT @ spread)[:, None] - drop[..., :, None] * drop[..., None, :]
            variances = np.linalg.eigvalsh(covariance)
        logs = -np.log(np.maximum(variances, _LEAST_VARIANCE))
        values = means.log_mean(logs, 1 / rank, min(objective.order, sharpness))
    pooling = min(objective.pooling, sharpness)
    scores = means.log_mean(values.T + objective.offsets, objective.masses, pooling)
    if sizes[0, 0] < least:
        # By Sylvester's law of inertia, an eigenvalue has crossed `least` if this is negative.
        scores += FAULT * (1 + turned[0] ** 2 @ (1 / (sizes[0] - least)) < 0)
    return scores
