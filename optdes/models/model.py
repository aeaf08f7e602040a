"""What every response family shares: the regression function, its guess and its random effects."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from inspect import get_annotations
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression
from optdes.models.coefficients import Coefficients, is_results, read_coefficients
from optdes.models.covariance import UnitCovariance
from optdes.models.formula import FittedFormula, read_formula
from optdes.models.moments import RandomEffects
from optdes.models.ode import ODE
from optdes.models.random import Random, read_random
from optdes.models.responses import read_means


@dataclass(frozen=True)
class Model:
    """What every family shares. Use one of its subclasses, or write one.

    Args:
        formula: The terms, as a formula such as "1 + x + x:lot". Or a function that takes a mapping
            of factor columns and returns an n x p array. Its columns take their names from `beta`
            if that is a mapping. Otherwise they are b0, b1 and so on, with `Intercept` for a column
            of ones.
        beta: The guess of the coefficients: a list, with the intercept first and then the terms as
            written; a mapping or series by name; or the results of a statsmodels fit.
        mean: In place of `formula`, a nonlinear mean, as text or a function `mean(x, beta)`. Its
            derivatives are exact unless the function leaves numpy's elementary operations. They are
            then found by finite differences, and no bound is proved. A mapping of texts by name
            gives several responses, which every run measures.
        ode: An `ODE`, whose states the mean may use.
        link: One of the family's `links`; by default the first.
        offset: A number or an expression in the factors, added to the linear predictor. It cannot
            be used with `mean`.
        exposure: A number or an expression in the factors, which multiplies an expected count.
        coded: Whether each numeric factor enters the formula scaled to [-1, 1] over its range in
            the region. The coefficients are then for that scale, and all else stays in your units.
        m: The number of observations in a unit, unless the problem's `Units` give it.
        unit_sigma: The standard deviation of a normal effect that each unit adds to its predictor.
        random: A `Random` or a list of them, for any other normal effects of a unit.
        source: Where the values come from, in words, for a report to cite.
        caveats: Warnings about those values, which every power, sample size and report repeats.
        robust_ratios: For each coefficient, a pilot's robust standard error divided by the model's.
            A power is then also given for standard errors that much larger.
        pilot: For each parameter, a pilot's estimate and its standard error. A report sets them
            beside the values assumed, and gives the size needed at each end of a variance's
            interval.

    Example:
        >>> import optdes as od
        >>> class InverseGaussian(od.Model):
        ...     family = "inverse-gaussian"
        ...
        ...     def log_intensity(self, eta, shape):
        ...         return -eta
        >>> result = od.solve(od.Problem(InverseGaussian("x", [0, 1]), od.Region({"x": (0, 9)})))
        >>> result.design.points.x.tolist()
        [0.0, 2.0]
    """

    formula: str | Callable[[Mapping[str, Array]], ArrayLike] | None = None
    beta: Coefficients | None = None
    _: KW_ONLY
    mean: str | Mapping[str, str] | Callable[..., ArrayLike] | None = None
    ode: ODE | None = None
    link: str = ""
    offset: str | float | None = None
    exposure: str | float | None = None
    coded: bool = False
    m: int | None = None
    unit_sigma: float | None = None
    random: Random | Sequence[Random] | None = None
    source: str | None = field(default=None, repr=False, compare=False)
    caveats: Sequence[str] = field(default=(), repr=False, compare=False)
    robust_ratios: Mapping[str, float] | None = field(default=None, repr=False, compare=False)
    pilot: Mapping[str, Sequence[float]] | None = field(default=None, repr=False, compare=False)

    family: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # the first is the default
    means: ClassVar[tuple[float, float]] = (0.0, np.inf)  # the range of the mean
    counts: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False  # which a fit estimates from the residuals

    def __post_init__(self) -> None:
        if (self.formula is None) == (self.mean is None):
            raise OptdesError("Give the model either a formula or a mean, and not both.")
        self._read_function()
        if not self._redeclares("coded"):
            self._read_coded()
        self._set("link", checks.choice(self.link or self.links[0], "link", self.links))
        self._set("beta", read_coefficients(self.beta, self.link))
        if self.offset is not None and self.mean is not None:
            raise OptdesError(
                "A nonlinear mean takes no offset. Write it into the mean, on the mean's own "
                "scale: under a log link, as the factor exp(offset)."
            )
        if self.exposure is not None and not self.counts:
            raise OptdesError(f"The {self.family} family takes no exposure. {self._for_exposure()}")
        for name, check in (("offset", checks.finite), ("exposure", checks.positive)):
            if not isinstance(getattr(self, name), str | None):
                self._set(name, check(getattr(self, name), name))
        if not isinstance(self.source, str | None):
            raise OptdesError(f"source must be text, such as 'the pilot', not {self.source!r}.")
        self._set("caveats", _caveats(self.caveats))
        self._set("robust_ratios", _robust_ratios(self.robust_ratios))
        if self._stated("pilot") is not None:
            self._set("pilot", _estimates(self.pilot))
        self._read_effects()

    def _read_function(self) -> None:
        function = self.mean if self.formula is None else self.formula
        if isinstance(self.mean, Mapping | pd.Series):
            self._set("mean", read_means(self.mean))
        elif isinstance(function, str):  # refuse bad text now rather than when a region arrives
            (read_formula if self.mean is None else Expression)(function)
        elif not callable(function):
            raise OptdesError(f"A formula or mean must be text or a callable, not {function!r}.")
        if self._stated("ode") is not None:
            checks.instance(self.ode, ODE, "ode")
            if not self._mean_texts:
                raise OptdesError(
                    "With `ode`, say what is measured by a `mean` that is written as text, as in "
                    "mean='A / V'. It may use the states, the parameters and the factors."
                )

    @property
    def _responses(self) -> tuple[str, ...]:
        """Their names, if the mean is given by response."""
        return tuple(self.mean) if isinstance(self.mean, Mapping) else ()

    @property
    def _mean_texts(self) -> list[str]:
        if isinstance(self.mean, Mapping):
            return list(self.mean.values())
        return [self.mean] if isinstance(self.mean, str) else []

    @property
    def _function_text(self) -> str | None:
        """The formula or the means, for a sentence; None for a Python function."""
        function = self.formula or self.mean
        if isinstance(function, Mapping):
            return ", ".join(f"{name} = {text}" for name, text in function.items())
        return function if isinstance(function, str) else None

    @property
    def _by_response(self) -> dict[str, Mapping[str, float]]:
        """The family's own arguments that have a value for each response."""
        return {}

    @property
    def _error_correlation(self) -> Any:
        """Among the responses of one run; None if the family has no such thing."""
        return None

    def _read_coded(self) -> None:
        if not isinstance(self.coded, bool | np.bool_):
            raise OptdesError(
                f"coded must be True or False (in a file, true or false), not {self.coded!r}. It "
                "applies to all the numeric factors of the formula."
            )
        self._set("coded", bool(self.coded))
        if self.coded and not isinstance(self.formula, str):
            own = "a Python function" if self.mean is None else "a nonlinear `mean`"
            raise OptdesError(
                f"`coded` needs a formula written as text, but this model has {own}. Leave `coded` "
                "out, and scale the factors there yourself: for temp from 150 to 200, write "
                "(temp - 175) / 25."
            )
        if self.coded and (self._is_from_a_pilot or is_results(self.beta)):
            raise OptdesError(
                "This model's coefficients come from a fit, so they are in the units of the fitted "
                "data, but `coded` would read them as for factors that run from -1 to 1. Leave "
                "`coded` out. If those data were already coded over the region's ranges, write the "
                "formula as text, give the fit's values as plain numbers, and leave out `pilot`."
            )

    @property
    def _is_from_a_pilot(self) -> bool:
        return isinstance(self.formula, FittedFormula) or self._stated("pilot") is not None

    def _read_effects(self) -> None:
        if self._stated("m") is not None:
            self._set("m", checks.whole(self.m, "m, the number of observations per unit,"))
        if self._stated("random") is not None:
            self._set("random", read_random(self.random))
        if self._stated("unit_sigma") is not None:
            self._set("unit_sigma", self._unit_sigma())
        if self._stated("m") is not None and not self._has_own_effect and not self._random:
            raise OptdesError(
                f"m = {self.m} groups the observations into units, but nothing says how the units "
                "differ. Give unit_sigma, the standard deviation of their effects, or `random`."
            )
        if self._random and self.link in ("identity", "inverse") and self.means[0] > -np.inf:
            raise OptdesError(
                f"Under the {self.link} link, a normal effect would give some units a mean that "
                f"the {self.family} family cannot have. Random effects need link='log', with beta "
                "on that scale."
            )

    @property
    def _has_own_effect(self) -> bool:
        """Whether it has units even without normal effects."""
        return self._redeclares("unit_effect")

    def _unit_sigma(self) -> float:
        if self.unit_sigma == np.inf:
            raise OptdesError(
                "Fixed blocks (unit_sigma = inf) are for normal responses only. Give the standard "
                "deviation between units; or, for a few blocks, make them a factor of the formula."
            )
        return checks.not_negative(self.unit_sigma, "unit_sigma, the standard deviation of units,")

    @classmethod
    @functools.cache
    def _redeclares(cls, name: str) -> bool:
        """Whether a user's own class, among this family's ancestors, declares that name."""
        theirs = [kind for kind in cls.__mro__ if not kind.__module__.startswith("optdes.")]
        return any(name in vars(kind) or name in get_annotations(kind) for kind in theirs)

    def _stated(self, name: str) -> Any:
        """One of our arguments; None if a user's subclass has taken its name for its own."""
        return None if self._redeclares(name) else getattr(self, name, None)

    @property
    def _random(self) -> tuple[Random, ...]:
        """All the normal effects, with any `unit_sigma` first. Fixed blocks are none."""
        given, sd = self._stated("random") or (), self._stated("unit_sigma")
        others = (given,) if isinstance(given, Random) else given
        return others if sd in (None, np.inf) else (Random(sd), *others)

    @property
    def _lone_intercept(self) -> float | None:
        """Its standard deviation, if the only normal effect is a random intercept."""
        return self._random[0]._intercept if len(self._random) == 1 else None

    @property
    def _expressions(self) -> dict[str, Expression]:
        """The family's own arguments that depend on the factors."""
        return {}

    @property
    def _variables(self) -> list[str]:
        """The factors and observed variables that its texts name."""
        names = read_formula(self.formula).names if isinstance(self.formula, str) else []
        texts = self._mean_texts + [x for x in (self.offset, self.exposure) if isinstance(x, str)]
        ode, states = self._stated("ode"), ()
        if ode is not None:
            names, texts, states = [ode.time], texts + ode._texts, ode.rates
        for expression in [*map(Expression, texts), *self._expressions.values()]:
            names = [*names, *expression.names]
        names = [*names, *(name for random in self._random for name in random._factors)]
        own = self.beta if self.mean is not None and isinstance(self.beta, Mapping) else ()
        return [name for name in dict.fromkeys(names) if name not in [*own, *states, "pi"]]

    def _with(self, values: Mapping[str, Any]) -> Self:
        """A copy with these attributes, which may be arrays and so go unchecked."""
        model = copy.copy(self) if values else self
        for name, value in values.items():
            model._set(name, value)
        return model

    def _for_exposure(self) -> str:
        """What to do instead, which depends on what the user means by an exposure."""
        if self.link == "log":
            return "To multiply the mean by a size t, give offset='log(t)'."
        return "If the mean is proportional to a size t, write the whole mean out, as `mean=`."

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def _guess(self) -> Mapping[str, float] | tuple[float, ...]:
        """`beta` as it was read; empty if there is none."""
        return cast(Any, self.beta) or ()

    @classmethod
    def _arguments(cls) -> list[str]:
        return [option.name for option in fields(cls) if not option.name.startswith("_")]

    @property
    def unit_effect(self) -> UnitCovariance | None:
        """How a unit's observations depend on each other, or None if all are independent."""
        return self._general_effects() if self._random else None

    def _general_effects(self) -> RandomEffects:
        """The normal effects, without any short cut."""
        return RandomEffects(self.m, self)

    @property
    def variance_parameters(self) -> tuple[str, ...]:
        """The attributes that a prior or a range may name, beside the coefficients.

        The methods may find such an attribute to be an array, with a value for each guess.
        """
        return ("shape",) if hasattr(self, "shape") else ()

    def log_intensity(self, eta: Array, shape: Array) -> Array:
        """log((d mean / d `eta`)² / variance) at this `shape`; NaN where the mean is impossible."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: Array, shape: float) -> Array:
        """Independent responses from `rng`, each with its `mean`, at this `shape`."""
        raise NotImplementedError

    def deviance(self, y: Array, mean: Array) -> Array:
        """The deviance of each `y` from its `mean` at shape 1; for any counts, Poisson's."""
        return 2 * special.kl_div(y, mean)

    def log_unit_mean(self, shape: Array) -> Array:
        """The log of the factor by which a unit's effect scales the mean at each `shape`."""
        return np.zeros_like(shape)


def _caveats(given: Any) -> tuple[str, ...]:
    texts = (given,) if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise OptdesError(f"caveats must be a list of sentences, not {str(given)[:80]}.")
    return tuple(texts)


def _robust_ratios(given: Any) -> Mapping[str, float] | None:
    if given is None:
        return None
    if not hasattr(given, "items"):
        raise OptdesError("robust_ratios must map coefficients to ratios, as in {'arm': 1.3}.")
    return FrozenDict(
        {str(name): checks.positive(x, f"The robust ratio of {name}") for name, x in given.items()}
    )


def _estimates(given: Any) -> Mapping[str, tuple[float, ...]]:
    refusal = "pilot must map parameters to (estimate, standard error), as in {'shape': (2, 0.4)}."
    if not isinstance(given, Mapping):
        raise OptdesError(refusal)
    pairs = {str(name): checks.finite_array(x, f"pilot['{name}']", 1) for name, x in given.items()}
    if any(len(pair) != 2 or pair[1] < 0 for pair in pairs.values()):
        raise OptdesError(refusal)
    return FrozenDict({name: tuple(pair.tolist()) for name, pair in pairs.items()})
