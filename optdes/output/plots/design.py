"""A design on its sensitivity function."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from optdes.common.arrays import Array
from optdes.inputs.factors import Factor, describe
from optdes.output.plots.axes import axes_for, plain
from optdes.regions import Region
from optdes.regions.grids import product
from optdes.regions.projection import project

Height = Callable[..., Array]
_SUPPORT = "#d1341f"
_MOST_PANELS = 6
_MOST_LABELS = 14
_TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 3**0.5 / 2]])


class DesignPlot:
    """A design on its sensitivity function: a curve, a map, a triangle, or slices."""

    def __init__(
        self, region: Region, height: Height, points: Array, weights: Array, scale: Array
    ) -> None:
        """`scale` is how far from each point the function changes; it sets the zoom.

        A point without weight is marked as the worst point, and its slice is shown first.
        """
        self._region, self._height, self._factors = region, height, list(region.factors)
        self._points, self._weights, self._scale = points, weights, scale
        self._varying = [j for j, f in enumerate(self._factors) if f.low < f.high]
        self._norm: Any = Normalize(0.5, 1.0)
        self._intervals = [j for j in self._varying if not self._factors[j].levels]

    def draw(self, ax: Any = None, new_figure: Any = None) -> Any:
        """Returns the axes, or an array of them where there are several slices."""
        equalities = int(self._region.boundary.equalities.sum())
        if self._is_mixture():
            axes = axes_for(ax, 1, new_figure)
            self._triangle(axes[0])
        elif len(self._varying) <= 1 or (
            len(self._intervals) == 1 and len(self._slices(self._intervals)) <= 8
        ):
            axes = axes_for(ax, 1, new_figure)
            self._curves(axes[0], (self._intervals or self._varying or [0])[0])
        elif equalities and len(self._intervals) == 2 == len(self._varying):
            axes = axes_for(ax, 1, new_figure)
            self._map(axes[0], self._intervals, self._points[0], np.ones(len(self._points), bool))
            self._colour_bar(axes)
        else:
            pair = (self._intervals + [j for j in self._varying if j not in self._intervals])[:2]
            slices = self._slices(pair)[:_MOST_PANELS]
            axes = axes_for(ax, len(slices), new_figure)
            for panel, (through, members) in zip(axes, slices):
                self._map(panel, pair, through, members)
            self._colour_bar(axes)
            shown = sum(self._weights[members].sum() for _, members in slices[: len(axes)])
            if ax is None and shown < 1 - 1e-9:
                axes[0].figure.suptitle(f"The heaviest slices, with {shown:.0%} of the weight")
        return axes[0] if len(axes) == 1 else np.array(axes)

    def _slices(self, shown: Sequence[int]) -> list[tuple[Array, Array]]:
        """A setting and the support points of each slice through the support, heaviest first."""
        others = np.delete(self._points, shown, axis=1)
        reach = 1e-4 * np.delete(self._scale, shown, axis=1)
        groups = (np.abs(others[:, None] - others) <= reach).all(axis=2).argmax(axis=1)
        urgency = np.where(self._weights > 0, self._weights, 2.0)
        heads = sorted(np.unique(groups), key=lambda h: -round(urgency[groups == h].sum(), 6))
        return [(self._points[head], groups == head) for head in heads]

    def _title(self, through: Array, shown: Sequence[int]) -> str:
        setting = self._region.factors.setting(through)
        names = [self._factors[j].name for j in self._varying if j not in shown]
        values = {
            n: v if isinstance(v := setting[n], str) else float(f"{v:.3g}") for n in names[:4]
        }
        return plain(describe(values) + (", ..." if len(names) > 4 else ""))

    def _stations(self, axis: int, count: int) -> Array:
        """Where to evaluate along a factor. A steep function is shown around the support only."""
        factor, x = self._factors[axis], self._points[:, axis]
        if factor.levels:
            return np.array(factor.levels)
        margin = max(2 * np.ptp(x), 4 * self._scale[:, axis].min())
        low, high = max(factor.low, x.min() - margin), min(factor.high, x.max() + margin)
        if not 0 < high - low < (factor.high - factor.low) / 4:
            low, high = factor.low, factor.high
        return np.linspace(low, high, count)

    def _label(self, axis: int, stations: Array, target: Any) -> None:
        factor: Factor = self._factors[axis]
        zoomed = stations[0] > factor.low or stations[-1] < factor.high
        note = f" (part of [{factor.low:g}, {factor.high:g}])" if zoomed else ""
        target.set_label_text(plain(factor.name + note))
        if 0 < len(factor.levels) <= 12:
            target.set_ticks(factor.levels, [plain(name) for name in factor.level_names])

    def _values(self, points: Array, inside: Array | None = None) -> Array:
        values = np.full(len(points), np.nan)
        inside = self._region.contains(points) if inside is None else inside
        if inside.any():
            values[inside] = self._height(points[inside], strict=False)
        return values

    def _plane(self, axes: Sequence[int], through: Array, stations: Sequence[Array]) -> Array:
        """The settings of a slice: of a table of candidates, only those it lists."""
        if (table := self._region.candidates) is not None:
            return table[(np.delete(table - through, axes, axis=1) == 0).all(axis=1)]
        plane = product(stations)
        points = np.tile(through, (len(plane), 1))
        points[:, axes] = plane
        return points

    def _curves(self, ax: Any, axis: int) -> None:
        stations, slices = self._stations(axis, 600), self._slices([axis])
        stations = np.union1d(stations, self._points[:, axis])
        style, lines = "." if self._factors[axis].levels else "-", []
        for through, _ in slices:
            points = self._plane([axis], through, [stations])
            lines += ax.plot(points[:, axis], self._values(points), style)
        if len(slices) > 1:
            ax.legend(lines, [self._title(through, [axis]) for through, _ in slices], frameon=False)
        ax.axhline(1, color="0.5", linestyle=":", linewidth=1)
        heights = self._height(self._points)
        self._support(ax, np.c_[self._points[:, axis], heights], self._weights)
        self._label(axis, stations, ax.xaxis)
        ax.set_ylabel("sensitivity (at most 1 if optimal)")
        ax.set_ylim(min(ax.get_ylim()[0], 0), ax.get_ylim()[1] * 1.08)

    def _map(self, ax: Any, pair: list[int], through: Array, members: Array) -> None:
        region, stations = self._region, [self._stations(j, 161) for j in pair]
        points = self._plane(pair, through, stations)
        smooth = not any(self._factors[j].levels for j in pair)
        if region.boundary.equalities.any() and self._intervals:
            points, inside = self._onto_equalities(points, pair)
            smooth &= len(self._intervals) > 2
            values = self._values(points, inside)
        else:
            values = self._values(points)
        if smooth and np.isfinite(values).sum() > 300:
            shape = len(stations[0]), len(stations[1])
            self._mesh = ax.pcolormesh(*stations, values.reshape(shape).T, **self._colours(values))
            self._outline(ax, stations, points, np.isfinite(values))
        else:
            x, y = points[np.isfinite(values)][:, pair].T
            size = 60 if len(x) < 150 else 12
            options = self._colours(values) | {"s": size, "marker": "s"}
            self._mesh = ax.scatter(x, y, c=values[np.isfinite(values)], **options)
        self._support(ax, self._points[members][:, pair], self._weights[members])
        for j, values, target in zip(pair, stations, (ax.xaxis, ax.yaxis)):
            self._label(j, values, target)
        ax.use_sticky_edges = False
        ax.margins(0.07)
        ax.set_title(self._title(through, pair) + self._remark(pair), fontsize="medium")

    def _remark(self, pair: list[int]) -> str:
        tied = self._region.boundary.equalities.any() and len(self._intervals) > 2
        return " (nearest feasible)" if tied else ""

    def _onto_equalities(self, points: Array, pair: list[int]) -> tuple[Array, Array]:
        """Let the factors that are not shown absorb the equalities, or failing those, all."""
        factors = self._region.factors
        scale = (factors.high - factors.low) * factors.continuous
        if len(self._intervals) > 2:
            scale[pair] = 0.0
        return project(self._region.boundary, points, factors.low, factors.high, scale)

    def _outline(self, ax: Any, stations: list[Array], points: Array, inside: Array) -> None:
        """The boundary, from the constraints' own margins where they have them."""
        boundary, shape = self._region.boundary, (len(stations[0]), len(stations[1]))
        depth = np.where(inside, -1.0, 1.0)
        if len(boundary) and not (boundary.opaque.any() or boundary.equalities.any()):
            local = boundary.linearise(points)
            width = self._region.factors.high - self._region.factors.low
            distance = local.margins / (np.linalg.norm(local.slopes * width, axis=2) + 1e-300)
            distance = np.where(local.excess > -np.inf, np.nan_to_num(distance, nan=1.0), -1.0)
            depth = np.clip(distance.max(axis=1), -1, 1) - 1e-9
        edges = [np.r_[2 * s[0] - s[1], s, 2 * s[-1] - s[-2]] for s in stations]
        padded = np.pad(depth.reshape(shape), 1, constant_values=1e6)
        ax.contour(*edges, padded.T, [0], colors="0.15", linewidths=1.2)

    def _is_mixture(self) -> bool:
        three_parts = len(self._intervals) == len(self._varying) == 3
        if not three_parts or not self._region.boundary.equalities.any():
            return False
        factors = self._region.factors
        corners = product([(f.low, f.high) for f in factors])
        moved, inside = self._region.project(corners)
        totals = np.vstack([moved[inside], self._points])[:, self._intervals].sum(axis=1)
        return bool(
            np.ptp(totals) < 1e-9 * totals.max() and factors.low[self._intervals].min() >= 0
        )

    def _triangle(self, ax: Any) -> None:
        parts, factors = self._intervals, self._region.factors
        total = self._points[0, parts].sum()
        shares = (
            np.array(
                [
                    (i, j, 120 - i - j)
                    for i, j in itertools.product(range(121), repeat=2)
                    if i + j <= 120
                ]
            )
            / 120
        )
        points = np.tile(self._points[0], (len(shares), 1))
        points[:, parts] = total * shares
        boxed = ((points >= factors.low - 1e-12) & (points <= factors.high + 1e-12)).all(axis=1)
        values = self._values(points, boxed & self._region.contains(points))
        mesh = Triangulation(*(shares @ _TRIANGLE).T)
        mesh.set_mask(np.isnan(values)[mesh.triangles].any(axis=1))
        self._mesh = ax.tripcolor(mesh, np.nan_to_num(values), **self._colours(values))
        ax.fill(*_TRIANGLE.T, fill=False, edgecolor="0.15", linewidth=1.2)
        for j, corner, offset in zip(parts, _TRIANGLE, ((0, -18), (0, -18), (0, 24))):
            ax.annotate(
                plain(self._factors[j].name),
                corner,
                offset,
                textcoords="offset points",
                ha="center",
                va="center",
                weight="bold",
            )
        self._support(ax, self._points[:, parts] / total @ _TRIANGLE, self._weights)
        ax.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.1, 1.0))
        ax.set_axis_off()
        self._colour_bar([ax])

    def _colours(self, values: Array) -> dict[str, Any]:
        """One scale for all panels, which later panels widen as they need."""
        finite = values[np.isfinite(values)]
        self._norm.vmin = finite.min(initial=self._norm.vmin)
        self._norm.vmax = finite.max(initial=self._norm.vmax)
        return {"norm": self._norm, "cmap": "GnBu", "rasterized": True}

    def _colour_bar(self, axes: list[Any]) -> None:
        axes[0].figure.colorbar(self._mesh, ax=axes, label="sensitivity (at most 1 if optimal)")

    def _support(self, ax: Any, marks: Array, weights: Array) -> None:
        """Marks whose areas grow with the weights, labelled where there are few."""
        if not weights.all():
            ax.plot(*marks[weights == 0].T, "kx", markersize=11, markeredgewidth=2, clip_on=False)
            marks, weights = marks[weights > 0], weights[weights > 0]
        sizes = 20 + 130 * weights / self._weights.max()
        ax.scatter(*marks.T, sizes, _SUPPORT, edgecolors="white", zorder=3, clip_on=False)
        box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
        unit = marks / [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())]
        apart = np.abs(unit[:, None] - unit)
        groups = np.array([row.argmax() for row in (apart < 0.005).all(axis=2)])
        raised: list[int] = []
        for i in np.unique(groups) if len(set(groups)) <= _MOST_LABELS else ():
            crowded = (apart[i, raised] < [0.09, 0.04]).all(axis=1).any()
            raised += [] if crowded else [i]
            shares = [f"{weight:.3f}" for weight in weights[groups == i]]
            offset = (0, -17 if crowded else 9)
            style = {"textcoords": "offset points", "ha": "center", "size": "small", "bbox": box}
            if len(shares) > 1:  # a long label grows towards the middle
                style["ha"] = "left" if marks[i, 0] < np.mean(ax.get_xlim()) else "right"
            ax.annotate(
                " / ".join(shares if len(shares) <= 3 else [*shares[:3], "..."]),
                marks[i],
                offset,
                **style,
            )
