"""What the solvers maximise: a pool of parts, which may differ in their columns and orders."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.feasibility import meets_limits
from optdes.engine.objective import means, stacks
from optdes.engine.objective.certificate import Certificate
from optdes.engine.objective.part import NULL, REGULAR, UNREACHED, Part


@dataclass(frozen=True)
class Objective:
    """A power mean of the parts' information, in logarithms, as in Läuter's compound criteria.

    Rows and directions hold the guesses of one part after another. A part with fewer columns than
    the widest uses the first ones, and its rows are zero in the rest.
    """

    parts: Sequence[Part]
    part_masses: Array = field(default_factory=lambda: np.ones(1))
    part_pooling: float = 0.0  # the order of the mean
    log_floor: float = -np.inf  # a constant in the mean variance, left out of the search

    @property
    def sole(self) -> Part:
        """The only part, for the methods that cannot pool several."""
        (part,) = self.parts
        return part

    @cached_property
    def size(self) -> int:
        return max(part.size for part in self.parts)

    @cached_property
    def guesses(self) -> int:
        return sum(part.guesses for part in self.parts)

    @cached_property
    def partial(self) -> bool:
        """Whether some parameters are nuisance, so that the optimum may be singular."""
        return any(part.partial for part in self.parts)

    @cached_property
    def order(self) -> float:
        """The highest of the parts' orders, which says how sharply the value may bend."""
        return max(part.order for part in self.parts)

    @cached_property
    def has_least_eigenvalue(self) -> bool:
        return any(part.is_least_eigenvalue for part in self.parts)

    @cached_property
    def smooth(self) -> bool:
        """Whether it takes no minimum, of eigenvalues, guesses or parts."""
        return self.part_pooling < np.inf and all(part.smooth for part in self.parts)

    @property
    def rounding(self) -> float:
        return max(part.rounding for part in self.parts)

    @cached_property
    def targets(self) -> Array:
        return stacks.joined([part.targets for part in self.parts])

    @cached_property
    def fixed(self) -> Array:
        """The fixed rows. They also fill the columns that a part lacks, to keep P regular."""
        filled = []
        for part in self.parts:
            rows = np.zeros((part.guesses, part.fixed.shape[1] + self.size - part.size, self.size))
            rows[:, : part.fixed.shape[1], : part.size] = part.fixed
            rows[:, part.fixed.shape[1] :] = np.eye(self.size)[part.size :]
            filled.append(rows)
        return stacks.joined(filled)

    @cached_property
    def _spans(self) -> list[slice]:
        ends = np.cumsum([part.guesses for part in self.parts]).tolist()
        return [slice(end - part.guesses, end) for part, end in zip(self.parts, ends)]

    def split_rows(self, rows: Array) -> list[tuple[Part, Array]]:
        """Each part with its own guesses and columns of the rows."""
        return [(p, rows[span, ..., : p.size]) for p, span in zip(self.parts, self._spans)]

    def split_directions(self, directions: Array) -> list[tuple[Part, Array]]:
        """The same for matrices that multiply the rows."""
        return [(p, directions[span, : p.size]) for p, span in zip(self.parts, self._spans)]

    def root(self, rows: Array, weights: Array, ridge: float = 0.0) -> Array:
        return stacks.root(rows, weights, self.fixed, ridge)

    def value(self, rows: Array, weights: Array, unreached: float = UNREACHED) -> float:
        values = [part.value(own, weights, unreached) for part, own in self.split_rows(rows)]
        return float(means.log_mean(np.array(values), self.part_masses, self.part_pooling))

    def value_if_singular(self, rows: Array, weights: Array) -> float:
        """As `value`, once the directions that the design barely reaches have been made null."""
        return self.value(rows, weights, NULL)

    def feasible_value(self, rows: Array, weights: Array, costs: Array) -> float:
        """The design's value, or -inf if it breaks a limit."""
        return self.value(rows, weights) if meets_limits(weights, costs) else -np.inf

    def reported(self, value: float) -> float:
        """The log information with the constant in the variance put back."""
        return -float(np.logaddexp(-value, self.log_floor))

    def efficiency(self, value: float, best: float) -> float:
        if value == -np.inf:
            return 0.0
        return float(np.exp(min(self.reported(value) - self.reported(best), 0.0)))

    def bound(self, value: float, ceiling: float) -> float:
        """The certified efficiency, less what rounding may have added."""
        return self.efficiency(value, max(value, ceiling) + self.rounding)

    def is_plain(self, costs: Array) -> bool:
        """Whether the optimum is sure to be regular."""
        return self.smooth and not self.partial and not costs.shape[1]

    def is_regular(self, rows: Array, weights: Array, costs: Array) -> bool:
        """Whether the design's own gradient certifies it, with no multipliers to be found."""
        if not self.smooth or costs.shape[1]:
            return False
        if not self.partial:
            return True
        return bool(np.linalg.svd(self.root(rows, weights), compute_uv=False).min() > REGULAR)

    def certificate(self, directions: Array, multipliers: Array) -> Certificate:
        """Weak duality: any directions and non-negative multipliers give a true bound."""
        pairs = self.split_directions(directions)
        polars = np.array([part.log_polar(own) for part, own in pairs])
        reference = -float(means.log_polar(polars, self.part_masses, self.part_pooling))
        base = sum(float(np.square(part.fixed @ own).sum()) for part, own in pairs)
        return Certificate(directions, multipliers, base, reference)

    def rough_certificate(self, costs: Array) -> Certificate:
        """A true bound that needs no design: in whitened coordinates, all directions alike."""
        directions = np.tile(np.eye(self.size), (self.guesses, 1, 1))
        return self.certificate(directions, np.zeros(costs.shape[1]))

    def transformed(self, transform: Array) -> "Objective":
        """The same objective for `rows @ transform`, which must keep each part's columns apart."""
        pairs = self.split_directions(transform)
        return replace(self, parts=[part.transformed(own[..., : part.size]) for part, own in pairs])
