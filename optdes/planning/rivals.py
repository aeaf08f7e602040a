"""The approximate optima that exact plans start from and are measured against."""

import math
from dataclasses import replace

import numpy as np

from optdes.common.monitor import Monitor
from optdes.compiled.build import with_whole_units
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.compiled.units.rules import UnitRules
from optdes.engine.exact.planner import Options
from optdes.engine.optimise import DEFAULT_TOL, find_optimum, overtaken, rough_optimum
from optdes.engine.proved import Obstacle, Proof
from optdes.engine.search.optimum import Optimum
from optdes.problem import Problem
from optdes.units import Units

TIGHT = 1e-5  # a bound this near 1, or this near another, needs no more work
_OPTIMUMS_SHARE, _ROUGH_SHARE = 0.5, 0.1  # of the time that is left
_HURRY = 3.0  # seconds; in fewer, the optimum for many terms would leave none for the plan

_FEW_COORDINATES = 12
_UNITS_TOL = 1e-4  # about what rounding to a hundred units loses anyway
# A plan with few runs for its many terms falls well short of the optimum, which need not be fine.
_FEW_RUNS_PER_TERM, _FEW_TERMS, _SMALL_PLAN_TOL = 4, 15, 3e-3
_MANY_TERMS_IF_SMALL, _MANY_TERMS = 50, 80  # with more, a plan gets only a rough optimum

_LARGEST_TIGHTENED = 100  # observations; a larger unit loses next to nothing by being whole
_MOST_TIGHTENING_WORK = 50_000  # guesses times slots times coordinates: some ten seconds
_TIGHTENING_ACCURACY = 0.05  # of what the first bound leaves open


class Rivals:
    """One problem's optima, each only as fine as a plan's bound needs."""

    def __init__(
        self, problem: Problem, options: Options, prove: bool | None, monitor: Monitor
    ) -> None:
        self._problem, self._options, self._prove, self._monitor = problem, options, prove, monitor
        self._known: Optimum | None = None
        self._known_tol = math.inf
        self._obstacle: Obstacle | None = None  # to a proof, which need not be met twice

    def for_cost(self, cost: float, runs: float) -> Optimum:
        """The best approximate use of this cost, which buys about so many runs."""
        tol = self._tolerance(runs)
        # The cost matters only beside existing runs.
        if self._known is None or self._options.existing is not None or tol < self._known_tol:
            self._known = self._find(self._problem.compiled, cost, tol, self._prove)
            self._known_tol = tol
        return self._known

    def after(self, optimum: Optimum, plan: Layout) -> Optimum:
        """A plan of independent runs that beats an unfinished optimum may be the true one."""
        design, weights = optimum.design, plan.totals / plan.size
        if design.gap < TIGHT or optimum.worst is not None or self._monitor.deadline.expired:
            return optimum
        if optimum.space.value(plan.points, weights) < design.value:
            return optimum
        return overtaken(optimum, plan.points, weights, self._monitor.inner())

    def of_whole_units(self, cost: float, shortfall: float) -> Optimum | None:
        """The best population of whole units, if that is worth finding for such a shortfall."""
        problem, compiled = self._problem, self._problem.compiled
        is_large = compiled.grouping.size > _LARGEST_TIGHTENED
        if shortfall < TIGHT or is_large or self._monitor.deadline.expired:
            return None
        whole = with_whole_units(compiled, UnitRules(Units(), compiled.regression, problem.region))
        coordinates = np.count_nonzero(whole.domain.sources >= 0)
        work = len(compiled.scenario.rule()[0]) * whole.grouping.stack * coordinates
        if work > _MOST_TIGHTENING_WORK and not whole.domain.is_listed:
            return None
        tol = _TIGHTENING_ACCURACY * shortfall if _has_many_coordinates(whole) else DEFAULT_TOL
        briefly = None if self._prove else self._prove  # the plan has a bound already
        return self._find(whole, cost, tol, briefly)

    def _tolerance(self, runs: float) -> float:
        """How fine an optimum a plan of so many runs needs; infinite if a rough one will do."""
        compiled = self._problem.compiled
        terms = len(compiled.fitted_columns)
        is_simple = compiled.units is None and len(compiled.scenario.representatives) == 1
        is_small = runs <= _FEW_RUNS_PER_TERM * terms
        is_large = terms > (_MANY_TERMS_IF_SMALL if is_small else _MANY_TERMS)
        is_screening = is_small and terms > _FEW_TERMS
        is_hurried = is_screening and self._monitor.deadline.remaining < _HURRY
        if is_simple and (is_large or is_hurried) and not self._prove:
            return math.inf
        if is_screening:
            return _SMALL_PLAN_TOL
        return _UNITS_TOL if _has_many_coordinates(compiled) else DEFAULT_TOL

    def _find(
        self, compiled: CompiledProblem, cost: float, tol: float, prove: bool | None
    ) -> Optimum:
        done = self._options.existing
        if done is not None:
            compiled = compiled.with_existing(done, cost)
        if tol == math.inf:
            return rough_optimum(compiled, self._monitor.part(_ROUGH_SHARE))
        optimum = find_optimum(
            compiled,
            self._monitor.part(_OPTIMUMS_SHARE),
            tol,
            n_jobs=self._options.n_jobs,
            # Worst cases are measured against the region's own optima, if it has any.
            standard=self._problem.compiled if compiled.lack is None else compiled,
            prove=prove if self._obstacle is None else False,
            simplify=tol < _SMALL_PLAN_TOL,
        )
        if self._obstacle is not None and not compiled.is_exhaustive:
            return replace(optimum, proof=Proof(None, self._obstacle))
        self._obstacle = optimum.proof.obstacle
        return optimum


def _has_many_coordinates(compiled: CompiledProblem) -> bool:
    """Whether its points are units whose last digits come dear."""
    coordinates = np.count_nonzero(compiled.domain.sources >= 0)
    is_searched = compiled.units is not None and not compiled.domain.is_listed
    return is_searched and bool(coordinates > _FEW_COORDINATES)
