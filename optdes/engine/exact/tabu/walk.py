"""A whole search: how many walkers, on how much of the plan at a time, and when they stop."""

from typing import Protocol

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.engine.exact.tabu.ground import Ground, fingerprints
from optdes.engine.exact.tabu.moves import MENU_IN_A_UNIT, Stations
from optdes.engine.exact.tabu.plans import Background, Judge
from optdes.engine.exact.tabu.walkers import BETWEEN_TRIALS, SUGGESTED, Walkers

# Effort is counted by a model of the seconds, so that a plan does not depend on the machine.
_PER_STEP, _PER_PROJECTION = 6e-4, 1.2e-3  # whatever the number of walkers
_PER_MOVE, _PER_ENTRY, _PER_PRODUCT = 2.5e-8, 1.2e-9, 2.5e-11  # and for q and q² of each
_PER_SWAP, _PER_ROW, _PER_PLAN = 1.2e-7, 1.5e-8, 1.2e-5

_BATCH = 1.1e-3  # what all the walkers' own work in a step should come to
_MOST_WALKERS = 32
_DEAREST_STEP = 3e-3  # a plan that would cost more is walked on a few units at a time
_IDLE_PER_CELL, _LEAST_IDLE = 3, 100  # steps without a record, after which a walker starts anew
_IDLE_IN_A_WINDOW = 6
_LEAST_AGREEING = 4  # and half of the walkers: with so many on one value, it is taken for the best
_SAME_VALUE = 1e-7
_FIRST_CLIMB = 0.1  # gains the most, and is made even if time is up; so is a first plan


class Draw(Protocol):
    """A random plan. A `spanning` one holds settings that estimate every parameter."""

    def __call__(self, rng: np.random.Generator, spanning: bool = False) -> Array: ...


class Walk:
    """A search that can be resumed. More of it only adds steps to the same ones.

    Attributes:
        seconds: The effort spent so far.
        is_exact: Whether no single move that it knows could improve its best plans.
    """

    def __init__(self, ground: Ground, draw: Draw, start: Array | None, seed: int) -> None:
        """A plan that is too large to be walked whole goes on from `start`, if there is one."""
        self._ground, self._draw, self._rng = ground, draw, np.random.default_rng([seed, 1, 0])
        self._settings = first = draw(self._rng) if start is None else start
        self._units = self._window = len(first) // ground.per_unit
        while self._window > 2 and _seconds(ground, self._window) > _DEAREST_STEP:
            self._window = self._window * 3 // 4
        own = _seconds(ground, self._window)
        count = int(np.clip(_BATCH / own, 1, _MOST_WALKERS))
        projects = len(ground.domain.boundary) and ground.movable.any()
        self._per_step = _PER_STEP + _PER_PROJECTION * bool(projects) + count * own
        self._patience = max(_LEAST_IDLE, _IDLE_PER_CELL * first.size)
        self.seconds, self.is_exact = 0.0, ground.is_exactly_scored
        if self._window < self._units:
            if start is None:  # windows would take long to lead out of a singular plan
                self._settings = draw(self._rng, spanning=True)
            self._walkers = self._in_a_window()
        else:
            starts = np.array([draw(self._rng) for _ in range(count)])
            self._walkers = Walkers(self._judge(first[:0]), starts, self._rng)

    def _judge(self, others: Array) -> Judge:
        """For the runs that move, beside these `others`."""
        ground, fixed = self._ground, self._ground.objective.fixed
        information, keys = fixed.mT @ fixed, fingerprints(ground.taken)
        if len(others):
            rows, sqrt_lambda = ground.observations(others)
            information = information + ground.information(rows[None], sqrt_lambda[None])[0]
        if ground.precision is None:
            keys = np.append(keys, fingerprints(others))
        spent = ground.costs(np.vstack([self._settings[:1], others]))[1:].sum(axis=0)
        return Judge(ground, Background(information, spent, keys, len(self._settings)))

    def _in_a_window(self) -> Walkers:
        """A walker on a few units, which the plan now begins with."""
        units = self._settings.reshape(self._units, -1)[self._rng.permutation(self._units)]
        self._settings = units.reshape(self._settings.shape)
        moving, others = np.split(self._settings, [self._window * self._ground.per_unit])
        self.seconds += self._per_step * (2 + self._units / self._window / 8)
        return Walkers(self._judge(others), moving[None], self._rng)

    def run(self, seconds: float, goal: float, monitor: Monitor, *, to_agreement: bool) -> None:
        """Go on until so much effort is spent in all, a value reaches `goal`, or time is up."""
        while self.seconds < seconds:
            walkers = self._walkers
            best = walkers.best.max()
            is_late = monitor.deadline.expired and self.seconds > _FIRST_CLIMB and best > -np.inf
            is_met = best >= goal and walkers.idle[walkers.best.argmax()] > 0
            if is_met or is_late or (to_agreement and _agree(walkers.best)):
                return
            if self._window < self._units and walkers.idle[0] >= _IDLE_IN_A_WINDOW:
                self._settings = self.plans(1)[0]
                self._walkers = walkers = self._in_a_window()
            elif len(lost := np.flatnonzero(walkers.idle >= self._patience)):
                walkers.restart(lost, np.array([self._draw(self._rng) for _ in lost]))
            walkers.step()
            self.seconds += self._per_step
            monitor.show(f"searching for a plan, at most {max(goal - best, 0):.1e} from the bound")

    def plans(self, most: int) -> list[Array]:
        """The settings of the best few plans found, which differ in value."""
        walkers = self._walkers
        _, ranking = np.unique(-(walkers.best / _SAME_VALUE).round(), return_index=True)
        rest = self._settings[walkers.best_settings.shape[1] :]
        return [np.vstack([walkers.best_settings[i], rest]) for i in ranking[:most]]


def _agree(values: Array) -> bool:
    agreeing = np.count_nonzero(values > values.max() - _SAME_VALUE)
    return bool(agreeing >= max(_LEAST_AGREEING, len(values) / 2))


def _seconds(ground: Ground, units: int) -> float:
    """What one walker adds to a step, on so many units."""
    objective, runs = ground.objective, units * ground.per_unit
    guesses, size = objective.guesses, objective.size
    forms = 1 if objective.is_whole_determinant else 2
    changes, shared, swaps = len(Stations(ground, ground.free)), len(ground.menu), 0
    trials = 1 if ground.is_exactly_scored else 2 * SUGGESTED
    if ground.precision is not None:
        changes, shared, swaps = 2 * (changes + min(MENU_IN_A_UNIT, shared)), 0, runs**2
        trials += BETWEEN_TRIALS * bool(len(Stations(ground, ground.between)))
    each = _PER_MOVE + _PER_ENTRY * size + _PER_PRODUCT * size**2
    scores = forms * ((runs * changes + shared) * each + runs * shared * _PER_MOVE)
    plan = forms * (
        _PER_PLAN + runs * size * _PER_ENTRY + 3 * _PER_PRODUCT * size**2 * (size + runs)
    )
    if objective.is_least_eigenvalue:
        plan *= 3
    return guesses * (
        scores + forms * swaps * _PER_SWAP + changes * size * _PER_ROW + trials * plan
    )
