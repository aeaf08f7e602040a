"""The moves of a tabu search. Each puts another unit in the place of one of the plan's.

Every kind has `touches`, moves x coordinates, which says what each of its moves may change. Its
`offers` are units x moves x coordinates, and an offer that is the unit itself is no move.
"""

from itertools import permutations

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.exact.candidates import Candidates
from optdes.engine.exact.units import UnitSpace

_MOST_VALUES = 24  # of a factor, on offer at a time
_MOST_SLOT_PAIRS = 4096  # a move writes out all of a unit's slots, so in a large one only some move
_WHOLE_SETTINGS = 6  # on offer to each observation of a unit
_TURNS = (1, -1, 2, -2, 5, -5)  # of a dial
_MOST_PAIRS = 30  # of dials that turn together
_FEW_FACTORS = 4  # with more, a whole setting from a short list is seldom what a plan lacks
_LIST, _SHORT_LIST, _LIST_FROM_A_TABLE = 200, 24, 1000


class SlotChanges:
    """One slot's free factors change, as in Meyer and Nachtsheim's coordinate exchange."""

    def __init__(self, units: UnitSpace, candidates: Candidates, rng: np.random.Generator) -> None:
        self._units, self._rng, self._free = units, rng, units.rules.free
        whole = _WHOLE_SETTINGS if _needs_a_list(units) and not units.are_runs else 0
        self._changes = _Changes(units, candidates, self._free, whole)
        self.slots = np.sort(_moving_slots(units, rng))
        self._axes = units.coding.places[self.slots][:, self._free]
        touches = self._changes.touches[None, None].repeat(len(self.slots), axis=1)
        self.touches = self.written(np.zeros((1, len(units.coding.sources)), bool), touches)[0]

    def offers(self, atoms: Array) -> Array:
        return self.written(atoms, self.settings(atoms))

    def settings(self, atoms: Array) -> Array:
        """Those on offer: units x slots x changes x factors."""
        coding = self._units.coding
        own = coding.settings(atoms)[:, self.slots, None]
        changed, is_allowed = self._units.pulled(self._changes(own, self._rng))
        is_allowed &= coding.counts(atoms)[:, self.slots, None] > 0
        if len(self._units.rules.gaps):
            others = coding.counts(atoms)[:, None] * (self.slots[:, None] != range(coding.slots))
            near = self._units.rules.gaps.shortfalls(
                changed, coding.settings(atoms)[:, None], others
            )
            is_allowed &= ~near.any(axis=3)
        return np.where(is_allowed[..., None], changed, own)

    def written(self, atoms: Array, settings: Array) -> Array:
        """The units with each of those settings in its slot."""
        offers = np.empty((*settings.shape[:3], atoms.shape[1]), atoms.dtype)
        offers[...] = atoms[:, None, None]
        for slot, axes in enumerate(self._axes):
            offers[:, slot][..., axes] = settings[:, slot][..., self._free]
        return offers.reshape(len(atoms), -1, atoms.shape[1])


class BetweenChanges:
    """A unit's between factors change."""

    def __init__(self, units: UnitSpace, candidates: Candidates, rng: np.random.Generator) -> None:
        self._units, self._rng, between = units, rng, units.rules.between
        is_tied = units.is_constrained and not units.are_runs
        self._changes = _Changes(units, candidates, between, _WHOLE_SETTINGS if is_tied else 0)
        self.touches = np.zeros((len(self._changes.touches), len(units.coding.sources)), dtype=bool)
        self.touches[:, : len(between)] = self._changes.touches[:, between]

    def offers(self, atoms: Array) -> Array:
        coding, between = self._units.coding, self._units.rules.between
        settings = coding.settings(atoms)
        changed = self._changes(settings[:, :1], self._rng)
        settings = np.repeat(settings[:, None], changed.shape[1], axis=1)
        settings[..., between] = changed[:, :, None, between]
        return _units_of(self._units, settings, coding.counts(atoms)[:, None], atoms)


class SizeChanges:
    """A unit takes a nearby size. Any slot grows or shrinks, or if order matters the last."""

    def __init__(self, units: UnitSpace, candidates: Candidates, rng: np.random.Generator) -> None:
        self._units, self._candidates, self._rng = units, candidates, rng
        slots, others = units.coding.slots, len(units.rules.sizes) - 1
        jumps = 2 ** np.arange(others.bit_length() if slots == 1 else min(others, 1))
        firsts = [0] if units.rules.is_ordered else _moving_slots(units, rng)
        self._jumps = np.repeat([*jumps, *-jumps], len(firsts)).astype(int)
        # For each move, the order in which the slots give or take observations.
        self._turns = (np.arange(slots) - np.tile(firsts, 2 * len(jumps))[:, None]) % slots
        self.touches = np.tile(units.coding.sources < 0, (len(self._jumps), 1))

    def offers(self, atoms: Array) -> Array:
        coding, rules, turns = self._units.coding, self._units.rules, self._turns
        settings, counts = coding.settings(atoms), coding.counts(atoms)[:, None]
        size = counts.sum(axis=2, keepdims=True)
        wanted = rules.sizes.take(
            rules.sizes.searchsorted(size) + self._jumps[:, None], mode="clip"
        )
        wanted = np.where(size > 0, wanted, 0)
        if rules.is_ordered:
            resized = 1.0 * (turns < wanted)
        else:
            before = np.vecdot(turns[:, None] < turns[:, :, None], counts[:, :, None])
            taken = np.maximum(wanted - size, 0) * (turns == 0)
            resized = counts + taken - np.clip(size - wanted - before, 0, counts)
        drawn = self._candidates.beside(settings, len(turns), self._rng).swapaxes(1, 2)
        is_free = np.isin(range(settings.shape[2]), rules.free)
        is_new = ((counts == 0) & (resized > 0))[..., None] & is_free
        offers = _units_of(self._units, np.where(is_new, drawn, settings[:, None]), resized, atoms)
        return np.where(wanted == size, atoms[:, None], offers)


