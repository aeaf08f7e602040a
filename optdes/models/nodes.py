"""The values over which information is averaged, for variables that nobody chooses.

A setting has a value for each factor. It is complete if those of the observed variables follow.
Several responses are summed over in the same way, as the levels of one such variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.inputs.factors import Factor, Factors


@dataclass(frozen=True, eq=False)
class Nodes:
    """An integration rule: a row of `values` of the `variables` for each of the `masses`."""

    variables: Factors
    values: Array
    masses: Array

    @classmethod
    def none(cls) -> "Nodes":
        """For a problem in which every variable is chosen."""
        return cls(Factors([]), np.empty((1, 0)), np.ones(1))

    @classmethod
    def of_responses(cls, name: str, labels: Sequence[str]) -> "Nodes":
        """A run measures them all, so each has the mass 1."""
        variables, count = Factors([Factor.categorical(name, labels)]), len(labels)
        return cls(variables, np.arange(count, dtype=float)[:, None], np.ones(count))

    def __len__(self) -> int:
        return len(self.masses)

    @cached_property
    def typical(self) -> Array:
        """The node that is nearest to the mean."""
        apart = self.values - self.masses @ self.values
        return self.values[squared_norms(apart / (self.masses @ np.abs(apart) + TINY)).argmin()]

    def repeated(self, points: Array) -> Array:
        """Each of these once for every node."""
        return np.repeat(points, len(self), axis=0) if len(self) > 1 else points

    def completed(self, settings: Array, slots: int = 1) -> Array:
        """Each unit of so many `slots` once for every node, with that node's values."""
        if not len(self.variables):
            return settings
        count = len(settings) // slots
        own = self.repeated(settings.reshape(count, slots, settings.shape[1]))
        values = np.tile(np.repeat(self.values, slots, axis=0), (count, 1))
        return np.hstack([own.reshape(len(values), settings.shape[1]), values])

    def crossed(self, points: Array, masses: Array) -> tuple[Array, Array]:
        """The product of another rule with this one."""
        return self.completed(points), np.outer(masses, self.masses).ravel()
