"""A batch of systems solved from time 0, through all of their events.

A state travels with its slopes in the parameters, as systems x (1 + parameters) x states.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdes.common import chebyshev
from optdes.common.arrays import EPS, TINY, Array
from optdes.inputs.expressions import Dual, Expression, differentiate
from optdes.models.dynamics.equations import Equations
from optdes.models.dynamics.integration import NODES, Integration, Stretch
from optdes.models.dynamics.rates import Rates, parameter_steps

_CHECK = 100  # a solve with tolerances this much tighter shows the error of the usual one
_GROWTH = 100  # of the error over all steps, beyond the tolerance of each
_CANCELLED = 1000 * EPS  # of a state: y + hS that differs from y by less is rounding


@dataclass(frozen=True)
class Accuracy:
    """The `relative` tolerance holds until a state falls below the `floor` times its usual size."""

    floor: float = 1e-2
    relative: float = 1e-11  # which leaves an error far below the usual tolerance of a bound

    @property
    def tighter(self) -> "Accuracy":
        return replace(self, relative=self.relative / _CHECK)

    @property
    def noise(self) -> float:
        """The relative error that a state may have."""
        return _GROWTH * self.relative


class Trajectories:
    """Call it on some of the systems, each with a time, for the `kept` states and their slopes.

    Attributes:
        edges: For each stretch between events, those of its panels.
        reached: The time up to which each system could be solved.
        has_possible_doses: For each, whether none lies before the start or has no duration.
    """

    def __init__(
        self,
        equations: Equations,
        points: Array,
        betas: Array,
        accuracy: Accuracy,
        kept: list[int],
        edges: dict[int, Array],
    ) -> None:
        """Each system runs to the time in its setting. `edges` are those of an earlier batch."""
        course = _Course(equations, points, betas, accuracy)
        starts, lengths, coefficients, self.edges = [], [], [], {}
        for number, (start, stretch) in enumerate(course.stretches(edges)):
            starts.append(start)
            lengths.append(stretch.lengths)
            self.edges[number] = stretch.edges
            values = course.with_slopes(stretch.values[..., kept])
            values = values.reshape(*values.shape[:3], -1).transpose(2, 0, 1, 3)
            coefficients.append(chebyshev.to_coefficients(NODES) @ values)
        self._starts, self._lengths = np.transpose(starts), np.transpose(lengths)
        self._coefficients = np.concatenate(coefficients, axis=1)
        self._low = np.concatenate([x[:-1] for x in self.edges.values()])
        self._width = np.concatenate([np.diff(x) for x in self.edges.values()])
        counts = [len(x) - 1 for x in self.edges.values()]
        self._keys = self._low + np.repeat(np.arange(len(counts)), counts)
        self._lasts = np.cumsum(counts) - 1
        self.reached, self.has_possible_doses = course.reached, course.has_possible_doses
        self._is_whole = course.reached == points[:, equations.time]
        self._noise = accuracy.noise
        # Below these, a state and its slopes are nothing but the solver's error.
        scales = np.column_stack([np.ones(len(betas)), _GROWTH / np.abs(parameter_steps(betas))])
        self._least = _GROWTH * course.absolute[:, :, kept] * scales[:, :, None]

    def __call__(self, systems: Array, times: Array) -> Array:
        """As times x (1 + parameters) x kept states; NaN at a time that was not reached."""
        stretches = np.zeros(len(times), dtype=int)
        for starts in self._starts.T[1:]:
            stretches += starts[systems] <= times
        elapsed = times - self._starts[systems, stretches]
        shares = np.clip(elapsed / (self._lengths[systems, stretches] + TINY), 0, 1)
        panels = np.searchsorted(self._keys, stretches + shares, side="right") - 1
        panels = np.minimum(panels, self._lasts[stretches])
        basis = chebyshev.basis((shares - self._low[panels]) / self._width[panels], NODES)
        found = np.einsum("nk,nkc->nc", basis, self._coefficients[systems, panels])
        found = found.reshape(len(times), *self._least.shape[1:])
        found *= (np.abs(found) > self._least[systems]).any(axis=1, keepdims=True)
        found[~((times >= 0) & (times <= self.reached[systems]))] = np.nan
        return found

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return self._coefficients.size

    def cancel(self, systems: Array, weights: Array) -> bool:
        """Whether each row of `weights` sums these systems to no more than the solver's noise."""
        if not self._is_whole[systems].all():
            return False
        coefficients, lengths = self._coefficients[systems], self._lengths[systems]
        sums = np.abs(np.tensordot(weights, coefficients, 1)).sum(axis=(0, 2))
        sizes = np.abs(coefficients).sum(axis=2).min(axis=0)
        absolute = self._least[systems].min(axis=0).ravel() / _GROWTH
        has_like_events = np.abs(weights @ lengths).max() <= _CANCELLED * lengths.max()
        return bool(has_like_events and (sums <= self._noise * sizes + absolute).all())

    def combined(self, weights: Array) -> "Trajectories":
        """A system for each row of `weights`, which averages systems that `cancel` has passed."""
        found, nearest = copy.copy(self), weights.argmax(axis=1)
        # Changes from the nearest system are averaged, so that a shared time stays exact.
        for name in ("_starts", "_lengths"):
            times = getattr(self, name)
            changes = np.einsum("ns,nsk->nk", weights, times - times[nearest, None])
            setattr(found, name, times[nearest] + changes)
        found._coefficients = np.tensordot(weights, np.nan_to_num(self._coefficients), 1)
        found._least, found.reached = self._least[nearest], self.reached[nearest]
        found.has_possible_doses = self.has_possible_doses[nearest]
        return found

    def panel_times(self, system: int) -> Array:
        """The times at which a system's panels begin. They crowd where it changes fast."""
        stretches = np.searchsorted(self._lasts, np.arange(len(self._low)))
        return self._starts[system, stretches] + self._low * self._lengths[system, stretches]


