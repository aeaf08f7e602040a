"""The forward sensitivity equations of a batch of systems, as one system for the solver.

A system is the equations at one guess and one setting of the other factors. If its states y have
the rates f, their slopes S in the parameters have the rates (∂f/∂y) S + ∂f/∂β.

The solver does not see S, but y + hS for a step h in each parameter. It holds each unknown to a
relative tolerance, and a slope that tends to 0 while its state does not could never meet that.
Unknowns are laid out as systems x (1 + parameters) x states.
"""

import numpy as np

from optdes.common.arrays import EPS, GOLDEN, Array
from optdes.enclosures.floats import Tape
from optdes.models.dynamics.equations import Equations


def parameter_steps(betas: Array) -> Array:
    """h. The share is irrational, so that y + hS does not vanish where y is a power of β."""
    return GOLDEN * np.where(betas == 0, 1.0, betas)


class Rates:
    """Call it on the unknowns and each system's time, for their rates between two events."""

    def __init__(
        self, equations: Equations, points: Array, betas: Array, counters: Array, noise: Array
    ) -> None:
        """`noise` is the error that each state may have near 0."""
        self._noise = noise
        outputs, moving = equations.recorded
        self._tape = Tape(outputs, points, [*betas.T, *counters.T], moving)
        self._size, states = 1 + betas.shape[1], len(equations.states)
        self._steps = np.column_stack([np.zeros(len(betas)), parameter_steps(betas)])[:, :, None]
        # For each state's rate, a column of its value and its slopes.
        self._table = np.empty((len(betas), self._size + states, states))
        cells = [self._table[:, j, i] for i in range(states) for j in range(self._size + states)]
        for place, value in self._tape.constants.items():
            cells[place][:] = value
        self._cells = [cells[place] for place in self._tape.varying]

    def __call__(self, unknowns: Array, times: Array) -> Array:
        rates = self._rates(unknowns, unknowns[:, 0], times)
        if np.isfinite(rates.sum()):
            return rates
        # A state that has run out may pass 0 by the solver's error, where its root is undefined.
        # At 0 itself that root's slope is infinite, but multiplies a slope of 0.
        states = unknowns[:, 0] * ((unknowns[:, 0] > 0) | (unknowns[:, 0] < -self._noise))
        at_zero = self._rates(unknowns, states, times, is_tamed=True)
        return np.where(np.isfinite(rates), rates, at_zero)

    def _rates(self, unknowns: Array, states: Array, times: Array, is_tamed: bool = False) -> Array:
        for cell, value in zip(self._cells, self._tape([*states.T, times])):
            cell[:] = value
        table = self._table
        if is_tamed:
            is_empty = (states == 0).any(axis=1)[:, None, None]
            table = table.copy()
            table[:, 1:][is_empty & ~np.isfinite(table[:, 1:])] = 0.0
        rates = (unknowns - unknowns[:, :1]) @ table[:, self._size :]
        rates += table[:, : self._size] * self._steps
        rates += table[:, :1]
        return rates

    def jacobian(self, unknowns: Array, times: Array) -> Array:
        """Systems x rates x unknowns, each in the order of the layout.

        Each y + hS has ∂f/∂y for itself. It also depends on y, which is found by differences.
        """
        rates, (count, size, states) = self(unknowns, times), unknowns.shape
        matrices = np.zeros((count, size, states, size, states))
        matrices[:, np.arange(size), :, np.arange(size)] = self._table[:, size:].mT
        for j in range(states):
            moved = unknowns.copy()
            steps = np.sqrt(EPS) * np.abs(unknowns[:, 0, j]) + self._noise[:, j]
            moved[:, 0, j] += steps
            matrices[:, 1:, :, 0, j] = (self(moved, times) - rates)[:, 1:] / steps[:, None, None]
        return np.nan_to_num(matrices, posinf=0.0, neginf=0.0).reshape(count, size * states, -1)
