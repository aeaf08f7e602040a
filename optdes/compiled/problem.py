"""A problem compiled and checked: all that the engine and the verbs need to know of it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample
from optdes.common.linalg import check_full_rank, estimable_columns, triangular_root, whitening
from optdes.compiled.anchors import check_poles, find_anchors, relative_rows
from optdes.compiled.domain import Domain
from optdes.compiled.feasibility import slackest_weights, usable_rows
from optdes.compiled.grouping import IndependentRuns, grouping_of
from optdes.compiled.layout import Layout
from optdes.compiled.limits import Limits
from optdes.compiled.prediction import Prediction
from optdes.compiled.scenarios import scenario_of
from optdes.compiled.target import Target
from optdes.criteria import Criterion
from optdes.errors import OptdesError, listing
from optdes.models import Model, Regression
from optdes.regions import Region, grids

_TRIAL_SETTINGS = 23  # a callable is tried on these; no likely p is this, so a transpose shows
_PROBE_SETTINGS = 200  # of the grid; with the anchors they show which terms are collinear
_CHECKED_PAIRS = 2_000_000  # settings times guesses at which a robust model must be defined
_LEAST_CHECKED_SETTINGS = 2000
_GUESSES_AT_ONCE = 64  # bounds the memory of those checks
_NO_SLACK = 1e-12  # of a cost's range: within this, a limit is met with equality
_UNREACHED = 1e-9  # the relative size of a direction that a design's settings do not span
_MISSED = 1e-7  # a target with more than this share in such directions is not estimable


@dataclass(frozen=True)
class ExistingRuns:
    """Runs already made, to which `added` new ones will come."""

    layout: Layout
    added: float

    @property
    def new_share(self) -> float:
        return self.added / (self.added + self.layout.size)

    def rows(self, regression: Regression, thetas: Array) -> Array:
        """The root of their information, per observation of the whole study."""
        root = triangular_root(self.layout.raw_rows(regression, thetas))
        return root / np.sqrt(self.added + self.layout.size)


class CompiledProblem:
    """A problem as numbers. Building it refuses whatever cannot be solved.

    Attributes:
        regression: The model on the region's factors, which gives f and λ at any guess.
        scenario: The guesses that count, and how they are summed up.
        domain: The region as the search walks it.
        anchors: A few settings that span the information at every representative guess.
        target: The criterion's K at any guess.
        prediction: The I criterion's average, or None.
        columns: The terms that are independent on the region; the target needs no others.
        grouping: What a unit effect adds to an approximate design.
        limits: The limits on the weights, as costs.
        cost_scale: A typical size for each cost.
        affordable: Settings on which the limits can be met.
        existing: Runs already made, or None.
    """

    def __init__(
        self,
        model: Model,
        region: Region,
        criterion: Criterion,
        limits: Sequence[str],
        robust: object,
    ) -> None:
        factors = region.factors
        trial = np.random.default_rng(0).random((_TRIAL_SETTINGS, len(factors)))
        self.regression = regression = Regression(
            model, factors, grids.from_unit_cube(factors, trial)
        )
        self.scenario = scenario_of(robust, regression, criterion)
        self.criterion, self.limits = criterion, Limits(limits, factors)
        theta, guesses = self.scenario.centre, self.scenario.representatives

        breaks = regression.breaks + [b for cost in self.limits.expressions for b in cost.breaks]
        parameters = dict(zip(regression.names, theta)) if model.mean is not None else {}
        self.domain = domain = Domain(region, breaks, parameters, len(regression.names))
        check_poles(regression, domain, theta)
        anchors = [find_anchors(regression, domain, guess) for guess in guesses]
        self.anchors = np.unique(np.vstack(anchors), axis=0)
        sample = domain.grid[spread_sample(len(domain.grid), _PROBE_SETTINGS)]
        probe = np.vstack([sample, self.anchors])

        self.prediction = None
        if criterion.name == "I":
            self.prediction = Prediction(regression, region, criterion.over, guesses)
        f = regression.linearise(probe, theta[None])[1][0]
        intercept = _intercept(regression, f)
        self.target = Target(criterion, regression.names, intercept, theta, self.prediction)
        targets = self.target(guesses)[0][0]
        self.columns = estimable_columns(f, targets, regression.names, self._where(theta))
        rows = relative_rows(regression, anchors[0], theta)[0][:, self.columns]
        check_full_rank(rows, self._column_names, "where the information lies")

        self.cost_scale, self.affordable = self._check_limits(theta, targets)
        self.grouping = grouping_of(regression, probe, self.columns, theta)
        self.existing: ExistingRuns | None = None
        if robust is not None:
            self._check_guesses(probe)

    @property
    def is_exhaustive(self) -> bool:
        """Whether a bound looks at every setting and every worst case, and so is a proof."""
        scenario = self.scenario
        return self.domain.is_listed and (scenario.parameter_set is None or scenario.is_exact)

    def estimable(self, points: Array, targets: Array) -> Array:
        """Which columns of K these settings can estimate, at the scenario's centre."""
        settings, columns = np.vstack([points, self.anchors]), self.columns
        f = self.regression.linearise(settings, self.scenario.centre[None])[1][0]
        transform = whitening(f[:, columns])
        _, sizes, axes = np.linalg.svd(triangular_root(f[: len(points), columns] @ transform))
        loads = axes @ transform.T @ targets[columns]
        missed = np.linalg.norm(loads[sizes <= _UNREACHED * sizes[0]], axis=0)
        # A column left out as collinear on the region is estimable only along with its partners.
        aliased = np.linalg.lstsq(f[:, columns], f)[0].T @ targets[columns]
        whole = len(columns) == len(targets) or np.isclose(aliased, targets).all(axis=0)
        return whole & (missed <= _MISSED * np.linalg.norm(loads, axis=0))

    def with_unit_size(self, size: float) -> "CompiledProblem":
        """The problem for units of another mean size."""
        other = copy.copy(self)
        other.grouping = self.grouping.resized(size)
        return other

    def with_existing(self, existing: ExistingRuns) -> "CompiledProblem":
        """The problem of adding to runs already made."""
        other = copy.copy(self)
        other.grouping, other.existing = self.grouping.beside_existing(), existing
        return other

    def as_single_runs(self) -> "CompiledProblem":
        """The problem's bare rows, for exact plans, which put them into units themselves."""
        other = copy.copy(self)
        other.grouping, other.existing = IndependentRuns(), None
        return other

    @property
    def _column_names(self) -> list[str]:
        return [self.regression.names[j] for j in self.columns]

    def _where(self, theta: Array) -> str:
        changed = self.regression.model.mean is not None and self.regression.describe(theta)
        return "on this region" + (f" when the parameters are {changed}" if changed else "")

    def _check_guesses(self, probe: Array) -> None:
        """Refuse a guess under which the model is undefined somewhere, or loses a parameter."""
        regression, grid, nodes = self.regression, self.domain.grid, self.scenario.rule()[0]
        thetas = np.vstack([nodes, self.scenario.corners])
        count = max(_LEAST_CHECKED_SETTINGS, _CHECKED_PAIRS // len(thetas))
        sample = grid[spread_sample(len(grid), count)]
        for part in np.array_split(thetas, 1 + len(thetas) // _GUESSES_AT_ONCE):
            regression.intensity(sample, part)
        if regression.model.mean is None:
            return  # only a nonlinear mean can lose a parameter, as with a zero amplitude
        for part in np.array_split(nodes, 1 + len(nodes) // _GUESSES_AT_ONCE):
            roots = triangular_root(regression.linearise(probe, part)[1][:, :, self.columns])
            for theta, root in zip(part, roots):
                check_full_rank(root, self._column_names, self._where(theta))

    def _check_limits(self, theta: Array, targets: Array) -> tuple[Array, Array]:
        """A typical size for each cost, and settings on which the limits can be met."""
        if not len(self.limits):
            return np.empty(0), self.anchors[:0]
        points = self.domain.grid
        if not self.domain.is_listed:
            points = np.vstack([points, self.anchors])
        costs = self.limits.costs(points)
        widest = np.abs(costs).max(axis=0) + TINY
        typical = np.sqrt(np.square(self.limits.costs(self.anchors)).mean(axis=0))
        weights, excess, binding = slackest_weights(costs / widest)
        sources = dict.fromkeys(f"'{text}'" for text in np.compress(binding, self.limits.sources))
        if excess > _NO_SLACK:
            together = " together" if len(sources) > 1 else ""
            raise OptdesError(
                f"No design on this region meets the limit {listing(sources)}{together}. "
                "Relax a limit or widen the region."
            )
        if excess > -_NO_SLACK and not (usable := usable_rows(costs / widest)).all():
            f = self.regression.linearise(points[usable], theta[None])[1][0]
            where = f"at the settings that the limit {listing(sources)} leaves"
            estimable_columns(f, targets, self.regression.names, where)
        # A multiplier is about 1 over the room that its limit leaves, which so sets the scale.
        sizes = np.array([typical, -costs.min(axis=0)])
        return np.where(sizes > _NO_SLACK * widest, sizes, widest).min(axis=0), points[weights > 0]


def _intercept(regression: Regression, f: Array) -> int | None:
    """The term that is called the intercept, or else one that is 1 everywhere."""
    ones = (f == 1).all(axis=0)
    if regression.intercept is None and ones.any():
        return int(ones.argmax())
    return regression.intercept
