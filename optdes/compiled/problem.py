"""A problem compiled and checked: all that the engine and the verbs need to know of it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdes.common import memory
from optdes.common.arrays import TINY, Array, spread_sample
from optdes.common.linalg import check_full_rank, estimable_columns, triangular_root, whitening
from optdes.compiled.anchors import check_poles, find_anchors, relative_rows, spanning_units
from optdes.compiled.collinearity import Collinearity
from optdes.compiled.domain import Domain
from optdes.compiled.feasibility import slackest_weights, usable_rows
from optdes.compiled.grouping import Constant, Grouping, IndividualDesign, WholeUnits
from optdes.compiled.layout import Layout
from optdes.compiled.limits import Limits
from optdes.compiled.outskirts import outlying_terms
from optdes.compiled.prediction import Prediction
from optdes.compiled.scenarios import scenario_of
from optdes.compiled.target import Target
from optdes.compiled.units.domain import UnitDomain
from optdes.compiled.units.rules import NO_SIZE, UnitRules
from optdes.criteria import Criterion
from optdes.errors import OptdesError, listing
from optdes.models import Model, Regression
from optdes.regions import Region, grids
from optdes.units import Units

_TRIAL_SETTINGS = 23  # a callable is tried on these; no likely p is this, so a transpose shows
_PROBE_POINTS = 200  # of the grid; with the anchors they show which terms are collinear
_CHECKED_PAIRS = 2_000_000  # settings times guesses at which a robust model must be defined
_LEAST_CHECKED_SETTINGS = 2000
_GUESSES_AT_ONCE = 64  # bounds the memory of those checks
_MATRICES_PER_GUESS = 30  # each p x p, that a solve holds at once
_NO_SLACK = 1e-12  # of a cost's range: within this, a limit is met with equality
_UNREACHED = 1e-9  # the relative size of a direction that a design's settings do not span
_MISSED = 1e-7  # a target with more than this share in such directions is not estimable
_TOO_STEEP = "Check that beta is in the factors' units, or centre a factor that lies far from zero."
_NARROW = "Narrow the prior or the ranges, so that they leave out this guess."


@dataclass(frozen=True)
class ExistingRuns:
    """Runs already made, their `cost`, and that of the new ones; by default, counts of runs."""

    layout: Layout
    cost: float
    added: float

    @property
    def new_share(self) -> float:
        return self.added / (self.added + self.cost)

    def rows(self, regression: Regression, thetas: Array) -> Array:
        """The root of their information, over the cost of the whole study."""
        root = triangular_root(self.layout.raw_rows(regression, thetas))
        return root / np.sqrt(self.added + self.cost)


class CompiledProblem:
    """A problem as numbers. Building it refuses whatever no runs could make solvable.

    Its points are settings or, with rules for units, whole units.

    Attributes:
        regression: The model on the region's factors, which gives f and λ at any guess.
        scenario: The guesses that count, and how they are summed up.
        rules: Which whole units are allowed, or None.
        domain: All the points, as the search walks them.
        units: The same domain if its points are whole units, and otherwise None.
        grouping: How a point's observations make its stack of rows.
        anchors: A few points that span the information at every representative guess.
        target: The criterion's K at any guess.
        prediction: The I criterion's average, or None.
        columns: The terms that designs can tell apart; the target needs no others.
        lack: Why the region alone cannot estimate the target, or None if it can.
        limits: The limits on the weights, as costs of single observations.
        cost_scale: A typical size for each such cost of a point.
        affordable: Points on which the limits can be met.
        existing: Runs already made, or None.
        by_setting: The problem with settings for its points.
    """

    def __init__(
        self,
        model: Model,
        region: Region,
        criterion: Criterion,
        limits: Sequence[str],
        robust: object,
        units: Units | None,
    ) -> None:
        factors = region.factors
        trial = np.random.default_rng(0).random((_TRIAL_SETTINGS, len(factors)))
        self.regression = regression = Regression(
            model, factors, grids.from_unit_cube(factors, trial)
        )
        self.scenario = scenario_of(robust, regression, criterion)
        self.criterion, self.limits = criterion, Limits(limits, factors)
        self.rules = None if units is None else UnitRules(units, model, region)
        self.units: UnitDomain | None = None
        self.existing: ExistingRuns | None = None
        theta, guesses = self.scenario.centre, self.scenario.representatives
        if robust is not None:
            count, size = len(self.scenario.rule()[0]), len(regression.names)
            what = f"{count:,} values of {size} parameters"
            memory.require(_MATRICES_PER_GUESS * count * size**2, what, "Use fewer of either.")

        self.domain = domain = self._settings_domain(region)
        check_poles(regression, domain, theta)
        anchors = [find_anchors(regression, domain, guess) for guess in guesses]
        self.anchors = np.unique(np.vstack(anchors), axis=0)
        probe = self.probe()

        self.prediction = None
        if criterion.name == "I":
            self.prediction = Prediction(regression, region, criterion.over, guesses)
        f = regression.linearise(probe, theta[None])[1][0]
        intercept = _intercept(regression, f)
        self.target = Target(
            criterion, regression.names, intercept, theta, self.prediction, self.has_fixed_blocks
        )
        self._targets = self.target(guesses)[0][0]
        self.columns, self.lack = self._told_apart(f, probe)
        if self.lack is None:
            rows = relative_rows(regression, anchors[0], theta)[0][:, self.columns]
            check_full_rank(rows, self._column_names, "where the information lies", _TOO_STEEP)
        if robust is not None:
            self._check_guesses(probe)

        self._set_grouping(probe)
        self.by_setting = self
        if self.rules is not None:
            self.by_setting = copy.copy(self)
            self._make_whole(self.rules, least_slots=0)
        self.cost_scale, self.affordable = self._check_limits()

    def _settings_domain(self, region: Region) -> Domain:
        regression, expressions = self.regression, list(self.limits.expressions)
        if self.rules is not None:
            region = self.rules.observed_region()
            expressions.append(self.rules.observation_cost)
        breaks = regression.breaks + [b for expression in expressions for b in expression.breaks]
        parameters = dict(zip(regression.names, self.scenario.centre))
        nonlinear = regression.model.mean is not None
        is_text = not callable(regression.model.formula or regression.model.mean)
        known = parameters if nonlinear else {}
        return Domain(region, breaks, known, len(regression.names), all_breaks_known=is_text)

    def probe(self) -> Array:
        """Points that show which terms are collinear."""
        grid = self.domain.grid
        return np.vstack([grid[spread_sample(len(grid), _PROBE_POINTS)], self.anchors])

    def _told_apart(self, f: Array, probe: Array) -> tuple[Array, str | None]:
        """The columns, and what the region lacks of them that runs made elsewhere could supply."""
        regression, theta = self.regression, self.scenario.centre
        names, where = regression.names, self._where(theta)
        advice = Collinearity(regression, probe, theta)
        try:
            return estimable_columns(f, self._targets, names, where, advice), None
        except OptdesError as refusal:
            if self.has_fixed_blocks or self._is_restricted:
                raise
            lack = str(refusal)
        wider = outlying_terms(regression, self.domain.region, probe, theta)
        return estimable_columns(wider, self._targets, names, where, advice), lack

    def check_estimable(self) -> None:
        """Refuse a region that cannot estimate the target, unless existing runs complete it."""
        if self.lack is not None and self.existing is None:
            raise OptdesError(
                f"{self.lack} If runs already made fill the gap, give them to `plan` as `existing`."
            )

    def _set_grouping(self, probe: Array) -> None:
        """Independent runs, or the paper's individual design."""
        self.grouping = Grouping()
        if (effect := self.regression.model.unit_effect) is None:
            return
        if (size := effect.size if self.rules is None else self.rules.largest) is None:
            raise OptdesError(NO_SIZE)
        self.grouping = IndividualDesign(effect, None, size)
        if effect.is_fixed:
            self._keep_contrasts(probe)
            return
        constant = Constant(self.regression, probe, self.columns)
        if constant.is_spanned(self.scenario.centre):
            self.grouping = IndividualDesign(effect, constant, size)

    def _make_whole(self, rules: UnitRules, least_slots: int) -> None:
        """Turn the points from settings into whole units."""
        regression, runs = self.regression, self.by_setting
        effect = regression.model.unit_effect
        assert effect is not None
        rules.observation_costs(runs.domain.grid)  # refuses a negative cost
        shape = len(self.scenario.rule()[0]), len(regression.names)
        domain = UnitDomain(rules, runs.domain, runs.anchors, self.limits, shape, least_slots)
        self.domain = self.units = domain
        self.rules, self.grouping = rules, WholeUnits(effect, domain.coding)
        domain.coding.prices(domain.grid)  # refuses a unit that costs nothing
        guesses = self.scenario.representatives
        anchors = [spanning_units(regression, self.grouping, domain.grid, at) for at in guesses]
        self.anchors = np.unique(np.vstack(anchors), axis=0)
        self._keep_contrasts(self.probe())

    def _keep_contrasts(self, probe: Array) -> None:
        """Narrow the columns to those that the units can tell apart."""
        if self.lack is not None:
            return
        names = self.regression.names
        where, remedy = "in the units that are allowed", "Drop a term, or relax the units' rules."
        if self.has_fixed_blocks:
            where = "within units, which is all that counts with fixed blocks"
            remedy = (
                "Name in the criterion's `of` only contrasts that vary within a unit, or make the "
                "blocks random with a finite unit_sigma."
            )
        self.columns = estimable_columns(self.contrasts(probe), self._targets, names, where, remedy)

    @property
    def has_fixed_blocks(self) -> bool:
        effect = self.regression.model.unit_effect
        return effect is not None and effect.is_fixed

    @property
    def fitted_columns(self) -> Array:
        """The terms that a study estimates: all, but for those that fixed blocks absorb."""
        return self.columns if self.has_fixed_blocks else np.arange(len(self.regression.names))

    def contrasts(self, points: Array) -> Array:
        """Rows that span what these points can estimate, at the scenario's centre."""
        settings = self.grouping.settings(points)
        f = self.regression.linearise(settings, self.scenario.centre[None])[1][0]
        return self.grouping.contrasts(points, f)

    def costs(self, points: Array, strict: bool = True) -> Array:
        """Points x costs; no weighted mean of these may exceed zero."""
        if not len(self.limits):
            return np.empty((len(points), 0))
        each = self.limits.costs(self.grouping.settings(points), strict)
        return self.grouping.totals(points, each, strict)

    @property
    def is_exhaustive(self) -> bool:
        """Whether a bound looks at every setting and every worst case, and so is a proof."""
        scenario = self.scenario
        return self.domain.is_listed and (scenario.parameter_set is None or scenario.is_exact)

    def estimable(self, points: Array, targets: Array) -> Array:
        """Which columns of K these points can estimate, at the scenario's centre."""
        own, columns = self.contrasts(points), self.columns
        f = np.vstack([own, self.contrasts(self.anchors)])
        transform = whitening(f[:, columns])
        _, sizes, axes = np.linalg.svd(triangular_root(own[:, columns] @ transform))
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

    def with_whole_units(self, rules: UnitRules, least_slots: int = 0) -> "CompiledProblem":
        """The problem for these units, with room for so many different settings in each."""
        other = copy.copy(self)
        other._make_whole(rules, least_slots)
        other.cost_scale, other.affordable = other._check_limits()
        return other

    def with_existing(self, layout: Layout, added: float) -> "CompiledProblem":
        """The problem of adding new runs that cost so much to runs already made."""
        other = copy.copy(self)
        other.grouping, other.columns = self.grouping.beside_existing(), self.fitted_columns
        other.existing = ExistingRuns(layout, self.grouping.cost(layout), added)
        return other

    def as_single_runs(self) -> "CompiledProblem":
        """The bare rows of settings, for those who put them into units themselves."""
        other = copy.copy(self)
        other.domain, other.anchors = self.by_setting.domain, self.by_setting.anchors
        other.grouping, other.units, other.existing = Grouping(), None, None
        return other

    def for_exchange(self) -> "CompiledProblem":
        """The problem whose points an exact plan exchanges: whole units, or else single runs."""
        if self.units is not None:
            return self
        other = self.as_single_runs()
        other.existing = self.existing
        return other

    @property
    def _column_names(self) -> list[str]:
        return [self.regression.names[j] for j in self.columns]

    @property
    def _is_restricted(self) -> bool:
        """Whether the rules for units leave only a part of the region."""
        return self.rules is not None and self.domain.region is not self.rules.region

    def _where(self, theta: Array) -> str:
        changed = self.regression.model.mean is not None and self.regression.describe(theta)
        where = (
            "at the settings that the units can reach" if self._is_restricted else "on this region"
        )
        return f"{where} when the parameters are {changed}" if changed else where

    def _check_guesses(self, probe: Array) -> None:
        """Refuse a guess under which the model is undefined somewhere, or loses a parameter."""
        regression, grid, nodes = self.regression, self.domain.grid, self.scenario.rule()[0]
        thetas = np.vstack([nodes, self.scenario.corners])
        count = max(_LEAST_CHECKED_SETTINGS, _CHECKED_PAIRS // len(thetas))
        sample = grid[spread_sample(len(grid), count)]
        for part in np.array_split(thetas, 1 + len(thetas) // _GUESSES_AT_ONCE):
            regression.intensity(sample, part)
        if regression.model.mean is None or self.lack is not None:
            return  # only a nonlinear mean can lose a parameter, as with a zero amplitude
        for part in np.array_split(nodes, 1 + len(nodes) // _GUESSES_AT_ONCE):
            roots = triangular_root(regression.linearise(probe, part)[1][:, :, self.columns])
            for theta, root in zip(part, roots):
                check_full_rank(root, self._column_names, self._where(theta), _NARROW)

    def _check_limits(self) -> tuple[Array, Array]:
        """A typical size for each cost, and points on which the limits can be met."""
        if not len(self.limits):
            return np.empty(0), self.anchors[:0]
        points = self.domain.grid
        if not self.domain.is_listed:
            points = np.vstack([points, self.anchors])
        costs = self.costs(points)
        widest = np.abs(costs).max(axis=0) + TINY
        typical = np.sqrt(np.square(self.costs(self.anchors)).mean(axis=0))
        weights, excess, binding = slackest_weights(costs / widest)
        sources = dict.fromkeys(f"'{text}'" for text in np.compress(binding, self.limits.sources))
        if excess > _NO_SLACK:
            together = " together" if len(sources) > 1 else ""
            raise OptdesError(
                f"No design on this region meets the limit {listing(sources)}{together}. "
                "Relax a limit or widen the region."
            )
        is_tight = excess > -_NO_SLACK and self.lack is None
        if is_tight and not (usable := usable_rows(costs / widest)).all():
            f = self.contrasts(points[usable])
            where = f"at the settings that the limit {listing(sources)} leaves"
            estimable_columns(f, self._targets, self.regression.names, where, "Relax that limit.")
        # A multiplier is about 1 over the room that its limit leaves, which so sets the scale.
        sizes = np.array([typical, -costs.min(axis=0)])
        return np.where(sizes > _NO_SLACK * widest, sizes, widest).min(axis=0), points[weights > 0]


def _intercept(regression: Regression, f: Array) -> int | None:
    """The term that is called the intercept, or else one that is 1 everywhere."""
    ones = (f == 1).all(axis=0)
    if regression.intercept is None and ones.any():
        return int(ones.argmax())
    return regression.intercept
