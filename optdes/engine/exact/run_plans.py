"""Plans whose points are single runs, which a unit effect may bind together in any way."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import whitening
from optdes.compiled.layout import Layout
from optdes.engine.exact.menu import Menu, compact
from optdes.engine.exact.plan_space import FixedWeights, PlanSpace
from optdes.engine.objective import Objective, stacks
from optdes.engine.search.induced import InducedSpace
from optdes.models.unit_effect import nuisance_columns


class RunPlans(PlanSpace):
    """`size` new observations, `per_unit` to a unit."""

    def __init__(
        self, space: InducedSpace, size: int, per_unit: int, existing: Layout | None
    ) -> None:
        total = size + (existing.size if existing else 0)
        super().__init__(space, size, total)
        # Units lose information on the intercept, so the rows are whitened again with that in.
        shares = np.full(len(space.reference), per_unit / len(space.reference))
        unit = Layout.of_one_unit(space.reference, shares)
        rows = unit.information_rows(space.information, space.transform)
        if existing is not None:  # they may span more
            made = existing.information_rows(space.information, space.transform)
            rows = np.concatenate([rows, made * np.sqrt(per_unit / total)], axis=1)
        self._transform = whitening(rows) * np.sqrt(per_unit / total)
        self.objective = self.objective.transformed(self._transform * np.sqrt(total))
        if existing is not None:
            self.objective = replace(self.objective, fixed=stacks.flat(self._rows(existing)))

    def observations(self, settings: Array, strict: bool = True) -> tuple[Array, Array]:
        rows, sqrt_lambda = self.space.observations(settings, strict)
        return rows @ self._transform, sqrt_lambda

    def atom_rows(self, points: Array, strict: bool = True) -> Array:
        """The stacks of runs that share no effect."""
        return stacks.times(self.space.rows(points, strict), self._transform)

    def menu(self, points: Array, room: Array | None) -> Menu:
        costs, precision = self.costs(points), self.space.information.precision
        if precision is None:
            return Menu(self.objective, compact(self.atom_rows(points)), costs, self.least, room)
        rows, sqrt_lambda = self.observations(points)
        return Menu(
            self.objective, stacks.singles(rows), costs, self.least, room, sqrt_lambda, precision
        )

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self.space.costs(points, strict)

    def _rows(self, layout: Layout) -> Array:
        rows = layout.information_rows(self.space.information, self.space.transform)
        return stacks.singles(rows @ self._transform)

    def _movable(self, layout: Layout, pinned: Array) -> "_MovableRuns":
        return _MovableRuns(self, layout, pinned)


class _MovableRuns(FixedWeights):
    """Each kind of unit is a nuisance column."""

    def __init__(self, plans: RunPlans, layout: Layout, pinned: Array) -> None:
        super().__init__(plans, pinned)
        self._plans, space = plans, plans.space
        self._columns: Array | None = None
        if space.information.precision is not None:
            intensities = space.observations(layout.points)[1] ** 2 * layout.totals
            precisions = space.information.precision[:, None] * layout.copies
            self._columns, known = nuisance_columns(intensities, layout.kinds, precisions)
            count, size = len(layout.copies), plans.objective.size
            fixed = np.pad(plans.objective.fixed, ((0, 0), (count, 0), (0, count)))
            fixed[:, :count, size:] = known
            targets = np.pad(plans.objective.targets, ((0, 0), (0, count), (0, 0)))
            self.objective = Objective([replace(plans.objective, targets=targets, fixed=fixed)])

    def rows(self, points: Array, strict: bool = True) -> Array:
        if self._columns is None:
            return self._plans.atom_rows(points, strict) * np.sqrt(self._plans.size)
        rows, sqrt_lambda = self._plans.observations(points, strict)
        columns = np.tile(self._columns, (1, len(points) // self._columns.shape[1], 1))
        rows = np.concatenate([rows, columns * sqrt_lambda[:, :, None]], axis=2)
        return stacks.singles(rows * np.sqrt(self._plans.size))

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self._plans.costs(points, strict) + self._margin
