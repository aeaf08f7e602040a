"""What the search sees of any problem: points in, whitened rows out, and an objective on them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from optdes.common.arrays import EPS, Array, squared_norms
from optdes.common.memory import batches
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import Certificate, Objective, stacks
from optdes.engine.weights import Candidates

if TYPE_CHECKING:
    from optdes.engine.search.induced import InducedSpace

_BLOCK = 400_000  # numbers in a block of rows
_CACHED_POINTS = 8192  # with more, the terms of even one guess outgrow the cache

_SCALE_GUESSES = 32  # enough to show how fast the rows change
_SCALE_PASSES = 8  # each shrinks a scale by up to 1 / _PROBE
_PROBE = 1e-3  # of the scale so far: the step over which the rows' change is measured
_STEEP = 2  # a scale over which the rows change by more than this many lengths is too long
_FAINT_ROW = 0.3  # whitened rows have a length near 1; a shorter one changes on that scale
_LEAST_SCALE = 1e7 * EPS  # of a coordinate, so that a step for differences still moves it


class Space(ABC):
    """The points, the limits and the units are those of `compiled`.

    Attributes:
        reference: Points whose rows are orthonormal, and so estimate the target.
        landmarks: Peaks that a search has missed and a proof has found. Every search tries them.
        last_peaks: Those of the latest search, on which another certificate can be tried cheaply.
        stack: The number of rows that each point has.
    """

    objective: Objective

    def __init__(self, compiled: CompiledProblem, reference: Array, stack: int) -> None:
        self.compiled, self.domain = compiled, compiled.domain
        self.reference, self.stack = reference, stack
        self.landmarks = self.last_peaks = reference[:0]

    @property
    @abstractmethod
    def members(self) -> Sequence["InducedSpace"]:
        """For each part of the objective, the space of the model whose information it judges."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The relative error of a row."""

    @abstractmethod
    def rows(self, points: Array, strict: bool = True) -> Array:
        """The points' stacks. Undefined settings are refused, or with `strict` off give NaN."""

    @abstractmethod
    def traces(self, directions: Array, points: Array, strict: bool = True) -> Array:
        """tr U'IU for each point's information I, summed over the guesses."""

    @abstractmethod
    def coarse(self, count: int) -> "Space":
        """The space on about `count` of the guesses."""

    @property
    def anchors(self) -> Array:
        """Those of every model."""
        return np.vstack([x.compiled.anchors for x in self.members] or [self.compiled.anchors])

    @property
    def has_short_cuts(self) -> bool:
        """Whether it has one model, for which the formulas of `models/unit_effect.py` hold."""
        return len(self.members) == 1 and self.compiled.has_short_cuts

    def split(self, directions: Array) -> list[tuple["InducedSpace", Array]]:
        """Each member with its own part of a certificate's directions."""
        parts = self.objective.split_directions(directions)
        return [(member, own) for member, (_, own) in zip(self.members, parts)]

    def remember(self, peaks: Array) -> None:
        self.landmarks = np.unique(np.vstack([self.landmarks, peaks]), axis=0)

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self.compiled.costs(points, strict) / self.compiled.cost_scale

    def sensitivity(self, certificate: Certificate, points: Array, strict: bool = True) -> Array:
        values = self.traces(certificate.directions, points, strict)
        return values + certificate.base - self.costs(points, strict) @ certificate.multipliers

    def value(self, points: Array, weights: Array) -> float:
        return self.objective.feasible_value(self.rows(points), weights, self.costs(points))

    def _blocks(self, count: int) -> list[slice]:
        step = min(max(16, _BLOCK // self.stored_size(1)), _CACHED_POINTS)
        return [slice(start, start + step) for start in range(0, count, step)]

    def stored_size(self, count: int) -> int:
        """How many numbers the rows of `count` points are."""
        return self.objective.guesses * count * self.stack * self.objective.size

    def candidates(self, points: Array) -> Candidates:
        matrix = np.empty((self.objective.guesses, len(points), self.stack, self.objective.size))
        for block in self._blocks(len(points)):
            matrix[:, block] = self.rows(points[block])
        return Candidates(matrix, self.costs(points))

    def scales(self, points: Array) -> Array:
        """For each coordinate, the distance over which the rows change by about their own size."""
        sample = self if self.objective.guesses <= _SCALE_GUESSES else self._few_guesses
        each = int(np.count_nonzero(self.domain.width)) * max(
            points.shape[1], sample.stored_size(1)
        )
        return np.vstack([sample._scales(points[run]) for run in batches(len(points), each)])

    def _scales(self, points: Array) -> Array:
        low, high = self.domain.cell(points)
        scale, least = high - low, _LEAST_SCALE * np.abs(points)
        toward = np.where(high - points >= points - low, 1.0, -1.0)
        base = stacks.end_to_end(self.rows(points))
        size = np.sqrt(squared_norms(base).mean(axis=0)) + _FAINT_ROW
        rows, axes = np.nonzero(scale)
        for _ in range(_SCALE_PASSES):
            if not len(rows):
                break
            probes = points[rows]
            probes[np.arange(len(rows)), axes] += _PROBE * (toward * scale)[rows, axes]
            change = stacks.end_to_end(self.rows(probes, strict=False)) - base[:, rows]
            rate = 1 / _PROBE * np.sqrt(squared_norms(change).mean(axis=0)) / size[rows]
            steep = (rate > _STEEP) & (scale > least)[rows, axes]
            rows, axes = rows[steep], axes[steep]
            scale[rows, axes] /= np.minimum(rate[steep], 1 / _PROBE)
        return np.minimum(np.maximum(scale, least), high - low)

    @cached_property
    def _few_guesses(self) -> "Space":
        return self.coarse(_SCALE_GUESSES)
