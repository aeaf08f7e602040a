"""What gets a weight in an approximate design, and how a unit effect enters it.

The engine sees stacks of rows and fixed information only. A grouping makes those for its atoms.
"""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms
from optdes.common.memory import batches
from optdes.compiled.information import UnitInformation, rows_per_slot
from optdes.compiled.layout import Layout
from optdes.compiled.units.coding import Coding
from optdes.models import Regression

_SPANNED = 1e-11  # a residual this small is rounding: the terms do span the constant
_CANCELLED = 1e-10  # a coefficient this small beside its parts is zero but for rounding
_SAME_TERM = 1e-14  # of a term: two observations that differ by less in it are the same
_UNDERFLOW = -600  # below this predictor a nonlinear mean has rounded to zero, and f means nothing
_LOG_RANGE = 400  # beyond it a variance is as good as zero or infinite, and its root stays finite


class Grouping:
    """Independent runs: each setting is an atom, and nothing is added.

    In the methods, `points` are atoms, `basis` has a matrix for each guess by which the rows are
    multiplied, and `shifts` are the log intensities that have been divided out of them.

    Attributes:
        size: The observations in a unit; the most, where they vary.
        slots: The settings of an atom.
        stack: Its rows.
    """

    size: float = 1.0
    slots: int = 1
    stack: int = 1

    @property
    def nuisance(self) -> int:
        """How many columns follow those of the terms. Every row has its root intensity there."""
        return 0

    def settings(self, points: Array) -> Array:
        """The setting in each slot of each atom."""
        return points

    def padded(self, rows: Array, value: float = 0.0) -> Array:
        """Rows over the terms, with `value` in the nuisance columns."""
        if not self.nuisance:
            return rows
        return np.concatenate([rows, np.full((*rows.shape[:-1], self.nuisance), value)], axis=-1)

    def observations(
        self, information: UnitInformation, settings: Array, basis: Array | None, strict: bool
    ) -> tuple[Array, Array]:
        """Each setting's row (guesses x settings x columns), and the root of its intensity."""
        f, sqrt_lambda = information.terms(settings, strict)
        with np.errstate(invalid="ignore"):
            if basis is None:
                return self.padded(f, 1.0) * sqrt_lambda[..., None], sqrt_lambda
            rows = self.padded(f, 1.0) @ basis
            rows *= sqrt_lambda[..., None]
        return rows, sqrt_lambda

    def stacks(
        self, information: UnitInformation, points: Array, basis: Array | None, strict: bool = True
    ) -> Array:
        """The atoms' rows: guesses x atoms x stack x columns."""
        return self.observations(information, points, basis, strict)[0][:, :, None]

    def traces(
        self, information: UnitInformation, points: Array, basis: Array, strict: bool
    ) -> Array:
        """The squared length of each atom's stack, over all guesses."""
        f, sqrt_lambda = information.terms(points, strict)
        # With the points along the last axis, a few columns and many guesses cost half as much.
        rows = basis.mT @ self.padded(f, 1.0).mT
        return np.einsum("gn,gn->n", np.einsum("gqn,gqn->gn", rows, rows), sqrt_lambda**2)

    def totals(self, points: Array, values: Array, strict: bool = True) -> Array:
        """Each atom's part in a mean over observations, from the values at its settings."""
        return values

    def contrasts(self, points: Array, f: Array) -> Array:
        """Rows that span what these atoms can estimate, from f at their settings."""
        return f

    def complete_settings(self, regression: Regression, points: Array) -> Array:
        """Those of each atom at every node for the observed variables."""
        return regression.nodes.completed(self.settings(points), self.slots)

    def contrasts_at(self, regression: Regression, points: Array, theta: Array) -> Array:
        """`contrasts` at one guess, over all the nodes."""
        f = regression.linearise(self.complete_settings(regression, points), theta[None])[1][0]
        return self.contrasts(regression.nodes.repeated(points), f)

    def cost(self, layout: Layout) -> float:
        """What information is divided by."""
        return layout.size

    def fixed_rows(self, thetas: Array, shifts: Array) -> Array:
        """The information on the nuisance columns that needs no observation."""
        return np.zeros((len(thetas), 0, 0))

    def added_variance(
        self, thetas: Array, shifts: Array, targets: Array
    ) -> tuple[Array, Array] | None:
        """A direction d (guesses x s) and the log of a variance v, if C gains v d d'."""
        return None

    def resized(self, size: float) -> "Grouping":
        """The same grouping for units of another mean size."""
        return self

    def beside_existing(self) -> "Grouping":
        """The same grouping in a form that other information can be added to."""
        return self


class _Stacked(Grouping):
    """Atoms that have several rows each."""

    def traces(
        self, information: UnitInformation, points: Array, basis: Array, strict: bool
    ) -> Array:
        return squared_norms(self.stacks(information, points, basis, strict)).sum(axis=(0, 2))


class StackedRuns(_Stacked):
    """Independent runs that have rows for several nodes or responses, or for variances."""

    def __init__(self, regression: Regression) -> None:
        self.stack = rows_per_slot(regression, 1)

    def stacks(
        self, information: UnitInformation, points: Array, basis: Array | None, strict: bool = True
    ) -> Array:
        return information.rows(points[:, None], np.ones((len(points), 1)), basis, strict)[:, :, 0]


