"""Exact plans from a menu, by exchanging one run or one whole unit at a time.

This is Cook and Nachtsheim's modification of Fedorov's exchange: each run in turn is taken out, and
the best of the menu is put in its place. Limits count as a penalty that hardens.
"""

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.exact.menu import Menu
from optdes.engine.exact.scores import FAULT, scores_with_atom
from optdes.engine.objective import stacks

_MOST_SWEEPS = 30
_TURNS = 6  # copies of a unit that change one by one in a sweep
_OVERFULL = 10 * FAULT  # a replicate too many is never worth a mended rank

# Kinks and limits start soft, so that single changes can cross them, and then harden.
_LEAST_SHARPNESS = 10.0
_LOG_STIFFNESS = (-1.5, 0.5)  # base 10, per run; each restart draws its own
_HARDENING = 10
_BREACH = 50  # in log information: more than any gain, and less than a lost rank
_NO_EXCESS = 1e-12  # rounding in the sum of the costs

# An exchange must gain this share of one run's information, and more than rounding.
_WORTHWHILE, _WORTHWHILE_WHILE_SOFT, _SCORE_ERROR = 1e-6, 1e-4, 1e-9


class Exchange:
    """`slots` has a row of settings for each unit, or else a row with one atom for each atom."""

    def __init__(self, menu: Menu, slots: Array) -> None:
        self._menu, self._objective, self.slots = menu, menu.objective, slots.copy()
        self.offers = 0

    def run(self, rng: np.random.Generator) -> Array:
        """Exchange until no single change gains."""
        stages = [(np.inf, np.inf)]
        if not self._objective.smooth or self._menu.costs.shape[1]:
            stiffness = self.slots.size * 10 ** rng.uniform(*_LOG_STIFFNESS)
            sharpness = max(_LEAST_SHARPNESS, self.slots.size / 2)
            harder = _HARDENING * sharpness, _HARDENING * stiffness
            stages = [(sharpness, stiffness), harder, *stages]
        for self._sharpness, self._stiffness in stages:
            for _ in range(_MOST_SWEEPS):
                if not self._sweep(rng):
                    break
        return self.slots

    def _sweep(self, rng: np.random.Generator) -> bool:
        """Offer an exchange to each different observation of each different unit."""
        menu, improved = self._menu, False
        self.slots.sort(axis=1)
        if self.slots.shape[1] == 1:
            _, kinds = np.unique(self.slots[:, 0], return_inverse=True)  # much the quicker
        else:
            _, kinds = np.unique(self.slots, axis=0, return_inverse=True)
        members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        self._used = np.bincount(self.slots.ravel(), minlength=menu.rows.shape[1])
        self._spent = self._used @ menu.costs
        self._information = self._objective.fixed.mT @ self._objective.fixed
        for units in members:
            self._information += len(units) * menu.information(self.slots[units[0]])
        for kind in rng.permutation(len(members)):
            for turn, unit in enumerate(members[kind][: _TURNS if menu.room is None else None]):
                before = self.slots[unit].copy()
                places = np.unique(before, return_index=True)[1] if len(before) > 1 else [0]
                if not sum(self._offer(unit, place) for place in places):
                    break  # its copies would refuse as well
                improved = True
                if self._copy(unit, before, members[kind][turn + 1 :]):
                    break
        return improved

    def _offer(self, unit: int, place: int) -> bool:
        """Replace one observation by the best on the menu, if that gains."""
        menu, slots = self._menu, self.slots[unit]
        old, rows = slots[place], menu.additions(slots[np.arange(len(slots)) != place])
        without = self._information - stacks.outer(rows[:, old], rows[:, old])
        scores = self._scores(without, rows)
        self.offers += 1
        if menu.room is not None:
            in_units = menu.precision is not None
            used = np.bincount(slots, minlength=len(scores)) if in_units else self._used
            scores -= _OVERFULL * (used - (np.arange(len(scores)) == old) >= menu.room)
        if menu.excess is not None:
            scores -= _OVERFULL * menu.excess
        if menu.prices is not None:
            scores -= np.log(self._used @ menu.prices - menu.prices[old] + menu.prices)
        if menu.costs.shape[1]:
            scores -= self._penalty(self._spent - menu.costs[old] + menu.costs)
        new, hard = int(scores.argmax()), self._sharpness == np.inf and self._objective.smooth
        worthwhile = (_WORTHWHILE if hard else _WORTHWHILE_WHILE_SOFT) / self.slots.size
        if not scores[new] > scores[old] + max(worthwhile, _SCORE_ERROR):
            return False
        self._information = without + stacks.outer(rows[:, new], rows[:, new])
        self._spent += menu.costs[new] - menu.costs[old]
        self._used[[new, old]] += [1, -1]
        self.slots[unit, place] = new
        return True

    def _copy(self, unit: int, before: Array, copies: Array) -> bool:
        """Make a unit's change in many of its `copies` at once, if that gains."""
        menu, after = self._menu, self.slots[unit]
        if len(copies) < _TURNS or (menu.room is not None and menu.precision is None):
            return False
        change = menu.information(after) - menu.information(before)
        extra = menu.costs[after].sum(axis=0) - menu.costs[before].sum(axis=0)
        counts = [0, *(len(copies) >> k for k in range(len(copies).bit_length() - 2))]
        nothing = np.zeros_like(menu.rows[:, :1])
        scores = [
            self._scores(self._information + n * change, nothing)
            - self._penalty(self._spent[None] + n * extra)
            for n in counts
        ]
        count = counts[int(np.argmax(np.ravel(scores) - self._surcharges(before, after, counts)))]
        np.add.at(self._used, after, count)
        np.add.at(self._used, before, -count)
        self._information = self._information + count * change
        self._spent += count * extra
        self.slots[copies[:count]] = after
        return count > 0

    def _surcharges(self, before: Array, after: Array, counts: list[int]) -> Array:
        """What the prices and excesses of whole units take from the score of so many changes."""
        menu, surcharges = self._menu, np.zeros(len(counts))
        if menu.excess is not None:
            surcharges += np.multiply(
                counts, _OVERFULL * (menu.excess[after] - menu.excess[before])
            )
        if menu.prices is not None:
            dearer = menu.prices[after] - menu.prices[before]
            surcharges += np.log(self._used @ menu.prices + np.multiply(counts, dearer))
        return surcharges

    def _scores(self, information: Array, rows: Array) -> Array:
        return scores_with_atom(
            self._objective, information, rows, self._sharpness, self._menu.least
        )

    def _penalty(self, spent: Array) -> Array:
        excess = np.maximum(spent / self.slots.size - _NO_EXCESS, 0)
        if self._stiffness < np.inf:
            return self._stiffness * squared_norms(excess)
        return _BREACH * excess.any(axis=1) + _BREACH * self.slots.size * excess.sum(axis=1)
