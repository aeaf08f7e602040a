"""The function that is searched, and lists of points by its value.

Heights are of order 1 or logarithms, so a relative threshold is a share of max(|height|, 1).
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optdes.common.arrays import EPS, TINY, Array

Scales = Callable[[Array], Array]  # points -> the distance over which each coordinate matters

SAME_PEAK = 1e-2  # in scales
_COPIES = 4  # how often one setting may stand among the highest, from lines that cross in it


class Height(Protocol):
    """The function to maximise. Unless `strict`, it may give NaN where it is undefined."""

    def __call__(self, points: Array, strict: bool = True) -> Array: ...


def highest(points: Array, values: Array, most: int) -> tuple[Array, Array]:
    """At most so many different points with their values, highest first."""
    order = np.argsort(-values, kind="stable")[: _COPIES * most]
    order = order[np.sort(np.unique(points[order], axis=0, return_index=True)[1])][:most]
    return points[order], values[order]


def best_try(height: Height, tries: Array) -> tuple[Array, Array]:
    values = height(tries.reshape(-1, tries.shape[2])).reshape(tries.shape[:2])
    best = values.argmax(axis=0), np.arange(tries.shape[1])
    return tries[best], values[best]


def different(points: Array, heights: Array, scale: Array) -> tuple[Array, Array]:
    """The peaks with their heights, highest first, and each only once."""
    order = np.argsort(-heights, kind="stable")
    order = order[apart(points[order], SAME_PEAK * scale[order])]
    return points[order], heights[order]


def apart(points: Array, reach: Array) -> Array:
    """Which points are not within the reach of an earlier one."""
    from scipy.spatial import KDTree

    unit = np.maximum(reach.max(axis=0), EPS * np.abs(points).max(axis=0)) + TINY
    first, second = KDTree(points / unit).query_pairs(2, np.inf, output_type="ndarray").T
    close = (np.abs(points[first] - points[second]) <= reach[first]).all(axis=1)
    return np.bincount(second[close], minlength=len(points)) == 0
