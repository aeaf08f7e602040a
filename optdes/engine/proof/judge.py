"""What enclosures show of a batch of boxes: their ceilings, what is left of them, and what next."""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import EPS, TINY, Array
from optdes.enclosures import arithmetic, intervals
from optdes.enclosures.enclosure import Enclosure, plus
from optdes.enclosures.program import Outcome, Program
from optdes.engine.proof.boundary import SPREAD_BLAME, Boundary
from optdes.engine.proof.boxes import Boxes, Frame
from optdes.engine.proof.multipliers import Room, along_boundary, lagrangian
from optdes.engine.proof.quadratics import Quadratic

_ONLY_NOISE = 0.9  # of the excess: then no smaller box would close


@dataclass(frozen=True)
class Verdict:
    """The boxes that may still pass the height, each with a likely peak and its likely value."""

    boxes: Boxes
    peaks: Array
    promise: Array


def judge(
    frame: Frame,
    boxes: Boxes,
    program: Program,
    enclosed: tuple[Enclosure, Outcome, Array],
    height: float,
) -> Verdict:
    """`enclosed` has the function on these boxes, the run behind it, and its coordinates."""
    value, outcome, moving = enclosed
    ceilings = np.fmin(boxes.ceilings, value.high)  # here and below, a NaN never closes a box
    kept = np.flatnonzero(~outcome.is_empty & (ceilings > height))
    boxes, ceilings, value = boxes.take(kept), ceilings[kept], arithmetic.of_boxes(value, kept)
    function = Quadratic.above(value, len(kept))
    boundary = Boundary(program, outcome, boxes, kept, len(moving))
    on_face = ((boxes.low == frame.low) | (boxes.high == frame.high))[moving]
    joint, multipliers = lagrangian(function, boundary.rooms, on_face)
    ceilings = np.fmin(ceilings, joint.ceiling)
    _tighten(ceilings, function, joint, boundary.rooms, multipliers, height)

    start, stop = joint.reach(height)
    start, stop = np.maximum(start, boundary.start), np.minimum(stop, boundary.stop)
    low, high, peaks, blame = boxes.low.copy(), boxes.high.copy(), boxes.low.copy(), 0 * boxes.blame
    middle, radius = intervals.middle_and_radius(low[moving], high[moving])
    misplaced = 4 * EPS * (np.abs(middle) + radius)
    low[moving] = np.maximum(low[moving], middle + start * radius - misplaced)
    high[moving] = np.minimum(high[moving], middle + stop * radius + misplaced)
    peaks[moving] = middle + np.clip(joint.peak, start, stop) * radius

    excess = np.minimum(ceilings - height, 1 / TINY)
    blame[moving] = _blame(value, joint, boundary, excess, frame.has_levels[moving])
    blame[moving] *= ((stop - start) / 2).clip(TINY)
    question = _question(program, outcome, kept)
    left = (ceilings > height) & (start <= stop).all(axis=0) & ~boundary.is_empty
    found = replace(boxes, low=low, high=high, ceilings=ceilings, blame=blame, question=question)
    promise = np.fmax(joint.at(joint.peak) - 2 * value.error, -np.inf)
    return Verdict(found.take(left), peaks[:, left], promise[left])


def _tighten(
    ceilings: Array,
    function: Quadratic,
    joint: Quadratic,
    rooms: list[Room],
    multipliers: Array,
    height: float,
) -> None:
    """Lower the ceilings by dearer means, in the boxes that they might close."""

    def lower(boxes: Array, quadratic: Quadratic) -> None:
        flat = quadratic.on_faces().on_faces()
        ceilings[boxes] = np.fmin(ceilings[boxes], flat.ceiling)
        hopeful = (
            (ceilings[boxes] > height) & (flat.at(flat.peak) < height) & np.isfinite(flat.size)
        )
        if hopeful.any():
            chosen = boxes[hopeful]
            ceilings[chosen] = np.fmin(ceilings[chosen], flat.take(hopeful).principal_ceiling())

    hopeful = np.flatnonzero((ceilings > height) & (joint.at(joint.peak) < height))
    if len(hopeful):
        lower(hopeful, joint.take(hopeful))
    alone = np.count_nonzero(multipliers, axis=0) == 1
    for room, multiplier in zip(rooms, multipliers):
        chosen = np.flatnonzero((ceilings > height) & alone & (multiplier != 0))
        if len(chosen):
            lower(chosen, along_boundary(function.take(chosen), room.take(chosen)))


def _blame(
    value: Enclosure, joint: Quadratic, boundary: Boundary, excess: Array, has_levels: Array
) -> Array:
    """By coordinate: its part in what the ceiling may be overstating. All 0 if that is noise."""
    own = plus(value.slack, joint.crossed, np.abs(joint.diagonal) * has_levels[:, None])
    assert own is not None
    shares = boundary.doubt
    variation = value.variation
    if variation is not None:
        shares = shares + SPREAD_BLAME * variation / (variation.sum(axis=0) + TINY)
    scale = np.minimum(
        excess, own.sum(axis=0) + np.abs(joint.slopes).sum(axis=0) + value.radius + 1
    )
    is_noise = np.isfinite(value.noise) & (value.noise > _ONLY_NOISE * excess)
    is_noise &= own.sum(axis=0) + value.radius < value.noise
    return np.where(is_noise, 0.0, np.fmax(own + scale * shares, 0.0))


def _question(program: Program, outcome: Outcome, kept: Array) -> Array:
    """The first comparison to assume each way, since no split would make the function smooth."""
    matters = outcome.matters[..., kept] & program.is_continuous[:, None, None]
    if not matters.size:
        return np.full(len(kept), -1)
    flat = matters.reshape(-1, len(kept))
    return np.where(flat.any(axis=0), flat.argmax(axis=0), -1)
