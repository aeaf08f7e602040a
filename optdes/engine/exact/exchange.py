"""Exact plans on a finite list of settings, by exchanging one observation at a time."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.engine.objective import Objective, means

_RIDGE = 1e-9  # lets a singular plan be compared with the others
_TURNS = 6  # copies of a unit that change one by one in a sweep
_FAULT = 1e3  # what a lost rank or a replicate too many costs, beside which no gain matters


@dataclass(frozen=True)
class Menu:
    """The settings on offer, in whitened coordinates and scaled so that a plan's rows sum to M."""

    objective: Objective  # its fixed rows are the runs already made
    rows: Array
    roots: Array
    shape: Array | None
    costs: Array
    room: Array | None  # how many replicates each setting can take
    least: float  # the smallest eigenvalue of a plan that is not singular

    @property
    def seconds_per_offer(self) -> float:
        """A rough model, so that the number of restarts does not depend on the machine."""
        guesses, count, size = self.rows.shape
        each = 3e-8 + 6e-9 * size * (1 if self.shape is None else 2)
        return 1.5e-4 + guesses * count * (each + 1e-6 * size * (self.objective.order == np.inf))


def efficient_rounding(weights: Array, total: int) -> Array:
    """Whole numbers that sum to `total` and lose least efficiency (Pukelsheim and Rieder, 1992)."""
    counts = np.maximum(np.ceil((total - len(weights) / 2) * weights), 0).astype(int)
    while counts.sum() < total:
        counts[np.argmin(counts / weights - 1e-9 * weights)] += 1
    while counts.sum() > total:
        counts[
            np.argmax(np.where(counts > 0, (counts - 1) / weights - 1e-9 * weights, -np.inf))
        ] -= 1
    return counts


