"""Branch and bound on how many copies of each listed unit a plan has, after Welch (1982).

The information is concave in those counts, so its tangent at any point lies above it. A node is a
box of counts, and its ceiling is the tangent's highest value in that box. Projected gradient steps
towards the best fractional counts only make that ceiling lower; it holds wherever they stop.
"""

import heapq
import itertools
import math

import numpy as np

from optdes.common.arrays import EPS, Array, squared_norms
from optdes.common.memory import ROOM
from optdes.compiled.units.choices import ChoiceGrid
from optdes.compiled.units.listing import count_units, list_units
from optdes.engine.exact.conditions import SLACK
from optdes.engine.exact.space import Effort, PlanSpace
from optdes.engine.exact.units import Plans
from optdes.engine.objective import stacks
from optdes.engine.objective.batch import Assessment

_MOST_LISTED = 5000  # units; with more, the tree does not get beyond its first levels
_GAP = 5e-7  # a node that could beat the plan by no more than this is closed
_RIDGE = 1e-9  # it only raises a ceiling
_STEPS = 12  # for each node
_BATCH = 20_000  # counts, of all the nodes that are worked on together
_MOST_STORED = 3 * ROOM  # counts of the open nodes, which then fill about 1 GB
_STIRRED = 0.1  # of an even share: it is added to each count, to keep off singular plans
_STIFFNESS = 10.0  # of the method of multipliers
_WHOLE = 1e-6  # a count this near a whole number is one


