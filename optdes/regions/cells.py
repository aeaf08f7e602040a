"""A region cut into cells, by enclosures, so that no piece of it goes unseen.

Cells that are surely outside are dropped. The others are halved, first those in which the boundary
is not yet one nearly flat sheet.
"""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import TINY, Array, Batch
from optdes.enclosures.enclosure import Enclosure, plus
from optdes.enclosures.program import Program
from optdes.enclosures.symbols import Graph
from optdes.regions import grids
from optdes.regions.region import Region

_TRIAL_SETTINGS = 64  # at which a callable's record must agree with the callable
_NEARLY_FLAT = 0.2  # a margin's bend beside its slope: with less, a line crosses it only once
_PLANE = 1e-10  # the same for a margin that is linear but for rounding
# How many times its volume a cell counts for, when the next to be halved are chosen.
_CROSSED, _CORNER, _BENT = 2, 2**7, 2**12
_HALVED_AT_ONCE = 1 / 4  # of the most urgent cell's claim
_MOST_ROUNDS = 200  # each halves some cells, so this ends the chase of a region with no volume


@dataclass(frozen=True)
class Cells(Batch):
    """Boxes, each with one level of any factor that has levels. They are the last axis.

    Attributes:
        slopes: By factor: how steeply the boundary's margins rise across the cell.
        bends: By factor: its part in margins that are far from flat; all 0 if none is.
        crossings: How many comparisons may change in the cell, and matter.
    """

    low: Array
    high: Array
    slopes: Array
    bends: Array
    crossings: Array

    def __len__(self) -> int:
        return len(self.crossings)


def record(region: Region) -> Program | None:
    """The constraints as a program; None if a callable does what cannot be recorded."""
    factors = region.factors
    with np.errstate(all="ignore"):
        try:
            program = Program([], region.boundary.recorded(Graph()), factors.continuous)
        except Exception:  # users' code fails on symbols in every way there is
            return None
        if not any(map(callable, region.constraints)):
            return program
        trial = grids.from_unit_cube(factors, grids.sobol(_TRIAL_SETTINGS, len(factors)))
        allowed, inside = program.on_boxes(trial.T, trial.T)[0].allowed, region.contains(trial)
        return None if ((inside < allowed.low) | (inside > allowed.high)).any() else program


def may_be_linear(region: Region) -> bool:
    """False if enclosures show a bend, however small the place where it matters."""
    program = record(region)
    if program is None:
        return True
    with np.errstate(all="ignore"):
        outcome, _ = program.on_boxes(region.factors.low[:, None], region.factors.high[:, None])
    return all((a.quadratic_radius + a.error <= _PLANE * a.size).all() for a in outcome.margins)


def cover(region: Region, levels: Array, count: int) -> Cells:
    """About `count` cells. Each row of `levels` is a setting whose levels get their own."""
    factors, program = region.factors, record(region)
    free, width = factors.continuous, (factors.high - factors.low + TINY)[:, None]
    low, high = (np.where(free, end, levels).T for end in (factors.low, factors.high))
    cells = _examined(program, low, high)
    for _ in range(_MOST_ROUNDS):
        if not 0 < len(cells) < count:
            break
        shares, is_bent = (cells.high - cells.low) / width, cells.bends.any(axis=0)
        urgency = np.select(
            [is_bent, cells.crossings > 1, cells.crossings > 0], [_BENT, _CORNER, _CROSSED], 1
        )
        claims = shares[free].prod(axis=0) * urgency
        halved = claims >= _HALVED_AT_ONCE * claims.max()
        chosen = cells.take(halved)
        axes = np.where(is_bent, cells.bends, shares).argmax(axis=0)[halved]
        at, middles = (axes, np.arange(len(axes))), (chosen.low + chosen.high) / 2
        below, above = chosen.high.copy(), chosen.low.copy()
        below[at] = above[at] = middles[at]
        halves = _examined(program, np.hstack([chosen.low, above]), np.hstack([below, chosen.high]))
        cells = Cells.joined([cells.take(~halved), halves])
    return cells


def _examined(program: Program | None, low: Array, high: Array) -> Cells:
    """Those of these cells that are not surely outside."""
    slopes, bends, count = np.zeros(low.shape), np.zeros(low.shape), low.shape[1]
    if program is None:
        return Cells(low, high, slopes, bends, np.ones(count, dtype=int))
    with np.errstate(all="ignore"):
        outcome, moving = program.on_boxes(low, high)
        matters = outcome.matters[:, 0]
        for margin, crossed in zip(outcome.margins, matters):
            if crossed.any() and margin.variation is not None:
                slope, bend = _slope_and_bend(margin)
                slopes[moving] += slope * crossed
                bends[moving] += (
                    bend * crossed * (bend.sum(axis=0) > _NEARLY_FLAT * slope.max(axis=0))
                )
    return Cells(low, high, slopes, bends, matters.sum(axis=0)).take(~outcome.is_empty)


def _slope_and_bend(margin: Enclosure) -> tuple[Array, Array]:
    """Each by coordinate, as shares of all that moves the margin."""
    whole, bend = margin.variation, plus(margin.quadratic_sizes, margin.slack)
    assert whole is not None
    total = whole.sum(axis=-2, keepdims=True) + TINY
    bend = 0 * whole if bend is None else bend
    return ((whole - bend) / total)[0, 0], (bend / total)[0, 0]
