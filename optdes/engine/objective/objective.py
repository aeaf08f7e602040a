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
    """The least of some aims, each a weighted mean of the parts' log information.

    With one aim that is Läuter's compound criterion.

    Rows and directions hold the guesses of one part after another. A part with fewer columns than
    the widest uses the first ones, and its rows are zero in the rest.
    """

    parts: Sequence[Part]
    aims: Array = field(default_factory=lambda: np.ones((1, 1)))  # x parts; no two share a part
    tilt: Array | None = None  # the aims' masses where their minimum is softened; by default equal
    log_floor: float = -np.inf  # a constant in the mean variance, left out of the search

    @property
    def sole(self) -> Part:
        """The only part, for the methods that cannot pool several."""
        (part,) = self.parts
        return part

    @cached_property
    def aim_masses(self) -> Array:
        return np.full(len(self.aims), 1 / len(self.aims)) if self.tilt is None else self.tilt

    def of_aims(self, values: Array) -> Array:
        """From those of the parts, along the last axis. A part's -inf reaches only its own aim."""
        return np.stack([values[..., aim > 0] @ aim[aim > 0] for aim in self.aims], axis=-1)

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
    def needs_eigenvalues(self) -> bool:
        return any(part.needs_eigenvalues for part in self.parts)

    @cached_property
    def smooth(self) -> bool:
        """Whether it takes no minimum, of eigenvalues, guesses or aims."""
        return len(self.aims) == 1 and all(part.smooth for part in self.parts)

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

    def part_values(self, rows: Array, weights: Array, unreached: float = UNREACHED) -> Array:
        pairs = self.split_rows(rows)
        return np.array([part.value(own, weights, unreached) for part, own in pairs])

    def value(self, rows: Array, weights: Array, unreached: float = UNREACHED) -> float:
        values = self.part_values(rows, weights, unreached)
        return float(values[0] if len(values) == 1 else self.of_aims(values).min())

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

    def log_polars(self, directions: Array) -> Array:
        """As `Part.log_polar`, for each aim. Their shares of the sum are the aims' multipliers."""
        each = np.array([part.log_polar(own) for part, own in self.split_directions(directions)])
        return np.array([means.log_polar(each[aim > 0], aim[aim > 0], 0) for aim in self.aims])

    def certificate(self, directions: Array, multipliers: Array) -> Certificate:
        """Weak duality: any directions and non-negative multipliers give a true bound."""
        pairs = self.split_directions(directions)
        reference = -float(np.logaddexp.reduce(self.log_polars(directions)))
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