class _RunsOfUnits(StackedRuns):
    """Single observations, which cannot tell the variances of their units apart.

    Their rows serve only to condition those of whole units, so a stand-in for the variances will
    do. It is what each would get from one direct measurement.
    """

    def __init__(self, regression: Regression) -> None:
        self.stack = rows_per_slot(regression, 1) + len(regression.estimated_variances)

    def stacks(
        self, information: UnitInformation, points: Array, basis: Array | None, strict: bool = True
    ) -> Array:
        rows, direct = super().stacks(information, points, basis, strict), information.direct(basis)
        each = np.broadcast_to(direct[:, None], (*rows.shape[:2], *direct.shape[1:]))
        return np.concatenate([rows, each], axis=2)


def single_runs(regression: Regression) -> Grouping:
    if not len(regression.estimated_variances):
        return StackedRuns(regression) if regression.has_nodes else Grouping()
    return _RunsOfUnits(regression) if regression.has_units else StackedRuns(regression)


class WholeUnits(_Stacked):
    """A population design: each atom is a unit, and its weight is its share of the cost."""

    def __init__(self, regression: Regression, coding: Coding) -> None:
        self._is_fixed = regression.has_fixed_blocks
        self._coding, self._rules = coding, coding.rules
        self.size, self.slots = float(coding.rules.largest), coding.slots
        self.stack = coding.slots * rows_per_slot(regression, coding.slots)

    def settings(self, points: Array) -> Array:
        return self._coding.flat_settings(points)

    def stacks(
        self, information: UnitInformation, points: Array, basis: Array | None, strict: bool = True
    ) -> Array:
        settings, counts = self._coding.settings(points), self._coding.counts(points)
        return self.rows(information, settings, counts, basis, strict)

    def rows(
        self,
        information: UnitInformation,
        settings: Array,
        counts: Array,
        basis: Array | None,
        strict: bool = True,
    ) -> Array:
        """The same for units that need not be coded as atoms."""
        rows = information.rows(settings, counts, basis, strict)
        prices = self._rules.prices(settings, counts, strict=False)
        with np.errstate(invalid="ignore"):
            rows *= np.sqrt(self._rules.seen(settings) / (prices[:, None] + TINY))[:, :, None, None]
        guesses, units, slots, depth, columns = rows.shape
        return rows.reshape(guesses, units, slots * depth, columns)

    def totals(self, points: Array, values: Array, strict: bool = True) -> Array:
        counts = self._coding.counts(points)
        totals = np.einsum("ns,nsc->nc", counts, values.reshape(*counts.shape, values.shape[1]))
        return totals / (self._coding.prices(points, strict)[:, None] + TINY)

    def contrasts(self, points: Array, f: Array) -> Array:
        stacks = f.reshape(len(points), self.slots, f.shape[1])
        if self._is_fixed:
            stacks = _from_first(stacks)
        is_seen = self._rules.seen(self._coding.settings(points)) > 0
        return (stacks * is_seen[:, :, None]).reshape(f.shape)

    def cost(self, layout: Layout) -> float:
        each = self._rules.observation_costs(layout.points)
        return float(self._rules.stated.cost * layout.copies.sum() + layout.totals @ each)


def _from_first(f: Array) -> Array:
    """The differences from the first of some observations, with 0 for those that are rounding."""
    differences = f - f[..., :1, :]
    return np.where(np.abs(differences) > _SAME_TERM * np.abs(f), differences, 0.0)


@dataclass(frozen=True)
class IndividualDesign(Grouping):
    """The paper's setting: every unit gets the whole design.

    The effect is a nuisance column. Where the terms span a `constant`, Lemma 3.3 moves it from
    the rows into C, which keeps all digits however large its variance.
    """

    regression: Regression
    constant: "Constant | None"
    size: float

    def contrasts(self, points: Array, f: Array) -> Array:
        if not self.regression.has_fixed_blocks:
            return f
        return _from_first(f) if self.size > 1 else 0 * f

    @property
    def nuisance(self) -> int:
        return int(self.constant is None)

    def _log_variance(self, thetas: Array, shifts: Array) -> Array:
        """log(m / κ), on the scale of the rows."""
        precision = self.regression.unit_precision(thetas)
        assert precision is not None
        with np.errstate(divide="ignore"):
            return np.log(self.size / precision) + shifts

    def fixed_rows(self, thetas: Array, shifts: Array) -> Array:
        if self.constant is not None:
            return super().fixed_rows(thetas, shifts)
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

    def is_spanned(self, thetas: Array) -> bool:
        """Whether it is so at every one of these guesses."""
        if self.regression.model.mean is None:
            thetas = thetas[:1]
        runs = batches(len(thetas), len(self.probe) * len(self.columns))
        return all(self.fit(thetas[run])[1] < _SPANNED for run in runs)

    def fit(self, thetas: Array) -> tuple[Array, float]:
        """Coefficients c with f'c nearest to 1 (guesses x p), and the largest residual."""
        eta, f = self.regression.linearise(self.probe, thetas)
        f = f[:, :, self.columns]
        ones = (f == 1).all(axis=(0, 1))
        if ones.any():
            return np.eye(len(ones))[ones.argmax()][None], 0.0
        used: Array = np.ones(f.shape[:2], dtype=bool)
        if self.regression.model.mean is not None:
            used &= eta > _UNDERFLOW if len(f) > 1 else f.any(axis=2)
        f = f * used[:, :, None]
        sizes = np.abs(f).max(axis=1) + TINY
        scaled = (np.linalg.pinv(f / sizes[:, None]) @ (1.0 * used[:, :, None]))[:, :, 0]
        constant = np.where(np.abs(scaled) < _CANCELLED, 0.0, scaled) / sizes
        return constant, float(np.abs((f @ constant[:, :, None])[:, :, 0] - used).max())
