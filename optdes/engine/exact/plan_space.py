"""Exact plans of one size: their value, the menu for an exchange, and continuous polishing."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import whitening
from optdes.common.monitor import Monitor
from optdes.compiled.feasibility import meets_limits
from optdes.compiled.layout import Layout, relative_shape
from optdes.engine.exact.exchange import Menu
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.polish import polish
from optdes.engine.search.support import rounded
from optdes.models.unit_effect import unit_rows

_MOST_POLISHED = 6000  # coordinates
_MOST_KINDS = 150


class PlanSpace:
    """`size` new observations, `per_unit` to a unit. The space has no unit effect."""

    def __init__(
        self, space: InducedSpace, size: int, per_unit: int, existing: Layout | None
    ) -> None:
        self.space, self.size, self.shape = space, size, relative_shape(space)
        # Units lose information on the intercept, so the rows are whitened again with that in.
        rows = space.rows(space.reference) * np.sqrt(per_unit / len(space.reference))
        if self.shape is not None:
            roots = space.roots(space.reference) * np.sqrt(per_unit / rows.shape[1])
            rows = unit_rows(rows, roots, np.zeros(rows.shape[1], dtype=int), self.shape)
        total = size + (existing.size if existing else 0)
        self._transform = whitening(rows) * np.sqrt(per_unit / total)
        self.objective = space.objective.transformed(self._transform * np.sqrt(total))
        if existing is not None:
            self.objective = replace(self.objective, fixed=self._rows(existing))
        # With nuisance parameters, two points could creep together until all but singular.
        creeping = self.objective.partial and space.domain.width.any()
        self.least = (1e-2 if creeping else 1e-10) / total + 1e-12

    def rows(self, points: Array, strict: bool = True) -> Array:
        return self.space.rows(points, strict) @ self._transform

    def _rows(self, layout: Layout) -> Array:
        roots = self.space.roots(layout.points)
        return layout.information_rows(self.rows(layout.points), roots, self.shape)

    def menu(self, settings: Array, room: Array | None) -> Menu:
        roots, costs = self.space.roots(settings), self.space.costs(settings)
        return Menu(self.objective, self.rows(settings), roots, self.shape, costs, room, self.least)

    def value(self, layout: Layout) -> float:
        """The log information, or -inf for a plan that is singular or breaks a limit."""
        rows = self._rows(layout)
        ones = np.ones(rows.shape[1])
        smallest = np.linalg.svd(self.objective.root(rows, ones)[0], compute_uv=False)[-1]
        costs = self.space.costs(layout.points)
        if smallest**2 < 0.99 * self.least or not meets_limits(
            layout.totals / self.size, costs, 1e-10
        ):
            return -np.inf
        return self.objective.value(rows, ones)

    def polished(self, layout: Layout, pinned: Array) -> Layout:
        """The plan with its settings moved to a local optimum, but for the `pinned` factors."""
        free = np.delete(self.space.domain.width, pinned).any()
        if not free or layout.points.size > _MOST_POLISHED or len(layout.copies) > _MOST_KINDS:
            return layout
        surface, weights = _Surface(self, layout, pinned), layout.totals / self.size
        points = polish(surface, layout.points, weights, 1e-3, Monitor(), fixed_weights=True).points
        value = self.value(layout)
        tidy, unmoved = (rounded(self.space, x) for x in (points, layout.points))
        tidy[:, pinned] = unmoved[:, pinned] = points[:, pinned]
        # A step that ends in a singular plan is taken in part.
        partway = [layout.points + share * (points - layout.points) for share in (0.9, 0.7, 0.4)]
        for trial in (tidy, points, *partway, unmoved):
            moved = replace(layout, points=trial)
            if (
                self.space.domain.region.contains(trial).all()
                and self.value(moved) >= value - 1e-12
            ):
                return moved
        return layout


class _Surface:
    """A plan as a design with fixed weights: each kind of unit is a nuisance column."""

    def __init__(self, arena: PlanSpace, layout: Layout, pinned: Array) -> None:
        self._arena, self._pinned, space = arena, pinned, arena.space
        self.domain, self.noise, self.objective = space.domain, space.noise, arena.objective
        sources = space.compiled.limits.sources
        # Newton's method meets a limit from outside, so an inequality gets a small margin.
        self._margin = 1e-8 * np.array([sources.count(text) == 1 for text in sources])
        self._columns: Array | None = None
        if arena.shape is not None:
            member = np.eye(len(layout.copies))[layout.kinds]
            totals = (space.roots(layout.points) ** 2 * layout.totals) @ member
            own = arena.shape[:, None] * layout.copies
            self._columns = member / np.sqrt(totals + own)[:, None, :]
            count, size = len(layout.copies), arena.objective.size
            fixed = np.pad(arena.objective.fixed, ((0, 0), (count, 0), (0, count)))
            fixed[:, :count, size:] = np.sqrt(own / (totals + own))[:, :, None] * np.eye(count)
            targets = np.pad(arena.objective.targets, ((0, 0), (0, count), (0, 0)))
            self.objective = replace(arena.objective, targets=targets, fixed=fixed)

    def rows(self, points: Array, strict: bool = True) -> Array:
        rows = self._arena.rows(points, strict)
        if self._columns is not None:
            columns = np.tile(self._columns, (1, len(points) // self._columns.shape[1], 1))
            roots = self._arena.space.roots(points, strict)
            rows = np.concatenate([rows, columns * roots[:, :, None]], axis=2)
        return rows * np.sqrt(self._arena.size)

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self._arena.space.costs(points, strict) + self._margin

    def scales(self, points: Array) -> Array:
        scale = self._arena.space.scales(points)
        scale[:, self._pinned] = 0.0
        return scale
