"""What an exchange chooses among."""

from dataclasses import dataclass

from optdes.common.arrays import Array
from optdes.common.linalg import triangular_root
from optdes.engine.objective import Part, stacks
from optdes.models.unit_effect import Unit

# Measured seconds: for an offer, and within it for each row, column, and column under E.
_PER_OFFER, _PER_ROW, _PER_COLUMN, _PER_EIGENVALUE = 1.5e-4, 3e-8, 6e-9, 1e-6
_PER_STACKED_ROW = 3e-7  # a stack needs a factorisation where a single row needs none


@dataclass(frozen=True)
class Menu:
    """The atoms on offer, in whitened coordinates and scaled so that a plan's rows sum to M."""

    objective: Part  # its fixed rows are the runs already made
    rows: Array
    costs: Array  # their sums over a plan may not exceed zero
    least: float  # the smallest eigenvalue of a plan that is not singular
    room: Array | None = None  # how many replicates each can take
    # Where the atoms are single runs that share their unit's effect:
    sqrt_lambda: Array | None = None
    precision: Array | None = None
    # Where the atoms are whole units:
    prices: Array | None = None  # if the information is to be divided by their sum
    excess: Array | None = None  # the replicates too many within each

    @property
    def seconds_per_offer(self) -> float:
        """A rough model, so that the number of restarts does not depend on the machine."""
        guesses, count, stack, size = self.rows.shape
        each = _PER_ROW + _PER_COLUMN * size * (1 if self.precision is None else 2)
        if stack > 1:
            each = stack * (each + _PER_STACKED_ROW)
        if self.objective.is_least_eigenvalue:
            each += _PER_EIGENVALUE * size
        return _PER_OFFER + guesses * count * each

    def information(self, atoms: Array) -> Array:
        """Of these atoms together, as one unit if they are single runs."""
        rows = stacks.flat(self.rows[:, atoms])
        if self.precision is None or self.sqrt_lambda is None:
            return rows.mT @ rows
        return Unit(rows, self.sqrt_lambda[:, atoms], self.precision).information()

    def additions(self, atoms: Array) -> Array:
        """The rows that each atom on offer would add to these."""
        if self.precision is None or self.sqrt_lambda is None:
            return self.rows
        rows = self.rows[:, :, 0]
        unit = Unit(rows[:, atoms], self.sqrt_lambda[:, atoms], self.precision)
        return stacks.singles(unit.additions(rows, self.sqrt_lambda))


def compact(rows: Array) -> Array:
    """Stacks with the same information, and no more rows than columns."""
    return triangular_root(rows) if rows.shape[2] > rows.shape[3] else rows
