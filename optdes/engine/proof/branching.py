"""Branch and bound: a ceiling for a function over all allowed points, highest boxes first.

This is Moore and Skelboe's method. A box whose enclosure lies below the height to be proved is
closed, and any other is split.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.maximisation import highest
from optdes.enclosures.enclosure import Enclosure
from optdes.enclosures.program import Outcome, Program
from optdes.engine.proof.boxes import Boxes, Frame
from optdes.engine.proof.judge import judge

_NUMBERS_AT_ONCE = 3_000_000  # the work of one batch, whose arrays then stay near the cache
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 4, 4096  # boxes
_WORTH_A_BATCH = 0.5  # of a batch's fixed cost: with fewer boxes than that, split them further
_ROUND_SHARE = 4  # a round takes one in so many of the open boxes, so that sorting stays cheap
_PROBES = 32  # likely peaks that are tried in a batch
_PROBE_WORK = 400_000  # of that trial
_MOST_VIOLATIONS = 200
_FEWEST_LEADS, _MOST_LEADS = 10, 100  # between these, a batch's worth: dear boxes mean dear climbs
_REMEMBERED = 50  # batches whose likely peaks are kept, as leads
_ENOUGH = 0.1  # once the height is passed, the peak is sought to this share of the excess
_NEARLY_DONE = 1e-4  # relatively: ceilings this near the height are a few splits from closing
_MOST_STORED = 40_000_000  # numbers in the open boxes: about 1 GB while they are copied


class Landscape(Protocol):
    """A function to be bounded."""

    frame: Frame
    program: Program

    @property
    def work(self) -> tuple[float, float]:
        """That of a batch however small, and of each box in it, in numbers computed."""
        ...

    def start(self) -> Boxes: ...

    def enclose(self, boxes: Boxes) -> tuple[Enclosure, Outcome, Array]:
        """The function on these boxes, the run behind it, and the coordinates that vary."""
        ...

    def probe(self, points: Array, move: bool) -> tuple[Array, Array]:
        """The allowed points among these, or with `move` near them, and their values."""
        ...


@dataclass
class Budget:
    """The work that is left, in numbers computed: the same on every machine.

    A proof that is nearly done may draw on the `reserve`.
    """

    work: float
    monitor: Monitor
    reserve: float = 0.0

    def is_spent(self, nearly_done: bool) -> bool:
        return self.work + self.reserve * nearly_done <= 0 or self.monitor.deadline.expired


@dataclass
class Findings:
    """What is proved, and the points that were found above the height, highest first.

    Attributes:
        ceiling: No allowed point is higher.
        leads: Where the proof is incomplete, the likeliest points for a search to start from.
        is_stuck: Whether some box can be neither closed nor split, so more work would not help.
    """

    ceiling: float
    is_stuck: bool = False
    violations: Array = field(default_factory=lambda: np.empty((0, 0)))
    values: Array = field(default_factory=lambda: np.empty(0))
    leads: Array = field(default_factory=lambda: np.empty((0, 0)))
    boxes: int = 0


def branch_and_bound(
    landscape: Landscape, height: float, budget: Budget, patience: float
) -> Findings:
    """Prove that nothing passes the height, or find the highest points that do.

    Once a proof is out of the question, no more work than `patience` is spent.
    """
    search = _Search(landscape, height, budget, patience)
    with np.errstate(all="ignore"):
        return search.run()


class _Search:
    def __init__(
        self, landscape: Landscape, height: float, budget: Budget, patience: float
    ) -> None:
        self._landscape, self._frame, self._budget = landscape, landscape.frame, budget
        self._asked = self._height = height  # the second rises with each violation
        self._found, self._patience = Findings(height), patience
        self._likely: deque[Array] = deque(maxlen=_REMEMBERED)
        fixed, each = landscape.work
        self._batch = int(np.clip(_NUMBERS_AT_ONCE / each, _FEWEST_AT_ONCE, _MOST_AT_ONCE))
        self._fewest = min(_WORTH_A_BATCH * fixed / each, self._batch / 2)

    def run(self) -> Findings:
        boxes, found = self._landscape.start(), self._found
        while len(boxes) and not self._must_stop(boxes):
            order = np.argsort(-boxes.ceilings, kind="stable")
            count = max(self._batch // 2, len(boxes) // _ROUND_SHARE)
            children = self._frame.split(boxes.take(order[:count]))
            while 0 < len(children) < self._fewest:
                before = len(children)
                children = self._frame.split(children)
                if len(children) <= before:
                    break
            parts = [boxes.take(order[count:])]
            for start in range(0, len(children), self._batch):
                batch = children.take(slice(start, start + self._batch))
                parts.append(batch if self._must_stop(boxes) else self._judged(batch))
            boxes = Boxes.joined(parts)
            if len(found.values):
                boxes = boxes.take(boxes.ceilings > self._height)
            self._budget.monitor.show(f"proving, {found.boxes:,} boxes done, {len(boxes):,} open")
        found.ceiling = max(found.ceiling, self._height, boxes.ceilings.max(initial=-np.inf))
        if len(boxes) and self._likely and not self._budget.monitor.deadline.expired:
            points, values = self._landscape.probe(np.hstack(self._likely), move=True)
            count = min(max(self._batch, _FEWEST_LEADS), _MOST_LEADS)
            found.leads = highest(points, values, count)[0]
        return found

    def _must_stop(self, boxes: Boxes) -> bool:
        nearly_done = boxes.ceilings.max() <= self._asked * (1 + _NEARLY_DONE)
        is_full = 3 * boxes.low.size > _MOST_STORED
        return self._budget.is_spent(nearly_done) or self._patience <= 0 or is_full

    def _spend(self, work: float) -> None:
        self._budget.work -= work
        if self._found.is_stuck or len(self._found.values):
            self._patience -= work

    def _judged(self, boxes: Boxes) -> Boxes:
        """What is left of these boxes."""
        landscape, frame, found = self._landscape, self._frame, self._found
        found.boxes += len(boxes)
        single = (boxes.low == boxes.high).all(axis=0) & frame.has_levels.all()
        if single.any():
            self._probe(boxes.low[:, single], move=False)  # as a listed region is judged
            boxes = boxes.take(~single)
            if not len(boxes):
                return boxes
        self._spend(landscape.work[0] + landscape.work[1] * len(boxes))
        verdict = judge(frame, boxes, landscape.program, landscape.enclose(boxes), self._height)
        likely = np.argsort(-verdict.promise, kind="stable")[:_PROBES]
        self._likely.append(frame.nearest(verdict.peaks[:, likely]))
        passes = verdict.promise[likely] > self._asked
        if passes.any():
            self._probe(self._likely[-1][:, passes], move=True)
        boxes = frame.tidied(verdict.boxes)
        # Where all are levels, a box that enclosures cannot close is taken point by point.
        blame = boxes.blame + (frame.has_levels.all() & ~boxes.blame.any(axis=0))
        boxes = replace(boxes, blame=blame)
        stuck = (boxes.question < 0) & ~(blame * frame.can_split(boxes)).any(axis=0)
        stuck = stuck & ~frame.has_levels.all()
        if stuck.any():
            found.ceiling, found.is_stuck = max(found.ceiling, boxes.ceilings[stuck].max()), True
        return boxes.take(~stuck)

    def _probe(self, points: Array, move: bool) -> None:
        found = self._found
        self._spend(_PROBE_WORK)
        points, values = self._landscape.probe(points, move)
        above = values > self._asked
        if above.any():
            earlier = found.violations.reshape(-1, points.shape[1])
            points, values = (
                np.vstack([earlier, points[above]]),
                np.append(found.values, values[above]),
            )
            found.violations, found.values = highest(points, values, _MOST_VIOLATIONS)
            self._height = found.values[0] + _ENOUGH * (found.values[0] - self._asked)
