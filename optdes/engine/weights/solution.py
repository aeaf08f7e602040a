"""What every method returns."""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective import Certificate


@dataclass(frozen=True)
class Solution:
    """A design with its log information, and the certificate that caps every design's."""

    support: Array  # indices of rows, or the settings themselves
    weights: Array
    value: float
    certificate: Certificate
    ceiling: float

    @property
    def gap(self) -> float:
        return self.ceiling - self.value if self.value > -np.inf else np.inf

    def better(self, other: "Solution | None", mix: bool) -> "Solution":
        """The one with the smaller gap, or with `mix` the better design and the better bound."""
        if other is None:
            return self
        if not mix:
            return self if self.gap <= other.gap else other
        design = self if self.value >= other.value - 1e-12 else other
        # A ceiling that a design has passed came from a search that missed a peak.
        proofs = [found for found in (self, other) if found.ceiling >= design.value - 1e-9]
        proof = min(proofs or [design], key=lambda found: found.ceiling)
        return replace(design, certificate=proof.certificate, ceiling=proof.ceiling)
