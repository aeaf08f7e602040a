"""The linear mixed model that stands for a study at one guess, with its variances' information.

For normal responses with a linear mean it is the model itself. Otherwise it has the responses'
first two moments, on the scale of the predictor. The formulas are those of restricted maximum
likelihood, as Patterson and Thompson gave them.
"""

from dataclasses import replace

import numpy as np

from optdes.common import memory
from optdes.common.arrays import TINY, Array
from optdes.common.linalg import whitening
from optdes.inference.kinds import Kinds
from optdes.models import Observations, Regression
from optdes.models.links import LINKS
from optdes.models.moments import Moments, RandomEffects

_STEP = 1e-6  # relatively, for the covariance's slopes; it is linear in most parameters anyway
_UNKNOWN = 1e-7  # of the information on a variance: with less left, the plan cannot estimate it
_DIGITS = 5  # of degrees of freedom; the differences leave later ones in doubt


def estimated_variances(regression: Regression) -> Array:
    """The places in a guess of those that an analysis estimates.

    A family's own that is stated as 0, such as a `cv`, is absent from the model.
    """
    variances, own = regression.variances, regression.model.variance_parameters
    wanted = [j for j, v in enumerate(variances) if v.name not in own or v.value != v.low]
    return len(regression.names) + np.array(wanted, dtype=int)


class Scale:
    """Variance parameters as the powers of them in which the covariance is about linear."""

    def __init__(self, regression: Regression, places: Array) -> None:
        variances = [regression.variances[j - len(regression.names)] for j in places]
        self.places, self._powers = places, np.array([v.power for v in variances], dtype=float)
        self.low = np.array([v.low for v in variances], dtype=float)
        self.high = np.array([v.high for v in variances], dtype=float)

    def of(self, theta: Array) -> Array:
        return theta[self.places] ** self._powers

    def sizes(self, theta: Array) -> Array:
        """A typical size for each. One that is 0 takes that of the largest."""
        values = np.where(self.high < np.inf, 1.0, np.abs(self.of(theta)))
        return np.where(values > 0, values, values.max(initial=0.0) or 1.0)

    def guesses(self, theta: Array, values: Array) -> Array:
        """The guess with each row of these values put in."""
        thetas = np.tile(theta, (len(values), 1))
        thetas[:, self.places] = values ** (1 / self._powers)
        return thetas


