"""The sensitivity function of the equivalence theorem, as users see it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from optdes.common.arrays import Array
from optdes.design import Design, Points
from optdes.engine.objective import Certificate
from optdes.engine.search.induced import InducedSpace
from optdes.output.summary import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        self._certificate = certificate.relative_to(value) if value > -np.inf else certificate

    def __call__(self, settings: Points) -> Array:
        return self.at_encoded(Design(settings).encoded(self._space.domain.factors))

    def at_encoded(self, points: Array, strict: bool = True) -> Array:
        return self._space.sensitivity(self._certificate, points, strict)

    def plot(
        self,
        design: Design,
        ax: "Axes | Array | None" = None,
        new_figure: "Callable[..., Figure] | None" = None,
    ) -> "Axes | Array":
        from optdes.output.plots.design import DesignPlot  # matplotlib takes most of a second

        domain = self._space.domain
        points, weights = design.encoded(domain.factors), design.weights
        if self._worst is not None:
            points, weights = np.vstack([points, self._worst]), np.append(weights, 0.0)
        plot = DesignPlot(
            domain.region, self.at_encoded, points, weights, self._space.scales(points)
        )
        return plot.draw(ax, new_figure)


class DesignResult(Displayed):
    """A result that has a design to show on a sensitivity function, and so can be reported."""

    if TYPE_CHECKING:  # each subclass has them as fields or properties

        @property
        def design(self) -> Design: ...

        @property
        def sensitivity(self) -> Sensitivity: ...

    def plot(self, ax: "Axes | Array | None" = None) -> "Axes | Array":
        """Draw the design on its sensitivity function; a plan, on the approximate optimum's.

        Args:
            ax: The matplotlib axes to draw on, or an array of them for several slices of the
                region. By default a new figure is made.

        Returns:
            The axes drawn on, or an array of them.
        """
        return self.sensitivity.plot(self.design, ax)
