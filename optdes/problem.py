"""The frozen problem that every verb is a function of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array, spread_sample
from optdes.common.threads import one_thread
from optdes.compiled.limits import Limits
from optdes.compiled.problem import CompiledProblem
from optdes.criteria import Criterion
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import describe
from optdes.models import Model, Regression
from optdes.regions import Region, grids
from optdes.uncertainty import Bayesian, Maximin, ParameterSet, Prior, extremes


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A model, a region and a criterion, checked against each other on construction.

    `limits` bound weighted means, as in "mean(1 + dose) <= 2". `robust` is a `Bayesian` or a
    `Maximin`.
    """

    model: Model
    region: Region
    criterion: Any = "D"  # a name or a Criterion, and after construction always a Criterion
    limits: Sequence[str] = ()
    robust: Bayesian | Maximin | None = None
    compiled: CompiledProblem = field(init=False)
    _uncertainty: Prior | ParameterSet | None = field(init=False)
    _theta: Array = field(init=False)  # the one guess at which covariances are reported

    def __post_init__(self) -> None:
        checks.instance(self.model, Model, "The model")
        checks.instance(self.region, Region, "The region")
        limits = self.limits if isinstance(self.limits, list | tuple) else [self.limits]
        self._set(
            criterion=Criterion.read(self.criterion), limits=tuple(limits if self.limits else ())
        )
        factors = self.region.factors
        with one_thread():
            probe = grids.from_unit_cube(
                factors, np.random.default_rng(0).random((23, len(factors)))
            )
            regression = Regression(self.model, factors, probe)
            guesses, nodes, ends = self._guesses(regression)
            compiled = CompiledProblem(
                regression, self.region, self.criterion, Limits(self.limits, factors), guesses
            )
            if self.robust is not None:
                _check_defined(regression, compiled.domain.grid, np.vstack([nodes, ends]))
                compiled.check_guesses(nodes)
        self._set(compiled=compiled, _theta=guesses[0])

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _guesses(self, regression: Regression) -> tuple[Array, Array, Array]:
        """A few guesses that stand for all, the typical one first; all; and a prior's ends."""
        own = regression.theta[None]
        if self.robust is None:
            self._set(_uncertainty=None)
            return own, own, own[:0]
        if self.criterion.name == "E":
            raise OptdesError("Robust designs take the criteria D, Ds, DA, A, c, L and I, not E.")
        if isinstance(self.robust, Maximin):
            self._set(_uncertainty=(box := ParameterSet(self.robust, regression)))
            return extremes(box.grid, box.centre), box.grid, own[:0]
        if not isinstance(self.robust, Bayesian):
            raise OptdesError("robust must be an optdes.Bayesian or an optdes.Maximin.")
        self._set(_uncertainty=(prior := Prior(self.robust, regression)))
        thetas, masses = prior.rule()
        centre = np.where(np.ptp(thetas, axis=0) > 0, masses @ thetas, thetas[0])
        if regression.model.mean is not None:  # a nonlinear mean may degenerate at the average
            centre = thetas[
                (np.abs(thetas - centre) / (np.ptp(thetas, axis=0) + 1e-300)).sum(axis=1).argmin()
            ]
        likely = thetas[masses > 1e-4 * masses.max()]
        return extremes(likely, centre, 6), thetas, prior.corners()

    @property
    def parameters(self) -> list[str]:
        """The coefficients' names, in the order of `beta`."""
        return list(self.compiled.regression.names)

    def describe(self) -> dict[str, str]:
        """The problem in words, as results print it."""
        model, regression = self.model, self.compiled.regression
        text = model.formula or model.mean
        parts = [model.family + f" ({model.link} link)" * (len(model.links) > 1)]
        parts.append(
            ("mean " if model.mean else "") + (text if isinstance(text, str) else "a callable")
        )
        options = ("m", "shape", "rate", "sigma", "offset", "exposure")
        known = {key: value for key in options if (value := getattr(model, key, None)) is not None}
        facts = {"Model": ", ".join(parts) + (f"; {describe(known)}" if known else "")}
        if model.beta is not None:
            facts["Guess"] = describe(dict(zip(regression.names, regression.theta)))
        else:
            facts["Terms"] = listing(regression.names, 100)
        facts["Region"] = repr(self.region)
        if self.limits:
            facts["Limits"] = "; ".join(self.limits)
        if self.criterion.of is not None or self.criterion.name == "Ds":
            facts["Target"] = listing(self.compiled.target.estimands.labels, 100)
        if self.robust is not None:
            facts["Prior" if isinstance(self.robust, Bayesian) else "Ranges"] = (
                self.robust.describe()
            )
        return facts

    def __repr__(self) -> str:
        facts = self.describe() | {"Criterion": self.criterion.name}
        return "Problem\n" + "\n".join(f"  {name:<10} {text}" for name, text in facts.items())


def _check_defined(regression: Regression, grid: Array, thetas: Array) -> None:
    """Refuse guesses under which the model is undefined somewhere on the region."""
    sample = grid[spread_sample(len(grid), max(2000, 2_000_000 // len(thetas)))]
    for part in np.array_split(thetas, 1 + len(thetas) // 64):
        regression.intensity(sample, part)
