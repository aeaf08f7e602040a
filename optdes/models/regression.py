"""A model on known factors: named parameters, and information at any setting."""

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


class Regression:
    """A guess is a row `theta`: the p coefficients, then the shape (1 where there is none)."""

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
        self.theta = np.append(self._beta(guess), getattr(model, "shape", 1.0))
        self.parameters = self.names + (["shape"] if hasattr(model, "shape") else [])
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

    def linearise(self, points: Array, thetas: Array) -> tuple[Array, Array]:
        """The predictor eta (guesses x points) and its gradient f (guesses or 1, points, p)."""
        with np.errstate(all="ignore"):
            eta, f = self._predictor(points, thetas[:, :-1])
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
            log_intensity = self.model.log_intensity(eta, thetas[:, -1:])
            if strict and not (np.isfinite(f.sum()) and (log_intensity < np.inf).all()):
                self._refuse(points, thetas, f, log_intensity)
        return log_intensity

    def differencing_error(self, points: Array, thetas: Array) -> Array:
        """An estimate of the error in f, which is 0 unless it comes from differences."""
        if not isinstance(self._predictor, NonlinearPredictor):
            return np.zeros(1)
        with np.errstate(all="ignore"):
            return self._predictor.differencing_error(points, thetas[:, :-1])

    def recorded(
        self, graph: Graph, columns: Columns, theta: list[Symbol]
    ) -> tuple[list[Any], Any, Any]:
        """`intensity` on symbols: f and the constant 1, both times some c, and log(lambda / c²)."""
        eta, terms, log_divisor = self._predictor.recorded(graph, columns, theta[:-1])
        for expression, logged in self._offsets:
            value = graph.symbol(expression(columns))
            eta = eta + (np.log(value) if logged else value)
        log_intensity = self.model.log_intensity(eta, theta[-1])  # type: ignore[arg-type]
        divisor = 1.0 if graph.symbol(log_divisor).number == 0 else np.exp(log_divisor)
        return terms, divisor, log_intensity - 2 * log_divisor

    def unit_precision(self, thetas: Array) -> Array | None:
        """The precision of the unit effect at each guess, or None if there is no such effect."""
        effect = self.model.unit_effect
        return None if effect is None else effect.precision(thetas[:, -1])

    def log_mean_slope(self, eta: Array, thetas: Array) -> Array:
        """log |d mean / d eta| of the mean over all units."""
        with np.errstate(all="ignore"):
            return LINKS[self.model.link].log_slope(eta) + self.model.log_unit_mean(thetas[:, -1:])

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
        if changed := self.describe(thetas[node]):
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
