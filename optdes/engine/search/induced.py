"""A problem at given guesses of the parameters: settings in, whitened rows out."""

from functools import cached_property

import numpy as np

from optdes.common.arrays import EPS, GOLDEN, Array, squared_norms
from optdes.common.linalg import triangular_root, whitening
from optdes.compiled.feasibility import feasible_value
from optdes.compiled.problem import CompiledProblem
from optdes.engine.objective import Certificate, Objective, precondition
from optdes.engine.weights import Candidates

_BLOCK = 400_000  # numbers in a block of rows


class InducedSpace:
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
        reference = compiled.anchors if near is None else np.vstack([compiled.anchors, near])
        self.reference, count = reference, len(thetas)
        logs = compiled.regression.intensity(reference, thetas)[1]
        self.shifts = np.nan_to_num(logs.max(axis=1), neginf=0.0)
        self._nuisance = compiled.unit_size is not None and not compiled.spans_constant
        targets, log_factor = compiled.target(thetas)
        order = compiled.target.criterion.order
        raw = Objective(
            targets=self._padded(targets[:, compiled.columns].mT).mT,
            fixed=self._fixed(),
            offsets=self.shifts
            + np.log(compiled.share)
            - log_factor
            - (0 if standards is None else standards),
            masses=np.full(count, 1 / count) if masses is None else masses,
            order=order,
            pooling=min(order, 1) if standards is None else np.inf,
            partial=compiled.target.rank < len(compiled.columns),
        )
        rows = np.multiply(*self._unwhitened(reference, strict=True))
        self._transform, self.objective = precondition(raw, rows, self._unit(raw.targets))

    @cached_property
    def noise(self) -> float:
        """The relative rounding error of a row, with what cancels within the predictor."""
        f = self.compiled.regression.linearise(self.reference, self.thetas[:1])[1][0]
        terms = (
            np.abs(f)
            @ np.abs(self.thetas[0, :-1])
            * (self.compiled.regression.model.link != "identity")
        )
        return self.objective.rounding + EPS * min(float(terms.max()), 1e6)

    def _padded(self, rows: Array, value: float = 0.0) -> Array:
        """With a column for the unit effect, where the terms cannot absorb it."""
        if not self._nuisance:
            return rows
        return np.concatenate([rows, np.full((*rows.shape[:-1], 1), value)], axis=-1)

    def _log_unit_variance(self) -> Array:
        """log(m / a), on the scale of the rows."""
        return np.log(self.compiled.unit_size / self.thetas[:, -1]) + self.shifts

    def _fixed(self) -> Array:
        compiled = self.compiled
        rows = np.zeros((len(self.thetas), 0, len(compiled.columns)))
        if compiled.existing is not None:
            scale = np.exp(-self.shifts / 2) / np.sqrt(compiled.share)
            rows = compiled.existing(self.thetas) * scale[:, None, None]
        rows = self._padded(rows)
        if self._nuisance:
            rows = np.pad(rows, ((0, 0), (1, 0), (0, 0)))
            rows[:, 0, -1] = np.exp(-np.clip(self._log_unit_variance(), -400, 400) / 2)
        return rows

    def _unit(self, targets: Array) -> tuple[Array, Array] | None:
        if not self.compiled.spans_constant:
            return None
        constant = self.compiled.constant(self.thetas)[0][:, None, :]
        direction, size = (constant @ targets)[:, 0], (np.abs(constant) @ np.abs(targets))[:, 0]
        return np.where(np.abs(direction) > 1e-10 * size, direction, 0.0), self._log_unit_variance()

    def _unwhitened(self, points: Array, strict: bool) -> tuple[Array, Array]:
        """f, and the root of the intensity relative to the reference."""
        f, logs = self.compiled.regression.intensity(points, self.thetas, strict)
        if len(self.compiled.columns) < f.shape[2]:
            f = f[:, :, self.compiled.columns]
        return self._padded(f, 1.0), np.exp(np.minimum(logs - self.shifts[:, None], 300) / 2)[
            ..., None
        ]

    def rows(self, points: Array, strict: bool = True) -> Array:
        """Guesses x settings x q. Undefined settings are refused, or with `strict` off NaN."""
        f, roots = self._unwhitened(points, strict)
        with np.errstate(invalid="ignore"):
            rows = f @ self._transform
            rows *= roots
        return rows

    def roots(self, points: Array, strict: bool = True) -> Array:
        """The root of the intensity, on the scale of the rows (guesses x settings)."""
        return self._unwhitened(points, strict)[1][..., 0]

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self.compiled.limits.costs(points, strict) / self.compiled.cost_scale

    def value(self, points: Array, weights: Array) -> float:
        return feasible_value(self.objective, self.rows(points), weights, self.costs(points))

    def _blocks(self, count: int) -> list[slice]:
        step = max(16, _BLOCK // (len(self.thetas) * self.objective.size))
        return [slice(start, start + step) for start in range(0, count, step)]

    def candidates(self, points: Array) -> Candidates:
        matrix = np.empty((len(self.thetas), len(points), self.objective.size))
        for block in self._blocks(len(points)):
            matrix[:, block] = self.rows(points[block])
        return Candidates(matrix, self.costs(points))

    def sensitivity(self, certificate: Certificate, points: Array, strict: bool = True) -> Array:
        directions, values = self._transform @ certificate.directions, np.empty(len(points))
        with np.errstate(invalid="ignore"):
            for block in self._blocks(len(points)):
                f, roots = self._unwhitened(points[block], strict)
                values[block] = (squared_norms(f @ directions) * roots[..., 0] ** 2).sum(axis=0)
        return values + certificate.base - self.costs(points, strict) @ certificate.multipliers

    def scales(self, points: Array) -> Array:
        """For each coordinate, the distance over which the rows change by about their own size."""
        low, high = self.domain.cell(points)
        scale, least = high - low, 1e7 * EPS * np.abs(points)
        toward = np.where(high - points >= points - low, 1.0, -1.0)
        sample = self if len(self.thetas) <= 32 else self._few_guesses
        base = sample.rows(points)
        size = np.sqrt(squared_norms(base).mean(axis=0)) + 0.3
        rows, axes = np.nonzero(scale)
        for _ in range(8):
            if not len(rows):
                break
            probes = points[rows]
            probes[np.arange(len(rows)), axes] += 1e-3 * (toward * scale)[rows, axes]
            moved = squared_norms(sample.rows(probes, strict=False) - base[:, rows]).mean(axis=0)
            rate = 1e3 * np.sqrt(moved) / size[rows]
            steep = (rate > 2) & (scale > least)[rows, axes]
            rows, axes = rows[steep], axes[steep]
            scale[rows, axes] /= np.minimum(rate[steep], 1e3)
        return np.minimum(np.maximum(scale, least), high - low)

    @cached_property
    def _few_guesses(self) -> "InducedSpace":
        return self.coarse(32)

    def coarse(self, count: int) -> "InducedSpace":
        """The space on about `count` of the guesses, drawn evenly by their masses."""
        if len(self.thetas) <= count:
            return self
        places = np.arange(count) * GOLDEN % 1
        cumulative = np.cumsum(self.objective.masses)
        nodes, repeats = np.unique(np.searchsorted(cumulative, places), return_counts=True)
        return InducedSpace(self.compiled, self.thetas[nodes], repeats / count, near=self.reference)

    def estimable(self, points: Array, targets: Array) -> Array:
        """Which columns of K these settings can estimate, at the first guess."""
        f = self.compiled.regression.linearise(
            np.vstack([points, self.reference]), self.thetas[:1]
        )[1][0]
        transform = whitening(f[:, self.compiled.columns])
        rows = f[: len(points), self.compiled.columns] @ transform
        _, sizes, axes = np.linalg.svd(triangular_root(rows))
        loads = axes @ transform.T @ targets[self.compiled.columns]
        missed = np.linalg.norm(loads[sizes <= 1e-9 * sizes[0]], axis=0)
        # A column left out as collinear on the region is estimable only along with its partners.
        aliased = (
            np.linalg.lstsq(f[:, self.compiled.columns], f)[0].T @ targets[self.compiled.columns]
        )
        whole = len(self.compiled.columns) == len(targets) or np.isclose(aliased, targets).all(
            axis=0
        )
        return whole & (missed <= 1e-7 * np.linalg.norm(loads, axis=0))

    def covariance(self, points: Array, weights: Array, targets: Array) -> Array:
        """K'M⁻K in the user's units at the first guess; inf where a target is not estimable."""
        size = len(self.compiled.columns) + self._nuisance
        root = self.objective.root(self.rows(points), weights)[0, :size, :size]
        _, sizes, axes = np.linalg.svd(root)
        lost = ~self.estimable(points, targets)
        targets = self._padded(targets[self.compiled.columns].T).T
        loads = axes @ self._transform[0, :, :size].T @ targets
        unneeded = (np.abs(loads) <= 1e-7 * np.linalg.norm(loads, axis=0))[:, ~lost].all(axis=1)
        kept = (sizes > 1e-7) | ((sizes > 0) & ~unneeded)
        spread = loads[kept] / sizes[kept, None]
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = spread.T @ spread * np.exp(-self.shifts[0])
        if (unit := self._unit(targets[None])) is not None:
            covariance += (
                np.outer(unit[0][0], unit[0][0]) * self.compiled.unit_size / self.thetas[0, -1]
            )
        return np.where(lost[:, None] | lost, np.inf, covariance)
