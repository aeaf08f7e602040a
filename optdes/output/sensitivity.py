"""The sensitivity function of the equivalence theorem, as users see it."""

from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.design import Design
from optdes.engine.objective import Certificate
from optdes.engine.search.induced import Landscape


class Sensitivity:
    """Call it on a table of settings. A design is optimal if it nowhere exceeds 1."""

    def __init__(
        self,
        landscape: Landscape,
        certificate: Certificate,
        value: float,
        worst: Array | None = None,
    ) -> None:
        """`worst` is a setting at which the theorem fails, for plots to show."""
        self._landscape, self._worst = landscape, worst
        self._certificate = certificate.relative_to(value) if value > -float("inf") else certificate

    def __call__(self, settings: Any) -> Array:
        return self._at(Design(settings).encoded(self._landscape.space.factors))

    def _at(self, points: Array, strict: bool = True) -> Array:
        return self._landscape.sensitivity(self._certificate, points, strict)

    def plot(self, design: Design, ax: Any = None, new_figure: Any = None) -> Any:
        from optdes.output.plots.design import (
            DesignPlot,  # matplotlib takes most of a second to load
        )

        space = self._landscape.space
        points, weights = design.encoded(space.factors), design.weights
        if self._worst is not None:
            points, weights = np.vstack([points, self._worst]), np.append(weights, 0.0)
        scale = self._landscape.scales(points)
        return DesignPlot(space.region, self._at, points, weights, scale).draw(ax, new_figure)
