"""The kinds of move: a change of one factor, an exchange of a whole setting, and a swap."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.exact.tabu.ground import Ground, fingerprints
from optdes.engine.exact.tabu.plans import Judge, Plans
from optdes.engine.exact.tabu.updates import Gram, merits_after
from optdes.models.unit_effect import UnitSums

ROUGH = np.float32  # scores only choose a move; each plan's value is worked out in full
MOST_STATIONS = 24  # of a factor, on offer to one run at a time
MENU_IN_A_UNIT = 8  # settings on offer to each observation
_TOO_ALIKE = 0.01  # a move that changes a run's information by less would only mark time
_CROWDED = 10.0  # in log information, for a replicate too many


class Moves(ABC):
    """One kind of move, for a batch of plans. Each plan's moves are numbered."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._ground = judge, judge.ground

    def refresh(self, plans: Plans, changed: Array, rng: np.random.Generator) -> None:  # noqa: B027
        """Take note that these runs (plans x runs) have new settings."""

    @abstractmethod
    def scores(self, plans: Plans, is_tabu: Array, prices: Array) -> tuple[Array, Array]:
        """The merit after each move, less the `prices` of the limits, and which are forbidden."""

    @abstractmethod
    def made(self, settings: Array, plan: Array, move: Array) -> Array:
        """The `settings` of these plans, changed in place by these moves."""

    def _replacing(self, plans: Plans, old: Array, new: Array) -> Array:
        """Merits for each run's row giving way to each new row, its own or from a list for all."""

        def gram(root: Array) -> Gram:
            root = root.astype(ROUGH)
            before = old.astype(ROUGH) @ root
            after = new.reshape(*new.shape[:2], -1, new.shape[-1]) @ root
            if new.ndim == before.ndim:
                own, mixed = squared_norms(after)[:, :, None], before @ after.mT
            else:
                after = after.reshape(*new.shape[:-1], -1)
                own, mixed = squared_norms(after), (after @ before[..., None])[..., 0]
            return [[own], [mixed, squared_norms(before)[..., None]]]

        return merits_after(self._ground.objective, plans, gram, [1.0, -1.0])

    def _charge(
        self, merits: Array, plans: Plans, costs: Array, settings: Array, prices: Array
    ) -> None:
        """Take from the merits what limits and replicates ask, if runs move to these settings."""
        judge, merits = self._judge, merits.reshape(*plans.settings.shape[:2], -1)
        if costs.shape[-1]:
            spent = (plans.spent[:, None] - plans.costs)[:, :, None] + costs
            merits -= prices[:, None, None] * judge.excess(spent)
        most = self._ground.max_replicates
        if most is not None:
            keys = fingerprints(plans.settings)
            asked = np.broadcast_to(fingerprints(settings), merits.shape)
            leaves = judge.replicates(keys, keys[:, :, None]) > most
            merits -= _CROWDED * (1 * (judge.replicates(keys, asked) >= most) - leaves)


class Changes(Moves):
    """One factor of one run goes to another station. In a unit, so may its whole setting."""

    def __init__(self, judge: Judge, plans: Plans) -> None:
        super().__init__(judge)
        ground, (count, guesses, runs, size) = judge.ground, plans.rows.shape
        self._stations = Stations(ground, ground.free)
        self._extra = 0 if ground.precision is None else min(MENU_IN_A_UNIT, len(ground.menu))
        shape = count, runs, len(self._stations) + self._extra
        self._settings = np.empty((*shape, plans.settings.shape[2]))
        self._rows = np.empty((count, guesses, *shape[1:], size), ROUGH)
        self._sqrt_lambda = np.empty((count, guesses, *shape[1:]))
        self._costs, self._is_open = np.empty((*shape, plans.spent.shape[1])), np.empty(shape, bool)

    def refresh(self, plans: Plans, changed: Array, rng: np.random.Generator) -> None:
        ground, (plan, run) = self._ground, np.nonzero(changed)
        here = plans.settings[plan, run]
        offered = self._stations.around(here, rng)
        if self._extra:
            others = np.repeat(here[:, None], self._extra, axis=1)
            drawn = ground.menu[rng.integers(len(ground.menu), size=others.shape[:2])]
            others[..., ground.free] = drawn[..., ground.free]
            offered = np.concatenate([offered, others], axis=1)
        flat, inside = ground.domain.pull(offered.reshape(-1, here.shape[1]), ground.movable)
        if not inside.all():
            flat = np.where(inside[:, None], flat, np.repeat(here, offered.shape[1], axis=0))
        rows, sqrt_lambda = ground.observations(flat)
        shape = offered.shape[:2]
        rows = rows.reshape(len(rows), *shape, -1).swapaxes(0, 1)
        self._settings[plan, run] = offered = flat.reshape(offered.shape)
        self._rows[plan, :, run] = rows
        self._sqrt_lambda[plan, :, run] = sqrt_lambda.reshape(len(sqrt_lambda), *shape).swapaxes(
            0, 1
        )
        self._costs[plan, run] = ground.costs(flat).reshape(*shape, -1)
        self._is_open[plan, run] = _differs(ground, offered, here[:, None])

    def scores(self, plans: Plans, is_tabu: Array, prices: Array) -> tuple[Array, Array]:
        old, new = plans.rows, self._rows
        if self._ground.precision is not None:
            old, new = _unit_sums(self._ground, plans).beside_the_others(new, self._sqrt_lambda)
        merits = self._replacing(plans, old, new)
        self._charge(merits, plans, self._costs, self._settings, prices)
        merits[~self._is_open.reshape(merits.shape)] = -np.inf
        forbidden = is_tabu[:, :, self._stations.axes]
        if self._extra:
            touched = is_tabu.any(axis=2, keepdims=True)
            forbidden = np.concatenate([forbidden, touched.repeat(self._extra, axis=2)], axis=2)
        return merits, forbidden.reshape(merits.shape)

    def made(self, settings: Array, plan: Array, move: Array) -> Array:
        run, choice = np.divmod(move, self._settings.shape[2])
        settings[np.arange(len(plan)), run] = self._settings[plan, run, choice]
        return settings


