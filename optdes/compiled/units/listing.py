"""Units made from choices: all of them where they are few, and otherwise a sample."""

import itertools
import math

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.units.choices import ChoiceGrid, Choices
from optdes.compiled.units.coding import Coding
from optdes.regions.grids import product


def count_units(coding: Coding, grid: ChoiceGrid) -> int:
    """How many different units the choices make."""
    rules = coding.rules
    rows, repeats = np.unique(grid.choices.counts, axis=0, return_counts=True)
    return sum(
        repeat
        * (
            math.prod(counts[visit] for visit in grid.visits[:size])
            if rules.is_ordered
            else math.comb(counts[0] + size - 1, size)
        )
        for counts, repeat in zip(rows.tolist(), repeats.tolist())
        for size in rules.sizes.tolist()
    )


def list_units(coding: Coding, grid: ChoiceGrid) -> Array:
    """Every unit that the choices make, as atoms."""
    rules, atoms = coding.rules, []
    rows, kinds = np.unique(grid.choices.counts, axis=0, return_inverse=True)
    for (kind, counts), size in itertools.product(enumerate(rows), rules.sizes.tolist()):
        if rules.is_ordered and not counts[grid.visits[:size]].all():
            continue
        if rules.is_ordered:
            picks = product([range(n) for n in counts[grid.visits[:size]]]).astype(int)
            amounts = np.ones_like(picks)
        else:
            picks, amounts = _multisets(int(counts[0]), size)
        alike = grid.choices.take(kinds == kind)
        shape = len(alike), *picks.shape
        atoms.append(
            coding.encode(
                *_picked(
                    grid, alike, np.broadcast_to(picks, shape), np.broadcast_to(amounts, shape)
                )
            )
        )
    listed = np.vstack(atoms)
    return listed[~rules.gaps.crowded(coding.settings(listed), coding.counts(listed)).any(axis=1)]


def _multisets(choices: int, size: int) -> tuple[Array, Array]:
    """Every way to take `size` observations among so many choices: which, and how often each."""
    fewer, places = min(size, choices - 1), size + choices - 1
    flat = itertools.chain.from_iterable(itertools.combinations(range(places), fewer))
    chosen = np.fromiter(flat, dtype=int).reshape(math.comb(places, fewer), fewer)
    # Stars and bars: list the places of the stars or of the bars, whichever are fewer.
    if fewer == size:
        return chosen - np.arange(size), np.ones_like(chosen)
    amounts = np.diff(chosen, axis=1, prepend=-1, append=places) - 1
    return np.broadcast_to(np.arange(choices), amounts.shape), amounts


def draw_units(
    coding: Coding, grid: ChoiceGrid, choices: Choices, each: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Random picks and counts (between settings x `each` x slots), with the sizes in turn."""
    rules, shape = coding.rules, (len(choices), each)
    possible = np.searchsorted(rules.sizes, grid.longest(choices), side="right")[:, None]
    turns = np.arange(each) + rng.integers(len(rules.sizes), size=(len(choices), 1))
    sizes = rules.sizes[turns % possible][..., None]
    counts = sizes // coding.slots + (np.arange(coding.slots) < sizes % coding.slots)
    return rng.integers(choices.settings.shape[2], size=(*shape, coding.slots)), counts


def assemble(
    coding: Coding, grid: ChoiceGrid, choices: Choices, picks: Array, counts: Array
) -> Array:
    """The atoms whose slots take these `picks` of the choices, moved apart to meet any gaps."""
    settings, counts = _picked(grid, choices, picks, counts)
    return coding.encode(coding.rules.gaps.separated(settings, counts), counts)


def _picked(grid: ChoiceGrid, choices: Choices, picks: Array, counts: Array) -> tuple[Array, Array]:
    slots = picks.shape[2]
    settings = choices.settings[np.arange(len(choices))[:, None, None], grid.visits[:slots], picks]
    return settings.reshape(-1, *settings.shape[2:]), counts.reshape(-1, slots)
