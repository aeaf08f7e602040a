"""The states at any settings and guesses. A system is solved once, and then read at any time."""

from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.memory import batches
from optdes.errors import OptdesError
from optdes.inputs.factors import Factor, describe
from optdes.models.dynamics.equations import Equations
from optdes.models.dynamics.integration import NODES, TooManyStepsError
from optdes.models.dynamics.interpolation import SYSTEMS, Interpolation, spanning_values
from optdes.models.dynamics.trajectories import Accuracy, Trajectories

_BATCH = 4000  # unknowns; up to there, most of a step's time goes to Python's calls
_BATCH_WITH_KINKS = 16  # systems; each one's kinks cost steps for all
_SOLVES_FIRST = 2  # at one guess; they cost as much as the batch that allows interpolation
_REMEMBERED = 30_000_000  # numbers in the solutions that are kept
_MOST_TIMES = 100  # of change; each is copied into a grid
_FINEST = 1e-9  # of the range of time: a shorter panel only shows the solver starting up


class Solver:
    """For the states among the `needed` names.

    Attributes:
        states: Those states.
    """

    def __init__(self, equations: Equations, needed: Collection[str], accuracy: Accuracy) -> None:
        self.equations, self.accuracy = equations, accuracy
        self.states = [state for state in equations.states if state in needed]
        self._solved: dict[bytes, tuple[Trajectories, int]] = {}
        self._edges: dict[int, Array] = {}
        self._interpolations: dict[bytes, Interpolation] = {}
        self._solves: Counter[bytes] = Counter()
        self._size = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """Solving anew is quicker than sending the solutions to a worker."""
        return Solver, (self.equations, self.states, self.accuracy)

    def __call__(self, points: Array, betas: Array) -> Array:
        """As guesses x settings x (1 + parameters) x states; NaN where there is no solution.

        The `points` are (guesses or 1) x settings x factors.
        """
        rows, systems = self._systems(points, betas)
        times = np.broadcast_to(points[..., self.equations.time], systems.shape).ravel()
        if len(betas) == 1:  # for many guesses, the batches are full without it
            self._interpolate(rows)
        found = np.empty((systems.size, 1 + betas.shape[1], len(self.states)))
        # Systems go in lots that can all be remembered, and are read in lots that fit in memory.
        lots = systems.ravel() // self._batch
        for lot in range(-(-len(rows) // self._batch)):
            first, members = lot * self._batch, np.flatnonzero(lots == lot)
            solved = self._solutions(rows[first : first + self._batch])
            owners = {solution: j for j, (solution, _) in enumerate(solved)}
            own = systems.ravel()[members] - first
            numbers, places = np.array([(owners[x], place) for x, place in solved])[own].T
            for solution, number in owners.items():
                chosen = np.flatnonzero(numbers == number)
                for run in batches(len(chosen), 8 * NODES * found[0].size):
                    where = members[chosen[run]]
                    found[where] = solution(places[chosen[run]], times[where])
        return found.reshape(*systems.shape, *found.shape[1:])

    @property
    def _batch(self) -> int:
        equations = self.equations
        count = max(_BATCH // (len(equations.states) * (1 + len(equations.parameters))), 1)
        return min(count, _BATCH_WITH_KINKS) if equations.has_kinks else count

    def _systems(self, points: Array, betas: Array) -> tuple[Array, Array]:
        """A row for each system, of its setting and guess; and which serves each pair of those."""
        equations, time = self.equations, self.equations.time
        settings = np.zeros(points.shape)
        settings[..., equations.others] = points[..., equations.others]
        # A later time, as of a run that is already made, doubles the range until that holds it.
        end = equations.factors.high[time] or 1.0
        settings[..., time] = end * 2 ** np.ceil(np.log2(np.fmax(points[..., time] / end, 1)))
        flat = settings.reshape(-1, len(equations.factors))
        different, codes = flat[:1], np.zeros(len(flat), dtype=int)
        if (flat != different).any():
            different, codes = np.unique(flat, axis=0, return_inverse=True)
        guesses = np.arange(len(betas))
        if len(points) > 1:
            betas, guesses = np.unique(betas, axis=0, return_inverse=True)
        pairs = codes.reshape(points.shape[:2]) + len(different) * guesses[:, None]
        needed, systems = np.arange(len(betas) * len(different)), pairs
        if len(points) > 1:
            needed, systems = np.unique(pairs, return_inverse=True)
        guesses, own = np.divmod(needed, max(len(different), 1))
        return np.hstack([different[own], betas[guesses]]), systems.reshape(pairs.shape)

    def _solutions(self, rows: Array) -> list[tuple[Trajectories, int]]:
        """For each system, the batch that holds it, and its place there."""
        keys = [row.tobytes() for row in rows]
        found = {key: self._solved.get(key) for key in keys}
        new = {key: row for key, row in zip(keys, rows) if found[key] is None}
        if new:
            solution = self._solve(np.array(list(new.values())))
            found |= {key: (solution, place) for place, key in enumerate(new)}
            self._remember(list(new), solution)
        return [found[key] for key in keys]  # type: ignore[misc]

    def _remember(self, keys: list[bytes], solution: Trajectories) -> None:
        if self._size + solution.size > _REMEMBERED:
            self._solved, self._interpolations, self._size = {}, {}, 0
        self._solved |= {key: (solution, place) for place, key in enumerate(keys)}
        self._size += solution.size

    @cached_property
    def _second_factor(self) -> Factor | None:
        """The only continuous one on which the solution depends, besides time."""
        factors, events = self.equations.factors, self.equations.events
        names = [factors.names[j] for j in self.equations.others if factors.continuous[j]]
        # An observation at the time of a jump must fall after it, so that time has to be exact.
        timing = {name for event in events if event.is_of_state for name in event.time.names}
        return factors[names[0]] if len(names) == 1 and names[0] not in timing else None

    def _interpolate(self, rows: Array) -> None:
        """Remember those of these systems that can be had without solving them."""
        factor = self._second_factor
        if factor is None or self._batch < SYSTEMS:
            return
        place = self.equations.factors.names.index(factor.name)
        rows = rows[[row.tobytes() not in self._solved for row in rows]]
        rests, kinds = np.unique(np.delete(rows, place, axis=1), axis=0, return_inverse=True)
        for kind, rest in enumerate(rests):
            key, own = rest.tobytes(), rows[kinds == kind]
            self._solves[key] += 1
            if self._solves[key] <= _SOLVES_FIRST:
                continue
            if key not in self._interpolations:
                spanning = np.tile(own[0], (SYSTEMS, 1))
                spanning[:, place] = spanning_values(factor)
                solution = self._solve(spanning)
                self._remember([], solution)
                self._interpolations[key] = Interpolation(factor, solution)
            interpolation = self._interpolations[key]
            own = own[interpolation.covers(own[:, place])]
            if len(own):
                self._remember([row.tobytes() for row in own], interpolation(own[:, place]))

    def _solve(self, rows: Array) -> Trajectories:
        equations = self.equations
        points, betas = np.split(rows, [len(equations.factors)], axis=1)
        kept = [equations.states.index(state) for state in self.states]
        try:
            with np.errstate(all="ignore"):
                solution = Trajectories(equations, points, betas, self.accuracy, kept, self._edges)
        except TooManyStepsError as error:
            where = self._where(points[error.place], betas[error.place], error.time)
            raise OptdesError(
                f"The equations need too many steps, and were solved only up to {where}. That "
                "happens if the solution swings back and forth thousands of times. Check that the "
                "rates and the time have the same unit, or shorten the range of time."
            ) from None
        self._edges = self._edges | {j: x for j, x in solution.edges.items() if len(x) > 2}
        return solution

    def _where(self, point: Array, beta: Array, time: float) -> str:
        equations = self.equations
        setting, names = equations.factors.setting(point), equations.factors.names
        values = {equations.time_name: time} | {
            names[j]: setting[names[j]] for j in equations.others
        }
        guess = describe(dict(zip(equations.parameters, beta)))
        return f"{describe(values)}, when the parameters are {guess}"

    def failure(self, point: Array, beta: Array) -> str | None:
        """Why there is no solution at this setting and guess; None if there is one."""
        time = point[self.equations.time]
        if time < 0:
            return (
                f"The time {self.equations.time_name} = {time:g} is negative, but the equations "
                "start at time 0. Count time from the start of the process."
            )
        ((solution, place),) = self._solutions(self._systems(point[None, None], beta[None])[0])
        if not solution.has_possible_doses[place]:
            return (
                "A dose has a negative time, or a duration that is not positive, at "
                f"{self._where(point, beta, time)}. Keep the region and the parameters away from "
                "such values."
            )
        if time <= solution.reached[place]:
            return None
        reached = float(f"{max(solution.reached[place], 0):.3g}")
        return (
            f"The equations could not be solved beyond {self._where(point, beta, reached)}. A "
            "state or a rate becomes infinite or undefined there. Check the rates and the initial "
            "values, or keep the region and the parameters away from such values."
        )

    def times_of_change(self, point: Array, beta: Array) -> Array:
        """Times within the range, which crowd where the solution at this setting changes fast."""
        factor = self.equations.factors[self.equations.time_name]
        ((solution, place),) = self._solutions(self._systems(point[None, None], beta[None])[0])
        times = solution.panel_times(place)
        times = times[np.diff(times, prepend=-np.inf) > _FINEST * factor.high]
        times = times[(factor.low < times) & (times < factor.high)]
        return times[:: 1 + len(times) // _MOST_TIMES]
