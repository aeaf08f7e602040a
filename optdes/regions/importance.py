"""Quadrature by importance sampling, for an integrand that lives in a few corners of a region.

Sobol points are drawn from a mixture of densities on the unit cube, each a product of histograms.
One product can follow a steep exponential into its corner, and several can share out the corners.
The mixture is fitted to the integrand by EM, on a sample that is drawn again after every fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.regions import grids
from optdes.regions.averages import Rule
from optdes.regions.region import Region

_PRODUCTS, _BINS = 8, 16  # the first product stays even, and so bounds every mass
_ROUNDS, _EM_STEPS = 4, 8  # a round narrows a bin up to tenfold
_PILOT_NODES, _FITTED_NODES = 2**14, 4000
_EVEN_BINS = 0.3  # of the bins are spread over the whole range, whatever the sample shows
_LEAST_BIN = 1e-6  # of an even one; a node that is drawn many times would leave one no width
_EVEN_MASS = 0.1  # of each histogram, for corners that the sample has not yet reached


def focused_rules(region: Region, shares: Callable[[Rule], Array]) -> Callable[[int], Rule] | None:
    """Rules of any size, dense where the nodes' `shares` of the integral are large.

    None if sampling cannot find the region, as when it has no volume.
    """
    size, rng = len(region.factors), np.random.default_rng(0)
    edges = np.tile(np.linspace(0, 1, _BINS + 1), (size, 1))
    mixture = _Mixture(edges, np.full((_PRODUCTS, size, _BINS), 1 / _BINS))
    for seed in range(_ROUNDS):
        unit, rule = mixture.sample(region, _PILOT_NODES, seed)
        importance = shares(rule) if len(unit) else np.zeros(0)
        if not importance.sum() > 0:
            return None
        chosen = rng.choice(len(unit), _FITTED_NODES, p=importance / importance.sum())
        mixture = _fitted(unit[chosen], rng)
    return lambda budget: mixture.sample(region, budget, seed=budget)[1]


@dataclass(frozen=True)
class _Mixture:
    """Equal parts of each product."""

    edges: Array  # axes x (bins + 1)
    chances: Array  # products x axes x bins

    def sample(self, region: Region, budget: int, seed: int) -> tuple[Array, Rule]:
        """Nodes of the region: where they lie in the unit cube, and their rule."""
        unit = grids.sobol(budget, len(self.edges), seed)
        for part, chances in zip(np.split(unit, _PRODUCTS), self.chances):
            totals = np.pad(chances.cumsum(axis=1), ((0, 0), (1, 0)))
            for column, below, edges in zip(part.T, totals, self.edges):
                column[:] = np.interp(column, below, edges)
        points = grids.from_unit_cube(region.factors, unit)
        inside = region.contains(points)
        densities = self.chances / np.diff(self.edges)
        masses = 1 / _products(densities, _bins(self.edges, unit[inside])).sum(axis=0)
        return unit[inside], (points[inside], masses / masses.sum())


def _bins(edges: Array, unit: Array) -> Array:
    """Axes x nodes."""
    return np.array([np.searchsorted(own[1:-1], column) for own, column in zip(edges, unit.T)])


def _products(tables: Array, bins: Array) -> Array:
    """Products x nodes: of each axis's entry for the node's bin."""
    result = np.ones((len(tables), bins.shape[1]))
    for axis, own in enumerate(bins):
        result *= tables[:, axis].take(own, axis=1)
    return result


def _fitted(unit: Array, rng: np.random.Generator) -> _Mixture:
    """The mixture that these points may have come from."""
    count = len(unit)
    even = np.linspace(0, 1, int(_EVEN_BINS * count))
    edges = np.array([np.quantile(np.r_[x, even], np.linspace(0, 1, _BINS + 1)) for x in unit.T])
    edges = (1 - _LEAST_BIN) * edges + _LEAST_BIN * np.linspace(0, 1, _BINS + 1)
    bins, widths = _bins(edges, unit), np.diff(edges)
    centres = unit[rng.choice(count, _PRODUCTS - 1)]
    nearest = np.square(unit - centres[:, None]).sum(axis=2).argmin(axis=0)
    owned = 1.0 * (nearest == np.arange(_PRODUCTS - 1)[:, None])
    for _ in range(_EM_STEPS):
        counts = np.array([[np.bincount(x, part, _BINS) for x in bins] for part in owned]) + widths
        chances = (1 - _EVEN_MASS) * counts / counts.sum(
            axis=2, keepdims=True
        ) + _EVEN_MASS * widths
        owned = _products(chances * _BINS, bins)
        owned /= owned.sum(axis=0)
    return _Mixture(edges, np.concatenate([widths[None], chances]))
