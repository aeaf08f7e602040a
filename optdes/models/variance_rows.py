"""What normal responses tell about their variance parameters.

For a covariance V, the information on two of them is tr(V⁻¹ ∂V V⁻¹ ∂V) / 2. So with V = LL', the
entries of L⁻¹ ∂V L⁻ᵀ / √2 are rows. Those in the j-th row of that matrix, up to its diagonal,
depend on the first j observations only, so dropout scales them like any others.

What the variances tell about the coefficients is left out, so the information is block-diagonal.
"""

import numpy as np

from optdes.common.arrays import Array
from optdes.models.covariance import Observations, whitened
from optdes.models.regression import Regression

_IMAGINARY = 1e-100  # the step of a complex-step derivative, which is exact however small


def variance_depth(slots: int, responses: int) -> int:
    """The rows for each response of a unit: one for every other, and some for its replicates."""
    return (slots + 1) * responses


def variance_rows(
    regression: Regression,
    settings: Array,
    observations: Observations,
    f: Array,
    whitener: Array,
    thetas: Array,
    places: Array,
) -> Array:
    """For the entries of a guess in these `places`, given L⁻¹ as the `whitener`.

    The `settings` are complete. The result is guesses x units x observations x rows x places.
    """
    size, (units, count) = regression.responses_per_run, observations.counts.shape
    replicates = observations.counts[:, ::size, None, None]
    moved = thetas + 1j * _IMAGINARY * np.eye(thetas.shape[1])[places, None]
    runs = whitener.reshape(*whitener.shape[:3], count // size, size)
    rows = np.zeros((len(thetas), units, count, count + size, len(places)))
    is_of_errors = np.ones(len(places), dtype=bool)
    for effect in regression.effects:
        own = np.flatnonzero(np.isin(places, effect.places))
        if len(own):
            changes = effect.changes(settings, f, thetas, moved[own], whitener)
            rows[..., :count, own[0] : own[-1] + 1] = changes
            is_of_errors[own] = False
    for j in np.flatnonzero(is_of_errors):
        change = _errors(regression, settings, observations, moved[j]).imag
        of_means = change / np.maximum(replicates, 1)
        left = np.einsum("guisr,gusrt->guist", runs, of_means).reshape(whitener.shape)
        rows[..., :count, j] = left @ whitener.mT.copy()
        if replicates.max() > 1:  # their differences show the errors alone
            root = _root(_errors(regression, settings, observations, thetas))
            within = whitened(root, whitened(root, change).mT)
            within *= np.sqrt(np.maximum(replicates - 1, 0))
            rows[..., count:, j] = within.reshape(*rows.shape[:3], size)
    weights = np.hstack([_lower_entries(count), np.tile(_lower_entries(size), (count // size, 1))])
    rows *= weights[..., None] / _IMAGINARY
    return rows


def _errors(
    regression: Regression, settings: Array, observations: Observations, thetas: Array
) -> Array:
    """The covariance of one run's errors: guesses x units x slots x responses x responses."""
    model = regression.model_at(thetas[:, None, None], settings)
    variances = model._variance(observations.eta)  # type: ignore[attr-defined]
    variances = variances.reshape(*variances.shape[:2], -1, regression.responses_per_run)
    if regression.responses_per_run == 1:
        return variances[..., None]
    sds, correlations = np.sqrt(variances), regression.errors.correlations(thetas)
    return sds[..., None] * sds[..., None, :] * correlations[:, None, None]


def _root(errors: Array) -> Array:
    """A run with no error of its own, or an undefined one, has no replicates that count."""
    if errors.shape[-1] == 1:
        return np.sqrt(errors)
    is_regular = errors.diagonal(axis1=-2, axis2=-1).min(axis=-1)[..., None, None] > 0
    return np.linalg.cholesky(np.where(is_regular, errors, np.eye(errors.shape[-1])))


def _lower_entries(size: int) -> Array:
    """The weights of a matrix's entries. One below the diagonal stands for its mirror image too."""
    return np.tri(size, k=-1) + np.eye(size) / np.sqrt(2)
