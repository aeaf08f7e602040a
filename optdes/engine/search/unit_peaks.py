"""The units of highest sensitivity, where they are too many to list.

Observations are exchanged among a grid of choices from many starts, and the best units are then
climbed like any other points.
"""

from functools import partial

import numpy as np

from optdes.common.arrays import Array, group_members
from optdes.compiled.maximisation import ascend, exchange_coordinates, highest
from optdes.compiled.units.choices import Choices
from optdes.compiled.units.domain import UnitDomain
from optdes.compiled.units.listing import draw_units
from optdes.engine.objective import Certificate
from optdes.engine.search.space import Space
from optdes.engine.search.unit_exchange import exchange

_STARTS = 400  # random ones, over all settings of the between factors
_LEAST_STARTS = 3  # at each of those settings
_WORK = 400_000  # starts times choices times guesses, which is what one offer costs
_SHAKEN = 3  # copies of each seed with some observations redrawn
_SHAKEN_SLOTS = 2  # on average; one would only be undone by the exchange
_SWEPT = 12  # the best units, which are also searched along each factor
_DENSE_GRID_FACTORS = 2  # free or between; with more, the grid of choices misses some hills


def unit_peaks(
    space: Space, certificate: Certificate, seeds: Array, most: int
) -> tuple[Array, Array]:
    """Peaks of the sensitivity and their heights, highest first. `seeds` are near some."""
    domain, height = _domain(space), partial(space.sensitivity, certificate)
    starts, _ = exchange_units(space, certificate, seeds, most)
    rules = domain.coding.rules
    sparse = max(len(rules.free), len(rules.between)) > _DENSE_GRID_FACTORS
    if sparse and not domain.choice_grid.is_complete:
        swept = exchange_coordinates(domain, height, space.scales, starts[:_SWEPT])
        starts = np.vstack([starts, domain.canonical(swept)])
    starts = np.unique(np.vstack([starts, seeds]), axis=0)
    return ascend(domain, height, space.scales, starts, space.noise)


def exchange_units(
    space: Space, certificate: Certificate, seeds: Array, most: int
) -> tuple[Array, Array]:
    """Units that no single exchange improves, and their heights, highest first.

    There are up to `most` from the seeds, and as many from random starts.
    """
    domain, rng = _domain(space), np.random.default_rng(len(seeds))
    grid, coding = domain.choice_grid, domain.coding

    def exchanged(choices: Choices, picks: Array, counts: Array) -> tuple[Array, Array]:
        atoms = exchange(space, certificate, choices, picks, counts)
        return atoms, space.sensitivity(certificate, atoms)

    choices = grid.choices
    if not grid.is_complete:  # the seeds' own settings lie nearer the peaks than any grid
        choices = grid.at(grid.between(choices), domain.free_settings(seeds))
    work = choices.settings.shape[2] * space.objective.guesses
    if not space.has_short_cuts:  # each choice is scored by its whole stack
        work *= coding.slots**2
    each = min(_STARTS, _WORK // work) // len(choices)
    each = max(each, _LEAST_STARTS, min(len(coding.rules.sizes), _STARTS // len(choices)))
    atoms, heights = exchanged(choices, *draw_units(coding, grid, choices, each, rng))
    # One from every hill of the between factors, and not only many from the highest.
    best = heights.reshape(len(choices), each).max(axis=1)
    on_hill = np.repeat(best >= best[grid.neighbours].max(axis=1), each)
    tops = np.arange(len(choices)) * each + heights.reshape(len(choices), each).argmax(axis=1)
    tops = tops[on_hill[tops]]
    found = [
        highest(atoms[tops], heights[tops], most // 2),
        highest(atoms[on_hill], heights[on_hill], most // 2),
        highest(*exchanged(*_around_seeds(domain, seeds, rng)), most),
    ]
    atoms, heights = map(np.concatenate, zip(*found))
    return highest(atoms, heights, len(atoms))


def _domain(space: Space) -> UnitDomain:
    assert space.compiled.units is not None
    return space.compiled.units


def _around_seeds(
    domain: UnitDomain, seeds: Array, rng: np.random.Generator
) -> tuple[Choices, Array, Array]:
    """Choices, picks and counts that start from each seed, shaken and in other sizes too."""
    grid, coding = domain.choice_grid, domain.coding
    between, groups = np.unique(coding.between(seeds), axis=0, return_inverse=True)
    choices = grid.at(between, domain.free_settings(seeds))
    # Every setting of the between factors gets the same number of seeds, by repeating some.
    sizes = np.bincount(groups)
    each = min(sizes.max(), 1 + 2 * len(seeds) // len(between))
    members = group_members(groups, sizes, each)
    settings, counts = coding.settings(seeds)[members], coding.counts(seeds)[members]
    visits = grid.visits[: coding.slots]
    picks = np.stack([grid.nearest(choices, v, settings[:, :, j]) for j, v in enumerate(visits)], 2)

    redrawn, resized = draw_units(coding, grid, choices, _SHAKEN * each, rng)
    own_picks, own_counts = (np.tile(x, (1, _SHAKEN, 1)) for x in (picks, counts))
    used = np.count_nonzero(own_counts, axis=2, keepdims=True)
    shaken = (rng.random(redrawn.shape) * used < _SHAKEN_SLOTS) | (own_counts == 0)
    if len(coding.rules.sizes) > 1:
        own_counts[:, :each] = resized[:, :each]
    picks = np.concatenate([picks, np.where(shaken, redrawn, own_picks)], axis=1)
    return choices, picks, np.concatenate([counts, own_counts], axis=1)
