"""Observations grouped into units, and their exact information."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import whitening
from optdes.compiled.problem import CompiledProblem
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_optima import LogInformation
from optdes.errors import OptdesError
from optdes.models import PoissonGamma, Regression
from optdes.models.unit_effect import unit_rows


@dataclass(frozen=True)
class Layout:
    """Each kind of unit takes `counts[i]` observations at `points[i]`, for its i in `kinds`.

    There are `copies` units of each kind. Without a unit effect there is one kind and one copy.
    """

    points: Array
    counts: Array
    kinds: Array
    copies: Array

    @classmethod
    def of_slots(cls, settings: Array, slots: Array, grouped: bool) -> "Layout":
        """From a row of indices into `settings` for each unit."""
        slots = np.sort(slots if grouped else slots.reshape(1, -1), axis=1)
        kinds, copies = np.unique(slots, axis=0, return_counts=True) if grouped else (slots, [1])
        keys = kinds + len(settings) * np.arange(len(kinds))[:, None]
        keys, counts = np.unique(keys, return_counts=True)
        return cls(
            settings[keys % len(settings)], counts, keys // len(settings), np.asarray(copies)
        )

    @property
    def totals(self) -> Array:
        """The observations behind each entry of `points`."""
        return self.counts * self.copies[self.kinds]

    @property
    def size(self) -> float:
        return float(self.totals.sum())

    def observations(self) -> tuple[Array, Array]:
        """For every observation, its index into `points` and its unit, unit by unit."""
        each = [
            np.repeat(np.flatnonzero(self.kinds == k), self.counts[self.kinds == k].astype(int))
            for k in range(len(self.copies))
        ]
        sizes = np.repeat([len(one) for one in each], self.copies)
        indices = np.concatenate([np.tile(one, n) for one, n in zip(each, self.copies)])
        return indices, np.repeat(np.arange(len(sizes)), sizes)

    def joined(self, other: "Layout | None") -> "Layout":
        if other is None:
            return self
        return Layout(
            np.vstack([self.points, other.points]),
            np.append(self.counts, other.counts),
            np.append(self.kinds, other.kinds + len(self.copies)),
            np.append(self.copies, other.copies),
        )

    def information_rows(self, rows: Array, roots: Array, shape: Array | None) -> Array:
        """Rows whose outer products sum to the total information, from those of the points."""
        if shape is None:
            return rows * np.sqrt(self.totals)[:, None]
        counts = np.sqrt(self.counts)
        rows = unit_rows(rows * counts[:, None], roots * counts, self.kinds, shape)
        return rows * np.sqrt(np.append(self.copies[self.kinds], self.copies))[:, None]

    def raw_rows(self, regression: Regression, thetas: Array) -> Array:
        """As `information_rows`, in the user's own units."""
        f, logs = regression.intensity(self.points, thetas)
        if logs.max() > 600 or logs.max(axis=1).min() < -600:
            raise OptdesError(
                f"The information in one observation is about exp({logs.max():.0f}), which no "
                "study has. Check the intercept and the units of the factors."
            )
        roots = np.exp(logs / 2)
        shape = thetas[:, -1] if isinstance(regression.model, PoissonGamma) else None
        return self.information_rows(f * roots[:, :, None], roots, shape)

    def covariance(self, regression: Regression, thetas: Array) -> Array:
        """The inverse of the total information, at each guess."""
        root = whitening(self.raw_rows(regression, thetas))
        return root @ root.mT

    def judge(self, compiled: CompiledProblem) -> LogInformation:
        """The log information per observation, at any guesses."""

        def log_information(thetas: Array) -> Array:
            space = InducedSpace(
                compiled.for_plan(None, None, 1.0), thetas, near=self.points[:2000]
            )
            rows, roots = space.rows(self.points), space.roots(self.points)
            rows = self.information_rows(rows, roots, relative_shape(space))
            return space.objective.values(rows, np.full(rows.shape[1], 1 / self.size))

        return log_information


def relative_shape(space: InducedSpace) -> Array | None:
    """The unit effect's shape on the scale of the space's rows, or None if there is none."""
    if not isinstance(space.compiled.regression.model, PoissonGamma):
        return None
    return space.thetas[:, -1] * np.exp(-np.clip(space.shifts, -600, 600))
