"""Which terms a problem's designs can tell apart, at every guess that counts.

A term that repeats others is left out if the target does not need it. That can only raise the
information, so a ceiling stays true. But a design's value is true only if the term really does
repeat the others at the design's settings. So a collinearity is confirmed in precise arithmetic,
settings that break it are searched for, and each design is checked against it at the end.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from optdes.common.arrays import EPS, Array, spread_sample
from optdes.common.estimability import (
    Aliases,
    Remedy,
    check_full_rank,
    estimable_aliases,
    null_directions,
)
from optdes.common.memory import batches
from optdes.compiled.collinearity import centring
from optdes.compiled.grouping import Grouping
from optdes.compiled.recorded import RecordedModel
from optdes.compiled.scenarios import Scenario
from optdes.compiled.target import Target
from optdes.enclosures import precise
from optdes.errors import OptdesError, listing
from optdes.models import Regression
from optdes.regions.constraints import BOUNDARY_SLACK

_PRECISE_POINTS = 20  # beyond one for each term, so that a false relation cannot fit them all
_EXACT = 10.0 ** -(precise.DIGITS // 2)  # a residual below this is precise arithmetic's rounding
_STEADY = 0.1  # a residual that the rounding of the inputs moves by a smaller share is real
_MOST_REFINEMENTS = 12  # each gains at least four digits
_LOSES_A_PARAMETER = (
    "At other values of the parameters this does not happen, and optdes cannot combine both cases "
    "in one criterion. If these exact values do not matter, avoid them: list the prior's `draws`, "
    "or the maximin `values`, slightly to one side."
)
_REWRITE = "Give the model parameters that can be told apart here, or widen the region."


@dataclass(frozen=True)
class Identification:
    """The terms as judged on the `probe`, which holds points of this `grouping`."""

    regression: Regression
    scenario: Scenario
    target: Target
    grouping: Grouping
    probe: Array

    def targets(self, thetas: Array) -> Array:
        """K's rows for the coefficients."""
        return self.target(thetas)[0][:, : len(self.regression.names)]

    def columns(self, where: str, remedy: Remedy) -> Array:
        """A full set of independent terms; collinear ones are refused if the target needs them."""
        thetas, lost = self.scenario.guesses, self._lost
        if not lost.min():
            return np.arange(len(self.regression.names))
        if self.regression.model.mean is not None:
            thetas = thetas[[lost.argmin()]]
        aliases = estimable_aliases(
            self._contrasts(self.probe, thetas[0]),
            np.hstack(list(self.targets(thetas))),
            self.regression.names,
            self._where(where, thetas[0]),
            remedy,
            partial(self._is_true, thetas[0]),
            centring(self.regression.variables, self.regression) or _REWRITE,
        )
        return np.arange(len(self.regression.names)) if aliases is None else aliases.kept

    def check_guesses(self, columns: Array, where: str) -> None:
        """Refuse a guess at which these columns are too many, or too few for the target."""
        names, thetas = self.regression.names, self.scenario.guesses
        if self.regression.model.mean is None or len(thetas) == 1:
            return
        for theta in thetas[self._lost > 0]:
            rows, here = self._contrasts(self.probe, theta), self._where(where, theta)
            kept, targets = [names[j] for j in columns], self.targets(theta[None])[0]
            check_full_rank(rows[:, columns], kept, here, _LOSES_A_PARAMETER)
            estimable_aliases(rows, targets, names, here, _LOSES_A_PARAMETER)

    def check_design(self, points: Array) -> None:
        """Refuse points at which a term that was left out does not repeat the others."""
        is_linear = self.regression.model.mean is None
        for theta in self.scenario.representatives[: 1 if is_linear else None]:
            aliases = Aliases.of(self._contrasts(self.probe, theta))
            if aliases is None:
                continue
            broken = aliases.broken(self._contrasts(points, theta))
            for setting in self._settings(points)[broken][:1]:
                tied = listing(self.regression.names[j] for j in aliases.tied)
                raise OptdesError(
                    f"No design on the starting grid can estimate {tied}, but one could with a "
                    f"run at {self.regression.variables.describe(setting)}. Give the region as a "
                    "table of candidates that includes such settings."
                )

    @cached_property
    def _lost(self) -> Array:
        """How many terms repeat others, at each guess.

        A nonlinear mean can lose a parameter at some guesses, as with an amplitude of zero.
        """
        thetas, settings = self.scenario.guesses, self._settings(self.probe)
        if self.regression.model.mean is None:
            thetas = thetas[:1]
        lost, probe = [], self.regression.nodes.repeated(self.probe)
        for run in batches(len(thetas), len(settings) * thetas.shape[1]):
            for f in self.regression.linearise(settings, thetas[run])[1]:
                lost.append(len(null_directions(self.grouping.contrasts(probe, f))))
        return np.array(lost)

    def _where(self, where: str, theta: Array) -> str:
        changed = self.regression.model.mean is not None and self.regression.describe(theta)
        return f"{where} when the parameters are {changed}" if changed else where

    def _contrasts(self, points: Array, theta: Array) -> Array:
        return self.grouping.contrasts_at(self.regression, points, theta)

    def _settings(self, points: Array) -> Array:
        return self.grouping.complete_settings(self.regression, points)

    def _is_true(self, theta: Array, aliases: Aliases) -> bool:
        """Whether the collinearity holds exactly, or as nearly as the problem's numbers allow.

        A mixture's parts, for one, add up to 1 only to within their own rounding.
        """
        model = RecordedModel.of(self.regression, self._settings(self.probe), theta[None])
        if model is None:
            return aliases.is_clear
        points = self.probe[spread_sample(len(self.probe), len(aliases.tied) + _PRECISE_POINTS)]
        is_kept = np.isin(aliases.tied, aliases.kept)

        def residual(jitter: float) -> Array:
            f = model.precise_terms(aliases.tied, self._settings(points), theta, jitter)
            return _residual(
                self.grouping.contrasts(self.regression.nodes.repeated(points), f), is_kept
            )

        own = residual(0.0)
        sizes = np.linalg.norm(own, axis=0)
        if (sizes < _EXACT).all():
            return True
        moved = np.linalg.norm(residual(BOUNDARY_SLACK) - own, axis=0)
        return aliases.is_clear and not ((sizes >= _EXACT) & (moved < _STEADY * sizes)).any()


def _residual(rows: Array, is_kept: Array) -> Array:
    """What the kept columns of these precise rows leave of the others, each scaled to size 1.

    This is least squares with iterative refinement: only the residual needs every digit.
    """
    is_defined = ((0 * rows) == 0).all(axis=1)
    rows = np.where(is_defined[:, None], rows, precise.numbers(0))
    sizes = np.abs(rows).max(axis=0)
    rows = rows / np.where(sizes > 0, sizes, 1)
    basis, left = rows[:, is_kept], rows[:, ~is_kept]
    inverse = np.linalg.pinv(basis.astype(float))
    for _ in range(_MOST_REFINEMENTS if is_kept.any() else 0):
        step = inverse @ left.astype(float)
        if np.abs(step).max() < EPS * _EXACT:
            break
        left = left - basis @ precise.numbers(step)
    return left.astype(float)
