"""Array types and small operations that every layer shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = Mapping[str, Any]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor or the argument of a logarithm off zero, and changes nothing else
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over the unit interval


@dataclass(frozen=True)
class Batch:
    """A dataclass of arrays whose last axis runs over the same items, such as boxes."""

    def take(self, chosen: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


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


def pool_by_leader(points: Array, weights: Array, leaders: Array) -> tuple[Array, Array, Array]:
    """The different `leaders`, and each one's followers' weighted mean and total weight.

    The mean is taken from the leader, so a coordinate on which all agree keeps every digit.
    """
    heads, groups = np.unique(leaders, return_inverse=True)
    totals, shifts = np.bincount(groups, weights), np.zeros((len(heads), points.shape[1]))
    np.add.at(shifts, groups, (points - points[leaders]) * weights[:, None])
    return heads, points[heads] + shifts / totals[:, None], totals


def within_groups(rows: Array, groups: Array) -> Array:
    """Each row less the first of its group; `groups` count from 0."""
    return rows - rows[np.unique(groups, return_index=True)[1][groups]]


def group_members(groups: Array, sizes: Array, width: int) -> Array:
    """A row of `width` members' indices for each group; a smaller group repeats its own."""
    within = np.arange(width) % np.maximum(sizes, 1)[:, None]
    starts = np.cumsum(sizes) - sizes
    return np.argsort(groups, kind="stable").take(starts[:, None] + within, mode="clip")
