"""From weights to whole numbers."""

import numpy as np

from optdes.common.arrays import Array

_TIE_BREAK = 1e-9  # of equal claims, the heavier point's wins


def efficient_rounding(weights: Array, total: int) -> Array:
    """Whole numbers that sum to `total` and lose least efficiency (Pukelsheim and Rieder, 1992)."""
    counts = np.maximum(np.ceil((total - len(weights) / 2) * weights), 0).astype(int)
    while counts.sum() < total:
        counts[np.argmin(counts / weights - _TIE_BREAK * weights)] += 1
    while counts.sum() > total:
        surplus = (counts - 1) / weights - _TIE_BREAK * weights
        counts[np.argmax(np.where(counts > 0, surplus, -np.inf))] -= 1
    return counts
