"""Linear constraints from vertices."""

from collections.abc import Sequence

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.expressions import quote

_FLAT = 1e-10  # of the vertices' range: a thinner hull lies in a plane
_FACET_DIGITS = 10  # Qhull repeats a facet for each of its triangles
_ZERO = 1e-14  # a normal's entry that is rounding error


def _linear(names: Sequence[str], normal: Array, relation: str, point: Array) -> str:
    """The plane with this normal through this point."""
    normal = normal / np.abs(normal).max()
    left = " + ".join(f"{a:.15g}*{quote(name)}" for name, a in zip(names, normal) if a)
    return f"{left.replace('+ -', '- ')} {relation} {normal @ point + 0.0:.15g}"


def hull_constraints(names: Sequence[str], corners: Array) -> list[str]:
    """The facets of the convex hull, and equalities where the vertices lie in a flat."""
    from scipy.spatial import ConvexHull

    width = np.where(np.ptp(corners, axis=0) > 0, np.ptp(corners, axis=0), 1.0)
    unit = (corners - corners[0]) / width
    _, sizes, axes = np.linalg.svd(unit)
    rank = int((sizes > _FLAT).sum())
    inner = unit @ axes[:rank].T
    normals = np.array([[1.0], [-1.0]])[: 2 * rank, :rank]
    if rank > 1:
        facets = ConvexHull(inner).equations[:, :-1]
        normals = facets[
            np.sort(np.unique(facets.round(_FACET_DIGITS) + 0.0, axis=0, return_index=True)[1])
        ]

    def planes(rows: Array, relation: str) -> list[str]:
        rows = np.where(np.abs(rows) < _ZERO, 0.0, rows) / width
        return [_linear(names, row, relation, corners[np.argmax(corners @ row)]) for row in rows]

    return planes(axes[rank:], "==") + planes(normals @ axes[:rank], "<=")


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _sides(ring: Array) -> Array:
    return np.roll(ring, -1, axis=0) - ring


def _turns(ring: Array) -> Array:
    """Positive where the outline turns left."""
    return _cross(np.roll(_sides(ring), 1, axis=0), _sides(ring))


def polygon_constraints(names: Sequence[str], corners: Array) -> list[str]:
    """A convex polygon's sides; otherwise one constraint that joins triangles with `or`."""
    ring = corners[_sides(corners).any(axis=1)]
    starts = _cross(_sides(ring)[:, None], ring[None] - ring[:, None])
    straddles = starts * np.roll(starts, -1, axis=1) < 0
    area = _cross(ring, _sides(ring)).sum()
    if area == 0 or (straddles & straddles.T).any():
        raise OptdesError(
            "The polygon's outline crosses itself or encloses nothing. List the vertices in order "
            "around it, or use Region.polytope for their convex hull."
        )
    ring = ring if area > 0 else ring[::-1]
    pieces = []
    while (_turns(ring) < 0).any():
        tip = next(i for i in np.flatnonzero(_turns(ring) > 0).tolist() if _is_ear(ring, i))
        pieces.append(ring.take([tip - 1, tip, tip + 1], axis=0, mode="wrap"))
        ring = np.delete(ring, tip, axis=0)
    if not pieces:
        return hull_constraints(names, ring)
    return [" or ".join(f"({' and '.join(hull_constraints(names, p))})" for p in [*pieces, ring])]


def _is_ear(ring: Array, tip: int) -> bool:
    turned = np.roll(ring, 1 - tip, axis=0)
    triangle, others = turned[:3], turned[3:]
    return not (_cross(_sides(triangle), others[:, None] - triangle) >= 0).all(axis=1).any()
