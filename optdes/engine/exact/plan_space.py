"""The exact plans of one size: their value, the menu for an exchange, and their polishing."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.linalg import whitening
from optdes.compiled.feasibility import meets_limits
from optdes.compiled.layout import Layout
from optdes.engine.exact.exchange import Menu
from optdes.engine.objective import stacks
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.polish import polish
from optdes.engine.search.support import round_settings
from optdes.models.unit_effect import nuisance_columns, unit_rows

# The least eigenvalue of a plan that counts as regular, in units of one run's information. With
# nuisance parameters, two points could creep together until all but singular, so it asks for more.
_REGULAR, _REGULAR_IF_CREEPING, _ROUNDING = 1e-10, 1e-2, 1e-12
_REGULAR_SLACK = 0.99  # the exchange's updates and an SVD differ in their last digits
_LIMIT_SLACK = 1e-10  # for rounding in the costs of many runs
_LIMIT_MARGIN = 1e-8  # Newton's method meets an inequality from outside, so it aims inside

_MOST_POLISHED = 6000  # coordinates; beyond that a Newton step takes seconds
_MOST_KINDS = 150  # of unit; each is one more column
_SOFTNESS = 1e-3  # the exchange has brought the plan near enough for that
_PARTWAY = (0.9, 0.7, 0.4)  # a move that ends in a singular plan is taken in part
TIE = 1e-12  # values this close differ by rounding, and the tidier plan wins


class PlanSpace:
    """`size` new observations, `per_unit` to a unit. The `space` is that of single runs."""

    def __init__(
        self, space: InducedSpace, size: int, per_unit: int, existing: Layout | None
    ) -> None:
        self.space, self.size = space, size
        # Units lose information on the intercept, so the rows are whitened again with that in.
        share = np.sqrt(per_unit / len(space.reference))
        rows, roots = (part * share for part in space.observations(space.reference))
        if space.precision is not None:
            rows = unit_rows(rows, roots, np.zeros(rows.shape[1], dtype=int), space.precision)
        total = size + (existing.size if existing else 0)
        self._transform = whitening(rows) * np.sqrt(per_unit / total)
        self.objective = space.objective.transformed(self._transform * np.sqrt(total))
        if existing is not None:
            self.objective = replace(self.objective, fixed=self._rows(existing))
        creeping = self.objective.partial and space.domain.has_intervals
        self._least = (_REGULAR_IF_CREEPING if creeping else _REGULAR) / total + _ROUNDING

    def observations(self, points: Array, strict: bool = True) -> tuple[Array, Array]:
        rows, roots = self.space.observations(points, strict)
        return rows @ self._transform, roots

    def _rows(self, layout: Layout) -> Array:
        return layout.information_rows(*self.observations(layout.points), self.space.precision)

    def menu(self, settings: Array, room: Array | None) -> Menu:
        (rows, roots), costs = self.observations(settings), self.space.costs(settings)
        return Menu(self.objective, rows, roots, self.space.precision, costs, room, self._least)

    def value(self, layout: Layout) -> float:
        """The log information, or -inf for a plan that is singular or breaks a limit."""
        rows, costs = stacks.singles(self._rows(layout)), self.space.costs(layout.points)
        ones = np.ones(rows.shape[1])
        smallest = np.linalg.svd(self.objective.root(rows, ones)[0], compute_uv=False)[-1]
        regular = smallest**2 >= _REGULAR_SLACK * self._least
        if regular and meets_limits(layout.totals / self.size, costs, _LIMIT_SLACK):
            return self.objective.value(rows, ones)
        return -np.inf

    def polish(self, layout: Layout, pinned: Array) -> Layout:
        """The plan with its settings moved to a local optimum, but for the `pinned` factors."""
        domain, start = self.space.domain, layout.points
        free = np.delete(domain.width, pinned).any()
        if not free or start.size > _MOST_POLISHED or len(layout.copies) > _MOST_KINDS:
            return layout
        plan, weights = _MovablePlan(self, layout, pinned), layout.totals / self.size
        points = polish(plan, start, weights, _SOFTNESS, Deadline(), fixed_weights=True).points
        rounded, unmoved = (round_settings(self.space, x) for x in (points, start))
        rounded[:, pinned] = unmoved[:, pinned] = points[:, pinned]
        partway = [start + share * (points - start) for share in _PARTWAY]
        value = self.value(layout)
        for trial in (rounded, points, *partway, unmoved):
            moved = replace(layout, points=trial)
            if domain.region.contains(trial).all() and self.value(moved) >= value - TIE:
                return moved
        return layout


class _MovablePlan:
    """A plan as a design with fixed weights: each kind of unit is a nuisance column."""

    def __init__(self, plans: PlanSpace, layout: Layout, pinned: Array) -> None:
        self._plans, self._pinned, space = plans, pinned, plans.space
        self.domain, self.noise, self.objective = space.domain, space.noise, plans.objective
        sources = space.compiled.limits.sources
        self._margin = _LIMIT_MARGIN * np.array([sources.count(text) == 1 for text in sources])
        self._columns: Array | None = None
        if space.precision is not None:
            intensities = space.observations(layout.points)[1] ** 2 * layout.totals
            precisions = space.precision[:, None] * layout.copies
            self._columns, known = nuisance_columns(intensities, layout.kinds, precisions)
            count, size = len(layout.copies), plans.objective.size
            fixed = np.pad(plans.objective.fixed, ((0, 0), (count, 0), (0, count)))
            fixed[:, :count, size:] = known
            targets = np.pad(plans.objective.targets, ((0, 0), (0, count), (0, 0)))
            self.objective = replace(plans.objective, targets=targets, fixed=fixed)

    def rows(self, points: Array, strict: bool = True) -> Array:
        rows, roots = self._plans.observations(points, strict)
        if self._columns is not None:
            columns = np.tile(self._columns, (1, len(points) // self._columns.shape[1], 1))
            rows = np.concatenate([rows, columns * roots[:, :, None]], axis=2)
        return stacks.singles(rows * np.sqrt(self._plans.size))

    def costs(self, points: Array, strict: bool = True) -> Array:
        return self._plans.space.costs(points, strict) + self._margin

    def scales(self, points: Array) -> Array:
        scale = self._plans.space.scales(points)
        scale[:, self._pinned] = 0.0
        return scale
