"""What a test asks: which quantities, on which side, at what level; and that in words."""

import math

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.display import rough
from optdes.compiled.estimands import Estimands, refuse_variances
from optdes.criteria import Targets, read_targets
from optdes.errors import OptdesError, listing
from optdes.models.names import parts
from optdes.problem import Problem

_SIGNS = {"two-sided": 0, "less": -1, "greater": 1}
_NEAR_ONE = 0.05  # in logs: such a ratio needs more digits to show anything
_LARGEST_LOG_RATIO = 20  # a coefficient beyond it has units in which its ratio says nothing


class Hypothesis:
    """That some functions of the parameters are zero, or that one is not on a given side of it.

    Attributes:
        estimands: Those functions.
        gradients: Theirs, at the scenario's centre.
        sign: 0 for a two-sided test, and otherwise that of the values which it is to show.
    """

    def __init__(self, problem: Problem, test: Targets, alpha: float, alternative: str) -> None:
        self._problem, self.alpha = problem, checks.probability(alpha, "alpha")
        spelt = "two-sided" if alternative == "two.sided" else alternative  # as R has it
        self.alternative = checks.choice(spelt, "alternative", _SIGNS)
        self.sign = _SIGNS[self.alternative]
        wanted = read_targets(test, "test")
        refuse_variances(wanted, problem.compiled.regression)
        self.estimands = Estimands(wanted, problem.parameters)
        self.labels, centre = self.estimands.labels, problem.compiled.scenario.centre
        self.gradients = self.estimands.checked(centre[None])[1][0]
        if np.linalg.matrix_rank(self.gradients / np.abs(self.gradients).max(axis=0)) < len(self):
            raise OptdesError(f"The hypotheses on {listing(self.labels)} overlap; drop one.")
        if self.sign and len(self) > 1:
            raise OptdesError(
                f"A one-sided test is of one quantity, but this names {listing(self.labels)}. "
                "If each must be shown, test each by itself. A two-sided test of several shows "
                "only that at least one of them is not zero."
            )
        if problem.compiled.has_fixed_blocks:
            self._check_within_blocks()

    def __len__(self) -> int:
        return len(self.labels)

    def _check_within_blocks(self) -> None:
        compiled = self._problem.compiled
        lost = ~compiled.estimable(compiled.anchors, self.gradients)
        if lost.any():
            raise OptdesError(
                f"The fixed blocks absorb {listing(np.compress(lost, self.labels))}. "
                "An analysis with fixed blocks cannot test that. If the analysis will take the "
                "blocks as random, give their standard deviation as unit_sigma."
            )

    @property
    def robust_ratio(self) -> float | None:
        """How much larger a pilot's robust standard error was; the most among the coefficients.

        None if that is not known, or if it was no larger.
        """
        given, names = self._problem.model.robust_ratios or {}, self._problem.parameters
        tested = {parts(names[j]) for j in np.flatnonzero(self.gradients.any(axis=1))}
        ratio = max((x for name, x in given.items() if parts(name) in tested), default=1.0)
        return ratio if ratio > 1 else None

    def values(self, thetas: Array) -> Array:
        return self.estimands.checked(thetas)[0]

    def name(self) -> str:
        """'two-sided Wald test of x = 0 at level 0.05'."""
        relation = {0: "=", -1: ">=", 1: "<="}[self.sign]
        nulls = listing(f"{label} {relation} 0" for label in self.labels)
        sides = "one-sided" if self.sign else "two-sided"
        return f"{sides} Wald test of {nulls} at level {self.alpha:g}"

    def claim(self) -> str:
        """What a rejection shows, to follow 'that'."""
        if len(self) > 1:
            return f"at least one of {listing(self.labels)} is not 0"
        subject, scale, margin = self._comparison()
        verbs = {0: "differs from", -1: "is less than", 1: "is greater than"}
        claim = f"{subject} {verbs[int(self.sign * np.sign(scale))]} {self._amount(margin)}"
        return claim if self.sign else f"{claim}, in either direction"

    def effect(self, values: Array) -> str:
        """The tested quantities at these values."""
        if len(self) > 1:
            return listing(f"{label} = {rough(x, 4)}" for label, x in zip(self.labels, values))
        return f"{self.subject} = {self.amount(values[0])}"

    @property
    def subject(self) -> str:
        return self._comparison()[0]

    @property
    def has_margin(self) -> bool:
        return len(self) == 1 and self._comparison()[2] != 0

    def amount(self, value: float) -> str:
        """The subject's size, where the one tested quantity has this value."""
        _, scale, margin = self._comparison()
        return self._amount(margin + value / scale)

    def _comparison(self) -> tuple[str, float, float]:
        """The quantity as scale * (subject − margin), with a coefficient as subject if it can."""
        (gradient,), names = self.gradients.T, self._problem.parameters
        if np.count_nonzero(gradient) > 1 or not self.estimands.is_linear:
            return self.labels[0], 1.0, 0.0
        j = int(np.flatnonzero(gradient)[0])
        at_zero = self.estimands(np.zeros((1, len(names))))[0].item()
        return names[j], gradient[j], -at_zero / gradient[j]

    def _amount(self, size: float) -> str:
        model, text = self._problem.model, rough(size, 4)
        ratio = {"log": "a rate" if model.counts else "a mean", "logit": "an odds"}.get(model.link)
        is_slope = self.subject in self._problem.parameters and self.subject != "Intercept"
        if ratio is None or model.mean or not is_slope or abs(size) > _LARGEST_LOG_RATIO:
            return text
        return (
            f"{text} ({ratio} ratio of {rough(math.exp(size), 3 if abs(size) > _NEAR_ONE else 5)})"
        )
