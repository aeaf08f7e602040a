"""The criterion after adding each of many atoms to one information matrix."""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import Part, means, stacks

FAULT = 1e3  # what a lost rank costs in log information, beside which no gain matters
_RIDGE = 1e-9  # lets a singular plan be compared with the others
_LEAST_VARIANCE = 1e-14  # an update that cancels this far has left rounding error only


def scores_with_atom(
    objective: Part, information: Array, rows: Array, sharpness: float, least: float
) -> Array:
    """The log information after adding each stack of rows, by Woodbury's identity.

    A minimum becomes a power mean of order `sharpness`. An atom gets a bonus for each eigenvalue
    that it lifts above `least`.
    """
    sizes, axes = np.linalg.eigh(information)
    scale = (np.maximum(sizes, 0) + _RIDGE) ** -0.5
    turned = stacks.times(rows, axes)
    whitened = turned * scale[:, None, None, :]
    spread = scale[:, :, None] * (axes.mT @ objective.targets)
    growth, rank = _Growth(whitened), spread.shape[2]
    if objective.is_whole_determinant:
        values = (growth.log_determinant() - 2 * np.log(scale).sum(axis=1)[:, None]) / rank
    elif objective.is_determinant:
        basis, triangle = np.linalg.qr(spread, mode="complete")
        nuisance = _Growth(stacks.times(whitened, basis[:, :, rank:])).log_determinant()
        base = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1)
        values = (growth.log_determinant() - nuisance - 2 * base[:, None]) / rank
    else:
        drop = growth.divide_by_root(stacks.times(whitened, spread))
        if objective.order == 1:
            lost = squared_norms(stacks.end_to_end(drop))
            variances = (squared_norms(spread).sum(axis=1)[:, None] - lost)[..., None] / rank
        else:
            covariance = (spread.mT @ spread)[:, None] - stacks.outer(drop, drop)
            variances = np.linalg.eigvalsh(covariance)
        logs = -np.log(np.maximum(variances, _LEAST_VARIANCE))
        values = means.log_mean(logs, 1 / rank, min(objective.order, sharpness))
    pooling = min(objective.pooling, sharpness)
    scores = means.log_mean(values.T + objective.offsets, objective.masses, pooling)
    if sizes[0, 0] < least:
        scores += FAULT * _crossings(turned[0], sizes[0] - least)
    return scores


class _Growth:
    """I + ZZ' for each stack Z of whitened rows; for a single row, a number."""

    def __init__(self, whitened: Array) -> None:
        self._single = whitened.shape[2] == 1
        if self._single:
            self._value = 1 + squared_norms(whitened[:, :, 0])
        else:
            self._value = np.linalg.cholesky(np.eye(whitened.shape[2]) + whitened @ whitened.mT)

    def log_determinant(self) -> Array:
        if self._single:
            return np.log(self._value)
        return 2 * np.log(self._value.diagonal(axis1=2, axis2=3)).sum(axis=2)

    def divide_by_root(self, rows: Array) -> Array:
        if self._single:
            return rows / np.sqrt(self._value)[:, :, None, None]
        return np.linalg.solve(self._value, rows)


def _crossings(rows: Array, eigenvalues: Array) -> Array:
    """How many negative eigenvalues each stack makes positive, by Sylvester's law of inertia."""
    if rows.shape[1] == 1:
        return 1 + rows[:, 0] ** 2 @ (1 / eigenvalues) < 0
    complement = np.eye(rows.shape[1]) + (rows / eigenvalues) @ rows.mT
    return np.count_nonzero(np.linalg.eigvalsh(complement) < 0, axis=1)
