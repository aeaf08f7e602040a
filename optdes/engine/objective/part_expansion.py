"""First and second derivatives of one part at one design."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import means, stacks
from optdes.engine.objective.part import Part

_SINGULAR = 1e-100  # a pivot whose inverse, squared twice, is still a float
_WELL_CONDITIONED = 1e3  # times q²: up to this condition number Cholesky loses no useful digit
_TIED = 1e-200  # keeps a divided difference of equal eigenvalues from being 0 / 0
_IDLE = 1e-18  # a guess with this share adds less than rounding to the curvature
_BLOCK = 500_000  # numbers in the features of the guesses taken at a time


class PartExpansion:
    """The part made smooth: each minimum becomes a power mean of order 1 / softness.

    `value` is -inf where P is singular, and nothing else may then be asked.
    """

    def __init__(self, part: Part, rows: Array, weights: Array, softness: float) -> None:
        self.part, self._rows = part, rows
        self._order = means.softened(part.order, 1 / softness)
        self._pooling = means.softened(part.pooling, 1 / softness)
        self._plain = part.is_whole_determinant
        self.value = -np.inf
        factors = _factorised(part, rows, weights)
        if factors is not None:
            pivots, self._inverse = factors
            values = self._spectrum(pivots) + part.offsets
            self.value, self.shares = means.log_mean_and_shares(values, part.masses, self._pooling)

    def _spectrum(self, pivots: Array) -> Array:
        """Each guess's value. Sets `_loads`, the root of the gradient in whitened coordinates."""
        count = self.part.rank
        if self._plain:
            return 2 * np.log(pivots).sum(axis=1) / count
        spread = self._inverse.mT @ self.part.targets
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
        self._eigenvalue_shares = means.shares(self._logs, 1 / count, self._order)
        self._loads = self._axes * np.sqrt(self._eigenvalue_shares)[:, None, :]
        return means.log_mean(self._logs, 1 / count, self._order)

    @cached_property
    def directions(self) -> Array:
        """U, such that the value changes by tr U' dP U."""
        if self._plain:
            return self._inverse * np.sqrt(self.shares / self.part.size)[:, None, None]
        return self._inverse @ self._loads * np.sqrt(self.shares)[:, None, None]

    def solve(self, right: Array) -> Array:
        """P⁻¹ times `right`."""
        return self._inverse @ (self._inverse.mT @ right)

    def slopes(self, left: Array, right: Array) -> Array:
        """First derivatives along the changes dP = left'right + right'left, one for each stack."""
        left, right = stacks.times(left, self.directions), stacks.times(right, self.directions)
        return 2 * np.vecdot(left, right).sum(axis=(0, 2))

    def hessian(self) -> Array:
        """Second derivatives in the weights."""
        guesses, count, stack, _ = self._rows.shape
        if guesses == stack == 1 and self._order in (0, 1):
            hessian, slopes = self._pair_terms(0)
            if self._order == 1:
                hessian += np.outer(slopes, slopes)
            return hessian
        # `curvature` takes all guesses at once, but holds a matrix for every atom.
        if self._order not in (0, 1) or not stacks.needs_pairs(self._rows):
            return self.curvature(self._rows, self._rows / 2)
        hessian, slopes = np.zeros((count, count)), np.zeros((guesses, count))
        for node in np.flatnonzero(self.shares > _IDLE).tolist():
            terms, own = self._pair_terms(node)
            hessian += self.shares[node] * stacks.by_atom_pairs(terms, stack)
            slopes[node] = stacks.by_atom(own, stack)
        return self._pooled(hessian, slopes)

    def _pair_terms(self, node: int) -> tuple[Array, Array]:
        """One guess's terms for every two rows, and each row's first derivative."""
        whitened = stacks.flat(self._rows[node]) @ self._inverse[node]
        # A copy makes numpy call gemm, which beats its symmetric product and mirroring here.
        gram = whitened @ whitened.T.copy()
        if self._plain:
            slopes = gram.diagonal() / self.part.size
            gram *= gram
            gram *= -1 / self.part.size
            return gram, slopes
        loaded = whitened @ self._loads[node]
        weighted = loaded @ loaded.T.copy()
        gram *= -2
        if self._order == 0:
            gram += loaded.shape[1] * weighted
        gram *= weighted
        return gram, weighted.diagonal().copy()

    def curvature(self, left: Array, right: Array) -> Array:
        """Second derivatives along the changes that `slopes` takes."""
        left, right = stacks.times(left, self._inverse), stacks.times(right, self._inverse)
        count, size = left.shape[1], self.part.size
        hessian, slopes = np.zeros((count, count)), np.zeros((len(left), count))
        live, block = np.flatnonzero(self.shares > _IDLE), 1 + _BLOCK // (count * size * size)
        for start in range(0, len(live), block):
            nodes = live[start : start + block]
            slopes[nodes] = self._add_curvature(hessian, left[nodes], right[nodes], nodes)
        return self._pooled(hessian, slopes)

    def _pooled(self, hessian: Array, slopes: Array) -> Array:
        """With the terms that come from the guesses' first derivatives."""
        if self._order == 1:
            weighted = slopes * np.sqrt(self.shares)[:, None]
            hessian += weighted.T @ weighted
        hessian += means.curvature_from_slopes(slopes, self.shares, self._pooling)
        return hessian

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
            hessian -= gram(packed(left * scale, right)) / self.part.size
            return 2 * np.vecdot(left, right).sum(axis=2) / self.part.size
        a, b = stacks.times(left, self._loads[nodes]), stacks.times(right, self._loads[nodes])
        hessian -= 2 * gram(stacks.outer(left * scale, b) + stacks.outer(right * scale, a))
        slopes = 2 * np.vecdot(a, b).sum(axis=2)
        if self._order == 0:
            hessian += a.shape[3] * gram(packed(a * scale, b))
        elif self._order != 1:
            a, b = stacks.times(left, self._axes[nodes]), stacks.times(right, self._axes[nodes])
            shares, logs = self._eigenvalue_shares[nodes], self._logs[nodes]
            i, j = np.triu_indices(a.shape[3])
            # Divided differences of the shares (Daleckii and Krein); the diagonal is centred
            # first, since with a high order its two terms nearly cancel.
            apart = np.maximum(logs[:, j] - logs[:, i], _TIED)
            mixing = shares[:, i] * np.expm1((1 - self._order) * apart) / -np.expm1(apart)
            mixed = packed(a * scale, b) * np.sqrt(np.abs(mixing) * (i != j))[:, None, :]
            hessian -= np.sign(self._order - 1) * gram(mixed)
            diagonal, scales = (2 * a * b).sum(axis=2), scale[..., 0] * np.sqrt(shares)[:, None, :]
            hessian += gram(diagonal * scales)
            hessian -= self._order * gram((diagonal - slopes[:, :, None]) * scales)
        return slopes


def _factorised(part: Part, rows: Array, weights: Array) -> tuple[Array, Array] | None:
    """The diagonal and the inverse of P's triangular root, or None if P is singular."""
    if len(rows) == 1:
        # Cholesky's method is several times quicker, and as good while P is well conditioned.
        own = stacks.flat(rows[0])
        information = (own.T * weights.repeat(rows.shape[2])) @ own
        if part.fixed.size:
            information += part.fixed[0].T @ part.fixed[0]
        root, failed = lapack.dpotrf(information)
        if not failed:
            inverse = lapack.dtrtri(root)[0]
            if np.vdot(inverse, inverse) * information.trace() < _WELL_CONDITIONED * len(root) ** 2:
                return root.diagonal()[None], inverse[None]
    root = part.root(rows, weights)
    pivots = np.abs(root.diagonal(axis1=1, axis2=2))
    return (pivots, np.linalg.inv(root)) if pivots.min() > _SINGULAR else None
