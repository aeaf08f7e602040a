"""Plans with no more than so many different units. Each group moves as one unit with copies."""

import numpy as np

from optdes.common.arrays import Array, pool_equal
from optdes.compiled.units.population import Population
from optdes.engine.exact.candidates import Candidates
from optdes.engine.exact.rounding import efficient_rounding
from optdes.engine.exact.space import PlanSpace
from optdes.engine.exact.starts import Starts
from optdes.engine.exact.units import Plans, UnitSpace, split

_WORTHWHILE = 1e-12  # in log information; a smaller gain is rounding


class GroupedStarts(Starts):
    """For plans of so many `count` units in so many `groups`, which are fewer."""

    def __init__(self, units: UnitSpace, candidates: Candidates, count: int, groups: int) -> None:
        super().__init__(units, candidates, groups, None, None)
        self._count, self.is_large = count, False

    def _of_groups(self, atoms: Array, copies: Array, rng: np.random.Generator) -> Plans:
        """The largest groups take all the units. Any places left over get parts of them."""
        atoms, copies = pool_equal(atoms, copies)
        largest = np.argsort(-copies, kind="stable")[: min(self.filled, np.count_nonzero(copies))]
        copies = efficient_rounding(copies[largest] / copies[largest].sum(), self._count)
        owners, parts = split(np.pad(copies, (0, self.filled - len(copies)))[None])
        return Plans.of_groups(atoms[largest][owners[parts > 0]], parts[parts > 0])

    def rounded(self, rng: np.random.Generator) -> Plans:
        if self._candidates.is_dealt:
            return super().rounded(rng)
        return self._of_groups(self._candidates.support, self._candidates.weights, rng)

    def resized(self, groups: Population, rng: np.random.Generator) -> Plans:
        atoms = self._units.encoded(groups.settings, groups.counts)
        return self._of_groups(atoms, groups.amounts, rng)

    def constructed(self, rng: np.random.Generator, varied: bool = False) -> None:
        return None

    def _plans(self, atoms: Array, rng: np.random.Generator) -> Plans:
        copies = efficient_rounding(np.full(self.filled, 1 / self.filled), self._count)
        return Plans(atoms, copies, np.zeros(atoms.shape[1:], dtype=bool))


def resized_groups(space: PlanSpace, plans: list[Plans]) -> list[Plans]:
    """Starts with other sizes of the groups, from some plans of which the first is the best.

    A smaller group may pay only once its settings change too, so the best plan also tries that.
    """
    pairs = [(plan, _reallocated(space, plan)) for plan in plans]
    starts = [new for old, new in pairs if not np.array_equal(new.copies, old.copies)]
    best = plans[0]
    smallest, *others = np.argsort(best.copies, kind="stable")
    if others and best.copies[smallest] > 1:
        copies = best.copies.copy()
        copies[[smallest, others[-1]]] += [-1, 1]
        starts.append(Plans(best.atoms, copies, best.is_fixed))
    return starts


def _reallocated(space: PlanSpace, plan: Plans) -> Plans:
    """With units moved from group to group while that gains. Each group keeps at least one."""
    copies, rows = plan.copies.copy(), space.rows(plan.atoms[0])
    each, costs = rows.mT @ rows, space.conditions.costs(plan.atoms[0])
    known, identity = (space.known.mT @ space.known)[:, None], np.eye(len(copies), dtype=int)
    amounts = 2 ** np.arange(int(copies.sum()).bit_length())
    while True:
        before = copies.copy()
        for donor in identity:
            moves = (amounts[:, None, None] * (identity - donor)).reshape(-1, len(copies))
            trials = np.vstack([copies, copies + moves])
            trials = trials[trials.min(axis=1) > 0]
            information = known + np.einsum("tu,guij->gtij", trials, each)
            at = space.assessed(information, space.ridge, 1)
            scores = space.scores(at, trials @ costs, np.zeros(len(trials)))
            copies = trials[scores.argmax() if scores.max() > scores[0] + _WORTHWHILE else 0]
        if np.array_equal(copies, before):
            return Plans(plan.atoms, copies, plan.is_fixed)
