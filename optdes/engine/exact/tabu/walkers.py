"""Walkers that take the best move allowed, even at a loss, and may not undo it for a while.

This is Glover's tabu search. Several walkers step together, so that numpy works on whole batches.
"""

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.exact.tabu.moves import Changes, Exchanges, Moves, Stations, Swaps
from optdes.engine.exact.tabu.plans import Judge

_TENURE = (3, 11)  # steps for which a changed cell stays; this found Hadamard matrices soonest
_CELLS_PER_STEP = 3  # but in a small plan, only about a third of the cells can be tabu
SUGGESTED = 4  # moves of each kind that are worked out in full, where their scores are rough
BETWEEN_TRIALS = 8  # changes of a between-unit factor, drawn at each step
_BETTER = 1e-6  # a smaller gain may be the error of a rough score
_TIE = 1e-10
# The price of breaking a limit rises while it is broken and falls while it is met.
_PRICE_STEP, _PRICES = 1.15, (1e-2, 1e3)


class Walkers:
    """A batch of walkers on the same runs.

    Attributes:
        best, best_settings: The value and the plan of each walker's best so far.
        idle: The steps since each walker last beat its record from its present start.
    """

    def __init__(self, judge: Judge, settings: Array, rng: np.random.Generator) -> None:
        self._judge, self._ground, self._rng = judge, judge.ground, rng
        ground, count = judge.ground, len(settings)
        self._plans = plans = judge.plans(settings)
        self._between = Stations(ground, ground.between)
        self._kinds: list[Moves] = []
        if len(Stations(ground, ground.free)):
            self._kinds.append(Changes(judge, plans))
        if ground.precision is None and len(ground.menu):
            self._kinds.append(Exchanges(judge, plans))
        if ground.precision is not None and len(ground.free) and ground.per_unit > 1:
            self._kinds.append(Swaps(judge))
        cells = settings.shape[1] * max(len(ground.free), 1)
        self._longest = int(np.clip(cells // _CELLS_PER_STEP, 2, _TENURE[1]))
        self._step, self._tabu_until = 0, np.zeros(settings.shape, dtype=int)
        self._prices = np.exp(rng.uniform(-1, 1, count))
        self.best, self.best_settings = np.full(count, -np.inf), settings.copy()
        self._record, self.idle = np.full(count, -np.inf), np.zeros(count, dtype=int)
        self._arrive(np.ones(settings.shape[:2], dtype=bool))

    def restart(self, walkers: Array, settings: Array) -> None:
        whole = self._plans.settings.copy()
        whole[walkers] = settings
        changed = (whole != self._plans.settings).any(axis=2)
        self._plans = self._judge.plans(whole, self._plans)
        self._record[walkers], self._tabu_until[walkers] = -np.inf, 0
        self._arrive(changed)

    def step(self) -> None:
        plans, is_tabu = self._plans, self._tabu_until > self._step
        trials = np.concatenate([self._suggested(is_tabu), self._of_whole_units(is_tabu)], axis=1)
        count, each = trials.shape[:2]
        like = plans if each == 1 else plans.take(np.repeat(np.arange(count), each))
        self._plans = self._judge.plans(trials.reshape(-1, *trials.shape[2:]), like)
        if each > 1:
            merits = self._priced(self._plans.merit, self._plans.spent, each).reshape(count, each)
            merits[(trials == plans.settings[:, None]).all(axis=(2, 3))] = -np.inf
            self._plans = self._plans.take(merits.argmax(axis=1) + each * np.arange(count))
        changed = self._plans.settings != plans.settings
        self._step += 1
        tenure = self._rng.integers(
            min(_TENURE[0], self._longest - 1), self._longest, (count, 1, 1)
        )
        np.copyto(self._tabu_until, self._step + tenure, where=changed)
        self._arrive(changed.any(axis=2))

    def _priced(self, merits: Array, spent: Array, each: int = 1) -> Array:
        return merits - self._prices.repeat(each) * self._judge.excess(spent)

    def _suggested(self, is_tabu: Array) -> Array:
        """Plans x trials of settings: after the best move, or the best few of each kind."""
        plans, count = self._plans, len(is_tabu)
        most, walkers = 1 if self._ground.is_exactly_scored else SUGGESTED, np.arange(count)
        trials, scores = [np.empty((count, 0, *is_tabu.shape[1:]))], [np.empty((count, 0))]
        for kind in self._kinds:
            merits, forbidden = kind.scores(plans, is_tabu, self._prices)
            if self._ground.is_exactly_scored:  # a move that beats the record is never forbidden
                forbidden = forbidden & (merits < self._record[:, None] + _BETTER)
            merits[forbidden] = -np.inf
            moves = _highest(merits, most)
            scores.append(merits[walkers[:, None], moves])
            plan = walkers.repeat(moves.shape[1])
            made = kind.made(plans.settings[plan], plan, moves.ravel())
            stays = scores[-1].ravel() == -np.inf
            made[stays] = plans.settings[plan[stays]]
            trials.append(made.reshape(count, -1, *made.shape[1:]))
        every = np.concatenate(trials, axis=1)
        if most > 1 or every.shape[1] <= 1:
            return every
        return every[walkers, np.hstack(scores).argmax(axis=1), None]

    def _of_whole_units(self, is_tabu: Array) -> Array:
        """Plans x trials of settings, each with a between-unit factor changed in one unit."""
        ground, settings, rng = self._ground, self._plans.settings, self._rng
        (count, runs, factors), m = settings.shape, ground.per_unit
        each = min(BETWEEN_TRIALS, len(self._between) * runs // m)
        trials = np.repeat(settings, each, axis=0).reshape(-1, runs // m, m, factors)
        if each:
            trial, units = np.arange(len(trials)), rng.integers(runs // m, size=len(trials))
            change, unit = rng.integers(len(self._between), size=len(trials)), trials[trial, units]
            axes = self._between.axes[change]
            values = self._between.around(unit[:, 0], rng)[trial, change, axes]
            unit[trial, :, axes] = values[:, None]
            allowed = ground.domain.contains(unit.reshape(-1, factors)).reshape(-1, m).all(axis=1)
            allowed &= ~is_tabu[trial // each, units * m, axes]
            trials[trial[allowed], units[allowed]] = unit[allowed]
        return trials.reshape(count, each, runs, factors)

    def _arrive(self, changed: Array) -> None:
        plans = self._plans
        if changed.any():
            for kind in self._kinds:
                kind.refresh(plans, changed, self._rng)
        better = plans.value > self.best + _TIE
        self.best[better], self.best_settings[better] = plans.value[better], plans.settings[better]
        is_met = self._judge.excess(plans.spent) == 0
        rises = is_met & (plans.merit > self._record + _BETTER)
        self._record[rises] = plans.merit[rises]
        self.idle = np.where(rises, 0, self.idle + 1)
        self._prices = np.clip(self._prices * _PRICE_STEP ** (1 - 2 * is_met), *_PRICES)


def _highest(merits: Array, most: int) -> Array:
    """The places of the few highest in each row."""
    if most == 1 or merits.shape[1] <= most:
        return merits.argmax(axis=1)[:, None]
    return np.argpartition(-merits, most, axis=1)[:, :most]
