"""How a unit effect enters an approximate design.

The engine sees rows and fixed information only. A grouping says what to add to them.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.models import Regression, UnitEffect

_SPANNED = 1e-11  # a residual this small is rounding: the terms do span the constant
_CANCELLED = 1e-10  # a coefficient this small beside its parts is zero but for rounding
_UNDERFLOW = -600  # below this predictor a nonlinear mean has rounded to zero, and f means nothing
_LOG_RANGE = 400  # beyond it a variance is as good as zero or infinite, and its root stays finite


class Grouping(Protocol):
    """Independent runs, or runs that share a unit effect.

    `shifts` are the log intensities, one for each guess, that have been divided out of the rows.
    """

    @property
    def size(self) -> float:
        """The observations in a unit."""
        ...

    @property
    def nuisance(self) -> int:
        """How many columns follow those of the terms. Every row has its root intensity there."""
        ...

    def fixed_rows(self, thetas: Array, shifts: Array) -> Array:
        """The information on the nuisance columns that needs no observation."""
        ...

    def added_variance(
        self, thetas: Array, shifts: Array, targets: Array
    ) -> tuple[Array, Array] | None:
        """A direction d (guesses x s) and the log of a variance v, if C gains v d d'."""
        ...

    def resized(self, size: float) -> "Grouping":
        """The same grouping for units of another mean size."""
        ...

    def beside_existing(self) -> "Grouping":
        """The same grouping in a form that other information can be added to."""
        ...


class IndependentRuns:
    """No unit effect: nothing is added."""

    size = 1.0
    nuisance = 0

    def fixed_rows(self, thetas: Array, shifts: Array) -> Array:
        return np.zeros((len(thetas), 0, 0))

    def added_variance(self, thetas: Array, shifts: Array, targets: Array) -> None:
        return None

    def resized(self, size: float) -> "IndependentRuns":
        return self

    def beside_existing(self) -> "IndependentRuns":
        return self


@dataclass(frozen=True)
class IndividualDesign:
    """The paper's setting: every unit gets the whole design.

    The effect is a nuisance column. Where the terms span a `constant`, Lemma 3.3 moves it from
    the rows into C, which keeps all digits however large its variance.
    """

    effect: UnitEffect
    size: float
    constant: "Constant | None"

    @property
    def nuisance(self) -> int:
        return int(self.constant is None)

    def _log_variance(self, thetas: Array, shifts: Array) -> Array:
        """log(m / κ), on the scale of the rows."""
        return np.log(self.size / self.effect.precision(thetas[:, -1])) + shifts

    def fixed_rows(self, thetas: Array, shifts: Array) -> Array:
        if self.constant is not None:
            return np.zeros((len(thetas), 0, 0))
        log_variance = np.clip(self._log_variance(thetas, shifts), -_LOG_RANGE, _LOG_RANGE)
        return np.exp(-log_variance / 2)[:, None, None]

    def added_variance(
        self, thetas: Array, shifts: Array, targets: Array
    ) -> tuple[Array, Array] | None:
        if self.constant is None:
            return None
        constant = self.constant.fit(thetas)[0][:, None, :]
        direction, parts = (constant @ targets)[:, 0], (np.abs(constant) @ np.abs(targets))[:, 0]
        direction = np.where(np.abs(direction) > _CANCELLED * parts, direction, 0.0)
        return direction, self._log_variance(thetas, shifts)

    def resized(self, size: float) -> "IndividualDesign":
        return replace(self, size=size)

    def beside_existing(self) -> "IndividualDesign":
        return replace(self, constant=None)  # the lemma inverts the new units' information alone


@dataclass(frozen=True)
class Constant:
    """The function 1 as a combination of the terms in `columns`, judged on the `probe` settings."""

    regression: Regression
    probe: Array
    columns: Array

    def fit(self, thetas: Array) -> tuple[Array, float]:
        """Coefficients c with f'c nearest to 1 (guesses x p), and the largest residual."""
        eta, f = self.regression.linearise(self.probe, thetas)
        f = f[:, :, self.columns]
        if (ones := (f == 1).all(axis=(0, 1))).any():
            return np.eye(len(ones))[ones.argmax()][None], 0.0
        used: Array = np.ones(f.shape[:2], dtype=bool)
        if self.regression.model.mean is not None:
            used &= eta > _UNDERFLOW if len(f) > 1 else f.any(axis=2)
        f = f * used[:, :, None]
        sizes = np.abs(f).max(axis=1) + TINY
        scaled = (np.linalg.pinv(f / sizes[:, None]) @ (1.0 * used[:, :, None]))[:, :, 0]
        constant = np.where(np.abs(scaled) < _CANCELLED, 0.0, scaled) / sizes
        return constant, float(np.abs((f @ constant[:, :, None])[:, :, 0] - used).max())


def grouping_of(regression: Regression, probe: Array, columns: Array, theta: Array) -> Grouping:
    """The grouping of a model, whose terms in `columns` are independent on the `probe` settings."""
    if (effect := regression.model.unit_effect) is None:
        return IndependentRuns()
    constant = Constant(regression, probe, columns)
    spanned = constant.fit(theta[None])[1] < _SPANNED
    return IndividualDesign(effect, float(effect.size), constant if spanned else None)