def listed_units(space: PlanSpace) -> Array | None:
    """Every unit that a plan may use, or None if they are not few."""
    units, domain, rules = space.units, space.units.domain.settings, space.units.rules
    most = min(_MOST_LISTED, ROOM // (space.objective.guesses * space.objective.size**2))
    if rules.sequences is not None:
        atoms = units.coding.encode(rules.sequences.settings, rules.sequences.counts)
        return atoms if len(atoms) <= most else None
    if not domain.is_listed or len(domain.grid) > most:
        return None
    choices = ChoiceGrid(rules, domain, domain.grid[:0])
    if count_units(units.coding, choices) > most:
        return None
    if min(choices.choices.counts.max(), rules.largest) > units.coding.slots and len(rules.free):
        return None  # some have more different settings than a unit has slots
    return list_units(units.coding, choices)


def branch_and_bound(
    space: PlanSpace, listed: Array, plan: Plans, effort: Effort
) -> tuple[Plans, float]:
    """This plan or a better one, and its least efficiency against any plan of the listed units."""
    tree = _Tree(space, listed, plan)
    while tree.open and not effort.is_spent and len(tree.open) * len(listed) < _MOST_STORED:
        tree.expand(effort)
    ceiling = max(-tree.open[0][0] if tree.open else -np.inf, tree.value + _GAP)
    return tree.plan, math.exp(tree.value - ceiling)


class _Tree:
    """A node is one row: its box's lowest and highest counts, a point in it, and multipliers.

    Attributes:
        plan, value: The best plan so far, and its log information per cost.
        open: A heap of the open nodes, with the highest ceiling first.
    """

    def __init__(self, space: PlanSpace, listed: Array, plan: Plans) -> None:
        conditions, coding = space.conditions, space.units.coding
        self._space, self.plan, self.value = space, plan, space.value(plan)
        self._total = int(plan.copies.sum())
        if conditions.budget is not None:  # the places that it leaves over take an empty unit
            self._total = math.floor(conditions.budget / coding.prices(listed).min()) + 1
            listed = np.vstack([listed, coding.emptied(listed[:1])])
        rows, costs = space.rows(listed), conditions.costs(listed)
        self._atoms, self._matrices = listed, stacks.end_to_end(stacks.outer(rows, rows))
        is_capped = conditions.allowances < np.inf
        self._costs, self._allowances = costs[:, is_capped], conditions.allowances[is_capped]
        # What the information is divided by is linear in the counts.
        divisors = np.exp(conditions.log_cost(self._total * costs)) + np.zeros(len(listed))
        self._divisors, self._least_divisor = divisors / self._total, divisors.min()

        high = np.full(len(listed), float(self._total))
        if space.units.caps_runs:
            keys = conditions.run_keys(listed)[None]
            high = np.clip(conditions.room(keys[:, :0], keys)[0], 0, high)
        both = np.vstack([listed, coding.canonical(plan.atoms[0])])
        places, own = np.split(np.unique(both, axis=0, return_inverse=True)[1], [len(listed)])
        counts = np.bincount(own, plan.copies, len(both))[places]
        root = np.concatenate([0 * high, high, counts, 0 * self._allowances])
        self._numbers = itertools.count()  # they settle ties in the heap
        self.open = [(-np.inf, next(self._numbers), root)]

    def _parts(self, nodes: Array) -> list[Array]:
        return np.split(nodes, len(self._atoms) * np.arange(1, 4), axis=1)

    def expand(self, effort: Effort) -> None:
        """Bound the most promising nodes, and halve those that stay open."""
        count = min(len(self.open), 1 + _BATCH // len(self._atoms))
        inherited, _, nodes = map(np.array, zip(*(heapq.heappop(self.open) for _ in range(count))))
        low, high, counts, _ = self._parts(nodes)
        gains = self._relax(nodes, effort)
        ceilings = np.minimum(self.value + np.log1p(np.maximum(gains, 0)), -inherited)
        is_whole = (np.abs(counts - counts.round()) < _WHOLE).all(axis=1)
        for whole in counts[is_whole & (gains > _GAP)].round().astype(int):
            self._try(whole)
            effort.spend(0)

        # Each box is cut at the count that is furthest from whole.
        is_open = (ceilings > self.value + _GAP) & (low < high).any(axis=1)
        axis = np.where(low < high, np.abs(counts - counts.round()), -1).argmax(axis=1)
        cell = np.arange(count), axis
        cut = np.minimum(np.floor(counts[cell] + _WHOLE), high[cell] - 1)
        below, above = nodes.copy(), nodes.copy()
        self._parts(below)[1][cell], self._parts(above)[0][cell] = cut, cut + 1
        for children in (below, above):
            least, most = (bounds.sum(axis=1) for bounds in self._parts(children)[:2])
            is_kept = is_open & (least <= self._total) & (most >= self._total)
            for ceiling, node in zip(ceilings[is_kept], children[is_kept]):
                heapq.heappush(self.open, (-ceiling, next(self._numbers), node.copy()))

    def _try(self, counts: Array) -> None:
        atoms, copies = self._atoms[counts > 0], counts[counts > 0]
        if self._space.units.caps_runs:
            atoms, copies = np.repeat(atoms, copies, axis=0), np.ones(self._total, dtype=int)
        plan = Plans.of_groups(atoms, copies)
        value = self._space.value(plan)
        if value > self.value + _GAP / 10:
            self.plan, self.value = plan, value

    def _relax(self, nodes: Array, effort: Effort) -> Array:
        """The most that each node could gain. Its point improves, and its box narrows, in place."""
        low, high, counts, multipliers = self._parts(nodes)
        inherited, total = multipliers.copy(), self._total
        counts[:] = _projected(counts + _STIRRED * total / len(self._atoms), low, high, total)
        gains, lengths = np.full(len(nodes), np.inf), np.full(len(nodes), total / 2)
        last_counts, last_slopes = counts.copy(), np.zeros(counts.shape)
        active = np.arange(len(nodes))
        for step in range(_STEPS):
            here, least, most = counts[active], low[active], high[active]
            values, slopes, multipliers[active] = self._tangents(here, inherited[active])
            each = self._space.assessing_work + self._matrices.size / 3 + 100 * len(self._atoms)
            effort.spend(len(active) * each)
            corner, margin = _best_corner(slopes, least, most, total)
            ceilings = values + np.vecdot(slopes, corner - here)
            gains[active] = np.fmin(gains[active], ceilings)
            # A count cannot leave that corner by more than the gain would pay for.
            reach = np.maximum(ceilings - _GAP, 0)[:, None] // (np.abs(slopes - margin) + EPS)
            low[active] = np.where(slopes > margin + _GAP, np.fmax(least, corner - reach), least)
            high[active] = np.where(slopes < margin - _GAP, np.fmin(most, corner + reach), most)

            if step:  # Barzilai and Borwein's length
                moved = here - last_counts[active]
                bend = np.vecdot(moved, last_slopes[active] - slopes)
                lengths[active] = squared_norms(moved) / np.maximum(bend, EPS)
            last_counts[active], last_slopes[active] = here, slopes
            # No count may change by much more than its own size, or the plan could turn singular.
            moves = np.clip(
                lengths[active, None] * (slopes - margin), -0.8 * here - 0.01, here + 0.5
            )
            counts[active] = _projected(here + moves, low[active], high[active], total)
            # A node whose point gains half of what it could will stay open.
            active = active[(gains[active] > _GAP) & ((values < ceilings / 2) | (step < 2))]
            if not len(active):
                break
        return gains

    def _tangents(self, counts: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The value and slopes of a concave function that no allowed plan's relative gain exceeds.

        It is the information less what the best plan would give for that cost, and less the
        conditions' excess at new multipliers, which are returned too.
        """
        objective, known = self._space.objective.sole, self._space.known[:, None]
        added = (counts @ self._matrices).reshape(-1, len(counts), objective.size, objective.size)
        at = Assessment.of(objective, known.mT @ known + added, _RIDGE, np.inf)
        ratios = np.exp(at.value - self.value) / self._least_divisor
        slopes = ratios[:, None] * (stacks.end_to_end(at.gradient) @ self._matrices.mT).sum(axis=0)
        prices = self._divisors / self._least_divisor
        excess = counts @ self._costs - self._allowances - SLACK
        multipliers = np.maximum(multipliers + _STIFFNESS * excess, 0)
        values = ratios - counts @ prices - np.vecdot(multipliers, excess)
        return values, slopes - prices - multipliers @ self._costs.T, multipliers


def _best_corner(slopes: Array, low: Array, high: Array, total: int) -> tuple[Array, Array]:
    """The counts with that total that the slopes favour most, and the slope of the last to rise."""
    order = np.argsort(-slopes, axis=1)
    room = np.take_along_axis(high - low, order, axis=1)
    spare = total - low.sum(axis=1, keepdims=True) - (np.cumsum(room, axis=1) - room)
    added = np.empty(low.shape)
    np.put_along_axis(added, order, np.clip(spare, 0, room), axis=1)
    last = np.maximum(np.count_nonzero(spare > 0, axis=1, keepdims=True) - 1, 0)
    return low + added, np.take_along_axis(slopes, np.take_along_axis(order, last, axis=1), axis=1)


def _projected(points: Array, low: Array, high: Array, total: int) -> Array:
    """The nearest points of the boxes with that total: all counts shift alike, and are clipped."""
    # As the shift grows, the sum rises at the number of counts that lie between their bounds.
    shifts = np.hstack([low - points, high - points])
    order = np.argsort(shifts, axis=1)
    shifts = np.take_along_axis(shifts, order, axis=1)
    rates = np.cumsum(np.where(order < points.shape[1], 1, -1), axis=1)[:, :-1]
    widths = np.diff(shifts, axis=1)
    reached = low.sum(axis=1, keepdims=True) + np.cumsum(rates * widths, axis=1) - rates * widths
    parts = np.clip((total - reached) / np.maximum(rates, EPS), 0, widths)
    return np.clip(points + (shifts[:, 0] + parts.sum(axis=1))[:, None], low, high)
