"""A first look at a large matrix: rows that span it, found without factorising all of it."""

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample, squared_norms
from optdes.common.linalg import scan, spanning_rows, whitening
from optdes.errors import OptdesError

SMALL_MATRIX = 150_000  # numbers; its scan costs less than any bookkeeping that would spare one
_SAMPLE_RANGE, _SAMPLED_SHARE = (600, 2000), 1 / 60  # rows; balancing them costs under a scan
_SAMPLE_PER_COLUMN = 6
_OUTLYING_LEVERAGE = 1e4  # times p: a row so far outside the sample shows that it missed something
_ADDED_PER_COLUMN = 20
_BALANCING_STEPS = 12  # of the multiplicative algorithm; rough weights will do
_BALANCING_RIDGE = 1e-9  # lets a sample that is singular be balanced too


def prospect(matrix: Array) -> tuple[Array, tuple[Array, Array]]:
    """Indices of spanning rows, and the directions and values of one full scan."""
    count, size = matrix.shape
    affordable = int(np.clip(_SAMPLED_SHARE * count, *_SAMPLE_RANGE))
    chosen = spread_sample(count, max(affordable, _SAMPLE_PER_COLUMN * size))
    log_volume = -np.inf
    while True:
        sample = matrix[chosen]
        _check_finite(sample, chosen)
        basis, reached = spanning_rows(sample)
        directions = whitening(sample[basis] if matrix.size < SMALL_MATRIX else _balanced(sample))
        leverages = scan(matrix, directions)
        largest = leverages.max()
        if not largest < np.inf:
            suspects = np.flatnonzero(~np.isfinite(leverages))
            _check_finite(matrix[suspects[:10_000]], suspects)
        if largest < _OUTLYING_LEVERAGE * size or reached < log_volume + 1:
            return chosen[basis], (directions, leverages)
        # The sample missed rows that matter: a rare level, or the top of a steep intensity.
        runs = np.array_split(np.arange(count), min(count, _ADDED_PER_COLUMN * size))
        best = [
            run[np.nan_to_num(leverages[run[0] : run[-1] + 1], nan=np.inf).argmax()] for run in runs
        ]
        chosen, log_volume = np.union1d(chosen[basis], best), reached


def _balanced(sample: Array) -> Array:
    """The rows times the roots of roughly D-optimal weights, so the first scan is of use."""
    rows = sample @ whitening(sample)
    weights = squared_norms(rows) + TINY
    ridge = _BALANCING_RIDGE * np.eye(rows.shape[1]) / len(rows)
    for _ in range(_BALANCING_STEPS):
        weights /= weights.sum()
        information = (rows.T * weights) @ rows + ridge
        weights *= squared_norms(rows @ np.linalg.inv(np.linalg.cholesky(information)).T) + TINY
    return sample * np.sqrt(weights / weights.sum())[:, None]


def _check_finite(rows: Array, indices: Array) -> None:
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise OptdesError(
            f"rows[{indices[row]}, {column}] is {rows[row, column]}; every entry must be finite."
        )
