"""All the units that the rules allow, as a domain for the search."""

from functools import cached_property

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.compiled.domain import Domain
from optdes.compiled.limits import Limits
from optdes.compiled.units.choices import ChoiceGrid
from optdes.compiled.units.coding import Coding
from optdes.compiled.units.listing import assemble, count_units, draw_units, list_units
from optdes.compiled.units.rules import UnitRules
from optdes.errors import OptdesError
from optdes.regions import grids
from optdes.regions.constraints import BOUNDARY_SLACK, Boundary, Linearisation
from optdes.regions.region import distinct

# A unit's different settings. An optimal one has about as many as the sensitivity has peaks.
_LEAST_SLOTS, _SLOTS_PER_PARAMETER = 12, 2
_LARGEST_LISTING = 20_000_000  # numbers in the rows of all units; it takes about a second
_ALWAYS_LISTED = 5000  # units, however many guesses there are
_SAMPLE = 1000  # units of each kind in a grid; exchange soon finds better ones
_EXTRA_SETTINGS = 75  # a quarter of the grid's own


class CodedDomain(Domain):
    """A domain whose points are whole units, coded as atoms. It has no grid.

    Attributes:
        settings: The domain of single observations.
        coding: How an atom stands for a unit.
    """

    def __init__(self, settings: Domain, coding: Coding) -> None:
        self.settings, self.region, self.is_smooth = settings, settings.region, settings.is_smooth
        self.coding, self.factors, self.sources = coding, coding.factors, coding.sources
        self.width = (self.factors.high - self.factors.low) * self.factors.continuous
        self.boundary = _UnitBoundary(settings.boundary, coding)
        self.breaks, self.stations = (
            {axis: own[source] for axis, source in enumerate(coding.sources) if source in own}
            for own in (settings.breaks, settings.stations)
        )

    def cell(self, points: Array) -> tuple[Array, Array]:
        (low, high), used = super().cell(points), self.coding.is_used(points)
        return np.where(used, low, points), np.where(used, high, points)

    def contains(self, points: Array) -> Array:
        if not len(self.boundary) or not len(points):
            return np.ones(len(points), dtype=bool)
        return self.boundary.linearise(points).worst <= BOUNDARY_SLACK

    def canonical(self, points: Array, reach: Array | None = None) -> Array:
        return self.coding.canonical(points, reach)

    def setting(self, point: Array) -> dict[str, object]:
        return self.coding.values(point)


