"""Exact information of Poisson-Gamma units (Theorem 2.2), as rows."""

import numpy as np

from optdes.common.arrays import Array


def unit_rows(rows: Array, roots: Array, units: Array, shape: Array) -> Array:
    """Rows whose outer products sum to the information of all the units.

    `rows` (guesses x n x p) are sqrt(mean) f, `roots` are sqrt(mean), `units` number the unit of
    each observation from 0, and `shape` has one value for each guess. Theorem 2.2 subtracts two
    nearly equal matrices when counts are large; centring f within each unit avoids that.
    """
    count = int(units.max()) + 1
    sums = np.zeros((count, len(rows), rows.shape[2]))
    totals = np.tile(shape, (count, 1))
    np.add.at(sums, units, (rows * roots[:, :, None]).swapaxes(0, 1))
    np.add.at(totals, units, roots.T**2)
    centres = (sums / totals[:, :, None]).swapaxes(0, 1)
    within = rows - roots[:, :, None] * centres[:, units]
    return np.concatenate([within, np.sqrt(shape)[:, None, None] * centres], axis=1)
