"""What is known of the parameters: one guess, a prior, or a set to guard against."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.criteria import Criterion
from optdes.errors import OptdesError
from optdes.models import Regression
from optdes.uncertainty import Bayesian, Maximin, ParameterSet, Prior, extremes

Merit = Callable[[Array], Array]  # guesses -> how well a design does at each

_PRIOR_REPRESENTATIVES = 6  # each costs a search for anchors
_NEGLIGIBLE_MASS = 1e-4  # of the heaviest node; a far tail should not place the anchors


class Scenario(Protocol):
    """A local, Bayesian or maximin problem's guesses, each a row `theta`."""

    centre: Array  # the one guess at which covariances are reported
    representatives: Array  # a few guesses that stand for all, the centre first
    corners: Array  # guesses that must be checked although no rule reaches them
    is_exact: bool  # the first rule holds every guess there is
    parameter_set: ParameterSet | None  # if its worst member counts, and not the mean over a rule
    adjective: str  # as in "Bayesian D-optimal design"
    assumption: str  # the sentence that says what a bound takes for granted

    @property
    def guesses(self) -> Array:
        """The centre, and then the other guesses of the first rule."""
        nodes = self.rule()[0]
        return np.vstack([self.centre, nodes[(nodes != self.centre).any(axis=1)]])

    def rule(self, level: float = 0) -> tuple[Array, Array]:
        """Guesses and their masses, finer at each level unless `is_exact`."""
        ...

    def decisive(self, merit: Merit) -> tuple[Array, Array]:
        """The guesses and masses by which a figure such as power is judged."""
        ...

    def worst_parameters(self, theta: Array | None) -> dict[str, float] | None:
        """The entries of a worst case that vary, by name; None where no worst case counts."""
        ...

    def meaning(self, criterion: Criterion, size: str) -> str:
        """What a result's `value` is, in words. `size` is what the information is divided by."""
        ...

    def describe(self) -> dict[str, str]:
        """What to print among the problem's facts."""
        ...


def scenario_of(robust: object, regression: Regression, criterion: Criterion) -> Scenario:
    if robust is None:
        return LocalScenario(regression)
    if criterion.name in ("E", "T"):
        raise OptdesError(
            f"Robust designs take the criteria D, Ds, DA, A, c, L, I and phi, not {criterion.name}."
        )
    if isinstance(robust, Maximin):
        return MaximinScenario(robust, regression)
    if isinstance(robust, Bayesian):
        return BayesianScenario(robust, regression)
    raise OptdesError("robust must be an optdes.Bayesian or an optdes.Maximin.")


class LocalScenario(Scenario):
    """The model's own guess is taken to be right."""

    def __init__(self, regression: Regression) -> None:
        self.centre, self.representatives = regression.theta, regression.theta[None]
        self.corners, self.is_exact, self.parameter_set = self.representatives[:0], True, None
        self.adjective, self.assumption = (
            "Locally",
            "The result assumes that the model and the guess are right.",
        )
        if regression.model.beta is None:
            self.adjective, self.assumption = "", "The result assumes that the model is right."

    def rule(self, level: float = 0) -> tuple[Array, Array]:
        return self.representatives, np.ones(1)

    def decisive(self, merit: Merit) -> tuple[Array, Array]:
        return self.rule()

    def worst_parameters(self, theta: Array | None) -> None:
        return None

    def meaning(self, criterion: Criterion, size: str) -> str:
        return criterion._meaning(size)

    def describe(self) -> dict[str, str]:
        return {}


class BayesianScenario(Scenario):
    """The criterion is averaged over a prior."""

    def __init__(self, stated: Bayesian, regression: Regression) -> None:
        self._stated, self._prior = stated, Prior(stated, regression)
        thetas, masses = self._prior.rule()
        spread = np.ptp(thetas, axis=0)
        self.centre = np.where(spread > 0, masses @ thetas, thetas[0])
        if regression.model.mean is not None:  # a nonlinear mean may degenerate at the average
            distances = (np.abs(thetas - self.centre) / (spread + TINY)).sum(axis=1)
            self.centre = thetas[distances.argmin()]
        likely = thetas[masses > _NEGLIGIBLE_MASS * masses.max()]
        self.representatives = extremes(likely, self.centre, _PRIOR_REPRESENTATIVES)
        self.corners, self.is_exact = self._prior.corners(), self._prior.is_exact
        self.parameter_set = None
        self.adjective, self.assumption = (
            "Bayesian",
            "The result assumes that the model and the prior are right.",
        )

    def rule(self, level: float = 0) -> tuple[Array, Array]:
        return self._prior.rule(level)

    def decisive(self, merit: Merit) -> tuple[Array, Array]:
        return self.rule(1)  # not the nodes that the design was fitted to

    def worst_parameters(self, theta: Array | None) -> None:
        return None

    def meaning(self, criterion: Criterion, size: str) -> str:
        return f"prior mean of {criterion._meaning(size)}"

    def describe(self) -> dict[str, str]:
        return {"Prior": self._stated.describe() + self._prior.table_text}


class MaximinScenario(Scenario):
    """The worst efficiency over a set of guesses counts."""

    def __init__(self, stated: Maximin, regression: Regression) -> None:
        self._stated, self._names = stated, regression.parameters
        self.parameter_set = self._set = ParameterSet(stated, regression)
        self.centre = self._set.centre
        self.representatives = extremes(self._set.grid, self.centre)
        self.corners, self.is_exact = self._set.grid[:0], not len(self._set.free)
        self.adjective = "Standardised maximin"
        self.assumption = "The worst case was found by a search of the parameter ranges."
        if self.is_exact:
            self.assumption = "The result holds for the stated parameter values."

    def rule(self, level: float = 0) -> tuple[Array, Array]:
        return self._set.grid, np.full(len(self._set.grid), 1 / len(self._set.grid))

    def decisive(self, merit: Merit) -> tuple[Array, Array]:
        return self._set.minimiser(merit)[None], np.ones(1)

    def worst_parameters(self, theta: Array | None) -> dict[str, float] | None:
        if theta is None:
            return None
        return {self._names[j]: float(theta[j]) for j in self._set.varied}

    def meaning(self, criterion: Criterion, size: str) -> str:
        return f"the worst {criterion.name}-efficiency; higher is better"

    def describe(self) -> dict[str, str]:
        return {"Ranges": self._stated.describe() + self._set.table_text}