class UnitDomain(CodedDomain):
    """The same with a grid: every unit that is allowed, or else a sample of them."""

    def __init__(
        self,
        rules: UnitRules,
        settings: Domain,
        anchors: Array,
        limits: Limits,
        shape: tuple[int, int],
        least_slots: int,
    ) -> None:
        """`shape` is the numbers of guesses and of parameters, and `anchors` are settings."""
        self.settings, self._anchors, self._columns = settings, anchors, shape[1]
        self._rules, slots = rules, rules.largest
        if not rules.is_ordered:
            wanted = max(
                _LEAST_SLOTS, _SLOTS_PER_PARAMETER * shape[1], slots * rules.needs_all_slots
            )
            different = self.choice_grid.choices.settings.shape[2]
            counted = self.choice_grid.is_complete or not len(rules.free)
            slots = max(min(slots, wanted, different if counted else wanted), least_slots)
        coding = Coding(rules, settings.factors, slots)
        super().__init__(settings, coding)
        if rules.sequences is not None:
            listed = coding.encode(rules.sequences.settings, rules.sequences.counts)
            self.grid, self.is_listed = distinct(listed), True
            return
        most = max(_LARGEST_LISTING // (slots * shape[0] * shape[1]), _ALWAYS_LISTED)
        self.is_listed = settings.is_listed and count_units(coding, self.choice_grid) <= most
        self.grid = list_units(coding, self.choice_grid) if self.is_listed else self._sample(limits)
        if not len(self.grid):
            raise OptdesError(
                "The region cannot hold the gap: no unit was found whose observations are far "
                "enough apart and meet its constraints. Give a smaller gap or fewer observations."
            )

    def within_gaps(self, atoms: Array) -> tuple[Array, Array]:
        """Units that were moved apart, now back within the region; and which are allowed."""
        if not len(self._rules.gaps):
            return atoms, np.ones(len(atoms), dtype=bool)
        atoms, is_allowed = self.pull(atoms, self.width)
        if self.region.candidates is not None:
            points, places = np.unique(
                self.coding.flat_settings(atoms), axis=0, return_inverse=True
            )
            is_allowed &= self.region.allows(points)[places].reshape(len(atoms), -1).all(axis=1)
        return atoms, is_allowed

    @cached_property
    def choice_grid(self) -> ChoiceGrid:
        return ChoiceGrid(self._rules, self.settings, self._anchors)

    def _sample(self, limits: Limits) -> Array:
        """Units of any settings, of the anchors, of one setting, and of each limit's cheapest."""
        coding, grid, rng = self.coding, self.choice_grid, np.random.default_rng(0)
        choices, visits = grid.choices, grid.visits[: coding.slots]
        each = max(_SAMPLE // len(choices), 2)
        anywhere, counts = draw_units(coding, grid, choices, each, rng)
        anchors = np.broadcast_to(self._anchors, (len(choices), *self._anchors.shape))
        nearest = {visit: grid.nearest(choices, visit, anchors) for visit in set(visits)}
        anchored = np.stack(
            [nearest[visit][:, rng.integers(len(self._anchors), size=each)] for visit in visits], 2
        )
        kinds = [anywhere, anchored, np.repeat(anywhere[:, :, :1], coding.slots, axis=2)]
        costs = limits.costs(choices.settings.reshape(-1, choices.settings.shape[3]))
        for cost in costs.T:
            cheapest = cost.reshape(choices.settings.shape[:3]).argmin(axis=2)[:, None, visits]
            kinds.append(np.broadcast_to(cheapest, counts.shape))
        atoms = np.vstack([assemble(coding, grid, choices, picks, counts) for picks in kinds])
        atoms, is_allowed = self.within_gaps(distinct(atoms))
        return atoms[is_allowed]

    def covering(self, grid: grids.GridSize, columns: int) -> Array:
        self.settings.covering(grid, columns)  # refuses a bad size; exchange makes any size moot
        return self.grid

    def line_axes(self, points: Array) -> Array:
        if self.region.candidates is not None:
            return np.empty(0, dtype=int)  # a line through a table's row leaves the table
        return np.flatnonzero((self.sources >= 0) & self.coding.is_used(points).any(axis=0))

    def free_settings(self, atoms: Array) -> Array:
        """The free factors in these units, or a spread of them, to be offered beside the grid."""
        coding = self.coding
        own = np.unique(
            coding.settings(atoms)[coding.counts(atoms) > 0][:, self._rules.free], axis=0
        )
        return own[spread_sample(len(own), _EXTRA_SETTINGS)]


class _UnitBoundary:
    """The region's constraints at each slot of a unit and then its gaps, on its coordinates."""

    def __init__(self, boundary: Boundary, coding: Coding) -> None:
        self._boundary, self._coding = boundary, coding
        self._gaps = coding.rules.gaps
        of_gaps = np.zeros(len(self._gaps) * (coding.slots - 1), dtype=bool)
        self.equalities = np.append(np.tile(boundary.equalities, coding.slots), of_gaps)
        self.has_opaque_callable, self.is_curved = boundary.has_opaque_callable, boundary.is_curved
        self.has_alternatives = boundary.has_alternatives

    def __len__(self) -> int:
        return len(self.equalities)

    def margins(self, points: Array) -> Array:
        own = self._boundary.margins(self._coding.flat_settings(points))
        own = own.reshape(len(points), self._coding.slots * len(self._boundary))
        return np.hstack([own, self._of_gaps(points).margins]) if len(self._gaps) else own

    def sort(self, points: Array) -> tuple[Array, Array]:
        coding = self._coding
        surely, may = self._boundary.sort(coding.flat_settings(points))
        is_apart = ~self._gaps.crowded(coding.settings(points), coding.counts(points))
        shape = is_apart.shape  # an unused slot repeats the first
        surely, may = surely.reshape(shape) & is_apart, may.reshape(shape) & is_apart
        return np.all(surely, axis=1), np.all(may, axis=1)

    def linearise(self, points: Array) -> Linearisation:
        if not len(self._gaps):
            return self._of_region(points)
        if not len(self._boundary):
            return self._of_gaps(points)
        return self._of_region(points).beside(self._of_gaps(points))

    def _of_gaps(self, points: Array) -> Linearisation:
        coding = self._coding
        units = coding.settings(points), coding.counts(points)
        return self._gaps.linearise(*units, coding.places, points.shape[1])

    def _of_region(self, points: Array) -> Linearisation:
        coding, local = self._coding, self._boundary.linearise(self._coding.flat_settings(points))
        shape = len(points), coding.slots, len(self._boundary)
        own = local.slopes.reshape(*shape, coding.places.shape[1])
        slopes = np.zeros((*shape, points.shape[1]))
        for slot, places in enumerate(coding.places):
            slopes[:, slot][..., places[places >= 0]] = own[:, slot][..., places >= 0]
        excess = np.where(
            coding.counts(points)[:, :, None] > 0, local.excess.reshape(shape), -np.inf
        )
        flat = len(points), coding.slots * len(self._boundary)
        return Linearisation(
            local.margins.reshape(flat),
            slopes.reshape(*flat, points.shape[1]),
            excess.reshape(flat),
        )
