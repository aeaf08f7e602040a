"""Intervals as pairs of arrays, rounded outward.

An end may be infinite. Rounding never changes a sign, so that a square stays at or above zero and
a comparison with an exact end is still decided.
"""

import numpy as np

from optdes.common.arrays import EPS, TINY, Array

Interval = tuple[Array, Array]

LARGEST = 1e300
_OPERATION_ERROR = 2 * EPS  # covers one operation, and the multiplication that widens its result


def outward(
    low: Array, high: Array, error: float = _OPERATION_ERROR, floor: float = TINY
) -> Interval:
    """Ends computed to a relative `error`, or if they underflowed to within `floor`, made safe.

    An end that is NaN becomes infinite.
    """
    low, high = np.minimum(low, LARGEST), np.maximum(high, -LARGEST)
    lower, upper = low - error * np.abs(low) - floor, high + error * np.abs(high) + floor
    if floor:
        lower = np.where(np.signbit(low), lower, np.maximum(lower, 0.0))
        upper = np.where(np.signbit(high), np.minimum(upper, 0.0), upper)
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def add(a: Interval, b: Interval) -> Interval:
    return outward(a[0] + b[0], a[1] + b[1], floor=0.0)  # a sum never underflows


def multiply(a: Interval, b: Interval) -> Interval:
    # Zero times infinity is NaN, which fmin and fmax pass over: the other corners cover it.
    corners = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    low = np.fmin(np.fmin(corners[0], corners[1]), np.fmin(corners[2], corners[3]))
    high = np.fmax(np.fmax(corners[0], corners[1]), np.fmax(corners[2], corners[3]))
    # Which zero fmin returns is arbitrary, so the signs of the factors decide.
    rises = ((a[0] >= 0) & (b[0] >= 0)) | ((a[1] <= 0) & (b[1] <= 0))
    falls = ((a[0] >= 0) & (b[1] <= 0)) | ((a[1] <= 0) & (b[0] >= 0))
    low, high = outward(low - TINY, high + TINY, floor=0.0)
    return np.where(rises, np.maximum(low, 0.0), low), np.where(falls, np.minimum(high, 0.0), high)


def magnitude(low: Array, high: Array) -> Array:
    return np.maximum(-low, high)


def least_magnitude(low: Array, high: Array) -> Array:
    return np.maximum(np.maximum(low, -high), 0.0)


def middle_and_radius(low: Array, high: Array) -> tuple[Array, Array]:
    """A middle, and a radius about it that covers both ends."""
    middle = low / 2 + high / 2
    return middle, np.maximum(high - middle, middle - low) * (1 + _OPERATION_ERROR)
