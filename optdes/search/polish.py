"""Newton's method on the support points and their weights together."""

from dataclasses import dataclass

import numpy as np

from optdes.arrays import Array, squared_norms
from optdes.clock import Clock
from optdes.objective import Expansion
from optdes.search.chart import Chart
from optdes.search.landscape import Landscape

_NOISE = 1e-10  # a gain this small cannot be told from rounding in the value


@dataclass(frozen=True)
class Polished:
    points: Array
    weights: Array
    expansion: Expansion
    flat: bool = False  # other designs nearby are as good


def expand(landscape: Landscape, points: Array, weights: Array, softness: float) -> Expansion:
    objective = landscape.objective
    ridge = softness ** (10 / 7) * objective.partial
    rows, costs = landscape.rows(points), landscape.costs(points)
    return Expansion(objective, rows, weights, costs, softness, ridge)


def polish(
    landscape: Landscape,
    points: Array,
    weights: Array,
    softness: tuple[float, float],
    clock: Clock,
    *,
    fixed_weights: bool = False,
) -> Polished:
    """A local optimum. Where the objective has kinks, `softness` falls from first to last."""
    objective = landscape.objective
    first, last = softness
    stages = [last]
    if objective.partial or not objective.smooth or len(landscape.setup.limits):
        stages = list(np.geomspace(first, last, 1 + int(np.ceil(np.log10(first / last)))))
    for stage in stages:
        state = Polished(points, weights, expand(landscape, points, weights, stage))
        if state.expansion.value > -np.inf:
            state = _descend(landscape, state, stage, stage == stages[-1], fixed_weights, clock)
        points, weights = state.points, state.weights
    return state


def _descend(
    landscape: Landscape, state: Polished, softness: float, final: bool, fixed: bool, clock: Clock
) -> Polished:
    radius, smallest, idle = 1.0, np.inf, 0
    scale = landscape.scales(state.points)
    for _ in range(60 if final else 30):
        if clock.expired:
            break
        model = _Model(landscape, state, scale, fixed)
        state = Polished(state.points, state.weights, state.expansion, model.flat)
        promised = model.promised()
        idle = idle + 1 if promised < _NOISE and model.residual > smallest / 2 else 0
        smallest = min(smallest, model.residual) if promised < _NOISE else np.inf
        if model.residual < 1e-9 or idle == 2 or (not final and promised < softness / 100):
            break
        for _ in range(12):
            points, weights, kept, length = model.step(radius)
            expansion = expand(landscape, points, weights, softness)
            if expansion.value > state.expansion.value - (_NOISE if promised < _NOISE else 0) / 10:
                break
            radius = min(radius, length) / 4
        else:
            break
        state, radius = Polished(points, weights, expansion, model.flat), min(8 * radius, 1e4)
        scale = scale[kept] if length < 0.1 else landscape.scales(points)
    return state


class _Model:
    """The quadratic model of the objective, in variables that make its Hessian of order 1."""

    def __init__(self, landscape: Landscape, state: Polished, scale: Array, fixed: bool) -> None:
        expansion, self._weights = state.expansion, state.weights
        self._chart = chart = Chart(landscape.space, state.points, scale)
        count, roots = len(state.weights), np.sqrt(state.weights)
        stencil = chart.nodes.shape[:2]
        rows = landscape.rows(chart.flat_nodes, strict=False)
        costs = landscape.costs(chart.flat_nodes, strict=False)
        heights = expansion.derivative(rows, costs).reshape(stencil)
        slopes = chart.slopes(heights)
        basis, bends = chart.restrict(slopes, chart.curvatures(heights))
        self._owners, columns = owners, _ = np.nonzero(squared_norms(basis.mT) > 0.5)
        self._directions = directions = basis[owners, :, columns]

        def along(values: Array) -> Array:
            """Derivatives of stencil x points x ... values along each open direction."""
            moves = directions * roots[owners, None]
            return np.einsum("va,va...->v...", moves, chart.slopes(values)[owners])

        g = rows[:, :count]
        by_point = np.moveaxis(rows.reshape(len(rows), *stencil, -1), 0, 2)
        left, right = g[:, owners], along(by_point).swapaxes(0, 1)
        gradient, cost_slopes = along(heights), along(costs.reshape(*stencil, costs.shape[1]))
        self._simplex = np.linalg.qr(roots[:, None], mode="complete")[0][:, count if fixed else 1 :]
        if not fixed:
            left = np.concatenate([g, left], axis=1)
            right = np.concatenate([g * roots[:, None] / 2, right], axis=1)
            cost_slopes = np.vstack([costs[:count] * roots[:, None], cost_slopes])
        hessian = expansion.curvature(left, right, cost_slopes) if left.size else np.zeros((0, 0))
        first = len(hessian) - len(owners)
        own = np.einsum("va,vab->vb", directions, bends[owners]) @ directions.T
        hessian[first:, first:] += own * (owners[:, None] == owners)
        if not fixed:
            moving = first + np.arange(len(owners))
            hessian[owners, moving] += gradient / roots[owners]
            hessian[moving, owners] += gradient / roots[owners]
            hessian = np.vstack([self._simplex.T @ hessian[:first], hessian[first:]])
            hessian = np.hstack([hessian[:, :first] @ self._simplex, hessian[:, first:]])
            gradient = np.concatenate([(heights[0] * roots) @ self._simplex, gradient])
        bends, self._axes = np.linalg.eigh(hessian)
        self._bends, pulls = np.abs(bends), gradient @ self._axes
        self.flat = bool((self._bends < 1e-5).any())
        # Along a ridge of equally good designs, the gradient is rounding error: do not follow it.
        self._pulls = np.where((self._bends < 1e-4) & (np.abs(pulls) < 1e-8), 0.0, pulls)
        self.residual = float(np.linalg.norm(self._pulls))

    def _lengths(self, radius: float) -> Array:
        damping = (np.abs(self._pulls) + min(self.residual, 1e-2) / 10) / radius
        return self._pulls / (self._bends + damping + 1e-300)

    def promised(self) -> float:
        return float(self._pulls @ self._lengths(1.0)) / 2

    def step(self, radius: float) -> tuple[Array, Array, Array, float]:
        """New points and weights, which of the old points remain, and the step's length."""
        step, roots = self._axes @ self._lengths(radius), np.sqrt(self._weights)
        split = self._simplex.shape[1]
        change = roots * (self._simplex @ step[:split])
        moves = np.zeros((len(roots), self._chart.size))
        np.add.at(moves, self._owners, step[split:, None] * self._directions)
        # The step stops where the first weight reaches zero, and that point leaves the support.
        fraction = 1 / max(1.0, float((-change / self._weights).max()))
        weights = self._weights + fraction * change
        kept = weights > 1e-9 * self._weights
        points = self._chart.move(fraction * (moves / roots[:, None])[None])[0]
        length = fraction * float(np.abs(step).max())
        return points[kept], weights[kept] / weights[kept].sum(), kept, length
