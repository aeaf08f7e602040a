"""Exact information of Poisson-Gamma units (Theorem 2.2), as rows."""

import numpy as np

from optdes.arrays import Array


def unit_rows(rows: Array, roots: Array, units: Array, shape: Array) -> Array:
    """Rows whose outer products sum to the information of all the units.

    `rows` (guesses x n x p) are sqrt(mean) f, `roots` are sqrt(mean), `units` number the unit of
    each observation from 0, and `shape` has one value for each guess. Theorem 2.2 subtracts two
    nearly equal matrices when counts are large; centring f within each unit avoids that.
    """
    count = int(units.max()) + 1
    sums, totals = np.zeros((len(rows), count, rows.shape[2])), np.zeros((len(rows), count))
    np.add.at(sums, (slice(None), units), rows * roots[:, :, None])
    np.add.at(totals, (slice(None), units), roots**2)
    centres = sums / (totals + shape[:, None])[:, :, None]
    within = rows - roots[:, :, None] * centres[:, units]
    return np.concatenate([within, np.sqrt(shape)[:, None, None] * centres], axis=1)
