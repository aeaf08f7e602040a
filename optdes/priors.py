"""Uncertainty about the parameters: a prior to average over, or a set to guard against."""

import difflib
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from optdes import caps, checks
from optdes.arrays import Array, squared_norms
from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.factors import Factor
from optdes.models import Regression
from optdes.models.names import position
from optdes.regions.grids import product, sobol
from optdes.tables import as_table

_GAUSS_NODES = {1: 16, 2: 10, 3: 7, 4: 5}  # per parameter; with more parameters, Sobol points
_SOBOL_NODES = 512
_SCAN_POINTS = {1: 25, 2: 7, 3: 4}  # per parameter of a maximin box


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
            object.__setattr__(self, kind, _by_name(getattr(self, kind), kind))
        object.__setattr__(self, "draws", _snapshot(self.draws))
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
        return "; ".join(parts + ["a table of draws"] * (self.draws is not None))


@dataclass(frozen=True, eq=False)
class Maximin:
    """The parameter values to guard against. Parameters not named keep the model's guess.

    `ranges` maps names to (low, high) or `Levels(...)`. `values` is a table of whole guesses,
    with a column per parameter.
    """

    ranges: Mapping[str, Any] = field(default_factory=dict)
    values: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ranges", _by_name(self.ranges, "ranges"))
        object.__setattr__(self, "values", _snapshot(self.values))
        if not self.ranges and self.values is None:
            raise OptdesError("Maximin needs ranges, as in {'dose': (-2, -0.5)}, or values.")
        for name, spec in self.ranges.items():
            _range(name, spec)

    def describe(self) -> str:
        parts = [_range(name, spec).describe() for name, spec in self.ranges.items()]
        return "; ".join(parts + ["a table of values"] * (self.values is not None))