class Exchange:
    """`slots` has a row of settings for each unit; without a unit effect, one for each run."""

    def __init__(self, menu: Menu, slots: Array) -> None:
        self._menu, self._objective, self.slots = menu, menu.objective, slots.copy()
        self.offers = 0

    def run(self, rng: np.random.Generator) -> Array:
        """Exchange until no single change gains. Kinks and limits start soft and then harden."""
        stages = [(np.inf, np.inf)]
        if not self._objective.smooth or self._menu.costs.shape[1]:
            stiffness = self.slots.size * 10 ** rng.uniform(-1.5, 0.5)
            sharpness = max(10.0, self.slots.size / 2)
            stages = [(sharpness, stiffness), (10 * sharpness, 10 * stiffness), *stages]
        for self._sharpness, self._stiffness in stages:
            for _ in range(30):
                if not self._sweep(rng):
                    break
        return self.slots

    def _sweep(self, rng: np.random.Generator) -> bool:
        """Offer an exchange to each different observation of each different unit."""
        menu, improved = self._menu, False
        self.slots.sort(axis=1)
        if self.slots.shape[1] == 1:
            _, kinds = np.unique(self.slots[:, 0], return_inverse=True)
        else:
            _, kinds = np.unique(self.slots, axis=0, return_inverse=True)
        members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        self._used = np.bincount(self.slots.ravel(), minlength=menu.rows.shape[1])
        self._spent = self._used @ menu.costs
        self._information = self._objective.fixed.mT @ self._objective.fixed
        for units in members:
            self._information += len(units) * self._unit(self.slots[units[0]])[0]
        for kind in rng.permutation(len(members)):
            for turn, unit in enumerate(members[kind][: _TURNS if menu.room is None else None]):
                before = self.slots[unit].copy()
                places = np.unique(before, return_index=True)[1] if len(before) > 1 else [0]
                if not sum(self._offer(unit, place) for place in places):
                    break  # its copies would refuse as well
                improved = True
                if self._copy(unit, before, members[kind][turn + 1 :]):
                    break
        return improved

    def _copy(self, unit: int, before: Array, copies: Array) -> bool:
        """Make a unit's change in many of its `copies` at once, if that gains."""
        menu, after = self._menu, self.slots[unit]
        if len(copies) < _TURNS or (menu.room is not None and menu.shape is None):
            return False
        change = self._unit(after)[0] - self._unit(before)[0]
        extra = menu.costs[after].sum(axis=0) - menu.costs[before].sum(axis=0)
        counts = [0, *(len(copies) >> k for k in range(len(copies).bit_length() - 2))]
        nothing = np.zeros_like(menu.rows[:, :1])
        scores = [
            self._scores(self._information + n * change, nothing)
            - self._penalty(self._spent[None] + n * extra)
            for n in counts
        ]
        count = counts[int(np.argmax(scores))]
        self._information = self._information + count * change
        self._spent += count * extra
        self.slots[copies[:count]] = after
        return count > 0

    def _penalty(self, spent: Array) -> Array:
        excess = np.maximum(spent / self.slots.size - 1e-12, 0)
        if self._stiffness < np.inf:
            return self._stiffness * squared_norms(excess)
        return 50 * excess.any(axis=1) + 50 * self.slots.size * excess.sum(axis=1)

    def _unit(self, settings: Array) -> tuple[Array, Array, Array]:
        """A unit's information, the centre of its rows, and its shape plus expected count."""
        menu = self._menu
        rows, roots = menu.rows[:, settings], menu.roots[:, settings]
        if menu.shape is None:
            return rows.mT @ rows, roots, roots
        total = menu.shape + squared_norms(roots)
        centre = roots[:, None, :] @ rows / total[:, None, None]
        within = rows - roots[:, :, None] * centre
        return within.mT @ within + menu.shape[:, None, None] * centre.mT @ centre, centre, total

    def _offer(self, unit: int, place: int) -> bool:
        menu, old = self._menu, self.slots[unit, place]
        rows, rest = menu.rows, self.slots[unit, :0]
        if menu.shape is not None:
            # One more observation adds a matrix of rank one to its unit's information.
            rest = np.delete(self.slots[unit], place)
            _, centre, total = self._unit(rest)
            shrink = np.sqrt(total[:, None] / (total[:, None] + menu.roots**2))
            rows = (rows - menu.roots[:, :, None] * centre) * shrink[:, :, None]
        without = self._information - rows[:, old, :, None] * rows[:, old, None, :]
        scores = self._scores(without, rows)
        self.offers += 1
        if menu.room is not None:
            used = (
                self._used
                if menu.shape is None
                else np.bincount(self.slots[unit], minlength=len(scores))
            )
            scores -= 10 * _FAULT * (used - (np.arange(len(scores)) == old) >= menu.room)
        if menu.costs.shape[1]:
            scores -= self._penalty(self._spent - menu.costs[old] + menu.costs)
        new = int(scores.argmax())
        worthwhile = 1e-6 if self._sharpness == np.inf and self._objective.smooth else 1e-4
        if not scores[new] > scores[old] + max(worthwhile / self.slots.size, 1e-9):
            return False
        self._information = without + rows[:, new, :, None] * rows[:, new, None, :]
        self._spent += menu.costs[new] - menu.costs[old]
        self._used[[new, old]] += [1, -1]
        self.slots[unit, place] = new
        return True

    def _scores(self, information: Array, rows: Array) -> Array:
        """The log information after adding each row, with a bonus where it mends a lost rank."""
        objective = self._objective
        sizes, axes = np.linalg.eigh(information)
        scale = (np.maximum(sizes, 0) + _RIDGE) ** -0.5
        turned = rows @ axes
        whitened = turned * scale[:, None, :]
        spread = scale[:, :, None] * (axes.mT @ objective.targets)
        growth, rank = 1 + squared_norms(whitened), spread.shape[2]
        if objective.order == 0 and not objective.partial:
            values = (np.log(growth) - 2 * np.log(scale).sum(axis=1)[:, None]) / rank
        elif objective.order == 0:
            basis, triangle = np.linalg.qr(spread, mode="complete")
            nuisance = 1 + squared_norms(whitened @ basis[:, :, rank:])
            base = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1)
            values = (np.log(growth / nuisance) - 2 * base[:, None]) / rank
        else:
            drop = whitened @ spread / np.sqrt(growth)[:, :, None]
            if objective.order == 1:
                variances = (squared_norms(spread).sum(axis=1)[:, None] - squared_norms(drop))[
                    ..., None
                ] / rank
            else:
                covariance = (spread.mT @ spread)[:, None] - drop[..., :, None] * drop[..., None, :]
                variances = np.linalg.eigvalsh(covariance)
            logs = -np.log(np.maximum(variances, 1e-14))
            values = means.log_mean(logs, 1 / rank, min(objective.order, self._sharpness))
        pooling = min(objective.pooling, self._sharpness)
        scores = means.log_mean(values.T + objective.offsets, objective.masses, pooling)
        if sizes[0, 0] < self._menu.least:
            # By Sylvester's law of inertia, an eigenvalue has crossed `least` if this is negative.
            scores += _FAULT * (1 + turned[0] ** 2 @ (1 / (sizes[0] - self._menu.least)) < 0)
        return scores
