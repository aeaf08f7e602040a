"""Array types shared by every layer."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = Mapping[str, Any]

EPS = float(np.finfo(float).eps)
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over the unit interval


def squared_norms(rows: Array) -> Array:
    """Sum of squares along the last axis, without a temporary."""
    return np.einsum("...i,...i->...", rows, rows)


def triangular_root(rows: Array) -> Array:
    """A square triangle R with R'R = rows'rows, for one matrix or a batch."""
    if (missing := rows.shape[-1] - rows.shape[-2]) > 0:
        padding = np.zeros((*rows.shape[:-2], missing, rows.shape[-1]))
        rows = np.concatenate([rows, padding], axis=-2)
    return np.asarray(np.linalg.qr(rows, mode="r"))
