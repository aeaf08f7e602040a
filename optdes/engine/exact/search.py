"""The search for an exact plan: rounding, a tabu search, restarts, and more of both given time.

Every source of plans is a fixed series, and a plan is finished as soon as it is among the best of
its series so far. So more restarts or more time only add to the plans that are compared.
"""

import math

import numpy as np

from optdes.common.monitor import Monitor
from optdes.compiled.layout import Layout
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.exact.restarts import USUAL_RESTARTS
from optdes.engine.exact.tabu import Walk

SMALL_PLAN = 60  # runs; such a plan may lie far from the rounded optimum

# Efforts are about seconds, but are counted in work and not measured.
_RESTARTING, _RESTARTING_IN_MANY_FACTORS, _FEW_FACTORS = 1.2, 0.2, 5
_WALKING_PER_TERM, _ENTRIES_PER_SECOND = 0.11, 4000  # entries of the plan's matrix
_USUAL_WALK, _USUAL_WALK_ON_INTERVALS = 4.0, 3.0  # there, polishing follows
_ROUND = 0.4  # of further walking, between two looks at the result
_BEFORE_POLISHING = 0.85  # of the time that is left
_AT_STAKE = 0.005  # in log information; a plan that is nearer its bound gets a shorter walk

_MET, _NEARLY_MET = 1e-7, 3e-3  # below the optimum's value, and below an unfinished one's ceiling
_EQUAL_DIGITS = 9  # plans whose values agree so far are the same
_FINALISTS, _FINALISTS_IF_SMALL = 1, 4  # polishing reorders small plans, so more are polished


def best_plan(planner: Planner, options: Options, monitor: Monitor, spare: Monitor) -> Layout:
    """The best plan found by the monitor's deadline. The `spare` time goes into further search."""
    search = _Search(planner, options, monitor)
    search.as_usual()
    if spare.deadline.is_set:
        search.go_on(spare)
    return planner.finished(search.best)


class _Search:
    """The two series, and the best finished plan."""

    def __init__(self, planner: Planner, options: Options, monitor: Monitor) -> None:
        self._planner, self._count, self._monitor = planner, options.restarts, monitor
        optimum, space = planner.optimum, planner.optimum.space
        self._goal = max(optimum.log_information - _MET, optimum.ceiling - _NEARLY_MET)
        self.best: Layout | None = None
        self._value = self._unpolished_record = -np.inf
        self._seen: dict[str, set[float]] = {"restart": set(), "walk": set()}
        is_small = planner.runs <= SMALL_PLAN and len(space.thetas) == 1 and not optimum.is_rough
        is_small &= space.domain.has_intervals
        self._finalists = _FINALISTS_IF_SMALL if is_small else _FINALISTS
        self._restarts = None if optimum.is_rough else planner.restarts()
        self._walk: Walk | None = None

    @property
    def _is_done(self) -> bool:
        return self._value >= self._goal

    def as_usual(self) -> None:
        planner, count = self._planner, self._count
        if self._restarts is not None:
            self._restart(0, self._monitor)
            if planner.runs > SMALL_PLAN and (rounded := planner.rounded()) is not None:
                self._finish(rounded, is_exchanged=True)
        if not self._is_done and (count != 0 or self.best is None):
            self._walk, effort = planner.walk(self.best), self._walking_effort()
            for repeat in range(max(math.ceil((count or 0) / USUAL_RESTARTS), 1)):
                self._walk_to(effort * (repeat + 1), self._monitor, is_usual=True)
        if self._restarts is not None and count != 0:
            self._restart(1, self._monitor)
            is_wide = len(planner.optimum.compiled.regression.factors) > _FEW_FACTORS
            effort = _RESTARTING_IN_MANY_FACTORS if is_wide and self._walk else _RESTARTING
            self._restart(count or self._restarts.affordable(effort), self._monitor)

    def _walking_effort(self) -> float:
        optimum = self._planner.optimum
        terms = len(optimum.compiled.fitted_columns)
        most = _USUAL_WALK_ON_INTERVALS if optimum.space.domain.has_intervals else _USUAL_WALK
        effort = min(_WALKING_PER_TERM * terms, most)
        effort = max(effort, self._planner.runs * terms / _ENTRIES_PER_SECOND)
        return effort * min((self._goal - self._value) / _AT_STAKE, 1.0)

    def go_on(self, monitor: Monitor) -> None:
        """Until the bound is met or the time is up."""
        walk, restarts = self._walk, self._restarts
        if walk is not None and not self._planner.optimum.space.domain.has_intervals:
            restarts = None  # on levels, the walk reaches all that they do
        while (walk or restarts) and not (self._is_done or monitor.deadline.expired):
            if walk is not None:
                self._walk_to(walk.seconds + _ROUND, monitor, is_usual=False)
            if restarts is not None:
                self._restart(restarts.made + restarts.affordable(_ROUND / 2), monitor)

    def _restart(self, last: int, monitor: Monitor) -> None:
        assert self._restarts is not None
        while self._restarts.made <= last and not self._is_done:
            if monitor.deadline.expired and self.best is not None:
                break
            for slots in self._restarts.batch(last, monitor):
                self._consider(self._planner.layout_of(slots), "restart", is_exchanged=True)

    def _walk_to(self, seconds: float, monitor: Monitor, is_usual: bool) -> None:
        walk = self._walk
        if walk is None or self._is_done:
            return
        goal = self._goal if self._planner.has_few_guesses else np.inf
        if is_usual and self._planner.optimum.space.domain.has_intervals:
            monitor = monitor.part(_BEFORE_POLISHING)
        walk.run(seconds, goal, monitor, to_agreement=is_usual)
        if not is_usual and monitor.deadline.expired:
            return  # a longer search would not see the plans of a round that was cut short
        for settings in walk.plans(self._finalists):
            self._consider(self._planner.layout_of_walk(settings), "walk", walk.is_exact)

    def _consider(self, layout: Layout, series: str, is_exchanged: bool) -> None:
        """Finish a new plan, if it is among the best of its series so far."""
        value, seen = round(self._planner.value(layout), _EQUAL_DIGITS), self._seen[series]
        if value not in seen and sum(other > value for other in seen) < self._finalists:
            seen.add(value)
            self._finish(layout, is_exchanged)

    def _finish(self, layout: Layout, is_exchanged: bool) -> None:
        planner = self._planner
        if self._is_done:
            return
        layout = planner.improved(layout, is_exchanged)
        value = planner.value(layout)
        # Polishing on all of a large prior is dear, and is spent on each new record only.
        if not planner.has_few_guesses and value > self._unpolished_record:
            self._unpolished_record, layout = value, planner.polished(layout)
            value = planner.value(layout)
        if value > self._value + 10**-_EQUAL_DIGITS:
            self.best, self._value = layout, value
