"""Responses drawn from a model, for the runs of one sheet."""

import numpy as np

from optdes.common.arrays import Array, group_members
from optdes.common.linalg import semidefinite_root
from optdes.errors import OptdesError
from optdes.inference.kinds import Cells
from optdes.models import Normal, Regression, UnitEffect
from optdes.models.effects import Effect
from optdes.models.links import LINKS
from optdes.uncertainty import ObservedLaw

_LARGEST_COUNT = 1e15  # beyond it, floats no longer hold every whole number


def expected_responses(regression: Regression, points: Array, theta: Array) -> Array:
    """Over all units, as settings x responses."""
    points = regression.nodes.completed(points)
    mean = _typical_means(regression, points, theta)
    if regression.effects:
        settings, thetas = points[:, None], theta[None]
        observations, _ = regression.observations(settings, np.ones((len(points), 1)), thetas)
        model = regression.model_at(thetas[:, None, None, None], settings[:, :, None])
        mean = model._general_effects().moments(observations).mean[0, :, 0]
    by_node = (mean * regression.trials(points)).reshape(-1, len(regression.nodes))
    return by_node if regression.responses else by_node @ regression.nodes.masses[:, None]


def _typical_means(regression: Regression, points: Array, theta: Array) -> Array:
    """Those of a unit whose normal effects are zero."""
    regression.intensity(points, theta[None])  # refuses settings where the model is undefined
    return _mean_at(regression, regression.linearise(points, theta[None])[0][0], theta)


def _mean_at(regression: Regression, eta: Array, theta: Array) -> Array:
    model = regression.model
    with np.errstate(over="ignore"):
        mean = LINKS[model.link].mean(eta) * np.exp(regression.log_unit_mean(theta[None]))
    if model.counts and not mean.max() < _LARGEST_COUNT:
        raise OptdesError(f"An expected count of {mean.max():.3g} cannot be simulated; check beta.")
    return mean


class Responses:
    """Call it with a generator for a response at each of `points[codes]`, in these `units`.

    The settings are complete, and several responses of one run stand next to each other.
    """

    def __init__(
        self, regression: Regression, points: Array, codes: Array, units: Array | None, theta: Array
    ) -> None:
        self._regression, self._theta, self._units = regression, theta, units
        self._points = points[codes]
        self._model = regression.model_at(theta, self._points)
        self._shape = float(regression.shapes(theta))
        self._mean = _typical_means(regression, points, theta)[codes]
        if units is not None and (regression.effects or regression.has_general_covariance):
            self._cells = Cells.of(points, codes, units, regression.is_ordered)
            kinds = self._cells.kinds
            found = regression.observations(kinds.settings, kinds.counts, theta[None])
            self._observations, self._f = found

    def __call__(self, rng: np.random.Generator) -> Array:
        regression, model, mean = self._regression, self._model, self._mean
        shared = model.unit_effect
        if regression.effects:
            own, shifts = self._predictor(rng)
            mean, shifted = (_mean_at(regression, x, self._theta) for x in (own, own + shifts))
            if isinstance(model, Normal):  # whose `cv` goes with the curve, before it is shifted
                return self._draw(rng, mean) + (shifted - mean)
            mean, shared = shifted, model._general_effects().shared
        if shared is None or self._units is None:
            return self._draw(rng, mean)
        if isinstance(shared, UnitEffect):
            return self._draw(rng, shared.draw(rng, mean, self._units, self._shape))
        return mean + self._correlated_errors(rng)

    def _draw(self, rng: np.random.Generator, mean: Array) -> Array:
        regression, model = self._regression, self._model
        if not regression.responses or not isinstance(model, Normal):
            return model.draw(rng, mean, self._shape)
        root = np.linalg.cholesky(regression.errors.correlations(self._theta[None])[0])
        errors = rng.standard_normal((len(mean) // len(root), len(root))) @ root.T
        return mean + np.sqrt(model._variance(mean)) * errors.ravel()

    def _predictor(self, rng: np.random.Generator) -> tuple[Array, Array | float]:
        """That at each unit's own parameters, and the shifts by its other effects."""
        regression, cells, thetas = self._regression, self._cells, self._theta[None]
        eta, shifts = cells.at_observations(self._observations.eta[0]), 0.0
        varied = np.tile(self._theta, (len(eta), 1)) if regression.model.mean is not None else None
        for effect in regression.effects:
            draws = self._coefficients(effect, rng)
            z = cells.at_observations(effect.regressors(cells.kinds.settings, self._f, thetas)[0])
            for column, place in enumerate(effect.coefficients):
                if varied is None or place is None:
                    shifts = shifts + z[:, column] * draws[:, column]
                elif effect.random.log:
                    varied[:, place] *= np.exp(draws[:, column])
                else:
                    varied[:, place] += draws[:, column]
        if varied is not None and (varied != self._theta).any():
            guesses, owners = np.unique(varied, axis=0, return_inverse=True)
            sizes = np.bincount(owners)
            members = group_members(owners, sizes, sizes.max())
            means = regression.means(self._points[members], guesses)[0]
            with np.errstate(all="ignore"):
                means /= np.exp(regression.log_unit_mean(thetas))
                eta[members] = LINKS[regression.model.link].predictor(means)
        if np.isnan(eta).any():
            raise OptdesError(
                "A simulated unit drew parameters at which the mean is undefined. To keep a "
                "parameter positive, give its Random log=True."
            )
        return eta, shifts

    def _coefficients(self, effect: Effect, rng: np.random.Generator) -> Array:
        """This effect's random coefficients at each observation."""
        cells, thetas = self._cells, self._theta[None]
        root = semidefinite_root(effect.among_coefficients(thetas)[0])
        if not effect.by:
            return (rng.standard_normal((len(cells.kind), len(root))) @ root.T)[cells.units]
        across = semidefinite_root(effect.among_observations(cells.kinds.settings, thetas)[0])[
            cells.kind
        ]
        draws = across @ rng.standard_normal((*across.shape[:2], len(root))) @ root.T
        return draws[cells.units, cells.slots]

    def _correlated_errors(self, rng: np.random.Generator) -> Array:
        """For a user's own covariance."""
        if self._model.means != Normal.means:
            raise OptdesError(
                f"A covariance alone does not say how to draw {self._model.family} responses, so "
                "this model cannot be simulated. To get its power, leave out `simulations`."
            )
        cells, observations = self._cells, self._observations
        covariance = self._regression.covariance(cells.kinds.settings, self._theta[None])
        root = covariance.root(observations)[0][cells.kind]
        errors = (root @ rng.standard_normal((*root.shape[:2], 1)))[cells.units, cells.slots, 0]
        return errors * np.exp(-cells.at_observations(observations.log_intensity[0]) / 2)


def with_observed(
    law: ObservedLaw, points: Array, units: Array | None, rng: np.random.Generator
) -> Array:
    """These runs' settings, completed by a draw for each unit, or else for each run."""
    owners = np.arange(len(points)) if units is None else units
    return np.hstack([points, law.draw(rng, owners.max() + 1)[owners]])


def still_seen(retention: Array, units: Array, rng: np.random.Generator) -> Array:
    """Which observations are made. One draw decides for a unit, so it never returns."""
    return rng.random(units.max() + 1)[units] < retention
