"""A first look at a large matrix: rows that span it, found without factorising all of it."""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import spanning_rows, whitening
from optdes.engine.weights.candidates import scan, spread_sample
from optdes.errors import OptdesError


def prospect(matrix: Array) -> tuple[Array, tuple[Array, Array]]:
    """Indices of spanning rows, and the directions and values of one full scan."""
    count, size = matrix.shape
    chosen, volume = spread_sample(count, max(600, 6 * size)), -np.inf
    while True:
        sample = matrix[chosen]
        _check_finite(sample, chosen)
        basis, reached = spanning_rows(sample)
        directions = whitening(sample[basis] if count <= len(chosen) else _balanced(sample))
        leverages = scan(matrix, directions)
        largest = leverages.max()
        if not largest < np.inf:
            suspects = np.flatnonzero(~np.isfinite(leverages))
            _check_finite(matrix[suspects[:10_000]], suspects)
        if largest < 1e4 * size or reached < volume + 1:
            return chosen[basis], (directions, leverages)
        # The sample missed rows that matter: a rare level, or the top of a steep intensity.
        runs = np.array_split(np.arange(count), min(count, 20 * size))
        best = [
            run[np.nan_to_num(leverages[run[0] : run[-1] + 1], nan=np.inf).argmax()] for run in runs
        ]
        chosen, volume = np.union1d(chosen[basis], best), reached


def _balanced(sample: Array) -> Array:
    """The rows times the roots of roughly D-optimal weights, so the first scan is of use."""
    rows = sample @ whitening(sample)
    weights = squared_norms(rows) + 1e-300
    for _ in range(4):
        weights /= weights.sum()
        information = (rows.T * weights) @ rows + 1e-9 * np.eye(rows.shape[1]) / len(rows)
        weights *= squared_norms(rows @ np.linalg.inv(np.linalg.cholesky(information)).T) + 1e-300
    return sample * np.sqrt(weights / weights.sum())[:, None]


def _check_finite(rows: Array, indices: Array) -> None:
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise OptdesError(
            f"rows[{indices[row]}, {column}] is {rows[row, column]}; every entry must be finite."
        )
