"""Weights together with the proof of how good they are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.objective.certificate import Certificate
from optdes.engine.stopping import Stop

Solution = tuple[Array, Certificate]  # weights on some rows, and a certificate for those rows

_TIE = 1e-12  # values this close differ by rounding
_OVERTAKEN = 1e-9  # a design this far above a ceiling refutes it, rounding or not


@dataclass(frozen=True, kw_only=True)
class Certified:
    """Weights with their log information, and the certificate that caps every design's."""

    weights: Array
    value: float
    certificate: Certificate
    ceiling: float
    stop: Stop | None = None  # why the search for them ended, once it has

    @property
    def gap(self) -> float:
        return self.ceiling - self.value if self.value > -np.inf else np.inf

    def tighter(self, other: Self | None) -> Self:
        """The one with the smaller gap."""
        return self if other is None or self.gap <= other.gap else other

    def combined(self, other: Self | None) -> Self:
        """The better design with the better bound, which may be the other's."""
        if other is None:
            return self
        design = self if self.value >= other.value - _TIE else other
        # A ceiling that a design has passed came from a search that missed a peak.
        proofs = [found for found in (self, other) if found.ceiling >= design.value - _OVERTAKEN]
        return design.with_bound_of(min(proofs or [design], key=lambda found: found.ceiling))

    def with_bound_of(self, other: "Certified") -> Self:
        return replace(self, certificate=other.certificate, ceiling=other.ceiling)


@dataclass(frozen=True, kw_only=True)
class CertifiedWeights(Certified):
    """Weights on the candidates numbered `indices`, certified against all the candidates."""

    indices: Array

    def at(self, points: Array) -> "CertifiedDesign":
        """The design, given the setting of every candidate."""
        return CertifiedDesign(
            points=points[self.indices],
            weights=self.weights,
            value=self.value,
            certificate=self.certificate,
            ceiling=self.ceiling,
            stop=self.stop,
        )


@dataclass(frozen=True, kw_only=True)
class CertifiedDesign(Certified):
    """Weights on the settings in `points`."""

    points: Array