class Exchanges(Moves):
    """An independent run gives way to any setting of the menu."""

    def __init__(self, judge: Judge, plans: Plans) -> None:
        super().__init__(judge)
        self._menu = menu = judge.ground.menu
        self._rows = judge.ground.observations(menu)[0].astype(ROUGH)[None]
        self._costs = judge.ground.costs(menu)
        self._is_open = np.empty((*plans.settings.shape[:2], len(menu)), dtype=bool)

    def refresh(self, plans: Plans, changed: Array, rng: np.random.Generator) -> None:
        self._is_open[changed] = _differs(self._ground, self._menu, plans.settings[changed, None])

    def scores(self, plans: Plans, is_tabu: Array, prices: Array) -> tuple[Array, Array]:
        merits = self._replacing(plans, plans.rows, self._rows)
        self._charge(merits, plans, self._costs, self._menu, prices)
        merits[~self._is_open.reshape(merits.shape)] = -np.inf
        return merits, is_tabu.any(axis=2).repeat(len(self._menu), axis=1)

    def made(self, settings: Array, plan: Array, move: Array) -> Array:
        run, choice = np.divmod(move, len(self._menu))
        settings[np.arange(len(plan)), run] = self._menu[choice]
        return settings


class Swaps(Moves):
    """Two units trade an observation. Only their sums s change, so M changes by four products."""

    def scores(self, plans: Plans, is_tabu: Array, prices: Array) -> tuple[Array, Array]:
        ground, settings = self._ground, plans.settings
        unit = _unit_sums(ground, plans)
        gained = unit.intensities[..., None, :] - unit.intensities[..., None]
        first, second = unit.totals[..., None], unit.totals[..., None, :]

        def gram(root: Array) -> Gram:
            own, whole = unit.parts @ root, unit.sums @ root
            both, mixed, units = own @ own.mT, own @ whole.mT, whole @ whole.mT
            lengths, along = squared_norms(own)[..., None], np.vecdot(own, whole)[..., None]
            # With u and v the two sums and d the difference: u, v, u + d and v - d.
            uu, dd = squared_norms(whole)[..., None], lengths + lengths.mT - 2 * both
            vv, ud, vd = uu.mT, mixed.mT - along, along.mT - mixed
            return [
                [uu],
                [units, vv],
                [uu + ud, units + vd, uu + 2 * ud + dd],
                [units - ud, vv - vd, units - ud + vd - dd, vv - 2 * vd + dd],
            ]

        divisors = [first, second, -(first + gained), -(second - gained)]
        merits = merits_after(ground.objective, plans, gram, divisors)
        merits -= prices[:, None] * self._judge.excess(plans.spent)[:, None]
        units, keys = np.arange(settings.shape[1]) // ground.per_unit, fingerprints(settings)
        bound = fingerprints(np.delete(settings, ground.free, axis=2))
        is_open = (units[:, None] < units) & (keys[:, :, None] != keys[:, None])
        is_open &= bound[:, :, None] == bound[:, None]
        if ground.max_replicates is not None:
            asked = np.broadcast_to(keys[:, None], is_open.shape)
            has_room = self._judge.replicates(keys, asked) < ground.max_replicates
            is_open &= has_room & has_room.mT
        merits[~is_open.reshape(merits.shape)] = -np.inf
        touched: Array = np.count_nonzero(is_tabu, axis=2) > 0
        return merits, (touched[:, :, None] | touched[:, None]).reshape(merits.shape)

    def made(self, settings: Array, plan: Array, move: Array) -> Array:
        (first, second), each = np.divmod(move, settings.shape[1]), np.arange(len(plan))
        settings[each, first], settings[each, second] = (
            settings[each, second],
            settings[each, first],
        )
        return settings


class Stations:
    """The changes of some factors, each from its nearest station to another."""

    def __init__(self, ground: Ground, factors: Array) -> None:
        counts = np.array([len(values) for values in ground.stations])
        self._table = np.array([np.resize(values, counts.max()) for values in ground.stations])
        each = np.minimum(counts[factors] - 1, MOST_STATIONS)
        self.axes = np.repeat(factors, each)
        self._counts = counts[self.axes]
        self._steps = np.concatenate([np.zeros(0, int), *(np.arange(n) + 1 for n in each)])

    def __len__(self) -> int:
        return len(self.axes)

    def around(self, settings: Array, rng: np.random.Generator) -> Array:
        """Settings x changes x factors. Of very many stations, some are drawn."""
        nearest = np.abs(settings[:, :, None] - self._table).argmin(axis=2)[:, self.axes]
        steps: Any = self._steps
        many = self._counts > MOST_STATIONS + 1
        if many.any():
            steps = np.where(many, rng.integers(1, self._counts, nearest.shape), steps)
        changed = np.repeat(settings[:, None], len(self), axis=1)
        values = self._table[self.axes, (nearest + steps) % self._counts]
        changed[:, np.arange(len(self)), self.axes] = values
        return changed


def _differs(ground: Ground, settings: Array, others: Array) -> Array:
    """Whether settings are far enough apart for a move between them to lead anywhere."""
    return (np.abs(settings - others) > _TOO_ALIKE * ground.movable).any(axis=-1)


def _unit_sums(ground: Ground, plans: Plans) -> UnitSums:
    assert ground.precision is not None
    return UnitSums(plans.rows, plans.sqrt_lambda, ground.precision, ground.seen)