def _by_name(given: Any, kind: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise OptdesError(f"`{kind}` must map parameter names to values, not {str(given)[:80]}.")
    return dict(given or {})


def _snapshot(table: Any) -> Any:
    return table.copy() if hasattr(table, "copy") else table


def _range(name: str, spec: Any) -> Factor:
    if isinstance(spec, (list, tuple)) and len(spec) == 2:
        checks.interval(spec, f"the range of '{name}'")
    factor = Factor.declared(name, spec)
    if factor.labels:
        raise OptdesError(f"The range of '{name}' must be numbers.")
    return factor


def _tabled(source: Any, regression: Regression, what: str) -> tuple[list[int], Array, Array]:
    """The parameters that a table names, whole guesses from its rows, and their masses."""
    if source is None:
        return [], regression.theta[None], np.ones(1)
    names = regression.parameters
    table = as_table(source, [*names, "weight"], what)
    found = {header: j for j, name in enumerate(names) if (header := table.find(name))}
    weight = next(
        (h for n in ("weight", "probability") if (h := table.find(n)) and h not in found), None
    )
    ignored = []
    for header in (h for h in table.columns if h not in found and h != weight):
        try:
            found[header] = position(header, names)
        except OptdesError:
            # A file may carry notes, but a name near a parameter's is a slip.
            missing = [name for j, name in enumerate(names) if j not in found.values()]
            if not isinstance(source, str | os.PathLike) or not found:
                raise
            if difflib.get_close_matches(header, missing):
                raise
            ignored.append(header)
    if ignored:
        message = f"In {table.source}, {listing(ignored)} names no parameter and is ignored."
        warnings.warn(message, OptdesWarning, stacklevel=2)
    if not found:
        raise OptdesError(f"{table.source} names no parameter. Choose from: {listing(names)}.")
    _check_count(len(table))
    thetas = np.tile(regression.theta, (len(table), 1))
    for header, j in found.items():
        thetas[:, j] = table.numbers(header)
    masses = np.ones(len(table)) if weight is None else table.numbers(weight, percent=True)
    if masses.min() < 0 or not masses.any():
        where = table.where(int(masses.argmin()), weight)
        raise OptdesError(f"{where}: weights cannot be negative, and one must be positive.")
    return list(found.values()), thetas[masses > 0], masses[masses > 0] / masses.sum()


def _check_count(count: int) -> None:
    if count > caps.PRIOR_NODES:
        raise OptdesError(
            f"{count:,} parameter values are beyond the limit of {caps.PRIOR_NODES:,}. Thin them."
        )


def _check_distinct(positions: Sequence[int], regression: Regression) -> None:
    for j in {j for j in positions if positions.count(j) > 1}:
        raise OptdesError(f"The parameter '{regression.parameters[j]}' is given twice; keep one.")


def _check_shape(thetas: Array) -> Array:
    if not thetas[:, -1].min() > 0:
        raise OptdesError(
            f"The uncertain shape reaches {thetas[:, -1].min():g}, but a shape must be positive. "
            "Give it a positive range or distribution."
        )
    return thetas


def extremes(thetas: Array, centre: Array, most: int = 8) -> Array:
    """`centre`, then the guesses that lie farthest from it and from each other."""
    unit = (thetas - centre) / (np.ptp(thetas, axis=0) + 1e-300 + 1e-12 * np.abs(centre))
    chosen, distance = [centre], squared_norms(unit)
    while len(chosen) <= most and distance.max() > 1e-12:
        chosen.append(thetas[distance.argmax()])
        distance = np.minimum(distance, squared_norms(unit - unit[distance.argmax()]))
    return np.array(chosen)


class Prior:
    """A `Bayesian` on a model's parameters, as a sequence of ever finer integration rules."""

    def __init__(self, prior: Bayesian, regression: Regression) -> None:
        self._seed, names = prior.seed, regression.parameters
        used, self._draws, self._masses = _tabled(prior.draws, regression, "the draws")
        # Each part maps standard variables, uniform or normal, to its parameters.
        self._parts: list[tuple[list[int], bool, Any]] = []
        for name, (low, high) in prior.uniform.items():
            self._add([position(name, names)], False, [low], [[high - low]])
        for name, (mean, deviation) in prior.normal.items():
            self._add([position(name, names)], True, [mean], [[deviation]])
        for key, frozen in prior.distributions.items():
            self._add_frozen(
                [position(n, names) for n in ([key] if isinstance(key, str) else key)], key, frozen
            )
        fixed = [position(name, names) for name in [*prior.uniform, *prior.normal]]
        others = [j for part in self._parts for j in part[0] if j not in fixed]
        _check_distinct(used + fixed + others, regression)
        self._normal = [normal for where, normal, _ in self._parts for _ in where]
        if any(
            normal and len(regression.names) in where and not callable(getattr(f, "ppf", None))
            for where, normal, f in self._parts
        ):
            _check_shape(np.array([[-np.inf]]))
        self.is_exact = not self._normal

    def _add(self, where: list[int], normal: bool, centre: Any, root: Any) -> None:
        if np.any(root):
            self._parts.append((where, normal, (np.array(centre, float), np.array(root, float))))
        else:
            self._draws = self._draws.copy()
            self._draws[:, where] = centre

    def _add_frozen(self, where: list[int], key: Any, frozen: Any) -> None:
        if np.shape(getattr(frozen, "cov", None)) == (len(where), len(where)):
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
            return _check_shape(self._draws), self._masses
        if size in _GAUSS_NODES:
            count = math.ceil(_GAUSS_NODES[size] * (2 if size == 1 else 1.4) ** level)
            roots = [
                special.roots_hermitenorm if n else special.roots_sh_legendre for n in self._normal
            ]
            nodes, masses = zip(*(root(count) for root in roots))
            standard, weights = product(nodes), product(masses).prod(axis=1)
            kept = weights > 1e-10 * weights.sum()
            standard, weights = standard[kept], weights[kept]
        else:
            unit = sobol(_SOBOL_NODES * 4**level, size, self._seed + level).clip(1e-9, 1 - 1e-9)
            standard, weights = (
                np.where(self._normal, special.ndtri(unit), unit),
                np.ones(len(unit)),
            )
        if not level:
            _check_count(len(weights) * len(self._draws))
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
        return _check_shape(thetas.reshape(-1, thetas.shape[2]))


class ParameterSet:
    """A `Maximin` on a model's parameters. `free` are those that vary over an interval."""

    def __init__(self, maximin: Maximin, regression: Regression, points: int | None = None) -> None:
        """`points` asks for an even grid with that many values of each free parameter."""
        used, rows, _ = _tabled(maximin.values, regression, "the values")
        ranges = [
            (position(n, regression.parameters), _range(n, s)) for n, s in maximin.ranges.items()
        ]
        self.varied = used + [j for j, _ in ranges]
        _check_distinct(self.varied, regression)
        self.free = np.array([j for j, factor in ranges if not factor.levels], dtype=int)
        if len(self.free) > caps.MAXIMIN_PARAMETERS:
            raise OptdesError(
                f"Maximin takes ranges for at most {caps.MAXIMIN_PARAMETERS} parameters. "
                "Fix those that matter least, or use a Bayesian design."
            )
        count = points or _SCAN_POINTS.get(len(self.free), 3 if len(self.free) == 4 else 2)
        axes = [
            f.levels or _scan_axis(f, count, even=bool(points) or len(self.free) > 1)
            for _, f in ranges
        ]
        _check_count(len(rows) * math.prod(map(len, axes)))
        box = product(axes)
        if count == 2 and not points and len(self.free):  # only corners so far
            unit = sobol(64, len(ranges))
            inner = [
                np.take(a, (u * len(a)).astype(int)) if f.levels else f.low + u * (f.high - f.low)
                for (_, f), a, u in zip(ranges, axes, unit.T)
            ]
            box = np.vstack([box, np.transpose(inner)])
        grid = np.repeat(rows[:, None], len(box), axis=1)
        grid[:, :, [j for j, _ in ranges]] = box
        self.grid = _check_shape(grid.reshape(-1, rows.shape[1]))
        self.low, self.high = self.grid.min(axis=0), self.grid.max(axis=0)

    def minimiser(self, function: Callable[[Array], Array]) -> Array:
        """The member with the least value of a cheap, smooth function of guesses."""
        from scipy.optimize import minimize

        values = function(self.grid)
        best, least = self.grid[values.argmin()], values.min()
        low, width = self.low[self.free], (self.high - self.low)[self.free]
        for index in np.argsort(values, kind="stable")[: 3 if len(self.free) else 0]:
            theta = self.grid[index].copy()

            def at(unit: Array, theta: Array = theta) -> float:
                theta[self.free] = low + unit * width
                return float(function(theta[None])[0])

            found = minimize(at, (theta[self.free] - low) / width, bounds=[(0, 1)] * len(low))
            if (value := at(found.x)) < least:
                best, least = theta, value
        return best

    def first_nodes(self) -> Array:
        return np.unique(extremes(self.grid, self.centre, 16), axis=0)

    @property
    def centre(self) -> Array:
        """The member of the grid nearest its middle."""
        return self.grid[squared_norms(self._unit - self._unit.mean(axis=0)).argmin()]

    @property
    def _unit(self) -> Array:
        return (self.grid - self.low) / np.where(self.high > self.low, self.high - self.low, 1)

    def _places(self, thetas: Array) -> Array:
        """Positions that make an uneven grid even, with different finite choices far apart."""
        axes = [np.unique(column) for column in self.grid.T]
        places = [
            np.interp(x, axis, np.linspace(0, 1, len(axis))) for x, axis in zip(thetas.T, axes)
        ]
        stretch = [1 if j in self.free else 1e6 for j in range(len(axes))]
        return np.transpose(places) * stretch

    def leaders(self, thetas: Array) -> Array:
        """For each guess, the first one that is practically the same."""
        places = self._places(thetas)
        return (np.abs(places[:, None] - places) <= 0.01).all(axis=2).argmax(axis=1)

    def local_minima(self, values: Array) -> Array:
        """Which members of the grid have no neighbour with a lower value."""
        if not len(self.free):
            return np.ones(len(values), dtype=bool)
        from scipy.spatial import KDTree

        unit = self._places(self.grid)
        count = 1 + len(self.free) + (len(self.free) == 1)
        near = KDTree(unit).query(unit, min(count, len(unit)))[1]
        return values <= values[near].min(axis=1)


def _scan_axis(factor: Factor, count: int, even: bool) -> Array:
    """Even steps, and on a range that spans a large ratio, even ratios as well."""
    values = np.linspace(factor.low, factor.high, count)
    if even or factor.low * factor.high <= 0 or 1 / 4 < factor.high / factor.low < 4:
        return values
    return np.union1d(values, np.geomspace(factor.low, factor.high, count)[1:-1])
