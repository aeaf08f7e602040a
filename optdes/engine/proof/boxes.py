"""Boxes of settings, with what has been assumed on each, and how they are split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import EPS, Array, Batch
from optdes.enclosures.program import FAILS, HOLDS
from optdes.inputs.factors import Factor

_FEWEST_FLOATS = 8  # in an interval that can still be split
_NARROWEST = 1e-60  # of a range: enough for a fifth root at 0, and an end to chasing a pole


@dataclass(frozen=True)
class Boxes(Batch):
    """The boxes are the last axis of every array.

    Attributes:
        low, high: By coordinate. For a factor with levels, both are levels.
        assumed: Of each comparison at each of a unit's settings, as a `Program` takes it.
        ceilings: No allowed point of the box has a higher value.
        blame: By coordinate: how much a split promises.
        question: The comparison to assume each way next, as a flat index; or -1.
    """

    low: Array
    high: Array
    assumed: Array
    ceilings: Array
    blame: Array
    question: Array

    def __len__(self) -> int:
        return len(self.ceilings)


class Frame:
    """The coordinates of the boxes: each is an interval or has levels.

    Attributes:
        size: How many of them can vary.
        rising: Coordinates that may be taken in this order, since their settings are exchangeable.
    """

    def __init__(self, coordinates: Sequence[Factor], rising: Sequence[int] = ()) -> None:
        self.low = np.array([factor.low for factor in coordinates])[:, None]
        self.high = np.array([factor.high for factor in coordinates])[:, None]
        self.has_levels = np.array([bool(factor.levels) for factor in coordinates])
        self.size, self.rising = int((self.high > self.low).sum()), list(rising)
        self._levels = {j: np.array(f.levels) for j, f in enumerate(coordinates) if f.levels}

    def whole(self, assumed: Array) -> Boxes:
        blame = 1.0 * (self.high > self.low)
        return Boxes(
            self.low, self.high, assumed[..., None], np.full(1, np.inf), blame, np.full(1, -1)
        )

    def tidied(self, boxes: Boxes) -> Boxes:
        """With ends on levels and in rising order, and without the boxes that this leaves empty."""
        low, high = boxes.low.copy(), boxes.high.copy()
        if self.rising:
            low[self.rising] = np.maximum.accumulate(low[self.rising])
            high[self.rising[::-1]] = np.minimum.accumulate(high[self.rising[::-1]])
        for j, levels in self._levels.items():
            padded = np.concatenate([[-np.inf], levels, [np.inf]])
            low[j] = padded[np.searchsorted(padded, low[j])]
            high[j] = padded[np.searchsorted(padded, high[j], side="right") - 1]
        return replace(boxes, low=low, high=high).take(np.all(low <= high, axis=0))

    def nearest(self, points: Array) -> Array:
        """The points (coordinates x points), with the nearest levels."""
        points = np.clip(points, self.low, self.high)
        for j, levels in self._levels.items():
            points[j] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, points[j])]
        return points

    def can_split(self, boxes: Boxes) -> Array:
        """By coordinate."""
        size = np.maximum(np.abs(boxes.low), np.abs(boxes.high))
        least = _FEWEST_FLOATS * EPS * size + _NARROWEST * (self.high - self.low)
        return boxes.high - boxes.low > least * ~self.has_levels[:, None]

    def split(self, boxes: Boxes) -> Boxes:
        """Each box in two: by its question, or else across the coordinate that is most to blame."""
        asked, blame = boxes.question >= 0, boxes.blame * self.can_split(boxes)
        halved = ~asked & blame.any(axis=0)
        parts = [boxes.take(~asked & ~halved)]
        for outcome in (HOLDS, FAILS):
            part = boxes.take(asked)
            comparison, setting = np.divmod(part.question, part.assumed.shape[1])
            part.assumed[comparison, setting, np.arange(len(part))] = outcome
            parts.append(replace(part, question=np.full(len(part), -1)))
        lower, upper = boxes.take(halved), boxes.take(halved)
        at = blame[:, halved].argmax(axis=0), np.arange(len(lower))
        middle = lower.low[at] / 2 + lower.high[at] / 2
        lower.high[at] = middle
        upper.low[at] = np.where(self.has_levels[at[0]], np.nextafter(middle, np.inf), middle)
        for part in (lower, upper):
            part.blame[at] /= 3  # a guess, in case the box is split again before it is judged
        return self.tidied(Boxes.joined([*parts, lower, upper]))
