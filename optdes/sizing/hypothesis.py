"""What a test asks: which quantities, on which side, at what level; and that in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.display import rough
from optdes.compiled.estimands import Estimands
from optdes.compiled.variance_targets import named_variances
from optdes.criteria import Targets, read_targets
from optdes.errors import OptdesError, listing
from optdes.models.names import parts
from optdes.problem import Problem

_SIGNS = {"two-sided": 0, "less": -1, "greater": 1, "equivalence": 0}
_STATISTICS = {"wald": "Wald", "likelihood-ratio": "likelihood-ratio"}
_MOST_PROJECTIONS, _ON_NULL = 30, 1e-8  # steps of Newton's method, and its goal in standard errors
_NEAR_ONE = 0.05  # in logs: such a ratio needs more digits to show anything
_LARGEST_LOG_RATIO = 20  # a coefficient beyond it has units in which its ratio says nothing


class Comparison(NamedTuple):
    """That the quantities at `places` differ from `null`; with a `sign`, on that side of it."""

    places: Array
    null: float
    sign: int


@dataclass(frozen=True)
class Options:
    """How the quantities are to be tested, as `power` explains it."""

    alpha: float = 0.05
    alternative: str = "two-sided"
    known_sigma: bool = False
    margins: Sequence[float] | None = None
    joint: bool = True
    adjust: str | None = None
    statistic: str = "wald"


class Hypothesis:
    """What a study is to show about some functions of the parameters.

    Attributes:
        estimands: Those functions.
        gradients: Theirs, at the scenario's centre.
        sign: For a one-sided test, that of the values which it is to show; otherwise 0.
        margins: Those of an equivalence test, or None.
        tests: One joint test, or one for each function. Each rejects if all its comparisons do.
    """

    def __init__(self, problem: Problem, test: Targets, options: Options) -> None:
        self._problem, self.alpha = problem, checks.probability(options.alpha, "alpha")
        spelt = "two-sided" if options.alternative == "two.sided" else options.alternative  # R's
        self.alternative = checks.choice(spelt, "alternative", _SIGNS)
        self.sign, self.margins = _SIGNS[self.alternative], _margins(self.alternative, options)
        self.statistic = checks.choice(options.statistic, "statistic", _STATISTICS)
        self.joint, self.adjust = checks.flag(options.joint, "joint"), _adjustment(options)
        wanted = read_targets(test, "test")
        regression = problem.compiled.regression
        for name in named_variances(wanted, regression):
            raise OptdesError(
                f"{name} describes the model's variability, but only coefficients can be tested or "
                f"given a goal. Those are {listing(regression.names)}."
            )
        self.estimands = Estimands(wanted, problem.parameters, regression)
        self.labels, centre = self.estimands.labels, problem.compiled.scenario.centre
        self.gradients = self.estimands.checked(centre[None])[1][0]
        self._check_together()
        if problem.compiled.has_fixed_blocks:
            self._check_within_blocks()
        everything = np.arange(len(self))
        sides = [(0.0, self.sign)] if self.margins is None else list(zip(self.margins, (1, -1)))
        self.tests = [
            [Comparison(places, null, sign) for null, sign in sides]
            for places in ([everything] if self.joint else everything[:, None])
        ]

    @property
    def sides(self) -> int:
        """Of each comparison."""
        return 1 if self.tests[0][0].sign else 2

    def _check_together(self) -> None:
        scaled = self.gradients / np.abs(self.gradients).max(axis=0)
        if self.joint and np.linalg.matrix_rank(scaled) < len(self):
            raise OptdesError(
                f"The hypotheses on {listing(self.labels)} overlap: one of them follows from the "
                "others. Drop it."
            )
        if self.joint and self.alternative != "two-sided" and len(self) > 1:
            kind = "A one-sided" if self.sign else "An equivalence"
            raise OptdesError(
                f"{kind} test is of one quantity, but `test` names {listing(self.labels)}. For a "
                "test of each, set joint=False (or --no-joint). A two-sided test of several shows "
                "only that at least one of them is not zero."
            )
        if self.statistic != "wald" and self._problem.compiled.regression.responses:
            raise OptdesError(
                "The likelihood-ratio test is not offered for several responses. Use the Wald test."
            )
        if self.statistic != "wald" and self._problem.compiled.regression.has_units:
            raise OptdesError(
                "The likelihood-ratio test is for independent observations, but this model has "
                "units. Use the Wald test, and check its power and level with simulations."
            )

    def nulls(self, values: Array) -> Array:
        """The null value that is nearest to each of these."""
        if self.margins is None:
            return np.zeros(values.shape)
        return np.where(values < np.mean(self.margins), *self.margins)

    def onto(
        self, beta: Array, covariance: Array, places: Array | slice, nulls: Array | float
    ) -> Array:
        """The nearest coefficients, in standard errors, at which these quantities are `nulls`."""
        for _ in range(_MOST_PROJECTIONS):
            (values,), (gradients,) = self.estimands(beta[None])
            misses, gradients = values[places] - nulls, gradients[:, places]
            if not np.isfinite(gradients).all() or not np.isfinite(misses).all():
                break
            variances = gradients.T @ covariance @ gradients
            if (misses**2 <= _ON_NULL**2 * variances.diagonal()).all():
                return beta
            beta = beta - covariance @ gradients @ np.linalg.lstsq(variances, misses)[0]
        return np.full(len(beta), np.nan)

    def holds(self, values: Array) -> Array:
        """Whether each is on the side, or within the margins, that is to be shown."""
        if self.margins is not None:
            return (self.margins[0] < values) & (values < self.margins[1])
        return self.sign * values > 0 if self.sign else np.ones(values.shape, dtype=bool)

    def __len__(self) -> int:
        return len(self.labels)

    def _check_within_blocks(self) -> None:
        compiled = self._problem.compiled
        lost = ~compiled.estimable(compiled.anchors, self.gradients)
        if lost.any():
            raise OptdesError(
                f"The fixed blocks absorb {listing(np.compress(lost, self.labels))}, which cannot "
                "be estimated from comparisons within blocks. If the analysis will take the "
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
        if self.margins is not None:
            nulls = listing(self.labels)
        elif self.sign:
            nulls = f"the null hypothesis {nulls}"
        return f"{self.kind()} of {nulls} {self.level()}"

    def kind(self) -> str:
        """'two-sided Wald test'."""
        statistic = _STATISTICS[self.statistic]
        if self.margins is not None:
            return f"two one-sided {statistic} tests"
        tests = "tests" if len(self.tests) > 1 else "test"
        return f"{'one' if self.sign else 'two'}-sided {statistic} {tests}"

    def level(self) -> str:
        """'at level 0.05'."""
        if len(self.tests) > 1 and self.adjust is not None:
            return f"at an overall level of {self.alpha:g}, by {self.adjust.capitalize()}'s method"
        if len(self.tests) > 1:
            return f"each at level {self.alpha:g}, with no adjustment for their number"
        return f"{'' if self.margins is None else 'each '}at level {self.alpha:g}"

    def claim(self) -> str:
        """What a rejection shows, to follow 'that'."""
        if len(self) > 1 and self.joint:
            return f"at least one of {listing(self.labels)} is not 0"
        subject, scale, margin = self._comparison()
        if self.margins is not None:
            low, high = (self.size(x) for x in sorted(margin + np.divide(self.margins, scale)))
            return f"{subject} lies between {low} and {high}"
        verbs = {0: "differs from", -1: "is less than", 1: "is greater than"}
        claim = f"{subject} {verbs[int(self.sign * np.sign(scale))]} {self.size(margin)}"
        return claim if self.sign else f"{claim}, in either direction"

    def effect(self, values: Array, digits: int = 4) -> str:
        """The tested quantities at these values."""
        if len(self) > 1:
            return listing(f"{label} = {rough(x, digits)}" for label, x in zip(self.labels, values))
        return f"{self.subject} = {self.amount(values[0], digits)}"

    @property
    def subject(self) -> str:
        return self._comparison()[0]

    @property
    def has_margin(self) -> bool:
        return self.margins is None and self._comparison()[2] != 0

    def amount(self, value: float, digits: int = 4) -> str:
        """The subject's size, where the one tested quantity has this value."""
        _, scale, margin = self._comparison()
        return self.size(margin + value / scale, digits)

    def _comparison(self) -> tuple[str, float, float]:
        """The quantity as scale * (subject − margin), with a coefficient as subject if it can."""
        if len(self) > 1:
            return f"each of {listing(self.labels)}", 1.0, 0.0
        (gradient,), names = self.gradients.T, self._problem.parameters
        if np.count_nonzero(gradient) > 1 or not self.estimands.is_linear:
            return self.labels[0], 1.0, 0.0
        j = int(np.flatnonzero(gradient)[0])
        at_zero = self.estimands(np.zeros((1, len(names))))[0].item()
        return names[j], gradient[j], -at_zero / gradient[j]

    def size(self, size: float, digits: int = 4) -> str:
        """A value of the subject, with its ratio where the link gives it one."""
        ratio, text = self.ratio(size), rough(size, digits)
        return text if ratio is None else f"{text} ({ratio})"

    def ratio(self, size: float) -> str | None:
        """'a rate ratio of 0.75'."""
        model = self._problem.model
        kind = {"log": "a rate" if model.counts else "a mean", "logit": "an odds"}.get(model.link)
        is_slope = self.subject in self._problem.parameters and self.subject != "Intercept"
        if kind is None or model.mean or not is_slope or abs(size) > _LARGEST_LOG_RATIO:
            return None
        return f"{kind} ratio of {rough(math.exp(size), 3 if abs(size) > _NEAR_ONE else 5)}"


def _margins(alternative: str, options: Options) -> tuple[float, float] | None:
    if (alternative == "equivalence") != (options.margins is not None):
        raise OptdesError(
            "An equivalence test needs both alternative='equivalence' and margins=(low, high). For "
            "non-inferiority, put the one margin in the test, as in 'arm - log(1.25)'."
        )
    if options.margins is None:
        return None
    margins = checks.finite_array(options.margins, "margins", 1)
    if len(margins) != 2 or margins[0] >= margins[1]:
        raise OptdesError(
            f"margins must be (low, high), with low below high, not {options.margins}."
        )
    return float(margins[0]), float(margins[1])


def _adjustment(options: Options) -> str | None:
    if options.adjust is None:
        return None
    if options.joint:
        raise OptdesError(
            "`adjust` is for separate tests, but this is one joint test, which needs none. For a "
            "test of each quantity, set joint=False (or --no-joint)."
        )
    if options.alpha >= 1 / 2:
        raise OptdesError("Adjusted tests need an overall level, alpha, below 0.5.")
    return checks.choice(options.adjust, "adjust", ("bonferroni", "dunnett"))
