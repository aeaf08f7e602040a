"""The Fedorov-Wynn algorithm, as a baseline.

Each step moves weight towards the candidate of highest sensitivity. Wynn's step has the length 1/n,
and Fedorov's the length that gains most. Atwood's steps also take weight from the worst support
point.
"""

from dataclasses import dataclass

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array, squared_norms
from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedWeights, Objective, means, stacks
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.first_order import RIDGE, DenseDesign

_REFRESH = 100  # rank-one updates drift, so they start afresh this often
_LEFT_BEHIND = 1e-9  # a step leaves this much of the old design, and of each of its directions
_ILL_CONDITIONED = 1e5  # with such an entry in P⁻¹, a hundred updates would lose every digit
_LONGEST_UPDATE = 0.9  # a longer step all but replaces P, which is better computed anew
_LEAST_GROWTH = 1e-3  # of det P in a step away; less would magnify the error of an update
_SINGULAR = 1e-14  # keeps the line search finite where a direction loses all its weight
_STEP_DIGITS = 1e-6  # the gain is flat around the best step, so its error is squared


@dataclass(frozen=True)
class FedorovWynn:
    """The vertex direction method, as a `method` of `solve` or `optimal_weights`.

    Args:
        step: "fedorov" for the step that gains most, or "wynn" for 1/n.
        away: Whether weight may also leave the worst support point (Atwood's steps). That makes the
            convergence linear.

    Example:
        >>> import optdes as od
        >>> rows, classical = [[1, -1], [1, 0.2], [1, 1]], od.FedorovWynn("wynn", away=False)
        >>> od.optimal_weights(rows, "A", classical, tol=1e-2).method
        'fedorov-wynn'
    """

    step: str = "fedorov"
    away: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", checks.choice(self.step, "step", ("fedorov", "wynn")))


def fedorov_wynn(
    options: FedorovWynn,
    objective: Objective,
    candidates: Candidates,
    start: Array,
    tol: float,
    monitor: Monitor,
) -> CertifiedWeights:
    """Move weight towards the row of highest sensitivity, one row at a time."""
    weights = np.zeros(len(candidates))
    weights[start] = 1.0
    design = DenseDesign(objective, candidates, weights)
    updates, support = _Updates(design), start
    monitor.record(design.value, design.ceiling)
    step = 0
    while (stop := design.reason_to_stop(step, tol, monitor.deadline)) is None:
        step += 1
        row, limit = int(updates.values.argmax()), 1 - _LEFT_BEHIND
        if options.away and len(support) > 1:
            worst = int(support[updates.values[support].argmin()])
            level = design.weights[support] @ updates.values[support]
            if level - updates.values[worst] > updates.values[row] - level:
                row, limit = worst, -design.weights[worst] / (1 - design.weights[worst])
        if options.step == "wynn":
            count = len(start) + step
            length = 1 / count if limit > 0 else max(updates.best_length(row, limit), -1 / count)
        else:
            length = updates.best_length(row, limit)
        design.weights[support] *= 1 - length
        support = support if design.weights[row] else np.append(support, row)
        design.weights[row] = 0.0 if length == limit < 0 else design.weights[row] + length
        support = support[design.weights[support] > 0]
        gap = updates.move(row, length) if step % _REFRESH else 0.0
        if gap <= tol:
            design.refresh()
            updates = _Updates(design)
            monitor.record(design.value, design.ceiling)
        else:
            monitor.record(updates.value, updates.value + gap)
    design.refresh()
    return design.certified(stop)


