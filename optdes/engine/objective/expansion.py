"""First and second derivatives of the objective at one design."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import means, stacks
from optdes.engine.objective.certificate import Certificate
from optdes.engine.objective.objective import Objective

FIRMEST = 1e-7  # the least softness; any firmer, and Newton's method would see only rounding
_SINGULAR = 1e-100  # a pivot whose inverse, squared twice, is still a float
_WELL_CONDITIONED = 1e3  # times q²: up to this condition number Cholesky loses no useful digit
_TIED = 1e-200  # keeps a divided difference of equal eigenvalues from being 0 / 0
_IDLE = 1e-18  # a guess with this share adds less than rounding to the curvature
_BLOCK = 500_000  # numbers in the features of the guesses taken at a time


class Expansion:
    """The objective made smooth, to within about `softness`.

    A minimum becomes a power mean of order 1 / softness, and limits on the weights become a
    quadratic penalty. `value` is -inf where P is singular, and nothing else may then be asked.
    """

    def __init__(
        self,
        objective: Objective,
        rows: Array,
        weights: Array,
        costs: Array,
        softness: float = FIRMEST,
    ) -> None:
        self.objective, self._rows, self._costs = objective, rows, costs
        self._softness = softness
        self._order = min(objective.order, 1 / softness)
        self._pooling = min(objective.pooling, 1 / softness)
        self._plain = objective.order == 0 and objective.targets.shape[2] == objective.size
        self.value = -np.inf
        if (factors := _factorised(objective, rows, weights)) is None:
            return
        pivots, self._inverse = factors
        values = self._spectrum(pivots) + objective.offsets
        self.value = float(means.log_mean(values, objective.masses, self._pooling))
        self.shares = objective.masses
        if self._pooling and len(values) > 1:
            self.shares = means.shares(values, objective.masses, self._pooling)
        self.multipliers = weights @ costs
        if len(self.multipliers):
            self.multipliers = np.maximum(self.multipliers, 0.0) / softness
            self.value -= self.multipliers @ self.multipliers * softness / 2

    def _spectrum(self, pivots: Array) -> Array:
        """Each guess's value. Sets `_loads`, the root of the gradient in whitened coordinates."""
        count = self.objective.targets.shape[2]
        if self._plain:
            return 2 * np.log(pivots).sum(axis=1) / count
        spread = self._inverse.mT @ self.objective.targets
        if self._order == 0:
            self._axes, triangle = np.linalg.qr(spread)
            self._loads = self._axes / np.sqrt(count)
            return -2 * np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1) / count
        if self._order == 1:
            trace = squared_norms(spread).sum(axis=1)
            self._loads = spread / np.sqrt(trace)[:, None, None]
            return -np.log(trace / count)
        self._axes, sizes, _ = np.linalg.svd(spread, full_matrices=False)
        self._logs = -2 * np.log(np.maximum(sizes, _SINGULAR))
        self._parts = means.shares(self._logs, 1 / count, self._order)
        self._loads = self._axes * np.sqrt(self._parts)[:, None, :]
        return means.log_mean(self._logs, 1 / count, self._order)

    @cached_property
    def directions(self) -> Array:
        """U, such that the value changes by tr U' dP U."""
        if self._plain:
            return self._inverse * np.sqrt(self.shares / self.objective.size)[:, None, None]
        return self._inverse @ self._loads * np.sqrt(self.shares)[:, None, None]

    def solve(self, right: Array) -> Array:
        """P⁻¹ times `right`."""
        return self._inverse @ (self._inverse.mT @ right)

    def derivative(self, rows: Array, costs: Array) -> Array:
        """The derivative in the weight of each of these atoms."""
        values = stacks.traces(rows, self.directions)
        return values - costs @ self.multipliers if len(self.multipliers) else values

    @cached_property
    def gradient(self) -> Array:
        return self.derivative(self._rows, self._costs)

    def certificate(self) -> Certificate:
        """The equivalence theorem at a regular design, where nothing has been smoothed."""
        base = self.objective.fixed @ self.directions
        return Certificate(
            self.directions, self.multipliers, float(np.vdot(base, base)), self.value
        )

    def hessian(self) -> Array:
        """Second derivatives in the weights."""
        guesses, count, stack, _ = self._rows.shape
        if guesses == stack == 1 and self._order <= 1:
            hessian, slopes = self._pair_terms(0)
            if self._order == 1:
                hessian += np.outer(slopes, slopes)
            return self._penalised(hessian, self._costs)
        # `curvature` takes all guesses at once, but holds a matrix for every atom.
        if self._order > 1 or not stacks.needs_pairs(self._rows):
            return self.curvature(self._rows, self._rows / 2, self._costs)
        hessian, slopes = np.zeros((count, count)), np.zeros((guesses, count))
        for node in np.flatnonzero(self.shares > _IDLE).tolist():
            terms, own = self._pair_terms(node)
            hessian += self.shares[node] * stacks.by_atom_pairs(terms, stack)
            slopes[node] = stacks.by_atom(own, stack)
        return self._pooled(hessian, slopes, self._costs)

    def _pair_terms(self, node: int) -> tuple[Array, Array]:
        """One guess's terms for every two rows, and each row's first derivative."""
        whitened = stacks.flat(self._rows[node]) @ self._inverse[node]
        # A copy makes numpy call gemm, which beats its symmetric product and mirroring here.
        gram = whitened @ whitened.T.copy()
        if self._plain:
            slopes = gram.diagonal() / self.objective.size
            gram *= gram
            gram *= -1 / self.objective.size
            return gram, slopes
        loaded = whitened @ self._loads[node]
        weighted = loaded @ loaded.T.copy()
        gram *= -2
        if self._order == 0:
            gram += loaded.shape[1] * weighted
        gram *= weighted
        return gram, weighted.diagonal().copy()

    def curvature(self, left: Array, right: Array, cost_slopes: Array) -> Array:
        """Second derivatives along the changes dP = left'right + right'left, one for each stack."""
        left, right = stacks.times(left, self._inverse), stacks.times(right, self._inverse)
        count, size = left.shape[1], self.objective.size
        hessian, slopes = np.zeros((count, count)), np.zeros((len(left), count))
        live, block = np.flatnonzero(self.shares > _IDLE), 1 + _BLOCK // (count * size * size)
        for start in range(0, len(live), block):
            nodes = live[start : start + block]
            slopes[nodes] = self._add_curvature(hessian, left[nodes], right[nodes], nodes)
        return self._pooled(hessian, slopes, cost_slopes)

    def _pooled(self, hessian: Array, slopes: Array, cost_slopes: Array) -> Array:
        """With the terms that come from the guesses' first derivatives."""
        weighted = slopes * np.sqrt(self.shares)[:, None]
        centred = weighted - np.outer(np.sqrt(self.shares), self.shares @ slopes)
        if self._order == 1:
            hessian += weighted.T @ weighted
        hessian -= self._pooling * centred.T @ centred
        return self._penalised(hessian, cost_slopes)

    def _add_curvature(self, hessian: Array, left: Array, right: Array, nodes: Array) -> Array:
        """Adds these guesses' terms, and returns their first derivatives."""
        scale = np.sqrt(self.shares[nodes])[:, None, None, None]

        def gram(features: Array) -> Array:
            flat = features.swapaxes(0, 1).reshape(len(hessian), -1)
            return flat @ flat.T

        def packed(a: Array, b: Array) -> Array:
            """The upper triangle of a'b + b'a, scaled to keep inner products."""
            (i, j), product = np.triu_indices(a.shape[3]), stacks.outer(a, b)
            return (product[..., i, j] + product[..., j, i]) * np.where(i == j, 1, 2**0.5)

        if self._plain:
            hessian -= gram(packed(left * scale, right)) / self.objective.size
            return 2 * np.vecdot(left, right).sum(axis=2) / self.objective.size
        a, b = stacks.times(left, self._loads[nodes]), stacks.times(right, self._loads[nodes])
        hessian -= 2 * gram(stacks.outer(left * scale, b) + stacks.outer(right * scale, a))
        slopes = 2 * np.vecdot(a, b).sum(axis=2)
        if self._order == 0:
            hessian += a.shape[3] * gram(packed(a * scale, b))
        elif self._order > 1:
            a, b = stacks.times(left, self._axes[nodes]), stacks.times(right, self._axes[nodes])
            parts, logs = self._parts[nodes], self._logs[nodes]
            i, j = np.triu_indices(a.shape[3])
            # Divided differences of the shares (Daleckii and Krein); the diagonal is centred
            # first, since with a high order its two terms nearly cancel.
            apart = np.maximum(logs[:, j] - logs[:, i], _TIED)
            mixing = parts[:, i] * np.expm1((1 - self._order) * apart) / -np.expm1(apart)
            hessian -= gram(packed(a * scale, b) * np.sqrt(mixing * (i != j))[:, None, :])
            diagonal, roots = (2 * a * b).sum(axis=2), scale[..., 0] * np.sqrt(parts)[:, None, :]
            hessian += gram(diagonal * roots)
            hessian -= self._order * gram((diagonal - slopes[:, :, None]) * roots)
        return slopes

    def _penalised(self, hessian: Array, cost_slopes: Array) -> Array:
        if self.multipliers.any():
            binding = cost_slopes[:, self.multipliers > 0]
            hessian -= binding @ binding.T / self._softness
        return hessian


def _factorised(objective: Objective, rows: Array, weights: Array) -> tuple[Array, Array] | None:
    """The diagonal and the inverse of P's triangular root, or None if P is singular."""
    if len(rows) == 1:
        # Cholesky's method is several times quicker, and as good while P is well conditioned.
        own = stacks.flat(rows[0])
        information = (own.T * weights.repeat(rows.shape[2])) @ own
        if objective.fixed.size:
            information += objective.fixed[0].T @ objective.fixed[0]
        root, failed = lapack.dpotrf(information)
        if not failed:
            inverse = lapack.dtrtri(root)[0]
            if np.vdot(inverse, inverse) * information.trace() < _WELL_CONDITIONED * len(root) ** 2:
                return root.diagonal()[None], inverse[None]
    root = objective.root(rows, weights)
    pivots = np.abs(root.diagonal(axis1=1, axis2=2))
    return (pivots, np.linalg.inv(root)) if pivots.min() > _SINGULAR else None
