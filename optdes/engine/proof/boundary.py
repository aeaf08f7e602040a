"""Where the region's boundary, or a kink, passes through a batch of boxes."""

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.enclosures import arithmetic
from optdes.enclosures.enclosure import Enclosure, plus
from optdes.enclosures.program import HOLDS, Outcome, Program
from optdes.engine.proof.boxes import Boxes
from optdes.engine.proof.multipliers import Room
from optdes.engine.proof.quadratics import Quadratic

SPREAD_BLAME = 0.05  # of the excess goes to whatever moves the function, lest a split be missed
_MOST_ROOMS = 4  # with multipliers in one box; all the others still narrow it


class Boundary:
    """The comparisons that are assumed in each box and cross it.

    Attributes:
        rooms: The first few of them.
        start, stop: By coordinate, the part of the box that they all leave.
        is_empty: Whether one of them leaves nothing.
        doubt: By coordinate, how far they are from being linear, or from being settled at all.
    """

    def __init__(
        self, program: Program, outcome: Outcome, boxes: Boxes, kept: Array, size: int
    ) -> None:
        count = len(boxes)
        self.start, self.stop = np.full((size, count), -1.0), np.full((size, count), 1.0)
        self.is_empty, self.doubt = np.zeros(count, dtype=bool), np.zeros((size, count))
        self.rooms: list[Room] = []
        self._filled = np.zeros(count, dtype=int)
        # That two sides differ says nothing of where in a box they do.
        informative = np.where(
            program.is_equality[:, None, None], boxes.assumed == HOLDS, boxes.assumed
        )
        crossing = outcome.is_open[..., kept] & (informative != 0)
        for k, setting in np.argwhere(crossing.any(axis=2)):
            crossed = np.flatnonzero(crossing[k, setting])
            margin = arithmetic.rearranged(outcome.margins[k], lambda x, _, j=setting: x[j, 0])  # type: ignore[misc]
            sign = -1.0 * boxes.assumed[k, setting, crossed]
            self._add(
                arithmetic.of_boxes(margin, kept[crossed]),
                sign,
                crossed,
                bool(program.is_equality[k]),
            )
        unsettled = outcome.allowed.slack
        if unsettled is not None:
            self.doubt += unsettled.sum(axis=(0, 1))[:, kept]

    def _add(self, margin: Enclosure, sign: Array, crossed: Array, is_equality: bool) -> None:
        room = Quadratic.above(margin, len(crossed), sign)
        for side in [room, Quadratic.above(margin, len(crossed), -sign)] if is_equality else [room]:
            start, stop = side.reach(0.0)
            self.start[:, crossed] = np.maximum(self.start[:, crossed], start)
            self.stop[:, crossed] = np.minimum(self.stop[:, crossed], stop)
            self.is_empty[crossed] |= side.ceiling < 0
        variation = margin.variation
        if variation is not None:
            bent = plus(margin.slack, room.crossed, SPREAD_BLAME * variation)
            assert bent is not None
            self.doubt[:, crossed] += bent / (variation.sum(axis=0) + TINY)
        usable = np.isfinite(room.size) & (self._filled[crossed] < _MOST_ROOMS)
        for place in np.unique(self._filled[crossed[usable]]):
            chosen = usable & (self._filled[crossed] == place)
            self._place(
                int(place), crossed[chosen], room.take(chosen), margin.error[chosen], is_equality
            )
        self._filled[crossed[usable]] += 1

    def _place(
        self, place: int, boxes: Array, room: Quadratic, error: Array, is_equality: bool
    ) -> None:
        size, count = self.start.shape
        if place == len(self.rooms):
            parts = [np.zeros((*shape, count)) for shape in [(), (size,), (size, size), ()]]
            self.rooms.append(Room(Quadratic(*parts), np.zeros(count), np.zeros(count, dtype=bool)))
        own = self.rooms[place]
        own.error[boxes], own.is_equality[boxes] = error, is_equality
        for name in ("top", "slopes", "bends", "size"):
            getattr(own.quadratic, name)[..., boxes] = getattr(room, name)
