"""One criterion for one model, as a function of weights on information rows.

D, A and E are Kiefer's matrix means of the information, of order 0, 1 and infinity, and Φp is that
of order p.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.common.linalg import triangular_root
from optdes.engine.objective import means, stacks

# Rows are whitened, so these sizes are relative to a design that spans every direction.
# A direction is absent if the design reaches it only by rounding, and the target hardly at all.
UNREACHED, NULL = 1e-10, 1e-7
REGULAR = 1e-3  # below this singular value, the gradient is too unsteady to certify a design
_LOST = 1e-14  # of the largest singular value: an SVD resolves nothing smaller
_DEPENDENT = 1e-12  # the same for rows scaled to one length, with room for that scaling
_LOST_ERRORS, _DEPENDENT_ERRORS = 10, 100  # the same in rounding errors of a row, if that is more
_FAINTEST_ROW = 1e-140  # its square is still a float


@dataclass(frozen=True)
class Part:
    """Log information of C = K'P⁻K, where P = fixed'fixed + sum of weight * stack'stack.

    Every array has a leading axis over the guesses, and `rows` are laid out as in `stacks`. A
    power mean of `order` sums up the eigenvalues of C⁻¹, and one of order `pooling` sums up the
    guesses. A difference of two values is the log of an efficiency.
    """

    targets: Array  # K: guesses x q x s, normalised
    fixed: Array  # guesses x r x q
    offsets: Array  # what normalising took out of each guess's value
    masses: Array
    order: float
    pooling: float
    partial: bool  # some parameters are nuisance, so the optimum may be singular
    rounding: float = 0.0  # the relative error of a whitened row

    @property
    def size(self) -> int:
        return self.targets.shape[1]

    @property
    def rank(self) -> int:
        return self.targets.shape[2]

    @property
    def guesses(self) -> int:
        return len(self.masses)

    @property
    def is_least_eigenvalue(self) -> bool:
        """Whether the criterion is E, which has a kink wherever eigenvalues tie."""
        return self.order == np.inf

    @property
    def needs_eigenvalues(self) -> bool:
        """Whether it is neither a determinant nor a trace, which have cheap updates."""
        return self.order not in (0, 1)

    @property
    def smooth(self) -> bool:
        """Whether it takes no minimum, of eigenvalues or guesses."""
        return max(self.order, self.pooling) < np.inf

    @property
    def is_determinant(self) -> bool:
        return self.order == 0

    @property
    def is_whole_determinant(self) -> bool:
        """Whether the criterion is D for every column, so that only det P counts."""
        return self.is_determinant and self.rank == self.size

    def root(self, rows: Array, weights: Array) -> Array:
        return stacks.root(rows, weights, self.fixed)

    def least_reach(self, size: float = UNREACHED) -> float:
        """This singular value of the root, or more if rounding alone could give it."""
        return max(size, _LOST_ERRORS * self.rounding)

    def values(self, rows: Array, weights: Array, unreached: float = UNREACHED) -> Array:
        """Each guess's log information, by a generalised inverse; -inf if K is not estimable."""
        _, sizes, axes = np.linalg.svd(self.root(rows, weights))
        loads = axes @ self.targets
        if sizes.min() > self.least_reach(REGULAR) * max(sizes.max(), 1.0):
            return self._of_spread(loads / sizes[:, :, None]) + self.offsets
        # Each target counts by its own size, since their variances may differ by any factor.
        reach = (np.abs(loads) / np.sqrt(squared_norms(loads.mT) + TINY)[:, None]).max(axis=2)
        absent = (sizes < self.least_reach(unreached)) & (reach <= NULL)
        absent &= self.partial
        lost = ~absent & (sizes <= self.least_reach(_LOST) * sizes[:, :1])
        values = self._of_spread(loads / np.where(absent | lost, np.inf, sizes)[:, :, None])
        # Leaving out a part of the target flatters a design, to first order, so it pays for that.
        values = values - 2 * np.sqrt(squared_norms(reach * absent))
        for node in np.flatnonzero(lost.any(axis=1)):
            stack = np.vstack([stacks.weighted(rows[node], weights), self.fixed[node]])
            values[node] = self._faint_value(stack, self.targets[node])
        return values + self.offsets

    def _of_spread(self, spread: Array) -> Array:
        """The log information where C = spread'spread."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = -2 * np.log(np.linalg.svd(spread, compute_uv=False))
            return means.log_mean(logs, 1 / logs.shape[1], self.order)

    def _faint_value(self, rows: Array, targets: Array) -> float:
        """The value where some rows are so faint beside others that they looked absent."""
        lengths = np.abs(rows).max(axis=1)
        rows, lengths = rows[lengths > _FAINTEST_ROW], lengths[lengths > _FAINTEST_ROW]
        _, sizes, axes = np.linalg.svd(triangular_root(rows / lengths[:, None]))
        basis = axes[sizes > max(_DEPENDENT, _DEPENDENT_ERRORS * self.rounding) * sizes[0]]
        missed = squared_norms((targets - basis.T @ basis @ targets).T)
        is_singular = len(basis) < self.size and not self.partial
        if is_singular or (missed > NULL**2 * squared_norms(targets.T)).any():
            return -np.inf
        root, order = _graded_root(rows @ basis.T)
        spread = linalg.solve_triangular(root, (basis @ targets)[order], trans="T")
        if self.order == 0:
            return -2 * float(np.log(np.abs(_graded_root(spread)[0].diagonal())).mean())
        sizes = np.maximum(np.linalg.svd(spread, compute_uv=False), TINY)
        return float(means.log_mean(-2 * np.log(sizes), 1 / len(sizes), self.order))

    def value(self, rows: Array, weights: Array, unreached: float = UNREACHED) -> float:
        return float(self.pooled(self.values(rows, weights, unreached)))

    def pooled(self, values: Array) -> Array:
        return means.log_mean(values, self.masses, self.pooling)

    def log_polar(self, directions: Array) -> float:
        """The log of the largest c with tr U'PU >= c * information for every P, given U."""
        with np.errstate(divide="ignore"):
            logs = 2 * np.log(np.linalg.svd(directions.mT @ self.targets, compute_uv=False))
        each = means.log_polar(logs, 1 / logs.shape[1], self.order) - self.offsets
        return float(means.log_polar(each, self.masses, self.pooling))

    def transformed(self, transform: Array) -> "Part":
        """The same part for the rows `rows @ transform`, with K normalised again."""
        targets = transform.mT @ self.targets
        largest = np.abs(targets).max(axis=(1, 2), keepdims=True)
        targets = targets / largest
        if self.order == 0:
            targets, triangle = np.linalg.qr(targets)
            # At the centre of a prior, which need not count, the targets may depend on each other.
            log_size = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2)) + TINY).mean(axis=1)
        else:
            norm = np.linalg.norm(targets, axis=(1, 2), keepdims=True)
            targets, log_size = targets / norm, np.log(norm[:, 0, 0])
        offsets = self.offsets - 2 * (log_size + np.log(largest[:, 0, 0]))
        return replace(self, targets=targets, fixed=self.fixed @ transform, offsets=offsets)


def _graded_root(rows: Array) -> tuple[Array, Array]:
    """A triangle and its column order; sorting and pivoting keep each row's own digits."""
    root, order = linalg.qr(rows[np.argsort(-np.abs(rows).max(axis=1))], mode="r", pivoting=True)
    return root[: rows.shape[1]], order