class _Course:
    """The systems on their way, with each one's events in its own order.

    Attributes:
        absolute: The absolute tolerance of each unknown.
    """

    def __init__(
        self, equations: Equations, points: Array, betas: Array, accuracy: Accuracy
    ) -> None:
        self._equations, self._points, self._betas = equations, points, betas
        self._accuracy, self._steps = accuracy, parameter_steps(betas)[:, :, None]
        self._columns, self._horizons = equations.factors.columns(points), points[:, equations.time]
        self._counters = np.tile(equations.counters, (len(betas), 1))
        self._states = np.zeros((len(betas), 1 + betas.shape[1], len(equations.states)))
        self._now = np.zeros(self._states.shape[:2])  # the time, with its slopes
        for state, start in equations.initial.items():
            self._states[:, :, equations.states.index(state)] = self._evaluate(start)
        self._times = np.array([self._evaluate(event.time) for event in equations.events])
        self._times = self._times.reshape(-1, *self._now.shape)
        self.has_possible_doses = self._has_possible_doses()
        is_sound = self.has_possible_doses & np.isfinite(self._states).all(axis=(1, 2))
        self.reached = np.where(is_sound, self._horizons, -np.inf)
        self._times[~(self._times[:, :, 0] >= 0)] = 0.0  # a switch that lies before the start
        tolerances = accuracy.relative * accuracy.floor * self._usual_sizes()
        self.absolute = np.broadcast_to(tolerances[:, None], self._states.shape)

    def _has_possible_doses(self) -> Array:
        equations = self._equations
        conditions = [self._evaluate(time)[:, 0] >= 0 for time in equations.dose_times]
        conditions += [self._evaluate(duration)[:, 0] > 0 for duration in equations.durations]
        return np.all([np.ones(len(self._betas), dtype=bool), *conditions], axis=0)

    def _usual_sizes(self) -> Array:
        """A state's initial value, or else the largest initial value or dose; failing those, 1."""
        amounts = [self._evaluate(x)[:, 0] for x in self._equations.amounts]
        own = np.nan_to_num(np.abs(self._states[:, 0]), posinf=0.0)
        largest = np.nan_to_num(np.abs([*own.T, *amounts]), posinf=0.0).max(axis=0)
        return np.where(own > 0, own, np.where(largest > 0, largest, 1.0)[:, None])

    def _evaluate(self, expression: Expression) -> Array:
        """With its slopes, at the present time and states."""
        names = self._equations.parameters
        present = dict(zip(self._equations.states, np.moveaxis(self._states, 2, 0)))
        present[self._equations.time_name] = self._now
        scope: dict[str, Any] = dict(self._columns)
        for name in present.keys() & expression.names:
            scope[name] = Dual(present[name][:, 0], dict(zip(names, present[name].T[1:])))
        at = dict(zip(names, self._betas.T))
        found = differentiate(lambda beta: expression(scope | beta), at, (len(self._betas),))
        return np.column_stack(found)

    def with_slopes(self, unknowns: Array) -> Array:
        """From the solver's y and y + hS, to y and S."""
        found = unknowns.copy()
        states, changes = found[..., :1, :], found[..., 1:, :]
        changes -= states
        changes *= (np.abs(changes) > _CANCELLED * np.abs(states)) / self._steps
        return found

    def _unknowns(self) -> Array:
        unknowns = self._states.copy()
        unknowns[:, 1:] = unknowns[:, :1] + self._steps * unknowns[:, 1:]
        return np.nan_to_num(unknowns, posinf=0.0, neginf=0.0)  # a system that has failed is idle

    def _rates(self) -> Rates:
        noise = _GROWTH * self.absolute[:, 0]
        return Rates(self._equations, self._points, self._betas, self._counters, noise)

    def stretches(self, edges: dict[int, Array]) -> list[tuple[Array, Stretch]]:
        """Each with the times at which it starts."""
        found: list[tuple[Array, Stretch]] = []
        systems = np.arange(len(self._betas))
        for order in np.argsort(self._times[:, :, 0], axis=0, kind="stable"):
            times = self._times[order, systems]
            if (times[:, 0] > self.reached).all():
                break
            found.append(self._advance(times[:, 0], edges.get(len(found))))
            self._now = times
            self._apply(order)
        return [*found, self._advance(self._horizons, edges.get(len(found)))]

    def _advance(self, until: Array, edges: Array | None) -> tuple[Array, Stretch]:
        starts = self._now[:, 0]
        lengths = np.maximum(np.minimum(until, self.reached) - starts, 0.0)
        stretch = Integration(
            self._rates(),
            self._unknowns(),
            starts,
            lengths,
            self._accuracy.relative,
            self.absolute,
            self._equations.has_time_in_rates,
        ).run(edges)
        self.reached = np.where(stretch.lengths < lengths, starts + stretch.lengths, self.reached)
        self._states = self.with_slopes(stretch.end)
        return starts, stretch

    def _apply(self, order: Array) -> None:
        """Each system's next event. If its time moves with a parameter, the slopes jump there."""
        self._add_drift(1.0)
        for number in np.unique(order):
            event = self._equations.events[number]
            is_due, amounts = order == number, self._evaluate(event.amount)
            if event.is_of_state:
                self._states[is_due, :, event.place] += amounts[is_due]
            else:
                self._counters[is_due, event.place] += amounts[is_due, 0]
        self._add_drift(-1.0)
        has_failed = ~np.isfinite(self._states).all(axis=(1, 2))
        before = np.minimum(self.reached, np.nextafter(self._now[:, 0], -np.inf))
        self.reached = np.where(has_failed, before, self.reached)

    def _add_drift(self, sign: float) -> None:
        """Between the slopes at a fixed time, and those that follow the event as it moves."""
        if self._now[:, 1:].any():
            rates = self._rates()(self._unknowns(), self._now[:, 0])[:, :1]
            self._states[:, 1:] += sign * self._now[:, 1:, None] * rates
