"""The equivalence theorem, as a bound that holds whatever the design.

Kiefer and Wolfowitz's theorem compares a design with its own gradient. In Pukelsheim's dual form
any directions will do, which also covers singular designs, E and limits on the weights.
"""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective import stacks

_LOG_RANGE = 200  # keeps a hopeless design's sensitivity finite, and its square too


@dataclass(frozen=True)
class Certificate:
    """No design has log information above `reference + log(largest sensitivity)`."""

    directions: Array  # guesses x q x r
    multipliers: Array  # one for each limit on the weights
    base: float  # what the fixed information contributes
    reference: float

    def sensitivity(self, rows: Array, costs: Array) -> Array:
        values = stacks.traces(rows, self.directions) + self.base
        return values - costs @ self.multipliers if len(self.multipliers) else values

    def ceiling(self, largest: float) -> float:
        return self.reference + float(np.log(largest)) if largest > 0 else -np.inf

    def ceiling_on(self, rows: Array, costs: Array) -> float:
        """The ceiling for designs on these atoms alone."""
        return self.ceiling(self.sensitivity(rows, costs).max())

    def relative_to(self, value: float) -> "Certificate":
        """Rescaled so that a design with this value has efficiency at least 1 / sensitivity."""
        ratio = np.exp(np.clip(self.reference - value, -_LOG_RANGE, _LOG_RANGE))
        return Certificate(
            self.directions * np.sqrt(ratio),
            self.multipliers * ratio,
            self.base * ratio,
            self.reference - np.log(ratio),
        )
