"""Array types and small operations that every layer shares."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = Mapping[str, Any]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor or the argument of a logarithm off zero, and changes nothing else
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over the unit interval


def squared_norms(rows: Array) -> Array:
    """Sum of squares along the last axis, without a temporary."""
    return np.einsum("...i,...i->...", rows, rows)


def spread_sample(count: int, size: int) -> Array:
    """One index from each of `size` equal runs, at offsets that no grid's period resonates with."""
    if count <= 2 * size:
        return np.arange(count)
    edges = np.arange(size + 1) * count // size
    return edges[:-1] + (np.arange(size) * GOLDEN % 1 * np.diff(edges)).astype(int)


def pool_equal(points: Array, amounts: Array) -> tuple[Array, Array]:
    """The different rows of `points` in sorted order, and the total amount at each."""
    different, places = np.unique(points, axis=0, return_inverse=True)
    return different, np.bincount(places, amounts)
