"""A model on known factors: named parameters, and information at any setting."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from optdes.common.arrays import Array, Columns
from optdes.enclosures.symbols import Graph, Symbol
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import Factors, describe
from optdes.inputs.sheets import Sheet
from optdes.inputs.tables import TableSource
from optdes.models.covariance import Observations
from optdes.models.families import Model, Normal
from optdes.models.formula import response_of
from optdes.models.hierarchy import Product
from optdes.models.links import LINKS
from optdes.models.names import in_order, parts
from optdes.models.predictors import (
    CallablePredictor,
    LinearPredictor,
    NonlinearPredictor,
    Predictor,
)
from optdes.models.unit_effect import UnitEffect

_POSITIVE, _NOT_NEGATIVE = ("shape", "sigma"), ("unit_sigma", "overdispersion")


class Regression:
    """A guess is a row `theta`: the p coefficients, and then the variance parameters.

    Attributes:
        names: Those of the coefficients.
        parameters: Those of all the entries of a guess.
        theta: The model's own guess.
    """

    def __init__(self, model: Model, factors: Factors, probe: Array, *, guess: bool = True) -> None:
        """`probe` holds settings on which to try a callable; a fit needs no `guess` of beta."""
        self.model, self.factors = model, factors
        given = list(model.beta) if isinstance(model.beta, Mapping) else []
        self._predictor: Predictor
        if model.formula is None:
            self._predictor = NonlinearPredictor(model, factors)
        elif isinstance(model.formula, str):
            self._predictor = LinearPredictor(model.formula, factors, given, len(model._guess))
        else:
            self._predictor = CallablePredictor(model.formula, factors, given, probe)
        self.names = self._predictor.names
        # A nonlinear mean may have a `sigma` of its own, which then takes the name.
        variances = [name for name in model.variance_parameters if name not in self.names]
        self.parameters = self.names + variances
        self.theta = np.array([*self._beta(guess), *(getattr(model, name) for name in variances)])
        self._variances = dict(zip(variances, range(len(self.names), len(self.theta))))
        self._offsets = [(factors.checked(part), False) for part in self._predictor.offsets] + [
            (factors.checked(Expression(str(text))), logged)
            for text, logged in ((model.offset, False), (model.exposure, True))
            if text is not None
        ]
        self.breaks = self._predictor.breaks + [b for e, _ in self._offsets for b in e.breaks]

    @property
    def has_units(self) -> bool:
        return self.model.unit_effect is not None

    @property
    def has_fixed_blocks(self) -> bool:
        covariance = self.model.unit_effect
        return covariance is not None and covariance.is_fixed

    @property
    def has_general_covariance(self) -> bool:
        """Whether a unit's observations are correlated otherwise than by one shared effect."""
        return self.has_units and not isinstance(self.model.unit_effect, UnitEffect)

    @property
    def rows_per_observation(self) -> int:
        covariance = self.model.unit_effect
        return 1 if covariance is None else covariance.rows_per_observation

    @property
    def is_plain(self) -> bool:
        """Whether the predictor is f'beta, with no offset that is an expression in the factors."""
        has_offset = any(expression.names for expression, _ in self._offsets)
        return self.model.mean is None and not has_offset

    @property
    def intercept(self) -> int | None:
        named = [j for j, name in enumerate(self.names) if parts(name) == parts("Intercept")]
        return named[0] if named else None

    @property
    def products(self) -> list[Product]:
        """What each term multiplies together; nothing is known of a callable's or a mean's."""
        if isinstance(self._predictor, LinearPredictor):
            return self._predictor.terms.products
        return [[]] * len(self.names)

    def sheet(self, source: TableSource, what: str) -> Sheet:
        """A user's table of runs for this model."""
        return Sheet(source, self.factors, what, response_of(self.model.formula))

    def _beta(self, required: bool) -> list[float]:
        beta, count = self.model._guess, len(self.names)
        if isinstance(beta, Mapping):
            return in_order(beta, self.names)
        if self.model.beta is None and (isinstance(self.model, Normal) or not required):
            return [0.0] * count
        if len(beta) != count:
            raise OptdesError(
                f"beta has {len(beta)} values, but the model needs a guess for each of its "
                f"{count} coefficients: {listing(self.names, 100)}."
            )
        return list(beta)

    def betas(self, thetas: Array) -> Array:
        return thetas[..., : len(self.names)]

    def shapes(self, thetas: Array) -> Array:
        """The shape at each guess; 1 where the model has none."""
        if "shape" in self._variances:
            return thetas[..., self._variances["shape"]]
        return np.full(thetas.shape[:-1], getattr(self.model, "shape", 1.0))

    def model_at(self, thetas: Array) -> Model:
        """The model with the variance parameters of one guess, or with arrays of those of many."""
        return self._with({name: thetas[..., j][()] for name, j in self._varied(thetas).items()})

    def _varied(self, thetas: Array) -> dict[str, int]:
        """The variance parameters in which these guesses differ from the model's own."""
        variances = self._variances.items()
        return {name: j for name, j in variances if (thetas[..., j] != self.theta[j]).any()}

    def _with(self, values: Mapping[str, Any]) -> Model:
        model = copy.copy(self.model) if values else self.model
        for name, value in values.items():
            model._set(name, value)
        return model

    def check_variances(self, thetas: Array) -> Array:
        """Refuse guesses of the variance parameters that the model itself would refuse."""
        for name, j in self._varied(thetas).items():
            for value in (thetas[:, j].min(), thetas[:, j].max()):
                rule = self._broken_rule(name, float(value))
                if rule is not None:
                    raise OptdesError(
                        f"The uncertain {name} reaches {value:g}, but {rule}. Give it a range or a "
                        "distribution that keeps to the values that it can take."
                    )
        return thetas

    def _broken_rule(self, name: str, value: float) -> str | None:
        if name in _POSITIVE:
            return None if value > 0 else f"{name} must be positive"
        if name in _NOT_NEGATIVE:
            return None if value >= 0 else f"{name} cannot be negative"
        try:  # a user's own family knows its own rules
            self._with({name: value}).__post_init__()
        except ValueError as refusal:
            return f"the model refuses that ({str(refusal).rstrip('.')})"
        return None

    def linearise(self, points: Array, thetas: Array) -> tuple[Array, Array]:
        """The predictor eta (guesses x points) and its gradient f (guesses or 1, points, p)."""
        with np.errstate(all="ignore"):
            eta, f = self._predictor(points, self.betas(thetas))
            for expression, logged in self._offsets:
                value = expression(self.factors.columns(points))
                eta = eta + (np.log(value) if logged else value)
        return eta, f

    def intensity(self, points: Array, thetas: Array, strict: bool = True) -> tuple[Array, Array]:
        """f and log lambda, so that one observation's information is lambda f f'.

        A setting at which the model is undefined is refused, or with `strict` off gives NaN.
        """
        eta, f = self.linearise(points, thetas)
        return f, self.log_intensity(points, thetas, eta, f, strict)

    def log_intensity(
        self, points: Array, thetas: Array, eta: Array, f: Array, strict: bool = True
    ) -> Array:
        """The same, from what `linearise` gave."""
        with np.errstate(all="ignore"):
            each = thetas[:, None]
            log_intensity = self.model_at(each).log_intensity(eta, self.shapes(each))
            if strict and not (np.isfinite(f.sum()) and (log_intensity < np.inf).all()):
                self._refuse(points, thetas, f, log_intensity)
        return log_intensity

    def differencing_error(self, points: Array, thetas: Array) -> Array:
        """An estimate of the error in f, which is 0 unless it comes from differences."""
        if not isinstance(self._predictor, NonlinearPredictor):
            return np.zeros(1)
        with np.errstate(all="ignore"):
            return self._predictor.differencing_error(points, self.betas(thetas))

    def recorded(
        self, graph: Graph, columns: Columns, theta: list[Symbol], thetas: Array
    ) -> tuple[list[Any], Any, Any]:
        """`intensity` on symbols: f and the constant 1, both times some c, and log(lambda / c²).

        The record will hold for the guesses `thetas`.
        """
        eta, terms, log_divisor = self._predictor.recorded(graph, columns, theta[: len(self.names)])
        for expression, logged in self._offsets:
            value = graph.symbol(expression(columns))
            eta = eta + (np.log(value) if logged else value)
        model = self._with({name: theta[j] for name, j in self._varied(thetas).items()})
        shape: Any = graph.symbol(getattr(model, "shape", 1.0))
        log_intensity = model.log_intensity(eta, shape)
        divisor = 1.0 if graph.symbol(log_divisor).number == 0 else np.exp(log_divisor)
        return terms, divisor, log_intensity - 2 * log_divisor

    def unit_precision(self, thetas: Array) -> Array | None:
        """κ at each guess, or None unless a unit's observations share one effect."""
        effect = self.model_at(thetas).unit_effect
        return effect.precision(self.shapes(thetas)) if isinstance(effect, UnitEffect) else None

    def log_unit_mean(self, thetas: Array) -> Array:
        """At each guess, the log of the factor by which a unit's effect scales the mean."""
        return self.model_at(thetas).log_unit_mean(self.shapes(thetas))

    def observations(self, settings: Array, is_made: Array, thetas: Array) -> Observations:
        """Of units whose `settings` are units x observations x factors."""
        points, shape = settings.reshape(-1, settings.shape[2]), (len(thetas), *is_made.shape)
        eta, f = self.linearise(points, thetas)
        logs = self.log_intensity(points, thetas, eta, f, strict=False)
        columns = {name: x.reshape(shape[1:]) for name, x in self.factors.columns(points).items()}
        return Observations(columns, eta.reshape(shape), logs.reshape(shape), is_made)

    def log_mean_slope(self, eta: Array, thetas: Array) -> Array:
        """log |d mean / d eta| of the mean over all units."""
        with np.errstate(all="ignore"):
            return LINKS[self.model.link].log_slope(eta) + self.log_unit_mean(thetas)[:, None]

    def describe(self, theta: Array) -> str:
        """The parameters in which a guess departs from the model's own."""
        pairs = zip(self.parameters, theta, self.theta)
        return describe({name: value for name, value, own in pairs if value != own})

    def _refuse(self, points: Array, thetas: Array, f: Array, log_intensity: Array) -> None:
        broken = ~np.isfinite(f).all(axis=-1) | ~(log_intensity < np.inf)
        if not broken.any():
            return
        node, row = np.argwhere(broken)[0]
        where = f"at {self.factors.describe(points[row])}"
        changed = self.describe(thetas[node])
        if changed:
            where += f" when the parameters are {changed}"
        terms = [self.names[j] for j in np.flatnonzero(~np.isfinite(f[node % len(f), row]))]
        if terms and self.model.formula is not None:
            raise OptdesError(
                f"The term {listing(terms)} is undefined or infinite {where}. "
                "Narrow the region or shift the term."
            )
        columns = self.factors.columns(points[[row]])
        for expression, logged in self._offsets:
            value = np.ravel(expression(columns))[0]
            if not np.isfinite(value) or (logged and value < 0):
                raise OptdesError(
                    f"The offset or exposure '{expression.text}' is {value:g} {where}. "
                    "Narrow the region."
                )
        low, high = self.model.means
        span = "finite" if low < 0 else "positive" if high > 1 else "between 0 and 1"
        raise OptdesError(
            f"The {self.model.family} mean must be {span}, with a finite gradient, but is not "
            f"{where}. Narrow the region or change the parameters."
        )