class _Updates:
    """P⁻¹ and every row's sensitivity, kept current in O(Np) a step (Sherman and Morrison)."""

    def __init__(self, design: DenseDesign) -> None:
        self._objective, self._candidates = design.objective, design.candidates
        self._part = design.objective.sole
        self._fixed = design.objective.fixed[0]
        self._root, self.value = design.root, design.value
        self.values = design.sensitivities - design.certificate.base
        self._inverse = np.linalg.pinv(
            design.root[0].T @ design.root[0] + self._fixed.T @ self._fixed
        )
        self._gradient = design.certificate.directions[0] @ design.certificate.directions[0].T
        self._rank, self._plain = self._part.rank, self._part.is_whole_determinant
        # A prior and Φp have no cheap update, and near a singular design it would lose every digit.
        has_update = len(design.root) == 1 and not self._part.needs_eigenvalues
        self._exact_only = not has_update or np.abs(self._inverse).max() > _ILL_CONDITIONED

    def best_length(self, row: int, limit: float) -> float:
        """The step between 0 and `limit` that gains most."""
        g = self._candidates.rows(np.array([row]))[:, 0]
        if self._plain and g.shape[1] == 1 and not len(self._fixed) and not self._exact_only:
            variance, size = g[0, 0] @ self._inverse @ g[0, 0], self._rank
            best = (variance - size) / (size * (variance - 1)) if variance > 1 else -np.inf
            return float(np.clip(best, min(limit, 0), max(limit, 0)))
        return self._line_search(g, limit)

    def _line_search(self, g: Array, limit: float) -> float:
        """Fedorov's formula holds for plain D only; otherwise find where the slope vanishes."""
        from scipy.optimize import brentq

        objective, part, own = self._objective, self._part, self._root.mT @ self._root
        ones = np.ones(objective.size)
        inverse = np.linalg.inv(objective.root(stacks.singles(self._root), ones, RIDGE))
        rates, axes = np.linalg.eigh(inverse.mT @ (g.mT @ g - own) @ inverse)
        loads = (inverse @ axes).mT @ objective.targets

        def slope(length: float) -> float:
            growth = np.maximum(1 + length * rates, _SINGULAR)
            if part.is_determinant:
                axes = np.linalg.qr(loads / np.sqrt(growth)[:, :, None])[0]
                return float(part.masses @ (squared_norms(axes) * rates / growth).sum(axis=1))
            variances = squared_norms(loads) / growth
            if part.needs_eigenvalues:  # the trace that has the same value and gradient
                spread = loads / np.sqrt(growth)[:, :, None]
                axes, sizes, _ = np.linalg.svd(spread, full_matrices=False)
                logs, each = -2 * np.log(sizes), 1 / part.rank
                variances = np.vecdot(axes**2, means.shares(logs, each, part.order)[:, None])
                variances *= np.exp(-means.log_mean(logs, each, part.order))[:, None]
            traces = variances.sum(axis=1)
            shares = means.shares(part.offsets - np.log(traces), part.masses, 1)
            return float(shares @ ((variances * rates / growth).sum(axis=1) / traces))

        if slope(0.0) * limit <= 0:
            return 0.0
        if slope(limit) * limit >= 0:
            spans = (1 + limit * rates).min() > _LEFT_BEHIND or limit > 0
            return limit if spans else limit / 2
        return float(brentq(slope, 0.0, limit, xtol=_SINGULAR, rtol=_STEP_DIGITS))

    def move(self, row: int, length: float) -> float:
        """Take the step and return the new gap, or 0 to ask for an exact refresh."""
        if self._exact_only or length > _LONGEST_UPDATE:
            return 0.0
        g, ratio = self._candidates.rows(np.array([row]))[0, 0], length / (1 - length)
        # P becomes (1 - length) (P + ratio g'g + ratio fixed'fixed): Poisson-Gamma takes two.
        for vector in (*self._fixed, *g):
            if not self._add(vector, ratio):
                return 0.0
        self._inverse /= 1 - length
        self._gradient /= 1 - length
        self.values *= 1 / (1 - length)
        self.value += np.log1p(-length)
        if not self._plain or len(self._fixed):
            own = (1 - length) * self._root[0].T @ self._root[0] + length * g.T @ g
            sizes, axes = np.linalg.eigh(own)
            self._root = (axes * np.sqrt(np.maximum(sizes, 0.0))).T[None]
        return float(np.log(self.values.max() + np.vdot(self._fixed @ self._gradient, self._fixed)))

    def _add(self, vector: Array, ratio: float) -> bool:
        """Add ratio * vector'vector to P; False if that would leave it nearly singular."""
        a, c = self._inverse @ vector, self._gradient @ vector
        growth = 1 + ratio * (vector @ a)
        if growth < _LEAST_GROWTH:
            return False
        gamma, scale = ratio / growth, 1.0
        if self._plain:
            vectors, form, gain = a[None], [[-gamma / self._rank]], np.log(growth) / self._rank
        elif self._part.is_determinant:
            b = a - self._rank * c  # the nuisance parameters' part of P⁻¹
            nuisance = 1 + ratio * (vector @ b)
            vectors, form = np.array([a, b]), np.diag([-gamma, ratio / nuisance]) / self._rank
            gain = np.log(growth / nuisance) / self._rank
        else:
            vectors, form = np.array([a, c]), [[gamma**2 * (vector @ c), -gamma], [-gamma, 0.0]]
            scale = 1 / (1 - gamma * (vector @ c))
            gain = np.log(scale)
        self._inverse -= gamma * np.outer(a, a)
        self._gradient = (self._gradient + vectors.T @ form @ vectors) * scale
        self.value += gain
        directions = self._candidates.unwhitened(vectors.T[None])[0].T
        if directions.any():
            matrix, stack = stacks.flat(self._candidates.matrix[0]), self._candidates.stack
            products = [matrix @ direction for direction in directions]
            for i, j in zip(*np.nonzero(np.triu(form))):
                change = stacks.by_atom(products[i] * products[j], stack)
                self.values += change * (form[i][j] * (1 if i == j else 2))
        if scale != 1:
            self.values *= scale
        return True
