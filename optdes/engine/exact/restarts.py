"""Exchanges from the rounded optimum and from shaken copies of it."""

from functools import partial

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.common.parallel import run_all
from optdes.engine.exact.exchange import Exchange
from optdes.engine.exact.menu import Menu

USUAL_RESTARTS = 120  # the most by default
_MOST_RESTARTED_RUNS = 20_000  # rounding alone serves a large plan well
_SECONDS_PER_RUN = 1e-5  # what a restart costs beside its offers
_RESTARTS_PER_TASK, _RESTARTS_PER_BATCH = 4, 16  # a batch is what may overrun a time limit
_SHAKEN_PER_COLUMN = 4  # runs that a restart redraws; every third redraws only one per column


class Restarts:
    """A numbered series, so that more restarts only add to the same ones."""

    def __init__(self, menu: Menu, rounding: Array, seed: int, n_jobs: int | None) -> None:
        self._task, self._n_jobs = partial(_restart, menu, rounding, seed), n_jobs
        self._menu, self._runs = menu, rounding.size
        self.made, self._offers = 0, 0

    def affordable(self, effort: float) -> int:
        """How many so many seconds allow, by the work of the last. It is counted, not measured."""
        seconds = self._offers * self._menu.seconds_per_offer + _SECONDS_PER_RUN * self._runs
        return min(int(effort / seconds), USUAL_RESTARTS, _MOST_RESTARTED_RUNS // self._runs)

    def batch(self, end: float, monitor: Monitor) -> list[Array]:
        """The slots that the next few restarts end on, up to that numbered `end`."""
        stop = int(min(self.made + _RESTARTS_PER_BATCH, end + 1))
        starts = range(self.made, stop, _RESTARTS_PER_TASK)
        tasks = [range(start, min(start + _RESTARTS_PER_TASK, stop)) for start in starts]
        found = run_all(
            self._task, tasks, self._n_jobs if len(tasks) > 1 else 1, monitor, "restart"
        )
        self.made, self._offers = stop, found[-1][-1][1]
        return [slots for part in found for slots, _ in part]


def _restart(menu: Menu, rounding: Array, seed: int, numbers: range) -> list[tuple[Array, int]]:
    """Each restart's slots and offers. Number 0 starts from the rounding; the others shake it."""
    found, columns = [], menu.rows.shape[3]
    for number in numbers:
        rng, slots = np.random.default_rng([seed, number]), rounding.copy()
        shaken = _SHAKEN_PER_COLUMN * columns if number % 3 else columns
        shaken = min(slots.size, shaken) if number else 0
        places = rng.choice(slots.size, shaken, replace=False)
        slots[np.unravel_index(places, slots.shape)] = rng.integers(menu.rows.shape[1], size=shaken)
        exchange = Exchange(menu, slots)
        found.append((exchange.run(rng), exchange.offers))
    return found
