"""The sensitivity function of the equivalence theorem, as users see it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from optdes.common.arrays import Array, pool_equal, squared_norms
from optdes.compiled.layout import Layout
from optdes.compiled.units.population import Population
from optdes.compiled.units.reading import read_groups, read_run_sheet
from optdes.compound import Compound
from optdes.design import Design, Points, encode_points, read_points
from optdes.engine.objective import Certificate
from optdes.engine.search.space import Space
from optdes.inputs.factors import Factors
from optdes.inputs.sheets import Sheet
from optdes.inputs.tables import TableSource, as_table
from optdes.output.comparison import (
    ClosestRival,
    Comparison,
    Parts,
    check_has_parts,
    with_one_curve,
)
from optdes.output.mean_curves import MeanCurves
from optdes.output.summary import Displayed, Summary
from optdes.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from optdes.output.plots.rows import Rows
    from optdes.output.plots.view import View

# The new runs of a plan or those of a run sheet, and any that were made before them.
Runs: TypeAlias = tuple[Layout, Layout | None]

_MOST_FACTORS = 3  # with more, slices of the region hold too few of the runs


class Sensitivity:
    """Call it on a table of settings. A design is optimal if it nowhere exceeds 1."""

    _runs: Runs | None = None
    _is_given = False

    def __init__(
        self,
        space: Space,
        certificate: Certificate,
        value: float,
        worst: Array | None = None,
    ) -> None:
        """`worst` is a setting at which the theorem fails, for plots to show."""
        self._space, self._worst = space, worst
        self._certificate = certificate.relative_to(value) if value > -np.inf else certificate

    def __call__(self, settings: Points) -> Array:
        return self.at_encoded(encode_points(read_points(settings), self._space.domain.factors))

    def at_encoded(self, points: Array, strict: bool = True) -> Array:
        return self._space.sensitivity(self._certificate, points, strict)

    def _showing(self, runs: Runs | None, is_given: bool) -> "Sensitivity":
        """The same function, whose picture and its words are those of one result."""
        shown = copy(self)
        shown._runs, shown._is_given = runs, is_given
        return shown

    @property
    def caption(self) -> str:
        """The heading of the picture."""
        return "The runs" if self._needs_rows() else self._caption()

    @property
    def reading(self) -> str:
        """How to read the picture."""
        return self._rows().reading() if self._needs_rows() else self._reading()

    def plot(
        self,
        design: Design,
        ax: "Axes | Array | None" = None,
        new_figure: "Callable[..., Figure] | None" = None,
    ) -> "Axes | Array":
        from optdes.output.plots.runs import plot_runs  # matplotlib takes most of a second

        if not self._needs_rows(ax):
            return self._plot(design, ax, new_figure)
        drawn = plot_runs(self._rows(), ax, new_figure)
        # Programs index the result for a design in several slices, whichever picture it gets.
        return np.array([drawn]) if self._has_panels(design, ax) else drawn

    def _has_panels(self, design: Design, ax: "Axes | Array | None") -> bool:
        from optdes.output.plots.design import has_panels

        return has_panels(self._view(design.encoded(self._factors), design.weights), ax)

    def _rows(self) -> "Rows":
        from optdes.output.plots.rows import Rows

        assert self._runs is not None
        compiled = self._space.compiled
        is_ordered = (compiled.rules or compiled.regression).is_ordered
        return Rows.of(self._factors, *self._runs, compiled.regression.has_units, is_ordered)

    @property
    def _factors(self) -> Factors:
        return self._space.domain.factors

    def _needs_rows(self, ax: "Axes | Array | None" = None) -> bool:
        """Whether the picture is of runs by factors, which alone can show every run."""
        varying = np.count_nonzero(self._factors.low < self._factors.high)
        if self._runs is None or not varying:
            return False
        return bool(varying > _MOST_FACTORS) or not self._shows_all(self._runs[0], ax)

    def _shows_all(self, runs: Layout, ax: "Axes | Array | None") -> bool:
        from optdes.output.plots.design import shows_every_run

        points, totals = pool_equal(runs.points, runs.totals)
        return shows_every_run(self._view(points, totals / runs.size), ax)

    def _caption(self) -> str:
        return f"Sensitivity of the {'given' if self._is_given else 'optimal'} design"

    def _reading(self) -> str:
        reading = (
            "The sensitivity shows what an extra observation at each setting would add. A design "
            "is optimal if it nowhere exceeds 1. The marks are the design's settings."
        )
        if self._worst is not None:
            reading += " The diamond is the setting that the design lacks most."
        if self._runs is not None and not self._is_given:
            reading += " The sensitivity is that of the best possible design, and not of this plan."
        return reading

    def _plot(
        self, design: Design, ax: "Axes | Array | None", new_figure: "Callable[..., Figure] | None"
    ) -> "Axes | Array":
        from optdes.output.plots.design import plot_design

        view = self._view(design.encoded(self._factors), design.weights)
        return plot_design(view, ax, new_figure)

    def _view(self, points: Array, weights: Array) -> "View":
        from optdes.output.plots.view import View

        if self._worst is not None:
            points, weights = np.vstack([points, self._worst]), np.append(weights, 0.0)
        new, made = self._runs or (None, None)
        return View(
            self._space.domain.region,
            self.at_encoded,
            points,
            weights,
            self._space.scales(points),
            runs=None if new is None else round(new.size),
            is_given=self._is_given,
            is_added=made is not None,
        )


class UnitSensitivity(Sensitivity):
    """Call it on a run sheet or a population, for a value for each unit or group in turn."""

    def __init__(
        self, space: Space, certificate: Certificate, value: float, shown: Population
    ) -> None:
        super().__init__(space, certificate, value)
        assert space.compiled.rules is not None
        self._rules, self._shown = space.compiled.rules, shown

    def __call__(self, settings: Points) -> Array:
        rules, space = self._rules, self._space
        table = as_table(cast(TableSource, settings), rules.factors.names, "the units")
        units, labels = read_groups(table, rules.factors) or read_run_sheet(
            Sheet(table, rules.factors, "the units")
        )
        rules.check(units, labels, table.source)
        layout = rules.layout(replace(units, amounts=np.ones(len(units))))
        costs = space.compiled.limits.costs(layout.points) / space.compiled.cost_scale
        each = -costs @ self._certificate.multipliers
        for member, directions in space.split(self._certificate.directions):
            added = layout.increments(member.information, member.transform @ directions)
            each += squared_norms(added).sum(axis=(0, 2))
        prices = rules.prices(units.settings, units.counts)
        return np.bincount(layout.kinds, each) / prices + self._certificate.base

    @property
    def _factors(self) -> Factors:
        return self._rules.factors

    def _has_panels(self, design: Design, ax: "Axes | Array | None") -> bool:
        return False

    def _shows_all(self, runs: Layout, ax: "Axes | Array | None") -> bool:
        from optdes.output.plots.population import MOST_GROUPS

        return len(self._shown) <= MOST_GROUPS

    def _caption(self) -> str:
        return "The units"

    def _reading(self) -> str:
        return (
            "Each row is a group of units that are treated alike. Its cells are the observations "
            "of one such unit, and its bar is the size of the group."
        )

    def _plot(
        self, design: Design, ax: "Axes | Array | None", new_figure: "Callable[..., Figure] | None"
    ) -> "Axes | Array":
        from optdes.output.plots.population import plot_population

        return plot_population(self._shown, self._rules, ax, new_figure)


class DesignResult(Displayed):
    """A result that has a design to show on a sensitivity function, and so can be reported."""

    if TYPE_CHECKING:  # each subclass has them as fields or properties

        @property
        def design(self) -> Design: ...

        @property
        def sensitivity(self) -> Sensitivity: ...

        @property
        def problem(self) -> Problem | Compound: ...

        @property
        def _comparison(self) -> Comparison | None: ...

        @property
        def _groups(self) -> Population | None: ...

    _is_given = False  # whether the design is the user's, and so has a sensitivity of its own

    def __post_init__(self) -> None:
        shown = self.sensitivity._showing(self._drawn_runs, self._is_given)
        object.__setattr__(self, "sensitivity", shown)  # the subclasses are frozen

    def summary(self) -> Summary:
        """What the result prints, in parts; its `text()` and `html()` lay them out."""
        summary = self._summary()
        return summary if self._comparison is None else self._comparison.added_to(summary)

    def _summary(self) -> Summary:
        raise NotImplementedError

    @property
    def _drawn_runs(self) -> Runs | None:
        """None for a design that has shares."""
        return None

    def plot(self, ax: "Axes | Array | None" = None) -> "Axes | Array":
        """Draw the design on its sensitivity function, or a plan as runs by factors.

        One interval gives a curve, two factors give a map, and a mixture gives a triangle. With
        more factors, the slices that have most weight are drawn, in order of their values. The
        marks are labelled with shares, or with numbers of runs, and a diamond is an evaluation's
        worst point. A plan is drawn on the sensitivity of the optimal design, and an evaluation on
        that of the given design. Settings that span decades get a log axis.

        With `units`, draw who gets what instead.

        A plan or a run sheet is always drawn whole. Beyond three factors, or where the pictures
        above cannot show every run, it has a row for each run and a column for each factor,
        coloured from low to high. The rows are grouped by unit, after any runs already made. Beyond
        64 runs, those that are alike share a row.

        Args:
            ax: The matplotlib axes to draw on, or an array of them for several slices of the
                region. Runs by factors take only the first. By default a new figure is made.

        Returns:
            The axes drawn on. They are in an array if the design lies in several slices of the
            region, even where runs by factors need only one axes. `np.ravel` takes either form.
        """
        return self._draw(None, ax)

    def plot_curves(
        self, ax: "Axes | Array | None" = None, along: str | None = None
    ) -> "Axes | Array":
        """Draw the mean at the guess, with the design's observations marked on it.

        Each group of units gets a row, and each response a column. There is a curve for each
        setting of the other factors. At most eight groups and eight curves are shown. For the T
        criterion, the closest rival is drawn too.

        Args:
            ax: The matplotlib axes to draw on, or an array with one for each group and response.
                By default a new figure is made.
            along: The factor on the horizontal axis. By default it is the time of an `ODE`, or
                else the first interval that varies within a unit.

        Returns:
            The axes drawn on. If there are several, they are in an array of groups by responses.
        """
        return self._draw_curves(None, ax, along)

    def _draw_curves(
        self,
        new_figure: "Callable[..., Figure] | None",
        ax: "Axes | Array | None" = None,
        along: str | None = None,
    ) -> "Axes | Array":
        from optdes.output.plots.means import plot_means

        compiled, runs = with_one_curve(self.problem).compiled, self._drawn_runs
        shown = self.design.encoded(compiled.regression.factors), self.design.weights
        if runs is not None:
            points, totals = pool_equal(runs[0].points, runs[0].totals)
            shown = points, totals.round().astype(int)
        rival = self._comparison if isinstance(self._comparison, ClosestRival) else None
        curves = MeanCurves.of(compiled, self._groups or shown, along, rival)
        return plot_means(curves, ax, new_figure)

    def plot_efficiencies(self, ax: "Axes | None" = None) -> "Axes":
        """For a `Compound`, draw each part's efficiency beside that of each part's own optimum.

        For two parts, draw the curve of the best that can be had for one against the other.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes drawn on.
        """
        return self._draw_efficiencies(None, ax)

    def _draw_efficiencies(
        self, new_figure: "Callable[..., Figure] | None", ax: "Axes | None" = None
    ) -> "Axes":
        from optdes.output.plots.efficiencies import plot_efficiencies

        check_has_parts(self.problem)
        assert isinstance(self._comparison, Parts)
        return plot_efficiencies(self._comparison, ax, new_figure)

    def _draw(
        self, new_figure: "Callable[..., Figure] | None", ax: "Axes | Array | None" = None
    ) -> "Axes | Array":
        return self.sensitivity.plot(self.design, ax, new_figure)
