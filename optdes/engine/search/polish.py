"""Newton's method on the support points and their weights together."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.common.monitor import Monitor
from optdes.compiled.domain import Domain
from optdes.compiled.stencil import Stencil
from optdes.engine.objective import Expansion, Objective, Smoothing

_FIRMEST = 1e-7
_NOISE = 1e-10  # a gain this small cannot be told from rounding in the value


class Surface(Protocol):
    """What polishing needs of a `InducedSpace`. Settings come in whole copies of the support."""

    objective: Objective
    domain: Domain

    @property
    def noise(self) -> float: ...

    def rows(self, points: Array, strict: bool = True) -> Array: ...

    def costs(self, points: Array, strict: bool = True) -> Array: ...

    def scales(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Polished:
    points: Array
    weights: Array
    expansion: Expansion
    flat: bool = False  # other designs nearby are as good
    stationary: bool = True


def polish(
    space: Surface,
    points: Array,
    weights: Array,
    softness: float,
    monitor: Monitor,
    *,
    fixed_weights: bool = False,
    needed: float = -np.inf,
) -> Polished:
    """A local optimum. Where the objective has kinks, they are first smoothed by `softness`.

    Smoothing only flatters a design, so the work stops if even that falls below `needed`.
    """
    objective = space.objective
    plain = objective.is_plain(space.costs(points))
    smoothing, last, change, failures = Smoothing.of(objective, softness), None, 1.0, 0
    bias = np.inf
    for _ in range(12):
        descent = _Descent(space, smoothing, fixed_weights, monitor)
        residual = 1e-9 if plain else max(1e-4 * change, 1e-9)
        state = descent.run(points, weights, residual)
        points, weights, at = state.points, state.weights, state.expansion
        failures += not state.stationary
        if (
            plain
            or at.value <= needed
            or monitor.deadline.expired
            or (failures > 2 and softness < 1e-4)
        ):
            break
        multipliers = np.append(at.directions @ at.directions.mT, at.multipliers)
        change = 1.0 if last is None else float(np.abs(multipliers - last).max())
        before, bias = bias, _bias(space, state)
        exact = bias < 2e-9 and change < 1e-5 and residual < 1e-7
        if exact or (softness == _FIRMEST and not bias < before / 2):
            break
        last, softness = multipliers, max(softness / 10, _FIRMEST)
        smoothing = smoothing.recentred(at, softness)
    return state


def _bias(space: Surface, state: Polished) -> float:
    """How far smoothing still holds the design's true value from what its multipliers allow."""
    objective, at = space.objective, state.expansion
    rows, costs = space.rows(state.points), space.costs(state.points)
    certificate = objective.certificate(at.directions, at.multipliers)
    level = certificate.ceiling(float(state.weights @ certificate.sensitivity(rows, costs)))
    excess = (state.weights @ costs).max(initial=0.0)
    return max(abs(level - objective.value(rows, state.weights)), excess)


class _Descent:
    """Damped Newton steps on one smoothing."""

    def __init__(self, space: Surface, smoothing: Smoothing, fixed: bool, monitor: Monitor) -> None:
        self._space, self._smoothing = space, smoothing
        self._fixed, self._monitor = fixed, monitor

    def _state(self, points: Array, weights: Array) -> Polished:
        rows, costs = self._space.rows(points), self._space.costs(points)
        return Polished(points, weights, self._smoothing.expand(rows, weights, costs))

    def run(self, points: Array, weights: Array, residual: float) -> Polished:
        state, scale = self._state(points, weights), self._space.scales(points)
        radius, smallest, idle, flat = 1.0, np.inf, 0, False
        noise = max(_NOISE, 10 * self._space.noise)
        values: list[float] = []
        for _ in range(50):
            if self._monitor.deadline.expired or state.expansion.value == -np.inf:
                break
            model = _Model(self._space, state, scale, self._fixed)
            lost, flat = model.promised() < noise, model.flat
            idle = idle + 1 if lost and model.residual > smallest / 2 else 0
            smallest = min(smallest, model.residual) if lost else np.inf
            if model.residual < residual or idle == 2:
                return replace(state, flat=flat, stationary=model.residual < 1e-4)
            values.append(state.expansion.value)
            if len(values) > 8 and values[-1] - values[-8] < 1e-7 and model.residual > 1e-6:
                break  # crawling along a valley that is nearly level
            enough = state.expansion.value - lost * noise / 10
            for attempt in range(10):
                points, weights, kept, length = model.step(radius)
                trial = self._state(points, weights)
                if attempt < 2 and not lost and -np.inf < trial.expansion.value <= enough:
                    # A straight step leaves a curved valley; a short second one returns to it.
                    back = _Model(self._space, trial, scale[kept], self._fixed)
                    points, weights, still, _ = back.step(length / 10)
                    trial, kept = self._state(points, weights), np.flatnonzero(kept)[still]
                if trial.expansion.value > enough:
                    break
                radius = min(radius, length) / 4
            else:
                break
            state, radius = trial, min(8 * radius, 1e4)
            scale = scale[kept] if length < 0.1 else self._space.scales(points)
        return replace(state, flat=flat, stationary=False)


class _Model:
    """The quadratic model of the objective, in variables that make its Hessian of order 1."""

    def __init__(self, space: Surface, state: Polished, scale: Array, fixed: bool) -> None:
        expansion, self._weights = state.expansion, state.weights
        self._stencil = stencil = Stencil(space.domain, state.points, scale, space.noise)
        count, roots = len(state.weights), np.sqrt(state.weights)
        nodes = stencil.nodes.shape[:2]
        rows = space.rows(stencil.flat_nodes, strict=False)
        costs = space.costs(stencil.flat_nodes, strict=False)
        heights = expansion.derivative(rows, costs).reshape(nodes)
        slopes = stencil.slopes(heights)
        basis, bends = stencil.restrict(slopes, stencil.curvatures(heights))
        self._owners, columns = owners, _ = np.nonzero(squared_norms(basis.mT) > 0.5)
        self._directions = directions = basis[owners, :, columns]

        def along(values: Array) -> Array:
            """Derivatives of nodes x points x ... values along each open direction."""
            moves = directions * roots[owners, None]
            return np.einsum("va,va...->v...", moves, stencil.slopes(values)[owners])

        g = rows[:, :count]
        by_point = np.moveaxis(rows.reshape(len(rows), *nodes, -1), 0, 2)
        left, right = g[:, owners], along(by_point).swapaxes(0, 1)
        gradient, cost_slopes = along(heights), along(costs.reshape(*nodes, costs.shape[1]))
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
        moves = np.zeros((len(roots), self._stencil.size))
        np.add.at(moves, self._owners, step[split:, None] * self._directions)
        # The step stops where the first weight reaches zero, and that point leaves the support.
        fraction = 1 / max(1.0, float((-change / self._weights).max()))
        weights = self._weights + fraction * change
        kept = weights > 1e-9 * self._weights
        # In these variables a light point would be flung far, so each move is capped on its own.
        moves *= fraction / roots[:, None]
        moves /= np.maximum(np.sqrt(squared_norms(moves)) / (4 * radius), 1.0)[:, None]
        points = self._stencil.move(moves[None])[0]
        length = fraction * float(np.abs(step).max())
        return points[kept], weights[kept] / weights[kept].sum(), kept, length
