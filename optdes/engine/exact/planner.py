"""The exact plans of one size: the settings on offer, their starts, and their last improvement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.linalg import spanning_rows
from optdes.common.monitor import Monitor
from optdes.compiled.layout import Layout
from optdes.engine.exact.exchange import Exchange
from optdes.engine.exact.grounding import ground_for
from optdes.engine.exact.lattice import Lattice
from optdes.engine.exact.plan_space import TIE, PlanSpace
from optdes.engine.exact.restarts import Restarts
from optdes.engine.exact.rounding import efficient_rounding
from optdes.engine.exact.run_plans import RunPlans
from optdes.engine.exact.tabu import Walk
from optdes.engine.search.assessment import plan_information
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.optimum import Optimum
from optdes.errors import OptdesError, listing

_MENU = 1000  # settings on offer, beside those near the optimum
_MOST_RANKED = 30_000  # of a product of levels, whose other settings the tabu search can reach
_GUESSES_PER_HALVING, _EIGENVALUE_COST = 8, 5  # dearer offers get a shorter menu
_CHOICE_PER_SETTING = 3  # further settings for each that max_replicates forces into the plan
_SAME_SETTING = 1e-9  # relatively: an existing run's setting has been through a file
_STRAY = 0.2  # the share of a walk's start that is drawn without regard to the optimum
_MOST_WALKED_RUNS, _LARGEST_WALKED_UNIT = 2000, 30  # beyond these, rounding and exchange serve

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
        self.optimum, self._options, self._monitor = optimum, options, monitor
        self._units, self._per_unit, self._runs = units, per_unit, units * per_unit
        compiled, self._domain = optimum.compiled, optimum.space.domain
        self._grouped = compiled.regression.has_units and compiled.units is None
        self._guarded = optimum.worst is not None
        self._judge_on(optimum.space.thetas[:0])
        self._lattice = options.lattice.graded(self._quick.space)
        self._offered = self._settings()

    def _judge_on(self, worst: Array) -> None:
        """Plans are judged on every guess and these worst cases, and exchanged on a few."""
        full, quick = self.optimum.spaces_for_plans(worst)
        self._worst, self._plans = worst, self._plan_space(full)
        self._quick = self._plans if quick is full else self._plan_space(quick)
        cost = 1 + len(quick.thetas) // _GUESSES_PER_HALVING
        if full.objective.has_least_eigenvalue:
            cost += _EIGENVALUE_COST
        self._menu_size = _MENU // cost

    def _plan_space(self, space: InducedSpace) -> PlanSpace:
        return RunPlans(space, self._runs, self._per_unit, self._options.existing)

    def value(self, layout: Layout) -> float:
        """The log information on every guess, or -inf if the plan breaks a condition."""
        return self._value(layout, self._plans)

    @property
    def runs(self) -> int:
        """The slots to be filled: single runs, or else whole units."""
        return self._runs

    @property
    def has_few_guesses(self) -> bool:
        """Whether plans are exchanged and walked on all the guesses that count."""
        return self._quick is self._plans

    def rounded(self) -> Layout | None:
        """The rounded optimum, if it is a plan to polish: it has few kinds of unit."""
        if self._options.max_replicates is not None or len(self._lattice.axes):
            return None
        return self.layout_of(self._rounding())

    def restarts(self) -> Restarts:
        menu = self._quick.menu(self._offered, self._room(self._offered))
        return Restarts(menu, self._rounding(), self._options.seed, self._options.n_jobs)

    def layout_of(self, slots: Array) -> Layout:
        """From the slots that a restart ends on."""
        return Layout.of_slots(self._offered, slots, self._grouped)

    def walk(self, start: Layout | None) -> Walk | None:
        """A tabu search, unless the plan is too large or its units too irregular for one."""
        per_unit, options = int(self.optimum.compiled.grouping.size), self._options
        is_large = self._units * per_unit > _MOST_WALKED_RUNS or per_unit > _LARGEST_WALKED_UNIT
        if not self._is_walkable() or (is_large and not self.optimum.is_rough):
            return None
        offered, shares = self._offered, self._offered_shares()
        each = self._observed(offered)

        def draw(rng: np.random.Generator, spanning: bool = False) -> Array:
            chosen = rng.choice(len(each), self._runs, p=(1 - _STRAY) * shares + _STRAY / len(each))
            if spanning:
                rows = self._quick.observations(each.reshape(-1, each.shape[2]))[0][0]
                needed = np.unique(spanning_rows(rows)[0] // each.shape[1])[: self._runs]
                chosen[rng.permutation(self._runs)[: len(needed)]] = needed
            return each[chosen].reshape(-1, each.shape[2])

        ground = ground_for(
            self._quick,
            each.reshape(-1, each.shape[2]),
            shares.repeat(each.shape[1]) / each.shape[1],
            per_unit,
            self._domain.sources[self._lattice.axes],
            options.max_replicates,
            options.existing,
        )
        first = None
        if start is not None:
            first = self._observed(start.points[start.observations()[0]]).reshape(-1, each.shape[2])
        return Walk(ground, draw, first, options.seed)

    def layout_of_walk(self, settings: Array) -> Layout:
        """From the settings of every observation, unit after unit."""
        points, slots = np.unique(self._points_of(settings), axis=0, return_inverse=True)
        return Layout.of_slots(points, slots.reshape(self._units, self._per_unit), self._grouped)

    def _is_walkable(self) -> bool:
        return self.optimum.compiled.has_short_cuts

    def _observed(self, points: Array) -> Array:
        """Points x observations x factors."""
        return points[:, None]

    def _points_of(self, settings: Array) -> Array:
        return settings

    def finished(self, layout: Layout | None) -> Layout:
        """The plan, improved against each worst case that the guesses so far have missed."""
        if layout is None:
            raise self._failure()
        for _ in range(_MOST_WORST_CASES if self._guarded else 0):
            if self._monitor.deadline.expired:
                break
            runs, assumed = self._as_runs(layout)
            whole = plan_information(self.optimum.compiled, runs.joined(self._options.existing))
            value, worst = self.optimum.assess(whole)
            if worst is None or value > assumed - _WORTHWHILE:
                break
            self._judge_on(np.vstack([self._worst, worst]))
            layout = self.improved(layout, is_exchanged=False)
        return layout

    def _as_runs(self, layout: Layout) -> tuple[Layout, float]:
        """The plan's observations, and its log information per cost on the guesses so far."""
        return layout, self.value(layout)

    def _value(self, layout: Layout, plans: PlanSpace) -> float:
        room = self._room(layout.points)
        if room is not None and (layout.counts > room).any():
            return -np.inf
        return plans.value(layout)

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
        space, design, lattice = self.optimum.space, self.optimum.design, self._lattice
        grid, most = self._domain.grid, self._menu_size
        if self._domain.region.candidates is None and self._is_walkable():
            grid = grid[spread_sample(len(grid), _MOST_RANKED)]
        needed = self._per_unit if self._grouped else self._units  # the runs that share the room
        if self._options.max_replicates is not None:
            most += _CHOICE_PER_SETTING * needed // self._options.max_replicates
        if len(grid) > max(2 * most, _MENU if self._domain.is_listed else 0):
            ranking = np.argsort(-space.sensitivity(design.certificate, grid), kind="stable")
            highest = ranking[: most // 2 if self._domain.has_intervals else most]
            grid = grid[np.union1d(highest, spread_sample(len(grid), most // 2))]
        far = lattice.snapped(np.vstack([grid, space.reference, space.compiled.affordable]))
        support = self._support()[0]
        near = lattice.snapped(support) if self.optimum.is_rough else self._near(support)
        settings = np.unique(np.vstack([far, near]), axis=0)
        room = self._room(settings)
        if not len(settings) or (room is not None and room.clip(0).sum() < needed):
            raise self._failure()
        return settings

    def _support(self) -> tuple[Array, Array]:
        """The optimum's points and their shares of the plan; of a rough one, a sample."""
        design = self.optimum.design
        if not self.optimum.is_rough:
            return design.points, design.weights
        chosen = np.random.default_rng(0).choice(len(design.points), _MENU, p=design.weights)
        return design.points[chosen], np.full(_MENU, 1 / _MENU)

    def _offered_shares(self) -> Array:
        return np.bincount(self._nearest, self._support()[1], len(self._offered))

    def _near(self, points: Array) -> Array:
        domain, lattice = self._domain, self._lattice
        if domain.is_listed:
            return points
        lines = domain.around(points, self._quick.space.scales(points))[len(points) :]
        lines = np.unique(lines, axis=0)
        lines = lattice.snapped(lines[spread_sample(len(lines), self._menu_size)])
        return np.vstack([lattice.around(points) if len(lattice.axes) else points, lines])

    @cached_property
    def _nearest(self) -> Array:
        """The setting on offer that is nearest to each point of the support."""
        from scipy.spatial.distance import cdist

        points, reach = self._support()[0], self._domain.yardstick
        return cdist(points / reach, self._offered / reach, "sqeuclidean").argmin(axis=1)

    def _rounding(self) -> Array:
        """Slots with the optimum's shares, as nearly as whole numbers allow."""
        counts = efficient_rounding(self._support()[1], self._runs)
        # Dealt out like cards, every unit gets nearly the optimal shares.
        deck = np.repeat(self._nearest, counts)
        return deck.reshape(self._per_unit, self._units).T

    def improved(self, layout: Layout, is_exchanged: bool) -> Layout:
        """Polish, then exchange among the settings around the result, while that gains.

        All this is on the few guesses. A plan that `is_exchanged` has nothing to gain on the menu.
        """
        plans, value = self._quick, self._value(layout, self._quick)
        for cycle in range(_MOST_CYCLES if self._moves_freely() else _MOST_CYCLES_ON_LEVELS):
            trial = layout if is_exchanged and not cycle else self._exchange(layout, cycle)
            trial = plans.polish(trial, self._lattice.axes, self._monitor.deadline)
            before, reached = value, self._value(trial, plans)
            if reached >= value - TIE:
                layout, value = trial, reached
            is_final = self._is_final() or self.optimum.is_rough or self._monitor.deadline.expired
            if is_final or (cycle and not value > before + _WORTHWHILE):
                break
        return layout

    def polished(self, layout: Layout) -> Layout:
        """On every guess."""
        return self._plans.polish(layout, self._lattice.axes, self._monitor.deadline)

    def _moves_freely(self) -> bool:
        """Whether polishing makes the small moves, which otherwise take a cycle each."""
        return self._domain.has_intervals

    def _is_final(self) -> bool:
        """Whether a plan's surroundings could offer nothing that this menu has not."""
        return self._domain.is_listed

    def _exchange(self, layout: Layout, cycle: int) -> Layout:
        near = self._near(layout.points[:_MOST_SURROUNDED])
        offered = np.vstack([layout.points, near, self._offered[:: 1 + cycle]])
        offered, places = np.unique(offered, axis=0, return_inverse=True)
        slots = places[layout.observations()[0]].reshape(self._units, self._per_unit)
        exchange = Exchange(self._quick.menu(offered, self._room(offered)), slots)
        return Layout.of_slots(offered, exchange.run(np.random.default_rng(cycle)), self._grouped)

    def _size_text(self) -> str:
        noun = "units" if self.optimum.compiled.regression.has_units else "runs"
        return f"of {self._units} {noun}"

    def _failure(self) -> NoPlanError:
        options, limits = self._options, dict.fromkeys(self.optimum.compiled.limits.sources)
        conditions = [f"the limit '{text}'" for text in limits]
        if options.max_replicates is not None:
            conditions.append(f"max_replicates = {options.max_replicates}")
        if len(self._lattice.axes):
            conditions.append("the resolution")
        fault = f"No plan {self._size_text()} was found that estimates every parameter"
        if not conditions:
            return NoPlanError(f"{fault}. Change the size.")
        return NoPlanError(
            f"{fault} and meets {listing(conditions)}. Change the size or relax a condition."
        )