Changes = SlotChanges | BetweenChanges | SizeChanges


def changes(units: UnitSpace, candidates: Candidates, rng: np.random.Generator) -> list[Changes]:
    """The kinds that these units have."""
    if units.rules.sequences is not None:
        return []
    kinds = (kind(units, candidates, rng) for kind in (SlotChanges, BetweenChanges, SizeChanges))
    return [kind for kind in kinds if len(kind.touches)]


def exchange_list(
    units: UnitSpace, candidates: Candidates, rows: int, rng: np.random.Generator
) -> Array:
    """Units that any unit may give way to, as in Fedorov's exchange. Each has so many `rows`."""
    count = 0
    if units.are_runs and _needs_a_list(units):
        is_table = units.domain.region.candidates is not None
        count = max((_LIST_FROM_A_TABLE if is_table else _LIST) // rows, _SHORT_LIST)
    elif units.rules.sequences is not None or not units.rules.has_one_price:
        count = _SHORT_LIST
    atoms = candidates.atoms
    return atoms[rng.choice(len(atoms), min(count, len(atoms)), replace=False, p=candidates.shares)]


def _moving_slots(units: UnitSpace, rng: np.random.Generator) -> Array:
    return rng.permutation(units.coding.slots)[: 1 + _MOST_SLOT_PAIRS // units.coding.slots]


def _needs_a_list(units: UnitSpace) -> bool:
    """Whether changes of one factor at a time would miss good settings."""
    fewest = 1 if units.domain.has_intervals else 2
    return units.is_constrained or fewest <= len(units.rules.free) <= _FEW_FACTORS


def _units_of(units: UnitSpace, settings: Array, counts: Array, atoms: Array) -> Array:
    """Offers from their slots' settings and counts. One that leaves the region stays as it was."""
    settings, is_allowed = units.pulled(settings)
    counts = np.broadcast_to(counts, is_allowed.shape)
    is_allowed &= ~units.rules.gaps.crowded(settings, counts)
    counts = counts.reshape(-1, settings.shape[2])
    offers = units.coding.written(settings.reshape(-1, *settings.shape[2:]), counts)
    offers = offers.reshape(*settings.shape[:2], -1)
    return np.where(is_allowed.all(axis=2, keepdims=True), offers, atoms[:, None])


class _Changes:
    """Of some of a setting's factors: one takes another value, dials turn, or all are drawn."""

    def __init__(
        self, units: UnitSpace, candidates: Candidates, factors: Array, drawn: int
    ) -> None:
        self._dials, self._candidates = units.dials, candidates
        self._factors, self._drawn = factors, drawn if len(factors) else 0
        sizes = np.array([len(values) for values in candidates.values])
        self._table = np.array([np.resize(values, sizes.max()) for values in candidates.values])
        each = np.minimum(sizes[factors] - 1, _MOST_VALUES)
        self._axes = np.repeat(factors, each)
        self._sizes = sizes[self._axes]
        self._steps = np.concatenate([np.zeros(0, int), *(np.arange(n) + 1 for n in each)])

        one = np.eye(len(sizes))
        dials = one[[j for j in factors if j in self._dials]]
        turns = [steps * dials for steps in _TURNS]
        if units.is_constrained:  # an equality needs one to rise as another falls
            turns += [up[None] - down for up, down in list(permutations(dials, 2))[:_MOST_PAIRS]]
        self._turns = np.vstack(turns)
        every = np.tile(one[factors].sum(axis=0), (self._drawn, 1))
        self.touches = np.vstack([one[self._axes], self._turns, every]) != 0

    def __call__(self, settings: Array, rng: np.random.Generator) -> Array:
        """The changed settings, along the axis before the last, on which these have length 1."""
        changed = np.repeat(settings, len(self.touches), axis=-2)
        singles, turned = len(self._axes), len(self._axes) + len(self._turns)
        nearest = np.abs(settings.mT - self._table).argmin(axis=-1)[..., self._axes]
        steps, are_many = self._steps, self._sizes > _MOST_VALUES + 1
        if are_many.any():
            steps = np.where(are_many, rng.integers(1, self._sizes, nearest.shape), steps)
        values = self._table[self._axes, (nearest + steps) % self._sizes]
        changed[..., np.arange(singles), self._axes] = values
        for j in np.flatnonzero(self._turns.any(axis=0)).tolist():
            turning = self._dials[j].nearest(settings[..., j], self._turns[:, j])
            changed[..., singles:turned, j] = turning
        if self._drawn:
            drawn = self._candidates.beside(settings[..., 0, :], self._drawn, rng)
            changed[..., turned:, self._factors] = drawn[..., self._factors]
        return changed