class WorkingModel:
    """A unit's replicates are pooled to their mean, and L is the root of those means' covariance.

    Attributes:
        mean, slope: Of a response, as kinds x slots.
        own: The variance of a replicate about its slot's conditional mean.
        root: R, such that RR' is the covariance of the estimates.
        rows: L⁻¹f R, whose products over all units sum to the identity.
        changes: L⁻¹ (∂V) L⁻ᵀ for each variance parameter.
        own_changes: The slopes of the log of `own` in them.
        drifts: The change in the whitened coefficients that would move the means as each does.
    """

    def __init__(
        self, regression: Regression, kinds: Kinds, theta: Array, columns: Array, scale: Scale
    ) -> None:
        self.kinds, self._regression = kinds, regression
        count, slots = kinds.counts.shape
        what = f"The covariances of {count:,} kinds of unit"
        memory.require(8 * (1 + len(scale.places)) * count * slots**2, what, "Use smaller units.")
        values, steps = scale.of(theta), _STEP * scale.sizes(theta)
        steps = np.where(values + steps > scale.high, -steps, steps)
        thetas = np.vstack([theta, scale.guesses(theta, values + np.diag(steps))])
        observations, f = regression.observations(kinds.settings, kinds.counts, thetas)
        with np.errstate(all="ignore"):
            moments, moves = self._moments(observations, thetas)
            self.is_made = (kinds.counts > 0) & (moments.log_own[0] < np.inf)
            covariances, own = self._covariances(moments)
        self.mean, self.slope, self.own = moments.mean[0], np.exp(moments.log_slope[0]), own[0]
        self.f = np.where(self.is_made[..., None], f[0][..., columns], 0.0)
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariances[0]))
        rows = self.whitener @ self.f
        self.root = whitening(
            (rows * np.sqrt(kinds.numbers)[:, None, None]).reshape(-1, len(columns))
        )
        self.rows = rows @ self.root
        slopes = (covariances[1:] - covariances[0]) / steps[:, None, None, None]
        self.changes = self.whitener @ slopes @ self.whitener.mT
        self.own_changes = (own[1:] - own[0]) / (own[0] + TINY) / steps[:, None, None]
        self.own_changes *= kinds.counts > 1
        drifts = np.vecdot(self.whitener, (moves[1:] * self.is_made)[:, :, None])
        self.drifts = np.einsum("k,akj,kji->ai", kinds.numbers, drifts, self.rows) / steps[:, None]

    def _moments(self, observations: Observations, thetas: Array) -> tuple[Moments, Array]:
        """At each guess, with the predictor moved back so far that the means stay the first's."""
        regression = self._regression
        covariance = regression.covariance(self.kinds.settings, thetas)
        if not isinstance(covariance, RandomEffects):
            link, logs = LINKS[regression.model.link], observations.log_intensity
            root = covariance.root(observations) * np.exp(-logs / 2)[..., None]
            eta = observations.eta
            moments = Moments(link.mean(eta), link.log_slope(eta), root @ root.mT, logs - np.inf)
            return moments, np.zeros(eta.shape)
        moments = covariance.moments(observations)
        moves = np.nan_to_num((moments.mean - moments.mean[0]) / np.exp(moments.log_slope))
        if moves.any():
            moments = covariance.moments(replace(observations, eta=observations.eta - moves))
        return moments, moves

    def _covariances(self, moments: Moments) -> tuple[Array, Array]:
        """Those of the slots' means and of single replicates, on the first guess's scale."""
        made, identity = self.is_made, np.eye(self.is_made.shape[1])
        ratios = np.exp(moments.log_slope - moments.log_slope[0])
        own = np.where(made, np.exp(moments.log_own) * ratios**2, 1.0)
        shared = moments.shared * ratios[..., None] * ratios[..., None, :]
        shared = np.where(made[:, :, None] & made[:, None], shared, 0.0)
        return shared + identity * (own / np.maximum(self.kinds.counts, 1))[..., None], own

    def fitted_changes(self) -> Array:
        """For each variance parameter, the slope of the estimates' covariance, whitened by R."""
        return np.einsum("k,akij->aij", self.kinds.numbers, self.rows.mT @ self.changes @ self.rows)

    def variance_information(self) -> tuple[Array, Array]:
        """What the residuals would tell if β were known, and what fitting β takes from that."""
        numbers, count = self.kinds.numbers, len(self.changes)

        def gram(features: Array) -> Array:
            flat = features.reshape(count, -1)
            return flat @ flat.T

        weighted = self.changes * np.sqrt(numbers)[:, None, None]
        replicates = np.sqrt(numbers[:, None] * (self.kinds.counts - 1).clip(0))
        whole = gram(weighted) + gram(self.own_changes * replicates)
        return whole / 2, gram(weighted @ self.rows) - gram(self.fitted_changes()) / 2


class Satterthwaite:
    """The degrees of freedom of a Wald test, from how well the plan estimates its variance.

    Several contrasts are made independent, and their degrees of freedom are then combined as Fai
    and Cornelius did.
    """

    def __init__(self, model: WorkingModel, gradients: Array) -> None:
        contrasts = np.linalg.svd(model.root.T @ gradients, full_matrices=False)[0]
        whole, lost = model.variance_information()
        slopes = np.einsum("ic,aij,jc->ac", contrasts, model.fitted_changes(), contrasts)
        # Variances that cannot be told apart in any number of units count as one.
        sizes = np.sqrt(whole.diagonal()) + TINY
        shares, axes = np.linalg.eigh(whole / sizes / sizes[:, None])
        basis = axes[:, shares > _UNKNOWN] / np.sqrt(shares[shares > _UNKNOWN]) / sizes[:, None]
        self._lost, axes = np.linalg.eigh(basis.T @ lost @ basis)
        self._squares = np.square((basis @ axes).T @ slopes)

    def freedom(self, copies: float = 1.0) -> float:
        """For so many copies of the plan."""
        left = np.maximum(copies - self._lost, _UNKNOWN)
        each = 2 / ((1 / left) @ self._squares + TINY)
        if each.min() > 2 and len(each) > 1:
            each = 2 + 1 / np.mean(1 / (each - 2), keepdims=True)
        least = float(each.min())
        return round(least, _DIGITS) if least < 1 / _UNKNOWN**2 else np.inf
