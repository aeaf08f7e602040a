"""The plans of one size as numbers: each unit's rows, and each plan's value."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.linalg import triangular_root, whitening
from optdes.compiled.information import rows_per_slot
from optdes.compiled.layout import Layout
from optdes.engine.exact.conditions import Conditions
from optdes.engine.exact.units import Plans, UnitSpace
from optdes.engine.objective import stacks
from optdes.engine.objective.batch import FAULT, Assessment
from optdes.engine.search.induced import InducedSpace

# The least eigenvalue of a plan that counts as regular, in units of one run's information. With
# nuisance parameters, two points could creep together until all but singular, so it asks for more.
_REGULAR, _REGULAR_IF_CREEPING = 1e-10, 1e-2
_RIDGE = 1e-10  # in the same units
_BREACH = 10.0  # in log information, for each unit of excess; more than breaking a limit can gain

# Work is counted in operations on one number, so that a plan is the same on a slow machine.
STEP_WORK = 400_000  # what numpy's calls cost in one step of a search, however small its arrays
_WORK_PER_ENTRY = 8  # of a row: its terms, its intensity and its whitening
_GENERAL_COVARIANCE, _EIGENVALUES = 6, 15  # times the work of a row, and of a factorisation


@dataclass
class Effort:
    """The work that is left, and the deadline."""

    work: float
    deadline: Deadline

    def spend(self, work: float) -> None:
        """On one step."""
        self.work -= STEP_WORK + work

    @property
    def is_spent(self) -> bool:
        return self.work <= 0 or self.deadline.expired


class PlanSpace:
    """Plans at a batch of guesses, in coordinates in which a good one has M near the identity.

    Attributes:
        known: The rows of the runs already made.
        run_share: About what one run adds to M in its own direction.
        is_plain: Whether the criterion has no kink and the plan no conditions.
        has_short_cut: Whether a change of one slot's setting is a change of one row.
        depth, unit_size: A unit's rows at one guess, and the numbers in them at all guesses.
        unit_work, assessing_work: The work of a unit's rows, and of a plan's `Assessment`.
    """

    def __init__(
        self,
        settings: InducedSpace,
        units: UnitSpace,
        conditions: Conditions,
        typical: tuple[Array, Array],
        existing: Layout | None,
    ) -> None:
        """`settings` has the guesses. `typical` is as for the conditions."""
        self.settings, self.units, self.conditions = settings, units, conditions
        self._basis, self._information = settings.transform, settings.information
        atoms, amounts = typical
        rows = stacks.weighted(self.rows(atoms), amounts)
        known, runs = rows[:, :0], conditions.runs
        if existing is not None:
            known = existing.information_rows(self._information, self._basis)
            runs += existing.size
        transform = whitening(np.concatenate([rows, known], axis=1))
        self._basis, self.known = self._basis @ transform, known @ transform
        self.objective = settings.objective.sole.transformed(transform)
        self.run_share = min(self.objective.size / runs, 1.0)
        self.ridge = _RIDGE * self.run_share
        is_creeping = self.objective.partial and units.domain.has_intervals
        self._least = (_REGULAR_IF_CREEPING if is_creeping else _REGULAR) / runs
        self.is_plain = self.objective.smooth and not len(conditions)

        regression, has_dropout = settings.compiled.regression, units.rules.retention is not None
        self.has_short_cut = self._information.precision is not None and not has_dropout
        guesses, size = self.objective.guesses, self.objective.size
        self.depth = units.coding.slots * rows_per_slot(regression, units.coding.slots)
        self.unit_size = guesses * self.depth * size
        self.unit_work = self.unit_size * (_WORK_PER_ENTRY + size / 20)
        self.unit_work *= _GENERAL_COVARIANCE if regression.has_general_covariance else 1
        self.assessing_work = guesses * (1000 + 8 * size**2 + size**3 / 25)
        self.assessing_work *= _EIGENVALUES if self.objective.needs_eigenvalues else 1

    def rows(self, atoms: Array) -> Array:
        """Guesses x the axes of `atoms` x rows x columns; zero where the model is undefined."""
        coding, rules = self.units.coding, self.units.rules
        flat = atoms.reshape(-1, atoms.shape[-1])
        settings = coding.settings(flat)
        rows = self._information.rows(settings, coding.counts(flat), self._basis, strict=False)
        if rules.retention is not None:
            rows *= np.sqrt(rules.seen(settings))[:, :, None, None]
        return _defined(rows.reshape(len(rows), *atoms.shape[:-1], -1, rows.shape[-1]))

    def replacements(self, atoms: Array, slots: Array, offered: Array) -> Array:
        """As `UnitInformation.replacements`, with each slot's own setting as its first choice."""
        settings, counts = self.units.coding.settings(atoms), self.units.coding.counts(atoms)
        offered = np.concatenate([settings[:, slots, None], offered], axis=2)
        rows = self._information.replacements(settings, counts, slots, offered, self._basis)
        return _defined(rows)

    def information(self, rows: Array, copies: Array) -> Array:
        """Each plan's M, from the rows of its units."""
        flat = stacks.flat(rows * np.sqrt(copies)[:, None, None])
        return (self.known.mT @ self.known)[:, None] + flat.mT @ flat

    def is_singular(self, at: Assessment) -> Array:
        """A criterion that ignores some parameters would not mind, but a plan must fit them all."""
        return self.objective.partial & (at.is_held_up | (at.variance * self._least > 1))

    def scores(self, at: Assessment, totals: Array, crowding: Array) -> Array:
        """What plans are ranked by: the log information per cost, but far less with any fault."""
        excess = self.conditions.excesses(totals).sum(axis=1) + crowding
        faults = 1 * (excess > 0) + self.is_singular(at)
        scores = at.value - self.conditions.log_cost(totals) - FAULT * faults - _BREACH * excess
        return np.nan_to_num(scores, nan=-np.inf)

    def scores_of(self, plans: Plans) -> Array:
        information = self.information(self.rows(plans.atoms), plans.copies)
        at = Assessment.of(self.objective, information, self.ridge, 1)
        return self.scores(at, self.conditions.totals(plans), self.conditions.crowding(plans))

    def whole_rows(self, plan: Plans) -> Array:
        """Those of one plan and of the runs already made."""
        rows = stacks.weighted(self.rows(plan.atoms[0]), plan.copies)
        return np.concatenate([rows, self.known], axis=1)

    def is_regular(self, whole_rows: Array) -> bool:
        root = triangular_root(whole_rows[0])
        return bool(np.linalg.svd(root, compute_uv=False)[-1] ** 2 >= self._least)

    def value(self, plan: Plans) -> float:
        """One plan's log information per cost, or -inf if it is singular or breaks a condition."""
        rows = self.whole_rows(plan)
        if not self.is_regular(rows) or not self.conditions.are_met(plan):
            return -np.inf
        log_cost = self.conditions.log_cost(self.conditions.totals(plan)[0])
        return self.objective.value(stacks.singles(rows), np.ones(rows.shape[1])) - float(log_cost)

    def scales(self, atoms: Array) -> Array:
        """For each coordinate, the distance over which the rows change by about their own size."""
        coding, flat = self.units.coding, atoms.reshape(-1, atoms.shape[-1])
        each = self.settings.scales(coding.flat_settings(flat)).reshape(len(flat), coding.slots, -1)
        each[:, 0, coding.rules.between] = each[:, :, coding.rules.between].min(axis=1)
        return (coding.written(each, 0 * coding.counts(flat)) * coding.is_used(flat)).reshape(
            atoms.shape
        )


def _defined(rows: Array) -> Array:
    return rows if np.isfinite(rows.sum()) else np.nan_to_num(rows, posinf=0.0, neginf=0.0)
