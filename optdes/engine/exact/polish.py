"""A plan's last digits: Newton's method on its different units, and tidy settings."""

from functools import partial

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.common.deadline import Deadline
from optdes.compiled.domain import Domain
from optdes.engine.exact.space import PlanSpace
from optdes.engine.exact.units import Plans
from optdes.engine.search.polish import FINEST_RESIDUAL, has_room, polish
from optdes.engine.search.support import round_settings

_MOST_POLISHED = 1000  # coordinates; beyond that a Newton step takes a good part of a second
_SOFTNESS = 1e-3  # the gradient search has brought the plan near enough for that
# With more coordinates times guesses, the last steps are dear and gain less than the rule errs by.
_MOST_FINE, _ROUGH_RESIDUAL = 100_000, 5e-3
_MARGIN = 1e-8  # Newton's method meets an inequality from outside, so it aims inside
_PARTWAY = (0.9, 0.7, 0.4)  # a move that ends beyond a limit is taken in part
_SAME_SETTING = 1e-5  # of the local scale: settings that Newton's method has brought together
_TIE = 1e-10  # values this close differ by rounding, and the tidier plan wins


def polished(space: PlanSpace, plan: Plans, deadline: Deadline) -> Plans:
    """One plan at its local optimum, or as it was if that breaks a condition."""
    if not space.units.width.any():
        return plan
    plan = _merged(space, plan)
    start, movable = plan.atoms[0], _Movable(space, plan)
    if np.count_nonzero(movable.scales(start)) > _MOST_POLISHED or not has_room(movable, start):
        return plan

    def is_regular(atoms: Array) -> bool:
        return space.is_regular(space.whole_rows(plan.at(atoms[None])))

    allowed = is_regular if space.objective.partial else None  # other criteria see to that
    finest = (
        _ROUGH_RESIDUAL if start.size * space.objective.guesses > _MOST_FINE else FINEST_RESIDUAL
    )
    weights = plan.copies / plan.copies.sum()
    newton = partial(polish, fixed_weights=True, allowed=allowed, finest=finest)
    end = newton(movable, start, weights, _SOFTNESS, deadline).points
    trials = [end, *(start + share * (end - start) for share in _PARTWAY)]
    return _tidied(space, _first_as_good(space, plan, trials))


def _first_as_good(space: PlanSpace, plan: Plans, trials: list[Array]) -> Plans:
    value = space.value(plan)
    for atoms in trials:
        trial = plan.at(np.where(plan.is_fixed, plan.atoms, atoms))
        if np.array_equal(trial.atoms, plan.atoms):
            return plan
        if space.units.contains(trial.atoms[0]).all() and space.value(trial) > value - _TIE:
            return trial
    return plan


def _tidied(space: PlanSpace, plan: Plans) -> Plans:
    """With short decimals and equal settings where they cost nothing."""
    coding, atoms = space.units.coding, plan.atoms[0]
    settings, places = np.unique(coding.flat_settings(atoms), axis=0, return_inverse=True)
    short = round_settings(space.settings, settings)
    reach, joined = _SAME_SETTING * space.settings.scales(settings), short.copy()
    for i in range(min(len(settings), _MOST_POLISHED)):
        joined[(np.abs(settings - settings[i]) <= reach[i]).all(axis=1)] = joined[i]
    counts, is_free = coding.counts(atoms), space.units.width > 0
    trials = [coding.written(x[places].reshape(*counts.shape, -1), counts) for x in (joined, short)]
    return _first_as_good(space, plan, [np.where(is_free, trial, atoms) for trial in trials])


def _merged(space: PlanSpace, plan: Plans) -> Plans:
    """With like units as one, and like slots too. No unit's size changes from here on."""
    if plan.is_fixed[:, space.units.coding.sources >= 0].any() or space.units.caps_runs:
        return plan
    atoms, copies = pool_equal(space.units.coding.canonical(plan.atoms[0]), plan.copies)
    return Plans.of_groups(atoms, copies.astype(int))


class _Movable:
    """A plan as a design on its units, whose weights are fixed."""

    def __init__(self, space: PlanSpace, plan: Plans) -> None:
        conditions = space.conditions
        self._space, self._count = space, plan.copies.sum()
        self._is_movable = (space.units.width > 0) & ~plan.is_fixed
        self.domain: Domain = space.units.domain
        self.noise = space.settings.noise
        self.objective = space.objective_near(plan)
        # Without a budget, more information for no more cost is sure to be a gain.
        spent, atoms = conditions.totals(plan)[0], plan.atoms[0]
        allowed = np.where(conditions.allowances < np.inf, conditions.allowances, spent)
        self._allowances = allowed - _MARGIN * conditions.is_inequality
        # A cost that no move changes would only hold the plan beside a margin that it cannot keep.
        scales = self.scales(atoms) * np.random.default_rng(0).uniform(-1e-3, 1e-3, atoms.shape)
        moved = np.clip([atoms + scales, atoms - scales], *self.domain.cell(atoms))
        self._moves = (conditions.costs(moved) != conditions.costs(atoms)).any(axis=(0, 1))

    def rows(self, points: Array, strict: bool = True) -> Array:
        return self._space.rows(points) * np.sqrt(self._count)

    def costs(self, points: Array, strict: bool = True) -> Array:
        costs = self._space.conditions.costs(points) * self._count - self._allowances
        return costs[:, self._moves]

    def scales(self, points: Array) -> Array:
        return self._space.scales(points) * self._is_movable
