"""How high a quadratic can rise on the box [-1, 1], and where it can pass a given height."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optdes.common.arrays import EPS, TINY, Array, Batch
from optdes.enclosures.enclosure import Enclosure

_WIDER = 1 + 1e-9  # a distance that was computed in floats, made safe


@dataclass(frozen=True)
class Quadratic(Batch):
    """A function that is at most top + slopes't + t'(bends)t. The boxes are the last axis.

    `top` includes an enclosure's error, and `size` is what rounding is relative to.
    """

    top: Array
    slopes: Array
    bends: Array
    size: Array

    @classmethod
    def above(cls, a: Enclosure, boxes: int, sign: Array | float = 1.0) -> "Quadratic":
        """For `sign` times an enclosure that has one value for each box."""
        basis, count = a.basis, a.basis.size
        slopes, bends = np.zeros((count, boxes)), np.zeros((count, count, boxes))
        centre = np.broadcast_to(a.centre, boxes)
        if a.linear is not None:
            slopes += a.linear
        if a.quadratic is not None:
            bends[basis.first, basis.second] = bends[basis.second, basis.first] = a.quadratic / 2
            bends[np.arange(count), np.arange(count)] *= 4
            centre = centre - a.quadratic[basis.squares].sum(axis=0)
        size = np.broadcast_to(3 * a.size, boxes)
        return cls(sign * centre + a.error, sign * slopes, sign * bends, size)

    @property
    def rounding(self) -> Array:
        """Covers every sum that is taken here."""
        return 4 * (4 + len(self.slopes) ** 2) * EPS * self.size + TINY

    @cached_property
    def diagonal(self) -> Array:
        return np.einsum("iin->in", self.bends)

    @cached_property
    def crossed(self) -> Array:
        """By coordinate: its half of the products with others."""
        return np.maximum(np.abs(self.bends).sum(axis=1) - np.abs(self.diagonal), 0.0)

    @cached_property
    def peak(self) -> Array:
        """Where each coordinate's own terms are highest."""
        return _peak(self.slopes, self.diagonal, 1.0)

    @cached_property
    def ceiling(self) -> Array:
        """Each coordinate at its own best, and each product of two at its worst."""
        own = self.peak * (self.slopes + self.diagonal * self.peak)
        return self.top + (own + self.crossed).sum(axis=0) + self.rounding

    def at(self, t: Array) -> Array:
        return self.top + (t * (self.slopes + np.einsum("ijn,jn->in", self.bends, t))).sum(axis=0)

    def reach(self, height: Array | float) -> tuple[Array, Array]:
        """The range of each coordinate outside which the function stays below this height."""
        excess, concave = np.maximum(self.ceiling - height, 0.0), np.maximum(-self.diagonal, 0.0)
        fall = np.maximum(np.abs(self.slopes) - 2 * concave - self.rounding, 0.0)
        distance = np.fmin(np.fmin(excess / fall, np.sqrt(excess / concave)), 2.0)
        distance = distance * _WIDER + 4 * EPS
        return np.fmax(self.peak - distance, -1.0), np.fmin(self.peak + distance, 1.0)

    def on_faces(self) -> "Quadratic":
        """One with the same maximum, in which each coordinate that only rises or falls is fixed."""
        steep = np.abs(self.slopes) > 2 * (self.crossed + np.abs(self.diagonal)) + self.rounding
        t = np.sign(self.slopes) * steep
        slopes = (self.slopes + 2 * np.einsum("ijn,jn->in", self.bends, t)) * ~steep
        bends = self.bends * (~steep[:, None] & ~steep)
        return Quadratic(self.at(t) + self.rounding, slopes, bends, self.size)

    def principal_ceiling(self) -> Array:
        """The ceiling on the box around this one that lies along the principal axes.

        It is what closes a ridge. The axes need not be exact: what they miss is measured.
        """
        count, bends = len(self.slopes), self.bends.transpose(2, 0, 1)
        axes = np.linalg.eigh(bends)[1]
        radii = np.abs(axes).sum(axis=1) * _WIDER
        turned, slopes = axes.mT @ bends @ axes, (self.slopes.T[:, None] @ axes)[:, 0]
        diagonal = np.einsum("nii->ni", turned).copy()
        crossed = np.abs(turned * ~np.eye(count, dtype=bool)).sum(axis=(1, 2)) * count * _WIDER**2
        peak = _peak(slopes, diagonal, radii)
        missed = np.abs(axes @ axes.mT - np.eye(count)).sum(axis=(1, 2)) * 3 * self.size
        own = (peak * (slopes + diagonal * peak)).sum(axis=1)
        return self.top + own + crossed + missed + count**2 * self.rounding


def _peak(slopes: Array, bends: Array, radius: Array | float) -> Array:
    inner = np.abs(slopes) < -2 * bends * radius
    return np.where(inner, slopes / np.where(inner, -2 * bends, 1), np.copysign(radius, slopes))
