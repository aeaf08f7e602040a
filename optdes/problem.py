"""The frozen problem that every verb is a function of."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from optdes.common import checks
from optdes.common.threads import one_thread
from optdes.compiled.problem import CompiledProblem
from optdes.criteria import Criterion
from optdes.errors import listing
from optdes.inputs.factors import describe
from optdes.models import Model
from optdes.regions import Region
from optdes.uncertainty import Bayesian, Maximin


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A model, a region and a criterion, checked against each other on construction.

    It is frozen; `dataclasses.replace` makes a variant.

    Args:
        model: The family, the regression function and the guess of its parameters.
        region: The settings at which one may measure.
        criterion: A name or a `Criterion`.
        limits: Bounds on means over the observations, as in "mean(1 + dose) <= 2".
        robust: A `Bayesian` or a `Maximin`, where the guess is uncertain.

    Attributes:
        compiled: The problem as the engine reads it. Its members may change between releases.

    Example:
        >>> import optdes as od
        >>> region = od.Region({"dose": (0, 10), "arm": ["control", "treated"]})
        >>> od.Problem(od.Poisson("dose + arm", beta=[0, -1, 0.5]), region, "Ds").parameters
        ['Intercept', 'dose', 'arm[T.treated]']
    """

    model: Model
    region: Region
    criterion: str | Criterion = "D"  # after construction, always a Criterion
    limits: Sequence[str] = ()
    robust: Bayesian | Maximin | None = None
    compiled: CompiledProblem = field(init=False)

    def __post_init__(self) -> None:
        checks.instance(self.model, Model, "The model")
        checks.instance(self.region, Region, "The region")
        criterion, given = Criterion.read(self.criterion), self.limits or ()
        limits: tuple[Any, ...] = tuple(given) if isinstance(given, list | tuple) else (given,)
        with one_thread():
            compiled = CompiledProblem(self.model, self.region, criterion, limits, self.robust)
        for name, value in {"criterion": criterion, "limits": limits, "compiled": compiled}.items():
            object.__setattr__(self, name, value)

    @property
    def parameters(self) -> list[str]:
        """The coefficients' names, in the order of `beta`."""
        return list(self.compiled.regression.names)

    def describe(self) -> dict[str, str]:
        """The problem in words, as results print it."""
        compiled, criterion = self.compiled, self.compiled.criterion
        facts = {"Model": _describe_model(self.model)}
        if self.model.beta is not None:
            facts["Guess"] = describe(dict(zip(self.parameters, compiled.regression.theta)))
        else:
            facts["Terms"] = listing(self.parameters, 100)
        facts["Region"] = repr(self.region)
        if self.limits:
            facts["Limits"] = "; ".join(self.limits)
        if criterion.of is not None or criterion.name == "Ds":
            facts["Target"] = listing(compiled.target.estimands.labels, 100)
        return facts | compiled.scenario.describe()

    def __repr__(self) -> str:
        facts = self.describe() | {"Criterion": self.compiled.criterion.name}
        return "Problem\n" + "\n".join(f"  {name:<10} {text}" for name, text in facts.items())


def _describe_model(model: Model) -> str:
    family = f"{model.family} ({model.link} link)" if len(model.links) > 1 else model.family
    function = model.formula or model.mean
    text = function if isinstance(function, str) else "a callable"
    shared = {option.name for option in dataclasses.fields(Model)}
    own = [option.name for option in dataclasses.fields(model) if option.name not in shared]
    values = {name: getattr(model, name) for name in [*own, "offset", "exposure"]}
    known = {n: v for n, v in values.items() if isinstance(v, str) or checks.is_number(v)}
    head = f"{family}, mean {text}" if model.mean else f"{family}, {text}"
    return f"{head}; {describe(known)}" if known else head
