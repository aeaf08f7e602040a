"""The atoms that may carry weight, and scans of their sensitivity."""

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample, squared_norms
from optdes.common.linalg import scan
from optdes.common.spanning import SMALL_MATRIX
from optdes.engine.objective import Certificate, stacks

_CAP_MARGIN = 1e-12  # for rounding in the growth factor, where it enters a bound
_DISCARD_MARGIN = 1e-6  # the same where it only discards candidates, and margin costs nothing
_SHORTLIST_POWER = 0.57  # of the number of candidates; 4 times that was quickest in the race
# Under a level top it also takes the rows that reach this share of it, up to this share of all.
_CONTENDING, _MOST_CONTENDERS = 0.6, 0.12
_QUANTILE_SAMPLE = 4000  # values from which the shortlist's cut-off is estimated
_FEW_SUSPECTS = 8  # gathering a row costs about as much as scanning this many in place
_MOST_SUSPECTS = 500_000  # bounds the memory of gathering them
_LEAST_POOL = 96  # violators among which near copies are looked for
_COMPARED_GUESSES = 8  # enough to tell two candidates apart
_NEAR_COPY = 0.95  # the cosine between their rows


def _scan(matrix: Array, directions: Array) -> Array:
    return stacks.by_atom(scan(stacks.flat(matrix), directions), matrix.shape[1])


def _growth(old: Array, new: Array) -> float:
    """A factor by which no row's sensitivity has grown, between two sets of directions.

    If the new ones are the old ones times X, it is the squared norm of X. That discards rows
    safely under any criterion of full rank.
    """
    try:
        return float(np.linalg.norm(np.linalg.solve(old, new), 2) ** 2)
    except np.linalg.LinAlgError:
        return np.inf


class Candidates:
    """`matrix @ transform` are the whitened rows; the product is never stored."""

    def __init__(self, matrix: Array, costs: Array, transform: Array | None = None) -> None:
        self.matrix, self.costs, self._transform = matrix, costs, transform
        self._last: tuple[Array, Array] | None = None  # directions and values of a full scan
        self._shortlist: tuple[Array, Array] | None = None

    def __len__(self) -> int:
        return self.matrix.shape[1]

    @property
    def stack(self) -> int:
        return self.matrix.shape[2]

    def rows(self, indices: Array) -> Array:
        rows = self.matrix[:, indices]
        return rows if self._transform is None else stacks.times(rows, self._transform)

    def unwhitened(self, directions: Array) -> Array:
        return directions if self._transform is None else self._transform @ directions

    def sensitivities(self, certificate: Certificate) -> Array:
        """The sensitivity of every row."""
        directions = self.unwhitened(certificate.directions)
        values = _scan(self.matrix[0], directions[0])
        for matrix, more in zip(self.matrix[1:], directions[1:]):
            values += _scan(matrix, more)
        if certificate.base:
            values += certificate.base
        if len(certificate.multipliers):
            values -= self.costs @ certificate.multipliers
        return values

    def search(self, certificate: Certificate, level: float, most: int) -> tuple[float, Array]:
        """The largest sensitivity of all, and a spread of at most `most` rows above `level`."""
        directions = self.unwhitened(certificate.directions)[0]
        simple = len(self.matrix) == 1 and not len(certificate.multipliers)
        indices = self._suspects(directions, level - certificate.base) if simple else None
        if indices is None:
            values = self.sensitivities(certificate)
            if simple:
                self.remember(directions, values - certificate.base if certificate.base else values)
            largest = float(values.max())
        else:
            values = _scan(self.matrix[0].take(indices, axis=0), directions) + certificate.base
            largest = float(values.max(initial=level))
        return largest, self._spread(certificate, indices, values, level, most)

    def cap(self, certificate: Certificate, searched: Certificate, largest: float) -> float:
        """A cap on the sensitivity, without a scan, from the `largest` of a similar certificate."""
        if self._last is None:
            return np.inf
        old, new = (self.unwhitened(c.directions)[0] for c in (searched, certificate))
        return certificate.base + (largest - searched.base) * _growth(old, new) * (1 + _CAP_MARGIN)

    def glance(self, certificate: Certificate, level: float, most: int) -> tuple[float, Array]:
        """As `search`, on the rows that scored best in the last full scan. It proves nothing."""
        if self._shortlist is None:
            return level, np.empty(0, dtype=int)
        indices, matrix = self._shortlist
        values = _scan(matrix, self.unwhitened(certificate.directions)[0]) + certificate.base
        return float(values.max()), self._spread(certificate, indices, values, level, most)

    def remember(self, directions: Array, values: Array) -> None:
        """Keep a full scan, to spare later ones."""
        if self.matrix.size < SMALL_MATRIX or len(self.matrix) > 1 or self.costs.shape[1]:
            return
        self._last = directions, values
        sample = values[spread_sample(len(self), _QUANTILE_SAMPLE)]
        contenders = min(np.mean(sample > _CONTENDING * values.max()), _MOST_CONTENDERS)
        size = int(max(4 * len(self) ** _SHORTLIST_POWER, contenders * len(self)))
        size = min(size, len(self) // 4)
        rank = len(sample) - 1 - size * len(sample) // len(self)
        cutoff = np.partition(sample, rank)[rank]
        indices = np.flatnonzero(values >= cutoff)
        indices = indices[spread_sample(len(indices), size)]
        self._shortlist = indices, self.matrix[0].take(indices, axis=0)

    def _suspects(self, directions: Array, level: float) -> Array | None:
        """The only rows that can exceed `level`, or None where that would spare little."""
        if self._last is None:
            return None
        possible = self._last[1] >= level / (
            _growth(self._last[0], directions) * (1 + _DISCARD_MARGIN)
        )
        few = np.count_nonzero(possible) < min(len(self) // _FEW_SUSPECTS, _MOST_SUSPECTS)
        return np.flatnonzero(possible) if few else None

    def _spread(
        self,
        certificate: Certificate,
        indices: Array | None,
        values: Array,
        level: float,
        most: int,
    ) -> Array:
        """The worst violators, with near copies last: neighbours on a grid add little."""
        chosen = np.flatnonzero(values > level)
        pool = max(2 * most, _LEAST_POOL)
        if len(chosen) > 2 * pool:
            width = len(chosen) // pool
            runs = chosen[: pool * width].reshape(pool, width)
            best = runs[np.arange(pool), values[runs].argmax(axis=1)]
            rest = chosen[pool * width :]
            chosen = np.append(best, rest[np.argsort(-values[rest], kind="stable")[:1]])
        chosen = chosen[np.argsort(-values[chosen], kind="stable")]
        chosen = chosen if indices is None else indices[chosen]
        if len(chosen) > most and not len(certificate.multipliers):
            rows = self.rows(chosen)[:_COMPARED_GUESSES].swapaxes(0, 1).reshape(len(chosen), -1)
            rows /= np.sqrt(squared_norms(rows))[:, None] + TINY
            alike = np.abs(rows @ rows.T.copy()) > _NEAR_COPY
            chosen = chosen[np.argsort(np.tril(alike, -1).sum(axis=1), kind="stable")]
        return chosen[:most]
