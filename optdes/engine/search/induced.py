"""The induced design space: each point's information rows, at a batch of guesses."""

from functools import cached_property

import numpy as np

from optdes.common.arrays import EPS, GOLDEN, Array, squared_norms
from optdes.common.memory import batches
from optdes.compiled.information import UnitInformation
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import Certificate, Part, precondition, stacks
from optdes.engine.weights import Candidates

_BLOCK = 400_000  # numbers in a block of rows
_CACHED_POINTS = 8192  # with more, the terms of even one guess outgrow the cache

_SCALE_GUESSES = 32  # enough to show how fast the rows change
_SCALE_PASSES = 8  # each shrinks a scale by up to 1 / _PROBE
_PROBE = 1e-3  # of the scale so far: the step over which the rows' change is measured
_STEEP = 2  # a scale over which the rows change by more than this many lengths is too long
_FAINT_ROW = 0.3  # whitened rows have a length near 1; a shorter one changes on that scale
_LEAST_SCALE = 1e7 * EPS  # of a coordinate, so that a step for differences still moves it


class InducedSpace:
    """Points in, whitened rows out, with the objective that goes with those rows.

    Attributes:
        reference: Points whose rows are orthonormal, and so estimate the target.
        landmarks: Peaks that a search has missed and a proof has found. Every search tries them.
        last_peaks: Those of the latest search, on which another certificate can be tried cheaply.
        stack: The number of rows that each point has.
        shifts: For each guess, the log intensity that has been divided out of the rows.
        information: The model's rows at these guesses, before they are whitened.
        transform: The whitening, from the terms and any nuisance column to the objective's.
    """

    def __init__(
        self,
        compiled: CompiledProblem,
        thetas: Array,
        masses: Array | None = None,
        *,
        near: Array | None = None,
        standards: Array | None = None,
    ) -> None:
        """The guesses are averaged with `masses`; with `standards`, one log information for
        each, the worst shortfall counts instead. `near` are settings that matter at them."""
        self.compiled, self.domain, self.thetas = compiled, compiled.domain, thetas
        self._grouping, self.stack = compiled.grouping, compiled.grouping.stack
        self.reference = compiled.anchors if near is None else np.vstack([compiled.anchors, near])
        self.landmarks = self.last_peaks = self.reference[:0]
        settings = self._grouping.settings(self.reference)
        logs = compiled.regression.intensity(settings, thetas)[1]
        self.shifts = np.nan_to_num(logs.max(axis=1), neginf=0.0)
        self.information = UnitInformation(
            compiled.regression, thetas, self.shifts, compiled.columns
        )
        targets, log_factor = compiled.target(thetas)
        new_share = 1.0 if compiled.existing is None else compiled.existing.new_share
        offsets = self.shifts + np.log(new_share) - log_factor
        order = compiled.criterion.order
        raw = Part(
            targets=self._grouping.padded(targets[:, compiled.columns].mT).mT,
            fixed=self._fixed_rows(),
            offsets=offsets if standards is None else offsets - standards,
            masses=np.full(len(thetas), 1 / len(thetas)) if masses is None else masses,
            order=order,
            pooling=float(order > 0) if standards is None else np.inf,
            partial=compiled.target.least_rank < len(compiled.columns),
            rounding=compiled.row_error,
        )
        rows = self._grouping.stacks(self.information, self.reference, None)
        added = compiled.grouping.added_variance(thetas, self.shifts, raw.targets)
        self.transform, self.objective = precondition(raw, rows, added)

    def remember(self, peaks: Array) -> None:
        self.landmarks = np.unique(np.vstack([self.landmarks, peaks]), axis=0)

    @cached_property
    def noise(self) -> float:
        """The relative error of a row, with a solver's and what cancels within the predictor."""
        regression = self.compiled.regression
        noise = self.objective.rounding + self.compiled.solver_error
        if regression.model.link == "identity":
            return noise
        f = regression.linearise(self._grouping.settings(self.reference), self.thetas[:1])[1][0]
        terms = float((np.abs(f) @ np.abs(regression.betas(self.thetas[0]))).max())
        return noise + EPS * terms

    def _fixed_rows(self) -> Array:
        """What is known before any new run: of the unit effect, and from existing runs."""
        compiled, existing = self.compiled, self.compiled.existing
        own = compiled.grouping.fixed_rows(self.thetas, self.shifts)
        rows = np.pad(own, ((0, 0), (0, 0), (len(compiled.columns), 0)))
        if existing is None:
            return rows
        scale = np.exp(-self.shifts / 2) / np.sqrt(existing.new_share)
        done = existing.rows(compiled.regression, self.thetas, compiled.columns)
        done *= scale[:, None, None]
        return np.concatenate([rows, self._grouping.padded(done)], axis=1)

    def observations(self, points: Array, strict: bool = True) -> tuple[Array, Array]:
        """Each setting's own row (guesses x settings x q), and the root of its intensity."""
        return self._grouping.observations(self.information, points, self.transform, strict)

    def rows(self, points: Array, strict: bool = True) -> Array:
        """The points' stacks. Undefined settings are refused, or with `strict` off give NaN."""
        return self._grouping.stacks(self.information, points, self.transform, strict)

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self.compiled.costs(points, strict) / self.compiled.cost_scale

    def value(self, points: Array, weights: Array) -> float:
        return self.objective.feasible_value(self.rows(points), weights, self.costs(points))

    def _blocks(self, count: int) -> list[slice]:
        step = min(max(16, _BLOCK // self.stored_size(1)), _CACHED_POINTS)
        return [slice(start, start + step) for start in range(0, count, step)]

    def stored_size(self, count: int) -> int:
        """How many numbers the rows of `count` points are."""
        return len(self.thetas) * count * self.stack * self.objective.size

    def candidates(self, points: Array) -> Candidates:
        matrix = np.empty((len(self.thetas), len(points), self.stack, self.objective.size))
        for block in self._blocks(len(points)):
            matrix[:, block] = self.rows(points[block])
        return Candidates(matrix, self.costs(points))

    def sensitivity(self, certificate: Certificate, points: Array, strict: bool = True) -> Array:
        directions, values = self.transform @ certificate.directions, np.empty(len(points))
        with np.errstate(invalid="ignore"):
            for block in self._blocks(len(points)):
                values[block] = self._grouping.traces(
                    self.information, points[block], directions, strict
                )
        return values + certificate.base - self.costs(points, strict) @ certificate.multipliers

    def scales(self, points: Array) -> Array:
        """For each coordinate, the distance over which the rows change by about their own size."""
        sample = self if len(self.thetas) <= _SCALE_GUESSES else self._few_guesses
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
    def _few_guesses(self) -> "InducedSpace":
        return self.coarse(_SCALE_GUESSES)

    def coarse(self, count: int) -> "InducedSpace":
        """The space on about `count` of the guesses, drawn evenly by their masses."""
        if len(self.thetas) <= count:
            return self
        places = np.arange(count) * GOLDEN % 1
        cumulative = np.cumsum(self.objective.sole.masses)
        nodes, repeats = np.unique(np.searchsorted(cumulative, places), return_counts=True)
        return InducedSpace(self.compiled, self.thetas[nodes], repeats / count, near=self.reference)
