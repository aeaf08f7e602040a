"""Quadrature on a region with a curved boundary, or in pieces: cell by cell, and line by line.

In each cell the innermost lines run most steeply across the boundary, and are cut where it is met.
With up to three intervals the outer axes are cut too, wherever the boundary leaves the cell through
a face, so that Gauss nodes see only smooth integrands. With more, the lines start at Sobol points.
"""

import itertools
import math

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.regions import grids
from optdes.regions.cells import Cells, cover
from optdes.regions.region import Region

_CELLS = 3  # times the root of the budget, so that a finer rule has more cells and a higher order
_CELLS_PER_COMBINATION = 8  # of levels
_NODES_PER_COMBINATION = 8  # with fewer, the combinations are sampled
MOST_NESTED = 3  # intervals
LEAST_ORDER, _MOST_ORDER = 3, 40  # of Gauss's rule; below the first, sampling does better
_BUDGET_OF_NO_ORDER = 500  # on sampled lines, each fourfold budget adds a node: 3 at 20,000
_STATIONS = 4  # stretches of a line, in each of which one crossing of each comparison is found
_BISECTIONS = 36  # place that crossing far within the rule's own error


def cut_cell_rule(region: Region, budget: int) -> tuple[Array, Array]:
    """Roughly `budget` settings, and masses in proportion to the volume that each stands for."""
    levels, size = _levels(region, budget), int(region.factors.continuous.sum())
    wanted = max(_CELLS * math.sqrt(budget), _CELLS_PER_COMBINATION * len(levels))
    cells = cover(region, levels, int(min(wanted, budget / _NODES_PER_COMBINATION)))
    if not len(cells):
        return levels[:0], np.empty(0)
    lines = _Lines(region, cells)
    order = min(math.ceil((budget / len(cells)) ** (1 / size)), _MOST_ORDER)
    if size <= MOST_NESTED and order >= LEAST_ORDER:
        for depth in range(size):
            lines.extend(depth, order)
    else:
        # The order rises too, or two rules would agree in missing a steep layer at the boundary.
        order = max(math.ceil(math.log(budget / _BUDGET_OF_NO_ORDER, 4)), 2)
        count = budget * LEAST_ORDER / order / len(cells)
        lines.scatter(2 ** round(math.log2(max(count, 1))), seed=budget)
        lines.extend(size - 1, order)
    return lines.points, lines.masses * region.contains(lines.points)


def _levels(region: Region, budget: int) -> Array:
    """Settings with every combination of levels, or with a sample of them if they are many."""
    factors, most = region.factors, budget // _NODES_PER_COMBINATION
    if math.prod(len(factor.levels) or 1 for factor in factors) <= most:
        return grids.product([factor.levels or [factor.low] for factor in factors])
    return grids.from_unit_cube(factors, grids.sobol(most, len(factors)))


class _Lines:
    """Nodes that are built up one interval at a time, from the outermost."""

    def __init__(self, region: Region, cells: Cells) -> None:
        self._boundary, self._low, self._high = region.boundary, cells.low.T, cells.high.T
        free = np.flatnonzero(region.factors.continuous)
        self._axes = free[np.argsort(cells.slopes[free].T, axis=1, kind="stable")]
        self._is_crossed, self._cell = cells.crossings > 0, np.arange(len(cells))
        self.points, self.masses = self._low.copy(), np.ones(len(cells))

    def _keep(self, rows: Array) -> None:
        self.points, self.masses, self._cell = (
            self.points[rows],
            self.masses[rows],
            self._cell[rows],
        )

    def _ends(self, depth: int) -> tuple[Array, Array, Array]:
        """Each node's axis at this depth, and its cell's ends there."""
        axes = self._axes[self._cell, depth]
        return axes, self._low[self._cell, axes], self._high[self._cell, axes]

    def scatter(self, count: int, seed: int) -> None:
        """So many starts in each cell, spread over all intervals but the innermost."""
        self._keep(np.repeat(np.arange(len(self.masses)), count))
        rows, outer = np.arange(len(self.masses)), self._axes.shape[1] - 1
        unit = grids.sobol(len(rows) + 1, outer + 1, seed)
        for depth in range(outer):
            axes, low, high = self._ends(depth)
            self.points[rows, axes] = low + unit[rows, depth] * (high - low)
            self.masses *= high - low

    def extend(self, depth: int, order: int) -> None:
        """Gauss nodes along the axis at this depth, between the places where it is cut."""
        _, low, high = self._ends(depth)
        crossed, places = self._crossings(depth)
        rows, cuts = (
            np.r_[np.arange(len(low)), np.arange(len(low)), crossed],
            np.r_[low, high, places],
        )
        ranks = np.lexsort([cuts, rows])
        rows, cuts = rows[ranks], cuts[ranks]
        is_piece = (rows[1:] == rows[:-1]) & (cuts[1:] > cuts[:-1])
        starts, lengths = cuts[:-1][is_piece], np.diff(cuts)[is_piece]
        self._keep(np.repeat(rows[:-1][is_piece], order))
        nodes, masses = special.roots_sh_legendre(order)
        along = starts[:, None] + lengths[:, None] * nodes
        self.points[np.arange(along.size), self._axes[self._cell, depth]] = along.ravel()
        self.masses *= np.outer(lengths, masses).ravel()

    def _crossings(self, depth: int) -> tuple[Array, Array]:
        """Nodes and places at which a comparison changes, on any edge of the inner axes."""
        crossed, inner = (
            np.flatnonzero(self._is_crossed[self._cell]),
            self._axes.shape[1] - depth - 1,
        )
        rows, edges = np.tile(crossed, 2**inner), []
        for corner in itertools.product([1, 2], repeat=inner):
            edges.append(self.points[crossed])
            for deeper, end in enumerate(corner, depth + 1):
                ends = self._ends(deeper)
                edges[-1][np.arange(len(crossed)), ends[0][crossed]] = ends[end][crossed]
        starts, (axes, low, high) = np.vstack(edges), (x[rows] for x in self._ends(depth))

        def holds(lines: Array, places: Array) -> Array:
            points = starts[lines]
            points[np.arange(len(lines)), axes[lines]] = places
            return self._boundary.margins(points) <= 0

        if not len(rows):
            return rows, np.empty(0)
        stations = np.linspace(low, high, _STATIONS + 1)
        states = np.array([holds(np.arange(len(rows)), places) for places in stations])
        stretch, lines, comparison = np.nonzero(states[1:] != states[:-1])
        left, right = stations[stretch, lines], stations[stretch + 1, lines]
        first = states[stretch, lines, comparison]
        for _ in range(_BISECTIONS if len(lines) else 0):
            middle = (left + right) / 2
            same = holds(lines, middle)[np.arange(len(lines)), comparison] == first
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        return rows[lines], (left + right) / 2
