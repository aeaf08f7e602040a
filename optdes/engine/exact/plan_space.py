"""The exact plans of one size: their value, the menu for an exchange, and their polishing."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import meets_limits
from optdes.compiled.layout import Layout
from optdes.engine.exact.menu import Menu
from optdes.engine.objective import Objective, Part
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.local_model import Movable
from optdes.engine.search.polish import has_room, polish
from optdes.engine.search.support import round_settings

# The least eigenvalue of a plan that counts as regular, in units of one run's information. With
# nuisance parameters, two points could creep together until all but singular, so it asks for more.
_REGULAR, _REGULAR_IF_CREEPING, _EIGENVALUE_ERROR = 1e-10, 1e-2, 1e-12
_REGULAR_SLACK = 0.99  # the exchange's updates and an SVD differ in their last digits
_LIMIT_SLACK = 1e-10  # for rounding in the costs of many runs
LIMIT_MARGIN = 1e-8  # Newton's method meets an inequality from outside, so it aims inside

_MOST_POLISHED = 6000  # coordinates; beyond that a Newton step takes seconds
_MOST_KINDS = 150  # of unit; each is one more column
_SOFTNESS = 1e-3  # the exchange has brought the plan near enough for that
_PARTWAY = (0.9, 0.7, 0.4)  # a move that ends beyond a limit is taken in part
TIE = 1e-12  # values this close differ by rounding, and the tidier plan wins


class PlanSpace(ABC):
    """The plans that fill `size` slots. Their layouts have the space's points."""

    objective: Part  # its fixed rows are the runs already made

    def __init__(self, space: InducedSpace, size: int, runs: float) -> None:
        """`runs` is about the number of observations, with those already made."""
        self.space, self.size, self.objective = space, size, space.objective.sole
        existing = space.compiled.existing
        if existing is not None:
            # A plan's rows are scaled by its own size, and so are those of the existing runs.
            offsets = self.objective.offsets - np.log(existing.new_share)
            self.objective = replace(self.objective, offsets=offsets)
        creeping = space.objective.partial and space.domain.has_intervals
        self.least = (_REGULAR_IF_CREEPING if creeping else _REGULAR) / runs + _EIGENVALUE_ERROR

    @abstractmethod
    def observations(self, settings: Array, strict: bool = True) -> tuple[Array, Array]:
        """Each single observation's row, on the scale of M, and the root of its intensity."""

    @abstractmethod
    def menu(self, points: Array, room: Array | None) -> Menu: ...

    @abstractmethod
    def costs(self, points: Array, strict: bool = True) -> Array:
        """Their sums over a plan may not exceed zero."""

    @abstractmethod
    def _rows(self, layout: Layout) -> Array:
        """Stacks that sum to the plan's part of M."""

    @abstractmethod
    def _movable(self, layout: Layout, pinned: Array) -> Movable: ...

    def value(self, layout: Layout) -> float:
        """The log information, or -inf for a plan that is singular or breaks a limit."""
        rows, costs = self._rows(layout), self.costs(layout.points)
        if self._is_regular(rows) and meets_limits(layout.totals / self.size, costs, _LIMIT_SLACK):
            return self.objective.value(rows, np.ones(rows.shape[1]))
        return -np.inf

    def _is_regular(self, rows: Array) -> bool:
        root = self.objective.root(rows, np.ones(rows.shape[1]))[0]
        return np.linalg.svd(root, compute_uv=False)[-1] ** 2 >= _REGULAR_SLACK * self.least

    def polish(self, layout: Layout, pinned: Array, deadline: Deadline) -> Layout:
        """The plan with its points moved to a local optimum, but for the `pinned` coordinates."""
        domain, start = self.space.domain, layout.points
        free = np.delete(domain.width, pinned).any()
        if not free or start.size > _MOST_POLISHED or len(layout.copies) > _MOST_KINDS:
            return layout
        plan, weights = self._movable(layout, pinned), layout.totals / self.size
        if not has_room(plan, start):
            return layout

        def is_regular(points: Array) -> bool:
            return self._is_regular(self._rows(replace(layout, points=points)))

        allowed = is_regular if self.objective.partial else None  # other criteria see to that
        points = polish(
            plan, start, weights, _SOFTNESS, deadline, fixed_weights=True, allowed=allowed
        ).points
        rounded, unmoved = (round_settings(self.space, x) for x in (points, start))
        rounded[:, pinned] = unmoved[:, pinned] = points[:, pinned]
        partway = [start + share * (points - start) for share in _PARTWAY]
        value = self.value(layout)
        for trial in (rounded, points, *partway, unmoved):
            moved = replace(layout, points=trial)
            if domain.contains(trial).all() and self.value(moved) >= value - TIE:
                return moved
        return layout


class FixedWeights:
    """What every plan shares when it is polished as a design whose weights are fixed."""

    def __init__(self, plans: PlanSpace, pinned: Array) -> None:
        self._space, self._pinned = plans.space, pinned
        self.domain, self.noise = plans.space.domain, plans.space.noise
        self.objective = Objective([plans.objective])
        sources = plans.space.compiled.limits.sources
        self._margin = LIMIT_MARGIN * np.array([sources.count(text) == 1 for text in sources])

    def scales(self, points: Array) -> Array:
        scale = self._space.scales(points)
        scale[:, self._pinned] = 0.0
        return scale
