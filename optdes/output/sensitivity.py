"""The sensitivity function of the equivalence theorem, as users see it."""

from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.design import Design
from optdes.engine.objective import Certificate
from optdes.engine.search.induced import InducedSpace


class Sensitivity:
    """Call it on a table of settings. A design is optimal if it nowhere exceeds 1."""

    def __init__(
        self,
        space: InducedSpace,
        certificate: Certificate,
        value: float,
        worst: Array | None = None,
    ) -> None:
        """`worst` is a setting at which the theorem fails, for plots to show."""
        self._space, self._worst = space, worst
        self._certificate = certificate.relative_to(value) if value > -float("inf") else certificate

    def __call__(self, settings: Any) -> Array:
        return self._at(Design(settings).encoded(self._space.domain.factors))

    def _at(self, points: Array, strict: bool = True) -> Array:
        return self._space.sensitivity(self._certificate, points, strict)

    def plot(self, design: Design, ax: Any = None, new_figure: Any = None) -> Any:
        from optdes.output.plots.design import (
            DesignPlot,  # matplotlib takes most of a second to load
        )

        domain = self._space.domain
        points, weights = design.encoded(domain.factors), design.weights
        if self._worst is not None:
            points, weights = np.vstack([points, self._worst]), np.append(weights, 0.0)
        scale = self._space.scales(points)
        return DesignPlot(domain.region, self._at, points, weights, scale).draw(ax, new_figure)
