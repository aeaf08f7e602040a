"""Simplifying a support: propose fewer atoms, the boldest first, and keep what the bound spares.

The steps here change weights only. `engine.search.simplify` adds those that move settings.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from optdes.common.arrays import Array, squared_norms
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import (
    Certificate,
    CertifiedWeights,
    Expansion,
    Objective,
    Solution,
    stacks,
)
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.caratheodory import independent_weights, most_independent
from optdes.engine.weights.newton import newton_weights

Acceptable = Callable[[Array, Certificate], bool]  # of new weights, with their own multipliers

NO_WEIGHT = 1e-12  # what rounding leaves of a zero
DUST = 1e-4  # too little weight for any study to realise
_DUSTS = (DUST, DUST / 10, DUST / 100)  # where one is needed after all, the next may not be
_LEVERAGES = (1e-2, 1e-4)  # the same for an atom's part in the information, direction by direction
_SLACK_PER_WEIGHT = 0.1  # their product vanishes at the optimum; the larger is the one that stays
_LEAST_INFLUENCE = 1e-8
_MOST_PASSES = 20  # each drops an atom; where weights span many decades, it takes up to ten
_MOST_ATOMS = 6000  # their Gram matrix takes seconds to factorise
ACCURACY = 0.01  # of the tolerance: how finely a smaller support is reoptimised
_ALLOWED_LOSS = 0.02  # of the tolerance, and so above that accuracy
_ROUNDING = 1e-9  # in a gap


def carries_weight(rows: Array, weights: Array, sensitivities: Array) -> Array:
    """Which atoms hold real weight: at the optimum either the weight or the slack vanishes."""
    influence = weights * np.maximum(squared_norms(stacks.end_to_end(rows)).max(axis=0), 1.0)
    slack = 1 - sensitivities / sensitivities.max()
    return influence > np.maximum(_SLACK_PER_WEIGHT * slack, _LEAST_INFLUENCE)


@dataclass(frozen=True)
class Support:
    """Atoms to choose among. Every step returns weights on all of them, with zeros."""

    objective: Objective
    rows: Array
    costs: Array
    deadline: Deadline = field(default_factory=Deadline)

    def value(self, weights: Array) -> float:
        used = weights > 0
        return self.objective.feasible_value(self.rows[:, used], weights[used], self.costs[used])

    def drop_dependent(self, weights: Array) -> Array:
        """The same covariance and mean costs on independent atoms."""
        used, fewer = weights > 0, np.zeros(len(weights))
        shares = weights[used] / weights[used].sum()
        fewer[used] = independent_weights(
            self.objective, self.rows[:, used], self.costs[used], shares
        )
        fewer[fewer < NO_WEIGHT] = 0.0
        return within_limits(fewer / fewer.sum(), self.costs)

    def drop_dust(self, weights: Array, certificate: Certificate, loss: float) -> Array:
        """Drop the atoms with no real weight, as far as that costs no more than `loss`."""
        least = self.value(weights) - loss
        trials = (
            within_limits(weights * kept / (weights @ kept), self.costs)
            for kept in self._proposals(weights, certificate).values()
        )
        return next((trial for trial in trials if self.value(trial) >= least), weights)

    def reoptimise(self, weights: Array, certificate: Certificate, accuracy: float) -> Solution:
        """The best weights on the atoms that have some."""
        used, best = weights > 0, np.zeros(len(weights))
        rows, costs, start = self.rows[:, used], self.costs[used], weights[used] / weights.sum()
        best[used], certificate = newton_weights(
            self.objective, rows, costs, (start, certificate), accuracy, self.deadline
        )
        return best, certificate

    def shrink(
        self, weights: Array, certificate: Certificate, accuracy: float, acceptable: Acceptable
    ) -> Array:
        """Drop dust and reoptimise, then drop dependent atoms, until no acceptable step is left."""
        best, refused = weights, Counter[int]()
        if np.count_nonzero(weights) > most_independent(self.rows, self.costs):
            weights = self.drop_dependent(weights)  # it is quicker than reoptimising so many
        for passed in range(_MOST_PASSES):
            size, trial = np.count_nonzero(weights), None
            for kind, kept in self._proposals(weights, certificate).items():
                # So few were too few before, and all of them need no second look.
                if kept.sum() <= refused[kind] or (passed and kept.sum() == size):
                    continue
                trial, own = self.reoptimise(weights * kept, certificate, accuracy)
                if acceptable(trial, own):
                    best = weights = trial
                    break
                refused[kind] = int(kept.sum())
            # Either step can itself turn a weight to dust.
            weights = self.drop_dependent(weights)
            if trial is None or np.count_nonzero(weights) == np.count_nonzero(weights > DUST):
                break
        fewer = np.count_nonzero(weights) < np.count_nonzero(best)
        return weights if fewer and self.value(weights) > self.value(best) - accuracy else best

    def _proposals(self, weights: Array, certificate: Certificate) -> dict[int, Array]:
        """Different guesses at the true support by their kind, the smallest first.

        The last keeps it as it is.
        """
        bold = carries_weight(self.rows, weights, certificate.sensitivity(self.rows, self.costs))
        # Where variances span decades, so do the weights that are needed; leverages do not.
        root = self.objective.root(self.rows, weights, NO_WEIGHT)
        leverages = weights * stacks.traces(self.rows, np.linalg.inv(root))
        guesses = [bold, *(leverages > least for least in _LEVERAGES)]
        guesses += [weights > dust for dust in (*_DUSTS, NO_WEIGHT)]
        kinds = {int(kept.sum()): kind for kind, kept in enumerate(guesses) if kept.any()}
        return {kinds[size]: guesses[kinds[size]] for size in sorted(kinds)}


def simplify_weights(
    objective: Objective,
    candidates: Candidates,
    found: CertifiedWeights,
    tol: float,
    deadline: Deadline,
) -> CertifiedWeights:
    """The solution on a small support, certified again by its own gradient where it has one."""
    if len(found.indices) > _MOST_ATOMS:
        return found
    needed = objective.size - objective.fixed.shape[1]  # rows, for a regular design
    is_saturated = np.count_nonzero(found.weights) * candidates.stack <= needed
    if is_saturated and objective.is_plain(candidates.costs) and found.gap <= ACCURACY * tol:
        return _on_support(found, found.weights)  # no atom can go, and the weights are final
    rows, costs = candidates.rows(found.indices), candidates.costs[found.indices]
    support, enough = Support(objective, rows, costs, deadline), max(tol, found.gap + _ROUNDING)

    def acceptable(weights: Array, own: Certificate) -> bool:
        value = support.value(weights)
        if not value > found.value - _ALLOWED_LOSS * tol:
            return False
        # Little weight adds little value, but without it the gradient may not certify.
        certifies = own.ceiling_on(rows, costs) - value < max(tol / 2, found.gap)
        return certifies or not objective.is_regular(rows, weights, costs)

    def certified(weights: Array) -> CertifiedWeights | None:
        smaller = replace(_on_support(found, weights), value=support.value(weights))
        own = _by_own_gradient(objective, candidates, smaller, tol)
        if own is not None and own.gap <= enough:
            return own
        return smaller if smaller.gap <= enough and not objective.is_plain(costs) else None

    if not deadline.expired:
        weights = support.shrink(found.weights, found.certificate, ACCURACY * tol, acceptable)
        smaller = certified(weights)
        if smaller:
            return smaller
    # Reoptimising may drift to an optimum that only these atoms allow; this step cannot.
    return certified(support.drop_dependent(found.weights)) or _on_support(found, found.weights)


def _on_support(found: CertifiedWeights, weights: Array) -> CertifiedWeights:
    return replace(found, indices=found.indices[weights > 0], weights=weights[weights > 0])


def _by_own_gradient(
    objective: Objective, candidates: Candidates, found: CertifiedWeights, tol: float
) -> CertifiedWeights | None:
    """The design with its own gradient for a certificate, or None if it is not regular."""
    rows, costs = candidates.rows(found.indices), candidates.costs[found.indices]
    at = Expansion(objective, rows, found.weights, costs)
    regular = objective.is_regular(rows, found.weights, costs)
    if min(found.value, at.value) == -np.inf or not regular:
        return None
    own, before = at.certificate(), np.exp(found.ceiling - found.certificate.reference)
    largest = candidates.cap(own, found.certificate, before)
    if own.ceiling(largest) - found.value > tol / 2:
        largest, _ = candidates.search(own, own.sensitivity(rows, costs).max(), 1)
    return replace(found, certificate=own, ceiling=own.ceiling(largest))
