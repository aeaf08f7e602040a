"""Raising the sensitivity of many units at once, by moving their observations among choices.

This is Meyer and Nachtsheim's coordinate exchange within one unit. A shared effect lets all the
choices for a slot be scored in one product; any other covariance scores each by its whole stack.
"""

from abc import ABC, abstractmethod

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.compiled.grouping import WholeUnits
from optdes.compiled.units.choices import Choices
from optdes.compiled.units.coding import Coding
from optdes.compiled.units.listing import assemble
from optdes.engine.objective import Certificate
from optdes.engine.search.space import Space

_BLOCK = 1_000_000  # numbers in the scores of the units that are taken at a time
_MOST_SWEEPS = 20
_BATCH_GROWTH = 4  # a few sweeps then move any number of replicates
_CROWDING = 1e3  # in the sensitivity, for missing a whole gap: far more than that could gain
_WORTHWHILE = 1e-9  # in the sensitivity, which is near 1: far below any tolerance


def exchange(
    space: Space, certificate: Certificate, choices: Choices, picks: Array, counts: Array
) -> Array:
    """The units that these picks and counts (between settings x units x slots) lead to."""
    assert space.compiled.units is not None
    coding, grid = space.compiled.units.coding, space.compiled.units.choice_grid
    if choices.settings.shape[2] > 1 and len(coding.rules.free):
        kind = _BySums if space.has_short_cuts else _ByWholeStacks
        picks, counts = kind(space, certificate, coding, grid.visits).run(choices, picks, counts)
    atoms = assemble(coding, grid, choices, picks, counts)
    atoms, is_allowed = space.compiled.units.within_gaps(atoms)
    return np.where(is_allowed[:, None], atoms, space.domain.grid[0])


