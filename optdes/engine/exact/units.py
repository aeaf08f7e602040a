"""What a plan is made of. An independent run is a unit of one.

A unit is an atom of `compiled/units/coding.py`: its between factors, each slot's free factors, and
each slot's count.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.coding import Coding
from optdes.compiled.units.domain import CodedDomain
from optdes.compiled.units.population import Population
from optdes.compiled.units.rules import UnitRules
from optdes.engine.exact.lattice import Resolution, default_dial, stated_dials
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.route import COARSE_GUESSES

# A large unit has fewer slots than observations, but enough for the settings that it can need.
_LEAST_SLOTS, _SLOTS_PER_TERM = 16, 6
_ROUNDINGS = 30  # random ones, for a unit whose nearest dial values lie outside the region
_MIXING = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which spreads a float's bits
_KEPT_BITS = 30  # of a setting; the others may have been lost in a file


@dataclass(frozen=True)
class Plans:
    """A batch of plans: `atoms` is plans x units x coordinates.

    Each unit stands for so many `copies`, and no search changes a coordinate that `is_fixed`.
    """

    atoms: Array
    copies: Array
    is_fixed: Array

    def __len__(self) -> int:
        return len(self.atoms)

    @classmethod
    def of_groups(cls, atoms: Array, copies: Array) -> "Plans":
        """One plan with nothing fixed."""
        return cls(atoms[None], copies, np.zeros(atoms.shape, dtype=bool))

    def at(self, atoms: Array) -> "Plans":
        return replace(self, atoms=atoms)

    def take(self, chosen: Array | list[int]) -> "Plans":
        return self.at(self.atoms[chosen])


class UnitSpace:
    """The units that a plan may use.

    Attributes:
        caps_runs: Whether replicates are capped across the plan, which no unit's cost can say.
        dials: The values that an interval may take, by the factor's place in the region.
        cells: How many of a unit's coordinates can change.
        is_constrained: Whether the region is less than the product of its factors.
        pulling_work: That of moving one setting into the region.
        width: The length of each coordinate that can move continuously, and 0 for the others.
    """

    def __init__(
        self, compiled: CompiledProblem, resolution: Resolution, max_replicates: int | None
    ) -> None:
        regression, settings = compiled.regression, compiled.by_setting.domain
        self.rules = rules = compiled.rules or UnitRules(None, regression, settings.region)
        self.are_runs, self.max_replicates = not regression.has_units, max_replicates
        self.caps_runs = self.are_runs and max_replicates is not None
        slots = max(_LEAST_SLOTS, _SLOTS_PER_TERM * len(regression.names), compiled.grouping.slots)
        if rules.is_ordered or max_replicates is not None:
            slots = rules.largest
        elif not len(rules.free):
            slots = 1
        self.coding = Coding(rules, settings.factors, min(slots, rules.largest))
        self.domain = CodedDomain(settings, self.coding)

        chosen = np.intersect1d(self.coding.sources, np.flatnonzero(settings.width))
        self.dials = stated_dials(regression.factors, resolution, chosen)
        if max_replicates is not None and len(chosen) > len(self.dials):
            space = InducedSpace(compiled.as_single_runs(), *compiled.scenario.rule())
            space, factors = space.coarse(COARSE_GUESSES), list(settings.factors)
            for place in set(chosen.tolist()) - set(self.dials):
                self.dials[place] = default_dial(space, factors[place], place)
        self.width = self.domain.width * ~np.isin(self.coding.sources, list(self.dials))
        self.cells = int(np.count_nonzero(self.domain.factors.low < self.domain.factors.high))
        self.cells -= self.coding.slots * (len(rules.sizes) == 1)
        is_free = np.isin(range(len(settings.factors)), np.setdiff1d(rules.free, list(self.dials)))
        self._yielding, constraints = settings.width * is_free, len(settings.boundary)
        self.is_constrained = constraints > 0 or settings.region.candidates is not None
        self.pulling_work = 300 * len(settings.factors) * bool(constraints and self._yielding.any())

    @property
    def has_resolution(self) -> bool:
        """Whether the dials are all the user's. A cap on replicates brings dials of its own."""
        return bool(self.dials) and self.max_replicates is None

    def encoded(self, settings: Array, counts: Array) -> Array:
        """Atoms with the observations spread over all their slots, so that they can move apart."""
        coding = self.coding
        atoms = coding.encode(settings, counts)
        if self.rules.is_ordered:
            return atoms
        owners, counts = split(coding.counts(atoms))
        return coding.written(
            np.take_along_axis(coding.settings(atoms), owners[..., None], 1), counts
        )

    def _on_dials(self, atoms: Array, steps: Array) -> Array:
        """With the nearest dial values, after so many further `steps` of each coordinate."""
        atoms = atoms.copy()
        for place, dial in self.dials.items():
            axes = self.coding.sources == place
            atoms[..., axes] = dial.nearest(atoms[..., axes], steps[..., axes])
        return atoms

    def rounded(
        self, atoms: Array, rng: np.random.Generator, spread: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Nearby units of the region that keep to the dials, and which of them were found.

        Each is first moved at random, by about its `spread` in steps of the dials.
        """
        rounded, is_found = atoms.copy(), np.full(len(atoms), not self.dials)
        steps, places = spread * rng.uniform(-1, 1, atoms.shape), self.coding.places
        for attempt in range(_ROUNDINGS):
            todo = np.flatnonzero(~is_found)
            if not len(todo):
                break
            moved = self._on_dials(atoms[todo], steps[todo])
            rounded[todo], is_found[todo] = self.domain.pull(moved, self.width)
            # Only the slots that lie outside are rounded anew, and ever more freely.
            is_inside = self.domain.settings.contains(self.coding.flat_settings(rounded[todo]))
            is_crowded = self._crowded(rounded[todo])
            unit, slot = np.nonzero(~is_inside.reshape(len(todo), -1) | is_crowded)
            reach = 0.5 + attempt / _ROUNDINGS
            steps[todo[unit, None], places[slot]] = rng.uniform(-reach, reach, places[slot].shape)
        return rounded, is_found

    def pulled(self, settings: Array) -> tuple[Array, Array]:
        """The settings once their free intervals have given way, and which are then allowed."""
        flat = settings.reshape(-1, settings.shape[-1])
        if self.pulling_work:
            flat = self.domain.settings.pull(flat, self._yielding)[0]
        return flat.reshape(settings.shape), self._allows(flat).reshape(settings.shape[:-1])

    def contains(self, atoms: Array) -> Array:
        is_allowed = self._allows(self.coding.flat_settings(atoms))
        is_allowed = is_allowed.reshape(len(atoms), self.coding.slots) & ~self._crowded(atoms)
        return np.all(is_allowed, axis=1)

    def _crowded(self, atoms: Array) -> Array:
        return self.rules.gaps.crowded(self.coding.settings(atoms), self.coding.counts(atoms))

    def _allows(self, settings: Array) -> Array:
        """Whether each meets the constraints, and is a row of the region's table if it has one."""
        is_inside = self.domain.settings.contains(settings)
        if self.domain.region.candidates is not None:
            table, keys = self._table_keys, self.keys(settings)
            is_inside &= table.take(np.searchsorted(table, keys), mode="clip") == keys
        return is_inside

    @cached_property
    def _table_keys(self) -> Array:
        return np.sort(self.keys(self.domain.settings.grid))

    def keys(self, settings: Array, factors: Array | slice = slice(None)) -> Array:
        """A whole number for each setting, which differs unless these factors are the same."""
        fractions, exponents = np.frexp((settings - self.rules.factors.low)[..., factors])
        short = np.ldexp(np.round(np.ldexp(fractions, _KEPT_BITS)), exponents) + 0.0
        keys = np.zeros(settings.shape[:-1], dtype=np.uint64)
        for column in np.moveaxis(short, -1, 0):
            keys = (keys ^ np.ascontiguousarray(column).view(np.uint64)) * _MIXING
            keys ^= keys >> np.uint64(32)
        return keys

    def population(self, plan: Plans) -> Population:
        """The plan's groups of like units."""
        atoms = plan.atoms[0]
        is_real = self.coding.counts(atoms).any(axis=1)
        atoms, copies = pool_equal(self.coding.canonical(atoms[is_real]), plan.copies[is_real])
        return self.coding.population(atoms, copies.astype(int))

    def places_in(self, plan: Plans, groups: Population) -> Array:
        """For each unit of the plan's `groups`, group by group, its place in the plan."""
        atoms = np.repeat(plan.atoms[0], plan.copies, axis=0)
        own = self.coding.population(self.coding.canonical(atoms), np.ones(len(atoms)))
        rows = [np.hstack([x.settings.reshape(len(x), -1), x.counts]) for x in (groups, own)]
        codes = np.unique(np.vstack(rows) + 0.0, axis=0, return_inverse=True)[1]
        return np.argsort(np.argsort(codes[: len(groups)])[codes[len(groups) :]], kind="stable")

    def layout(self, groups: Population) -> Layout:
        if self.are_runs:
            return Layout.of_one_unit(groups.settings[:, 0], groups.amounts)
        return self.rules.layout(groups)


def split(amounts: Array) -> tuple[Array, Array]:
    """Fill each row's empty places with parts of its amounts. Returns their owners and sizes.

    With room for all, the parts are ones. Otherwise an amount gives off 1, 2, 4 and so on, so that
    a search can move any share of it in a few steps.
    """
    sizes, rows = amounts.copy(), np.arange(len(amounts))
    owners = np.tile(np.arange(amounts.shape[1]), (len(amounts), 1))
    growth = np.where(amounts.sum(axis=1) > amounts.shape[1], 2, 1)
    next_part = np.where(amounts > 0, 1, np.inf)
    for place in np.flatnonzero((amounts == 0).any(axis=0)):
        offered = np.where(next_part < sizes, next_part, np.inf)
        donor, part = offered.argmin(axis=1), offered.min(axis=1)
        able = rows[(part < np.inf) & (sizes[:, place] == 0)]
        donor, part = donor[able], part[able].astype(sizes.dtype)
        sizes[able, donor] -= part
        sizes[able, place], owners[able, place] = part, donor
        next_part[able, donor] *= growth[able]
    return owners, sizes
