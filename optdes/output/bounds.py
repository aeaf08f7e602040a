"""A bound in words: whether it is proved, what it promises, and what it rests on."""

import math
from dataclasses import dataclass
from typing import Protocol

from optdes.common.display import at_least
from optdes.engine.proved import Obstacle
from optdes.output.wording import sample_noun
from optdes.problem import Problem

_LEAST_SAVING = 1e-4  # percent; the printed bound has no more digits
_ALREADY_ROUND = 1e-9  # keeps a figure that is already round from being rounded up
_WORTH_STATING = 0.01  # a proved bound below this says nothing

_OBSTACLES = {
    Obstacle.NOT_ASKED: "No proof was asked for.",
    Obstacle.WORK: "A proof takes more than the usual work; prove=True (--prove) goes on with it.",
    Obstacle.TIME_LIMIT: "The time limit cut the proof short.",
    Obstacle.TOO_LARGE: "There are too many coordinates for a proof.",
    Obstacle.SINGULARITY: "A singularity, or rounding, stands in the way of a proof.",
    Obstacle.ROUNDING: "Too many of the model's digits may be lost to rounding for a proof.",
    Obstacle.OPAQUE: "A callable that leaves numpy's functions cannot be proved.",
    Obstacle.COVARIANCE: "With this covariance or dropout, a proof needs units that can be listed.",
    Obstacle.OBSERVED: "With observed variables, a proof needs settings that can be listed.",
    Obstacle.MAXIMIN: "The local optima that it is measured against are searched for too.",
}


class Bounded(Protocol):
    """A result with a bound."""

    @property
    def problem(self) -> Problem: ...
    @property
    def efficiency_bound(self) -> float: ...
    @property
    def bound_is_proof(self) -> bool: ...
    @property
    def proved_bound(self) -> float | None: ...
    @property
    def _obstacle(self) -> Obstacle | None: ...


@dataclass(frozen=True)
class Standing:
    """A result's bound, which is against `whole_units` if its problem has rules for them."""

    result: Bounded
    whole_units: bool

    @classmethod
    def of(cls, result: Bounded, against_units: bool = False) -> "Standing":
        """A plan's bound may be `against_units` although its problem has no rules."""
        return cls(result, against_units or result.problem.units is not None)

    def figure(self, remarks: tuple[str, ...] = ()) -> str:
        """'at least 0.999999 (proved)'."""
        result, status = self.result, "proved"
        if not result.bound_is_proof:
            status = "not proved"
            if (result.proved_bound or 0) >= _WORTH_STATING:
                assert result.proved_bound is not None
                status += (
                    f"; at least {1 - _rounded_up(100 * (1 - result.proved_bound)) / 100:.7g} is"
                )
        return f"at least {at_least(result.efficiency_bound)} ({', '.join([*remarks, status])})"

    def meaning(self, subject: str) -> str:
        problem = self.result.problem
        rivals = "No design within the limits" if problem.limits else "No design on this region"
        if self.whole_units:
            rivals = "No design of allowed units" + (" within the limits" if problem.limits else "")
        saving = _rounded_up(100 * (1 - self.result.efficiency_bound))
        return (
            f"{rivals} matches this {subject} with a saving of more than {saving:g}% of the "
            f"{sample_noun(problem)}. {self.basis()}"
        )

    def basis(self) -> str:
        result, compiled = self.result, self.result.problem.compiled
        point = "allowed unit" if self.whole_units else "setting"
        checked = f"The equivalence theorem was checked at every {point}"
        if result.bound_is_proof:
            means = "" if compiled.domain.is_listed else " by interval arithmetic"
            basis = f"{checked}{means}, so the bound is a proof."
        elif compiled.domain.is_listed and result._obstacle is Obstacle.MAXIMIN:
            basis = f"{checked}."
        elif compiled.domain.is_listed and result._obstacle in (Obstacle.ROUNDING, Obstacle.OPAQUE):
            basis = f"{checked}, but the bound is not a proof. {_OBSTACLES[result._obstacle]}"
        else:
            basis = (
                "The bound comes from the equivalence theorem and rests on a numerical search of "
                f"the {'units' if self.whole_units else 'region'} for the highest sensitivity, "
                "so it is not a formal proof."
            )
            if result._obstacle is not None:
                basis += f" {_OBSTACLES[result._obstacle]}"
        return f"{basis} {compiled.scenario.assumption}"


def _rounded_up(percent: float) -> float:
    """To two digits."""
    percent = max(percent, _LEAST_SAVING)
    step = 10.0 ** (math.floor(math.log10(percent)) - 1)
    return min(math.ceil(percent / step - _ALREADY_ROUND) * step, 100)
