"""A model's random effects on known factors: how they shift the predictors of a unit.

Each `Random` has regressors Z, a covariance G among their coefficients, and a correlation R among
the observations, which is all ones unless it has a `by`. It adds ZGZ' ∘ R to the covariance of the
shifts.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from optdes.common.arrays import Array
from optdes.common.display import number, rough
from optdes.errors import OptdesError, listing, unknown
from optdes.inputs.expressions import Expression
from optdes.inputs.factors import TYPED_DIGITS, Factors
from optdes.models.formula import read_formula
from optdes.models.names import parts, term_positions
from optdes.models.random import TYPING_ERROR, Random
from optdes.models.scaling import Scaling
from optdes.models.terms import Terms
from optdes.models.variances import Variance

_FEW_PAIRS = 6  # correlations that a sentence can list


class Effect:
    """One `Random`. Its parameters are consecutive entries of a guess, from `first` on.

    They are its standard deviations, then any correlations, and then any decay.

    Attributes:
        by: The places of its `by` factors in the region.
        coefficients: The place among the model's own of each coefficient that varies, or None for
            a regressor that is a function of the settings alone.
        sds: The places of the parameters that scale it.
        decay: That of its decay, or None.
        places: Those of all its parameters.
    """

    def __init__(
        self,
        random: Random,
        factors: Factors,
        scaling: Scaling,
        names: Sequence[str],
        is_nonlinear: bool,
        first: int,
        alias: str | None = None,
    ) -> None:
        """`names` are the model's coefficients. A lone standard deviation may have an `alias`."""
        self.random, self._factors, self._is_nonlinear = random, factors, is_nonlinear
        self._scaling = scaling
        for name in (name for name in random._factors if name not in factors.names):
            raise unknown("factor in the `by` of a Random:", name, factors.names)
        self.by = [factors.names.index(name) for name in random._factors]
        self.breaks: list[Expression] = []
        self.coefficients: list[int | None] = []
        self._terms: list[Callable[[Array], Array]] = []
        if random._is_among_levels:
            self.variances = self._of_levels()
        else:
            self.variances = self._of_terms(names, alias)
        self._size = len(self._labels)
        self.sds = first + np.arange(1 if self._is_common else self._size)
        self._scales = slice(first, first + len(self.variances))
        self.variances += self._correlation_parameters()
        self._correlations = slice(self._scales.stop, first + len(self.variances))
        self.decay = None
        if random.decay is not None:
            self.decay = first + len(self.variances)
            self.variances.append(Variance(f"decay({random.by})", random.decay, low=0, high=1))
        self.places = range(first, first + len(self.variances))

    @property
    def has_parameters(self) -> bool:
        """Whether it varies the parameters of a nonlinear mean."""
        return self._is_nonlinear and any(j is not None for j in self.coefficients)

    def _of_terms(self, names: Sequence[str], alias: str | None) -> list[Variance]:
        random, within = self.random, ":".join(self.random._factors)
        self._is_common = False
        if not isinstance(random.sd, dict):
            self._labels = [within or "Intercept"]
            self._add_regressor("Intercept", ())
            return [Variance.standard_deviation(alias or f"sd({self._labels[0]})", random.sd)]  # type: ignore[arg-type]
        self._labels = [f"{key}|{within}" if within else key for key in random.sd]
        for key in random.sd:
            self._add_regressor(key, names)
        pairs = zip(self._labels, random.sd.values())
        return [Variance.standard_deviation(f"sd({label})", sd) for label, sd in pairs]

    def _add_regressor(self, key: str, names: Sequence[str]) -> None:
        """A key is a numeric term, which the formula need not have, or else a coefficient."""
        term = None if key in names and self._is_nonlinear else self._numeric_term(key)
        if term is not None and not self.random.log:
            self._terms.append(term)
            self.coefficients.append(None)
            return
        if self.random.log and (term is not None or not self._is_nonlinear):
            raise OptdesError(
                f"`log` is for the parameters of a nonlinear mean, and '{key}' is not one. Under "
                "a log link an effect already multiplies the mean, so leave `log` out."
            )
        try:
            found = term_positions(key, names)
        except OptdesError:
            known = dict.fromkeys(["Intercept", *names, *self._factors.names])
            raise unknown("term in a Random:", key, known) from None
        if len(found) > 1:
            raise OptdesError(
                f"The term '{key}' has several coefficients. Name each in the Random, as "
                f"{listing(names[j] for j in found)}; or for one effect at each level, use `by`."
            )
        self.coefficients.append(found[0])

    def _numeric_term(self, key: str) -> Callable[[Array], Array] | None:
        if parts(key) == parts("Intercept"):
            return lambda points: np.ones((len(points), 1))
        with suppress(OptdesError):
            terms = Terms(read_formula(f"0 + {key}"), self._factors, self._scaling)
            if len(terms.names) == 1:
                self.breaks += terms.breaks
                return terms
        return None

    def _of_levels(self) -> list[Variance]:
        """Each level has its own coefficient, and its indicator is the regressor."""
        random, factor = self.random, list(self._factors)[self.by[0]]
        if not factor.levels:
            raise OptdesError(
                f"This Random has values for the levels of '{factor.name}', which is an interval. "
                "Declare it with optdes.Levels(...) or { levels = [...] }, or use `decay`."
            )
        self._labels = [f"{factor.name}[{level}]" for level in factor.level_names]
        self._terms.append(self._indicators)
        self.coefficients = [None] * len(self._labels)
        self._is_common = isinstance(random.sd, float)
        if isinstance(random.sd, tuple):
            if len(random.sd) != len(self._labels):
                raise OptdesError(
                    f"sd has {len(random.sd)} values, but the region has {factor.describe()}. Give "
                    "one for each level, in that order."
                )
            pairs = zip(self._labels, random.sd)
            return [Variance.standard_deviation(f"sd({label})", sd) for label, sd in pairs]
        common = Variance.standard_deviation(f"sd({factor.name})", random.sd)  # type: ignore[arg-type]
        if isinstance(random.correlation, float):
            return [common]
        # An analysis that leaves every correlation free leaves every variance free too.
        ratios = [Variance.standard_deviation(f"ratio({label})", 1.0) for label in self._labels[1:]]
        return [common, *ratios]

    def _indicators(self, points: Array) -> Array:
        factor, values = list(self._factors)[self.by[0]], points[:, self.by[0]]
        codes = factor.nearest_level(values)
        reach = TYPED_DIGITS * (factor.high - factor.low)
        for value in values[np.abs(np.take(factor.levels, codes) - values) > reach][:1]:
            raise unknown(f"level of {factor.name}", f"{value:g}", factor.level_names)
        return np.eye(self._size)[codes]

    def _correlation_parameters(self) -> list[Variance]:
        random = self.random
        matrix = random._matrix(self._size)
        if random._is_among_levels and isinstance(random.correlation, float):
            common = Variance.correlation(f"cor({random.by})", random.correlation)
            return [common] if random.correlation else []
        return [
            Variance.correlation(f"cor({self._labels[i]}, {self._labels[j]})", matrix[i, j])
            for i, j in itertools.combinations(range(self._size), 2)
        ]

    def correlations(self, thetas: Array) -> Array:
        """Among the coefficients, at each guess."""
        stated = thetas[:, self._correlations]
        # Without correlations of their own, levels correlate by their decay or not at all.
        matrix = np.ones((len(thetas), self._size, self._size), dtype=thetas.dtype)
        if stated.size:
            rows, columns = np.triu_indices(self._size, 1)
            matrix[:, rows, columns] = matrix[:, columns, rows] = stated
        return matrix

    def among_coefficients(self, thetas: Array) -> Array:
        """G, at each guess."""
        sds = thetas[:, self._scales]
        if self._is_common:
            sds = sds[:, :1] * np.column_stack([np.ones(len(sds)), sds[:, 1:]])
        return self.correlations(thetas) * sds[:, :, None] * sds[:, None]

    def among_observations(self, settings: Array, thetas: Array) -> Array:
        """R, for units whose `settings` are units x observations x factors."""
        is_in_g = self.random._is_among_levels and self.random.correlation != 0
        values = settings[:, :, [] if is_in_g else self.by]
        distances = np.abs(values[:, :, None] - values[:, None])
        if self.decay is None:
            return ~distances.any(axis=3)[None]
        return thetas[:, self.decay, None, None, None] ** distances[..., 0]

    def regressors(self, settings: Array, f: Array, thetas: Array) -> Array:
        """Z, from the predictor's gradient f (guesses or 1 x units x observations x p)."""
        points, shape = settings.reshape(-1, settings.shape[2]), settings.shape[:2]
        terms = iter([term(points).reshape(1, *shape, -1) for term in self._terms])
        if self.random._is_among_levels:
            return next(terms)
        columns = [next(terms)[..., 0] if j is None else f[..., j] for j in self.coefficients]
        z = np.stack(np.broadcast_arrays(*columns), axis=3)
        return z * thetas[:, None, None, np.array(self.coefficients)] if self.random.log else z

    def covariance(self, settings: Array, f: Array, thetas: Array) -> Array:
        """Of the shifts: guesses x units x observations x observations."""
        z = self.regressors(settings, f, thetas)
        shifts = z @ self.among_coefficients(thetas)[:, None] @ z.mT
        return shifts * self.among_observations(settings, thetas) if self.by else shifts

    def changes(
        self, settings: Array, f: Array, thetas: Array, moved: Array, whitener: Array
    ) -> Array:
        """W (∂S) W' for some of its parameters, along a new last axis.

        Each has guesses in `moved` that give it an imaginary step, by which its result is scaled.
        """
        z, among = self.regressors(settings, f, thetas), list(map(self.among_coefficients, moved))
        if self.by:
            each = [
                (z @ g[:, None] @ z.mT * self.among_observations(settings, own)).imag
                for g, own in zip(among, moved)
            ]
            return np.stack([whitener @ change @ whitener.mT for change in each], axis=-1)
        # As one long product for each guess, which is far quicker than a small one for each unit.
        z = whitener @ z
        left = z.reshape(len(z), -1, z.shape[3]) @ np.concatenate(among, axis=2).imag
        products = left.reshape(*z.shape[:2], -1, z.shape[3]) @ z.mT.copy()
        return products.reshape(*z.shape[:3], len(moved), -1).mT

    def check_guesses(self, thetas: Array) -> None:
        if np.linalg.eigvalsh(self.correlations(thetas)).min() < -TYPING_ERROR:
            raise OptdesError(
                f"At some of the uncertain values, the correlations among {listing(self._labels)} "
                "are impossible together. Narrow their prior or their ranges."
            )

    def describe(self) -> str:
        """In words, at the model's own values."""
        random, within = self.random, " and ".join(self.random._factors)
        if isinstance(random.sd, dict):
            noun = "coefficient" if len(random.sd) == 1 else "coefficients"
            scale = " on the log scale" if random.log else ""
            each = listing(
                f"{key} (standard deviation {rough(x, 4)})" for key, x in random.sd.items()
            )
            text = f"its own {noun}{scale} of {each}"
        elif isinstance(random.sd, tuple):
            sds = listing(rough(x, 4) for x in random.sd)
            text = f"its own effect, with standard deviations {sds} in turn,"
        else:
            noun = "effect" if within else "intercept"
            text = f"its own {noun} (standard deviation {rough(random.sd, 4)})"  # type: ignore[arg-type]
        if within:
            text += f" at each value of {within}"
        if isinstance(random.correlation, tuple):
            pairs = np.array(random.correlation)[np.triu_indices(self._size, 1)]
            span = f"from {pairs.min(initial=1):g} to {pairs.max(initial=-1):g}"
            each = listing(map(number, pairs)) if len(pairs) <= _FEW_PAIRS else span
            text += f", with correlations {each}"
        elif random.correlation:
            text += f", with correlation {number(random.correlation)}"
        if random.decay is not None:
            text += f", correlated as {number(random.decay)} to the power of their distance"
        return text