class _Exchange(ABC):
    """The moves. A subclass scores them."""

    _numbers_per_score: int  # for each guess

    def __init__(
        self, space: Space, certificate: Certificate, coding: Coding, visits: Array
    ) -> None:
        self._space, self._certificate = space, certificate
        self._rules, self._visits = coding.rules, visits[: coding.slots]

    def run(self, choices: Choices, picks: Array, counts: Array) -> tuple[Array, Array]:
        """Picks and counts (between settings x units x slots) that no single move improves."""
        picks, counts, offered = picks.copy(), counts.astype(float), choices.settings.shape[2]
        per_unit = self._space.objective.guesses * self._numbers_per_score * offered
        units = max(_BLOCK // per_unit, 1)
        groups = max(units // max(picks.shape[1], choices.settings.shape[1]), 1)
        for first in range(0, len(choices), groups):
            part = slice(first, first + groups)
            self._offer(choices.settings[part])
            for start in range(0, picks.shape[1], units):
                block = part, slice(start, start + units)
                self._improve(picks[block], counts[block])
        return picks, counts

    def _offer(self, settings: Array) -> None:
        """Take these choices, and compute what each contributes."""
        compiled, flat = self._space.compiled, settings.reshape(-1, settings.shape[3])
        multipliers = self._certificate.multipliers / compiled.cost_scale
        self._settings = settings
        self._charges = (compiled.limits.costs(flat) @ multipliers).reshape(settings.shape[:3])
        self._prices = self._rules.observation_costs(flat).reshape(settings.shape[:3])

    def _improve(self, picks: Array, counts: Array) -> None:
        """In place. Replicates move together, one at a time, and in batches where they are many."""
        unsettled = np.ones(picks.shape[:2], dtype=bool)
        for _ in range(_MOST_SWEEPS):
            moved = np.zeros_like(unsettled)
            for slot in range(picks.shape[2]):
                here, batch = counts[:, :, slot], 1
                moved |= self._move(picks, counts, slot, here * unsettled)
                while (divisible := unsettled & (here > batch)).any():
                    moved |= self._move(picks, counts, slot, batch * divisible)
                    batch *= _BATCH_GROWTH
            unsettled = moved
            if not unsettled.any():
                break

    def _move(self, picks: Array, counts: Array, slot: int, amounts: Array) -> Array:
        """Take so many of each unit's observations in this slot to their best choice.

        Returns which units gained by it.
        """
        moved, groups = np.zeros(amounts.shape, dtype=bool), np.flatnonzero(amounts.any(axis=1))
        if not len(groups):
            return moved
        # Most units settle early, so only those with something to move are scored.
        most = np.count_nonzero(amounts, axis=1).max()
        units = np.argsort(amounts[groups] == 0, axis=1, kind="stable")[:, :most]
        own, rest, amounts = (x[groups[:, None], units] for x in (picks, counts, amounts))
        rest[:, :, slot] -= amounts
        scores = self._scores(groups, own, rest, slot, amounts)
        if len(self._rules.gaps):
            offered = self._settings[groups, None, self._visits[slot]]
            others = self._settings[groups[:, None, None], self._visits, own]
            scores -= _CROWDING * self._rules.gaps.shortfalls(offered, others, rest).sum(axis=3)
        best = scores.argmax(axis=2)
        now, top = (
            np.take_along_axis(scores, x[:, :, None], 2)[:, :, 0] for x in (own[:, :, slot], best)
        )
        gains, places = top > now + _WORTHWHILE, np.full(best.shape, slot)
        if not self._rules.is_ordered:
            # They join a slot that has this choice, or else take one that is free.
            claims = np.where(rest > 0, 2 * (own == best[:, :, None]), 1)
            places, gains = claims.argmax(axis=2), gains & claims.any(axis=2)
        group, unit = groups[np.nonzero(gains)[0]], units[gains]
        counts[group, unit, slot] -= amounts[gains]
        counts[group, unit, places[gains]] += amounts[gains]
        picks[group, unit, places[gains]] = best[gains]
        moved[group, unit] = True
        return moved

    @abstractmethod
    def _scores(self, groups: Array, picks: Array, rest: Array, slot: int, amounts: Array) -> Array:
        """Scores that rank the choices for `amounts` more observations as the sensitivity does."""


class _ByWholeStacks(_Exchange):
    """For any covariance: each choice is scored by the rows of the whole unit.

    That is dear, and most starts soon come to the same few units, so their scores are remembered.
    """

    def __init__(
        self, space: Space, certificate: Certificate, coding: Coding, visits: Array
    ) -> None:
        super().__init__(space, certificate, coding, visits)
        self._numbers_per_score = space.stack * space.objective.size
        self._members = [(x, x.transform @ own) for x, own in space.split(certificate.directions)]

    def _offer(self, settings: Array) -> None:
        super()._offer(settings)
        self._known: dict[bytes, Array] = {}

    def _scores(self, groups: Array, picks: Array, rest: Array, slot: int, amounts: Array) -> Array:
        group, unit = np.nonzero(amounts)
        picks, counts = picks[group, unit], rest[group, unit]
        picks = picks * (counts > 0)
        if not self._rules.is_ordered:  # they get a slot of their own, and unused slots can go
            used = np.lexsort([picks, counts == 0], axis=1)
            used = used[:, : np.count_nonzero(counts, axis=1).max()]
            picks, counts = (
                np.pad(np.take_along_axis(x, used, 1), [(0, 0), (1, 0)]) for x in (picks, counts)
            )
            slot = 0
        counts[:, slot] += amounts[group, unit]
        moves = np.column_stack([np.full(len(unit), slot), groups[group], picks, counts])
        keys = [move.tobytes() for move in moves]
        new = list({key: j for j, key in enumerate(keys) if key not in self._known}.values())
        if new:
            heights = self._heights(groups[group[new]], picks[new], counts[new], slot)
            self._known |= zip([keys[j] for j in new], heights)
        scores = np.zeros((*amounts.shape, self._settings.shape[2]))
        scores[group, unit] = [self._known[key] for key in keys]
        return scores

    def _heights(self, groups: Array, picks: Array, counts: Array, slot: int) -> Array:
        """Units x choices: the sensitivity with each choice in this slot."""
        offered = self._settings.shape[2]
        visits = self._visits if self._rules.is_ordered else self._visits[0]
        trials, counts = (np.repeat(x, offered, axis=0) for x in (picks, counts))
        trials[:, slot] = np.tile(np.arange(offered), len(groups))
        own = np.repeat(groups, offered)[:, None], visits, trials
        traces = np.zeros(len(counts))
        for member, directions in self._members:
            grouping = member.compiled.grouping
            assert isinstance(grouping, WholeUnits)
            rows = grouping.rows(member.information, self._settings[own], counts, directions)
            traces += squared_norms(rows).sum(axis=(0, 2))
        prices = self._rules.stated.cost + np.vecdot(counts, self._prices[own])
        charges = np.vecdot(counts, self._charges[own]) / prices
        return (traces - charges).reshape(len(groups), offered)


class _BySums(_Exchange):
    """With z = U'√λ f, a unit's sensitivity is Σ‖z‖² − ‖Σ √λ z‖² / (Σ λ + κ), over its price.

    So the sums over the rest of a unit give the score of every choice for one slot, in one
    product. With dropout there are such sums for each number of observations seen.

    Arrays have the axes: guess, setting of the between factors, unit, number seen, slot or choice.
    """

    def __init__(
        self, space: Space, certificate: Certificate, coding: Coding, visits: Array
    ) -> None:
        super().__init__(space, certificate, coding, visits)
        (self._member,) = space.members
        assert self._member.information.precision is not None
        self._precision = self._member.information.precision
        chances = coding.seen - np.append(coding.seen[1:], 0)
        self._chances, self._seen = chances[chances > 0], np.tri(coding.slots)[chances > 0]
        self._numbers_per_score = len(self._chances)

    def _offer(self, settings: Array) -> None:
        super()._offer(settings)
        rows, sqrt_lambda = self._member.observations(settings.reshape(-1, settings.shape[3]))
        shape = len(rows), *settings.shape[:3]
        self._z = (rows @ self._certificate.directions).reshape(*shape, -1)
        self._sqrt_lambda, self._squares = sqrt_lambda.reshape(shape), squared_norms(self._z)
        sqrt_lambda = self._sqrt_lambda[..., None]
        self._features = np.concatenate(
            [self._z * sqrt_lambda, sqrt_lambda**2, self._squares[..., None]], axis=4
        )

    def _scores(self, groups: Array, picks: Array, rest: Array, slot: int, amounts: Array) -> Array:
        own = groups[:, None, None], self._visits, picks
        z, sqrt_lambda = self._z[:, *own], self._sqrt_lambda[:, *own]
        present = rest[:, :, None] * self._seen
        total = self._precision[:, None, None, None] + np.vecdot(
            present, sqrt_lambda[:, :, :, None] ** 2
        )
        sums = present @ (z * sqrt_lambda[..., None])
        centre = sums / (total + TINY)[..., None]
        kept = np.vecdot(present, self._squares[:, *own][:, :, :, None]) - np.vecdot(sums, centre)
        base = kept.sum(axis=0) @ self._chances - np.vecdot(rest, self._charges[own])
        price = self._rules.stated.cost + np.vecdot(rest, self._prices[own])

        # n more at a choice add n ‖z − √λ centre‖² total / (total + n λ), if they are seen.
        visit, seen = self._visits[slot], self._seen[:, slot] > 0
        centre, total, amount = (
            centre[:, :, :, seen],
            total[:, :, :, seen, None],
            amounts[:, :, None],
        )
        ends = np.stack([squared_norms(centre), np.ones(centre.shape[:4])], axis=4)
        weights = np.concatenate([-2 * centre, ends], axis=4) * total
        weights *= (amount * self._chances[seen])[..., None]
        features = self._features[:, groups, visit]
        added = weights.reshape(*weights.shape[:2], -1, weights.shape[4]) @ features.mT
        added = added.reshape(*weights.shape[:4], features.shape[2])
        added /= amount[..., None] * features[:, :, None, None, :, -2] + (total + TINY)
        scores = added.sum(axis=(0, 3))
        scores += base[:, :, None]
        if len(self._certificate.multipliers):
            scores -= amount * self._charges[groups, visit, None]
        if self._rules.observation_cost.names:  # or else the price is the same for every choice
            scores /= price[:, :, None] + amount * self._prices[groups, visit, None]
        return scores
