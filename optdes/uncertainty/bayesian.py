"""A prior on the parameters, and rules that integrate over it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.errors import OptdesError, listing
from optdes.models import Regression
from optdes.models.names import position
from optdes.regions.grids import product, sobol
from optdes.uncertainty.guesses import (
    by_name,
    check_count,
    check_distinct,
    check_shape,
    snapshot,
    tabled,
)

_GAUSS_NODES = {1: 16, 2: 10, 3: 7, 4: 5}  # per parameter; with more parameters, Sobol points
_SOBOL_NODES = 512


@dataclass(frozen=True, eq=False)
class Bayesian:
    """A prior, whose parts are independent. Parameters not named keep the model's guess.

    `uniform` maps names to (low, high) and `normal` to (mean, standard deviation).
    `distributions` maps a name to a frozen scipy.stats distribution, or a tuple of names to a
    frozen multivariate normal. `draws` is a table with a column per parameter and, optionally,
    `weight`. `seed` scrambles the Sobol points.
    """

    uniform: Mapping[str, Any] = field(default_factory=dict)
    normal: Mapping[str, Any] = field(default_factory=dict)
    draws: Any = None
    distributions: Mapping[Any, Any] = field(default_factory=dict)
    seed: int = 0

    def __post_init__(self) -> None:
        for kind in ("uniform", "normal", "distributions"):
            object.__setattr__(self, kind, by_name(getattr(self, kind), kind))
        object.__setattr__(self, "draws", snapshot(self.draws))
        checks.whole(self.seed, "seed", 0)
        if not (self.uniform or self.normal or self.distributions) and self.draws is None:
            raise OptdesError("A Bayesian prior needs uniform, normal, distributions or draws.")
        for name, ends in self.uniform.items():
            checks.interval(ends, f"the uniform prior of '{name}'")
        for name, pair in self.normal.items():
            pair = checks.finite_array(pair, f"The normal prior of '{name}'", 1)
            if len(pair) != 2 or pair[1] < 0:
                raise OptdesError(
                    f"The normal prior of '{name}' must be (mean, standard deviation), the second "
                    "not negative."
                )

    def describe(self) -> str:
        parts = [f"{name} uniform on [{a:g}, {b:g}]" for name, (a, b) in self.uniform.items()]
        parts += [f"{name} normal, mean {a:g}, sd {b:g}" for name, (a, b) in self.normal.items()]
        for key, frozen in self.distributions.items():
            kind = frozen.dist.name if hasattr(frozen, "dist") else "jointly normal"
            parts.append(f"{key if isinstance(key, str) else listing(key)} {kind}")
        if self.draws is not None:
            parts.append("a table of draws")
        return "; ".join(parts)


class Prior:
    """A `Bayesian` on a model's parameters, as a sequence of ever finer integration rules."""

    def __init__(self, prior: Bayesian, regression: Regression) -> None:
        self._seed, names = prior.seed, regression.parameters
        used, self._draws, self._masses = tabled(prior.draws, regression, "the draws")
        # Each part maps standard variables, uniform or normal, to its parameters.
        self._parts: list[tuple[list[int], bool, Any]] = []
        given = [(name, False, a, b - a) for name, (a, b) in prior.uniform.items()]
        given += [(name, True, mean, spread) for name, (mean, spread) in prior.normal.items()]
        for name, normal, origin, spread in given:
            used.append(position(name, names))
            self._add(used[-1:], normal, [origin], [[spread]])
        for key, frozen in prior.distributions.items():
            where = [position(name, names) for name in (key if isinstance(key, tuple) else [key])]
            used += where
            self._add_frozen(where, key, frozen)
        check_distinct(used, regression)
        self._normal = [normal for where, normal, _ in self._parts for _ in where]
        for where, normal, mapping in self._parts:
            if len(regression.names) in where and normal:
                lowest = -np.inf if isinstance(mapping, tuple) else mapping.support()[0] + 1e-300
                check_shape(np.array([[lowest]]))
        self.is_exact = not self._normal

    def _add(self, where: list[int], normal: bool, centre: Any, root: Any) -> None:
        if np.any(root):
            self._parts.append((where, normal, (np.array(centre, float), np.array(root, float))))
        else:
            self._draws = self._draws.copy()
            self._draws[:, where] = centre

    def _add_frozen(self, where: list[int], key: Any, frozen: Any) -> None:
        if getattr(getattr(frozen, "cov", None), "shape", None) == (len(where), len(where)):
            scale = np.sqrt(frozen.cov.diagonal()) + 1e-300
            sizes, axes = np.linalg.eigh(frozen.cov / np.outer(scale, scale))
            self._add(where, True, frozen.mean, (scale[:, None] * axes * np.sqrt(sizes.clip(0))).T)
        elif len(where) > 1 or not hasattr(getattr(frozen, "dist", None), "pdf"):
            raise OptdesError(
                f"The prior of {key!r} must be a frozen continuous scipy.stats distribution, such "
                "as stats.gamma(2), or a multivariate normal. Give any other prior as draws."
            )
        elif not np.isfinite(frozen.median()):
            raise OptdesError(f"The distribution of {key!r} has invalid arguments.")
        elif frozen.dist.name == "uniform":
            self._add(where, False, [frozen.ppf(0)], [[frozen.ppf(1) - frozen.ppf(0)]])
        else:
            self._parts.append((where, True, frozen))

    def rule(self, level: int = 0) -> tuple[Array, Array]:
        """Guesses and their masses. No two levels share a node, so each can check the last."""
        size = len(self._normal)
        if self.is_exact:
            return check_shape(self._draws), self._masses
        if size in _GAUSS_NODES:
            count = math.ceil(_GAUSS_NODES[size] * (2 if size == 1 else 1.4) ** level)
            roots = [
                special.roots_hermitenorm if n else special.roots_sh_legendre for n in self._normal
            ]
            nodes, factors = zip(*(root(count) for root in roots))
            standard, weights = product(nodes), product(factors).prod(axis=1)
            kept = weights > 1e-10 * weights.sum()
            standard, weights = standard[kept], weights[kept]
        else:
            unit = sobol(_SOBOL_NODES * 4**level, size, self._seed + level).clip(1e-9, 1 - 1e-9)
            standard, weights = (
                np.where(self._normal, special.ndtri(unit), unit),
                np.ones(len(unit)),
            )
        if not level:
            check_count(len(weights) * len(self._draws))
        masses = np.outer(self._masses, weights).ravel()
        return self._guesses(standard), masses / masses.sum()

    def corners(self) -> Array:
        """Guesses at the ends of the uniform parts, which Gauss nodes stop short of."""
        if self.is_exact:
            return self._draws
        ends = np.round(sobol(64, len(self._normal)))
        return self._guesses(np.unique(np.where(self._normal, 0.0, ends), axis=0))

    def _guesses(self, standard: Array) -> Array:
        thetas, start = np.repeat(self._draws[:, None], len(standard), axis=1), 0
        for where, _, mapping in self._parts:
            z, start = standard[:, start : start + len(where)], start + len(where)
            if isinstance(mapping, tuple):
                thetas[:, :, where] = mapping[0] + z @ mapping[1]
            else:
                lower, upper = mapping.ppf(special.ndtr(z)), mapping.isf(special.ndtr(-z))
                thetas[:, :, where] = np.where(z < 0, lower, upper)
        return check_shape(thetas.reshape(-1, thetas.shape[2]))
