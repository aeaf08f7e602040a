"""The search for an exact plan: rounding, exchange from many starts, then polishing."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from optdes.common.arrays import Array, spread_sample, squared_norms
from optdes.common.monitor import Monitor
from optdes.common.parallel import run_all
from optdes.compiled.layout import Layout
from optdes.engine.exact.exchange import Exchange, Menu, efficient_rounding
from optdes.engine.exact.lattice import Lattice
from optdes.engine.exact.plan_space import PlanSpace
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.optimum import Optimum
from optdes.errors import OptdesError, listing
from optdes.uncertainty import ParameterSet, extremes

_MENU = 1000  # settings on offer, beside those near the optimum
_EFFORT = 1.2  # about the seconds that restarts may take; it is counted in work, not measured
_MOST_RESTARTS = 120
_RESTARTS_PER_TASK = 4


class NoPlanError(OptdesError):
    """No plan of this size meets the conditions."""


@dataclass(frozen=True)
class Options:
    existing: Layout | None
    max_replicates: int | None
    lattice: Lattice
    restarts: int | None
    seed: int
    n_jobs: int | None


class Planner:
    """Plans of `units` rows of `per_unit` slots, near the approximate optimum in `answer`."""

    def __init__(
        self, answer: Optimum, units: int, per_unit: int, options: Options, monitor: Monitor
    ) -> None:
        self._answer, self._options, self._monitor = answer, options, monitor
        self._units, self._per_unit = units, per_unit
        self._domain, self._grouped = (
            answer.space.domain,
            answer.space.compiled.unit_size is not None,
        )
        self._thetas = answer.space.thetas
        if isinstance(box := answer.problem._uncertainty, ParameterSet):
            self._thetas = np.unique(
                np.vstack([self._thetas, extremes(box.grid, box.centre, 4 + 4 * len(box.varied))]),
                axis=0,
            )
        self._build_arenas()

    def _build_arenas(self) -> None:
        """One arena on every guess, and one on few enough for thousands of exchanges."""
        answer, standards = self._answer, self._answer.standards
        compiled, near = (
            answer.space.compiled.for_plan(None, None, 1.0),
            answer.solution.support[:200],
        )
        if standards is None:
            full = InducedSpace(compiled, self._thetas, answer.space.objective.masses, near=near)
        else:
            full = InducedSpace(
                compiled, self._thetas, near=near, standards=standards.values(self._thetas)
            )
        size, existing = self._units * self._per_unit, self._options.existing
        self._arena = self._quick = PlanSpace(full, size, self._per_unit, existing)
        if standards is None and (coarse := full.coarse(24)) is not full:
            self._quick = PlanSpace(coarse, size, self._per_unit, existing)
        cost = 1 + len(self._quick.space.thetas) // 8 + 5 * (full.objective.order == np.inf)
        self._menu_size = _MENU // cost

    def best(self) -> Layout:
        settings = self._settings()
        found = [self._improved(layout, settings) for layout in self._starts(settings)]
        layout = max(found, key=self._value)
        if self._value(layout) == -np.inf:
            raise self._failure()
        for _ in range(4 if self._answer.standards else 0):
            whole = layout.joined(self._options.existing)
            value, worst = self._answer.assess(
                whole.judge(self._arena.space.compiled), self._monitor
            )
            if worst is None or value > self._value(layout) - 1e-5:
                break
            self._thetas = np.vstack([self._thetas, worst])
            self._build_arenas()
            layout = self._improved(layout, settings)
        return layout

    def _value(self, layout: Layout) -> float:
        room = self._room(layout.points)
        if room is not None and (layout.counts > room).any():
            return -np.inf
        return self._arena.value(layout)

    def _room(self, settings: Array) -> Array | None:
        most, existing = self._options.max_replicates, self._options.existing
        if most is None:
            return None
        room = np.full(len(settings), float(most))
        if existing is not None and not self._grouped:
            for point, count in zip(existing.points, existing.totals):
                room -= count * np.isclose(settings, point, rtol=1e-9, atol=0).all(axis=1)
        return room

    def _settings(self) -> Array:
        """The optimum's support and surroundings, and the more promising part of the grid."""
        answer, domain, lattice = self._answer, self._domain, self._options.lattice
        support, grid = answer.solution.support, domain.grid
        most = self._menu_size
        if self._options.max_replicates is not None:
            most += (
                3
                * (self._per_unit if self._grouped else self._units)
                // self._options.max_replicates
            )
        if len(grid) > max(2 * most, _MENU * domain.is_listed):
            heights = answer.space.sensitivity(answer.solution.certificate, grid)
            highest = np.argsort(-heights, kind="stable")[
                : most // 2 if domain.width.any() else most
            ]
            grid = grid[np.union1d(highest, spread_sample(len(grid), most // 2))]
        parts = [
            lattice.snapped(np.vstack([grid, answer.space.reference])),
            self._near(support),
        ]
        settings = np.unique(
            np.vstack([*parts, lattice.snapped(answer.space.compiled.affordable)]), axis=0
        )
        room, needed = self._room(settings), self._per_unit if self._grouped else self._units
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
        factors = self._domain.factors
        reach = np.where(
            self._domain.width > 0, self._domain.width, 1e-3 * (factors.high - factors.low) + 1e-300
        )
        return np.array([squared_norms((settings - point) / reach).argmin() for point in points])

    def _starts(self, settings: Array) -> list[Layout]:
        """The rounded optimum after an exchange, and the best few different restarts."""
        found, options = self._answer.solution, self._options
        counts = efficient_rounding(found.weights, self._units * self._per_unit)
        # Dealt out like cards, every unit gets nearly the optimal shares.
        deck = np.repeat(self._nearest(found.support, settings), counts)
        rounding = deck.reshape(self._per_unit, self._units).T
        menu = self._quick.menu(settings, self._room(settings))
        task, count = partial(_restart, menu, rounding, options.seed), options.restarts
        first = [task(range(1 if count == 0 else 2))]
        if count is None:
            seconds = first[0][1].offers * menu.seconds_per_offer + 1e-5 * rounding.size
            count = min(int(_EFFORT / seconds), _MOST_RESTARTS, 20_000 // rounding.size)
        numbers = range(2, count + 1)
        tasks = [
            numbers[i : i + _RESTARTS_PER_TASK] for i in range(0, len(numbers), _RESTARTS_PER_TASK)
        ]
        batches = first + run_all(task, tasks, options.n_jobs, self._monitor, "batch of restarts")
        layouts = [
            Layout.of_slots(settings, run.slots, self._grouped)
            for batch in batches
            for run in batch
        ]
        values = np.array([self._value(layout) for layout in layouts])
        _, ranking = np.unique(-values.round(9), return_index=True)
        small = rounding.size <= 60 and len(menu.rows) == 1
        many = (
            2
            if not (small and self._domain.width.any())
            else 8
            if menu.objective.is_plain(menu.costs)
            else 3
        )
        chosen = [layouts[i] for i in ranking[:many]]
        if options.max_replicates is None and not len(options.lattice.axes) and rounding.size > 60:
            chosen.append(Layout.of_slots(settings, rounding, self._grouped))
        return chosen

    def _improved(self, layout: Layout, settings: Array) -> Layout:
        """Polish, then exchange among the settings around the result, while that gains."""
        pinned, value = self._options.lattice.axes, self._value(layout)
        for cycle in range(4 if self._domain.width.any() else 20):
            trial = layout
            if cycle or self._answer.standards:
                offered = np.vstack(
                    [layout.points, self._near(layout.points[:300]), settings[:: 1 + cycle]]
                )
                offered, places = np.unique(offered, axis=0, return_inverse=True)
                slots = places[layout.observations()[0]].reshape(self._units, self._per_unit)
                menu = self._quick.menu(offered, self._room(offered))
                slots = Exchange(menu, slots).run(np.random.default_rng(cycle))
                trial = Layout.of_slots(offered, slots, self._grouped)
            trial = self._arena.polished(trial, pinned)
            before, reached = value, self._value(trial)
            if reached >= value - 1e-12:  # a tie goes to the tidier digits
                layout, value = trial, reached
            if self._domain.is_listed or (cycle and not value > before + 1e-5):
                break
        return layout

    def _failure(self) -> NoPlanError:
        options, limits = self._options, self._answer.problem.limits
        conditions = [f"the limit '{text}'" for text in limits]
        if options.max_replicates is not None:
            conditions.append(f"max_replicates = {options.max_replicates}")
        if len(options.lattice.axes):
            conditions.append("the resolution")
        size = f"{self._units} {'units' if self._grouped else 'runs'}"
        return NoPlanError(
            f"No plan of {size} was found that estimates every parameter"
            f"{' and meets ' + listing(conditions) if conditions else ''}. "
            f"Change the size{' or relax a condition' * bool(conditions)}."
        )


class _Outcome(NamedTuple):
    slots: Array
    offers: int


def _restart(menu: Menu, rounding: Array, seed: int, numbers: range) -> list[_Outcome]:
    """Number 0 starts from the rounded optimum; the others shake some or all of it."""
    found = []
    for number in numbers:
        rng, slots = np.random.default_rng([seed, number]), rounding.copy()
        size = menu.rows.shape[2]
        shaken = min(slots.size, 4 * size if number % 3 else size) if number else 0
        places = rng.choice(slots.size, shaken, replace=False)
        slots[np.unravel_index(places, slots.shape)] = rng.integers(menu.rows.shape[1], size=shaken)
        exchange = Exchange(menu, slots)
        found.append(_Outcome(exchange.run(rng), exchange.offers))
    return found
