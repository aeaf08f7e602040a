"""The search for an exact plan: rounding, exchange from many starts, then polishing."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from optdes.common.arrays import Array, spread_sample, squared_norms
from optdes.common.monitor import Monitor
from optdes.common.parallel import run_all
from optdes.compiled.layout import Layout
from optdes.engine.exact.exchange import Exchange
from optdes.engine.exact.lattice import Lattice
from optdes.engine.exact.menu import Menu
from optdes.engine.exact.plan_space import TIE, PlanSpace
from optdes.engine.exact.rounding import efficient_rounding
from optdes.engine.exact.run_plans import RunPlans
from optdes.engine.search.assessment import plan_information
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.optimum import Optimum
from optdes.errors import OptdesError, listing

_MENU = 1000  # settings on offer, beside those near the optimum
_GUESSES_PER_HALVING, _EIGENVALUE_COST = 8, 5  # dearer offers get a shorter menu
_CHOICE_PER_SETTING = 3  # further settings for each that max_replicates forces into the plan
_SAME_SETTING = 1e-9  # relatively: an existing run's setting has been through a file

_EFFORT = 1.2  # about the seconds that restarts may take; it is counted in work, not measured
_SECONDS_PER_RUN = 1e-5  # what a restart costs beside its offers
_MOST_RESTARTS = 120
_MOST_RESTARTED_RUNS = 20_000  # rounding alone serves a large plan well
_RESTARTS_PER_TASK = 4
_SHAKEN_PER_COLUMN = 4  # runs that a restart redraws; every third redraws only one per column

SMALL_PLAN = 60  # runs; such a plan may lie far from the rounded optimum
_EQUAL_DIGITS = 9  # restarts whose values agree so far have found the same plan
# Polishing reorders the restarts of small plans, so more of those are polished.
_FINALISTS, _FINALISTS_IF_SMALL, _FINALISTS_IF_SMALL_AND_PLAIN = 2, 3, 8
_MOST_CYCLES, _MOST_CYCLES_ON_LEVELS = 4, 20
_MOST_SURROUNDED = 300  # settings of a plan whose neighbours are offered
_WORTHWHILE = 1e-5  # in log information; the bound is printed to about that
_MOST_WORST_CASES = 4


class NoPlanError(OptdesError):
    """No plan of this size meets the conditions."""


@dataclass(frozen=True)
class Options:
    """What the user asks of a plan beside its size, checked."""

    existing: Layout | None
    max_replicates: int | None
    lattice: Lattice
    restarts: int | None
    seed: int
    n_jobs: int | None


class Planner:
    """Plans of `units` rows of `per_unit` single runs, near an approximate optimum."""

    def __init__(
        self, optimum: Optimum, units: int, per_unit: int, options: Options, monitor: Monitor
    ) -> None:
        self._optimum, self._options, self._monitor = optimum, options, monitor
        self._units, self._per_unit, self._runs = units, per_unit, units * per_unit
        compiled, self._domain = optimum.compiled, optimum.space.domain
        self._grouped = compiled.regression.has_units and compiled.units is None
        self._guarded = optimum.worst is not None
        self._judge_on(optimum.space.thetas[:0])

    def _judge_on(self, worst: Array) -> None:
        """Plans are judged on every guess and these worst cases, and exchanged on a few."""
        full, quick = self._optimum.spaces_for_plans(worst)
        self._worst, self._plans = worst, self._plan_space(full)
        self._quick = self._plans if quick is full else self._plan_space(quick)
        cost = 1 + len(quick.thetas) // _GUESSES_PER_HALVING
        if full.objective.order == np.inf:
            cost += _EIGENVALUE_COST
        self._menu_size = _MENU // cost

    def _plan_space(self, space: InducedSpace) -> PlanSpace:
        return RunPlans(space, self._runs, self._per_unit, self._options.existing)

    def best(self) -> Layout:
        settings = self._settings()
        found = [self._improve(layout, settings) for layout in self._starts(settings)]
        layout = max(found, key=self._value)
        if self._value(layout) == -np.inf:
            raise self._failure()
        return self._guard(layout, settings) if self._guarded else layout

    def _guard(self, layout: Layout, settings: Array) -> Layout:
        """Improve the plan against each worst case that the guesses so far have missed."""
        for _ in range(_MOST_WORST_CASES):
            runs, assumed = self._as_runs(layout)
            whole = plan_information(self._optimum.compiled, runs.joined(self._options.existing))
            value, worst = self._optimum.assess(whole)
            if worst is None or value > assumed - _WORTHWHILE:
                break
            self._judge_on(np.vstack([self._worst, worst]))
            layout = self._improve(layout, settings)
        return layout

    def _as_runs(self, layout: Layout) -> tuple[Layout, float]:
        """The plan's observations, and its log information per cost on the guesses so far."""
        return layout, self._value(layout)

    def _value(self, layout: Layout) -> float:
        room = self._room(layout.points)
        if room is not None and (layout.counts > room).any():
            return -np.inf
        return self._plans.value(layout)

    def _room(self, settings: Array) -> Array | None:
        most, existing = self._options.max_replicates, self._options.existing
        if most is None:
            return None
        room = np.full(len(settings), float(most))
        if existing is not None and not self._grouped:
            for point, count in zip(existing.points, existing.totals):
                room -= count * np.isclose(settings, point, rtol=_SAME_SETTING, atol=0).all(axis=1)
        return room

    def _settings(self) -> Array:
        """The optimum's support and surroundings, and the more promising part of the grid."""
        space, design, lattice = self._optimum.space, self._optimum.design, self._options.lattice
        grid, most = self._domain.grid, self._menu_size
        needed = self._per_unit if self._grouped else self._units  # the runs that share the room
        if self._options.max_replicates is not None:
            most += _CHOICE_PER_SETTING * needed // self._options.max_replicates
        if len(grid) > max(2 * most, _MENU if self._domain.is_listed else 0):
            ranking = np.argsort(-space.sensitivity(design.certificate, grid), kind="stable")
            highest = ranking[: most // 2 if self._domain.has_intervals else most]
            grid = grid[np.union1d(highest, spread_sample(len(grid), most // 2))]
        far = lattice.snapped(np.vstack([grid, space.reference, space.compiled.affordable]))
        settings = np.unique(np.vstack([far, self._near(design.points)]), axis=0)
        room = self._room(settings)
        if not len(settings) or (room is not None and room.clip(0).sum() < needed):
            raise self._failure()
        return settings

    def _near(self, points: Array) -> Array:
        domain, lattice = self._domain, self._options.lattice
        if domain.is_listed:
            return points
        lines = domain.around(points, self._quick.space.scales(points))[len(points) :]
        lines = np.unique(lines, axis=0)
        lines = lattice.snapped(lines[spread_sample(len(lines), self._menu_size)])
        return np.vstack([lattice.around(points) if len(lattice.axes) else points, lines])

    def _nearest(self, points: Array, settings: Array) -> Array:
        reach = self._domain.yardstick
        return np.array([squared_norms((settings - point) / reach).argmin() for point in points])

    def _rounding(self, settings: Array) -> Array:
        """Slots with the optimum's shares, as nearly as whole numbers allow."""
        design = self._optimum.design
        counts = efficient_rounding(design.weights, self._runs)
        # Dealt out like cards, every unit gets nearly the optimal shares.
        deck = np.repeat(self._nearest(design.points, settings), counts)
        return deck.reshape(self._per_unit, self._units).T

    def _starts(self, settings: Array) -> list[Layout]:
        """The best few different plans that exchange finds from the rounded optimum."""
        options, rounding = self._options, self._rounding(settings)
        menu = self._quick.menu(settings, self._room(settings))
        layouts = [
            Layout.of_slots(settings, slots, self._grouped)
            for slots in self._restarts(menu, rounding)
        ]
        values = np.array([self._value(layout) for layout in layouts])
        _, ranking = np.unique(-values.round(_EQUAL_DIGITS), return_index=True)
        chosen = [layouts[i] for i in ranking[: self._finalists(menu)]]
        free = options.max_replicates is None and not len(options.lattice.axes)
        if free and self._runs > SMALL_PLAN:  # it has few kinds of unit, and so can be polished
            chosen.append(Layout.of_slots(settings, rounding, self._grouped))
        return chosen

    def _restarts(self, menu: Menu, rounding: Array) -> list[Array]:
        """The slots that each restart ends on. The first shows how many the effort allows."""
        options = self._options
        task, count = partial(_restart, menu, rounding, options.seed), options.restarts
        first = task(range(1 if count == 0 else 2))
        if count is None:
            seconds = first[1][1] * menu.seconds_per_offer + _SECONDS_PER_RUN * self._runs
            count = min(int(_EFFORT / seconds), _MOST_RESTARTS, _MOST_RESTARTED_RUNS // self._runs)
        starts = range(2, count + 1, _RESTARTS_PER_TASK)
        tasks = [range(start, min(start + _RESTARTS_PER_TASK, count + 1)) for start in starts]
        batches = run_all(task, tasks, options.n_jobs, self._monitor, "batch of restarts")
        return [slots for batch in [first, *batches] for slots, _ in batch]

    def _finalists(self, menu: Menu) -> int:
        if self._runs > SMALL_PLAN or len(menu.rows) > 1 or not self._domain.has_intervals:
            return _FINALISTS
        plain = menu.objective.is_plain(menu.costs)
        return _FINALISTS_IF_SMALL_AND_PLAIN if plain else _FINALISTS_IF_SMALL

    def _improve(self, layout: Layout, settings: Array) -> Layout:
        """Polish, then exchange among the settings around the result, while that gains."""
        pinned, value = self._options.lattice.axes, self._value(layout)
        for cycle in range(_MOST_CYCLES if self._moves_freely() else _MOST_CYCLES_ON_LEVELS):
            # A plan comes fresh from the exchange, unless the guesses have changed since.
            trial = self._exchange(layout, settings, cycle) if cycle or self._guarded else layout
            trial = self._plans.polish(trial, pinned)
            before, reached = value, self._value(trial)
            if reached >= value - TIE:
                layout, value = trial, reached
            if self._is_final(settings) or (cycle and not value > before + _WORTHWHILE):
                break
        return layout

    def _moves_freely(self) -> bool:
        """Whether polishing makes the small moves, which otherwise take a cycle each."""
        return self._domain.has_intervals

    def _is_final(self, settings: Array) -> bool:
        """Whether a plan's surroundings could offer nothing that this menu has not."""
        return self._domain.is_listed

    def _exchange(self, layout: Layout, settings: Array, cycle: int) -> Layout:
        near = self._near(layout.points[:_MOST_SURROUNDED])
        offered = np.vstack([layout.points, near, settings[:: 1 + cycle]])
        offered, places = np.unique(offered, axis=0, return_inverse=True)
        slots = places[layout.observations()[0]].reshape(self._units, self._per_unit)
        exchange = Exchange(self._quick.menu(offered, self._room(offered)), slots)
        return Layout.of_slots(offered, exchange.run(np.random.default_rng(cycle)), self._grouped)

    def _size_text(self) -> str:
        noun = "units" if self._optimum.compiled.regression.has_units else "runs"
        return f"of {self._units} {noun}"

    def _failure(self) -> NoPlanError:
        options, limits = self._options, dict.fromkeys(self._optimum.compiled.limits.sources)
        conditions = [f"the limit '{text}'" for text in limits]
        if options.max_replicates is not None:
            conditions.append(f"max_replicates = {options.max_replicates}")
        if len(options.lattice.axes):
            conditions.append("the resolution")
        fault = f"No plan {self._size_text()} was found that estimates every parameter"
        if not conditions:
            return NoPlanError(f"{fault}. Change the size.")
        return NoPlanError(
            f"{fault} and meets {listing(conditions)}. Change the size or relax a condition."
        )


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
