"""The likelihood of Poisson counts whose units each have one normal effect."""

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.inference.likelihood import Linearise, unit_sums
from optdes.models.lognormal import Posterior, posterior


class SharedNormal:
    """In beta and the log of the effects' precision 1/σ², but for a constant.

    It is the multinomial likelihood of each unit's counts given their total, times the total's.
    """

    can_separate = False  # the Poisson fit that starts this one has ruled it out

    def __init__(self, linearise: Linearise, y: Array, units: Array) -> None:
        self._linearise, self._y, self._units = linearise, y, units
        self._sums, self._totals = unit_sums(units), np.bincount(units, y)

    def _posterior(self, x: Array, expected: Array) -> Posterior:
        """Few units differ in both their total and its expectation, so each pair is done once."""
        pairs, places = np.unique(self._totals + 1j * expected, return_inverse=True)
        found = posterior(pairs.real, np.log(pairs.imag + TINY), float(np.exp(-x[-1] / 2)))
        return Posterior(*(part[places] for part in found))

    def value(self, x: Array) -> float:
        eta, y = self._linearise(x[:-1])[0], self._y
        expected = np.bincount(self._units, np.exp(eta))
        shares = y[y > 0] @ eta[y > 0] - self._totals @ np.log(expected + TINY)
        return float(shares + self._posterior(x, expected).log_chance.sum())

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Louis's: the information if the effects were seen, less the variance of that score."""
        scores, information, f = self._parts(x)
        return scores.sum(axis=0), information, f

    def scores(self, x: Array) -> Array:
        return self._parts(x)[0]

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        eta, f = self._linearise(x[:-1])
        mean = np.exp(eta)
        found = self._posterior(x, np.bincount(self._units, mean))
        # The score has the effect b only through exp(b) and b²/(2σ²).
        parts = np.stack([np.exp(found.effects), found.effects**2 * np.exp(x[-1]) / 2], axis=1)
        centres = np.vecdot(parts, found.masses[:, None])
        parts -= centres[:, :, None]
        spread = (parts * found.masses[:, None]) @ parts.mT
        fitted, sums = mean * centres[self._units, 0], self._sums @ (f * mean[:, None])
        information = np.empty((len(x), len(x)))
        information[:-1, :-1] = (f.T * fitted) @ f - (sums.T * spread[:, 0, 0]) @ sums
        information[-1, :-1] = information[:-1, -1] = -spread[:, 0, 1] @ sums
        information[-1, -1] = (centres[:, 1] - spread[:, 1, 1]).sum()
        of_beta = self._sums @ (f * (self._y - fitted)[:, None])
        return np.column_stack([of_beta, 1 / 2 - centres[:, 1]]), information, f
