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
