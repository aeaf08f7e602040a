"""A problem compiled and checked: all that the engine and the verbs need to know of it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdes.common import memory
from optdes.common.arrays import Array, spread_sample
from optdes.common.estimability import Remedy, check_full_rank, estimable_aliases
from optdes.common.linalg import triangular_root, whitening
from optdes.compiled.anchors import check_poles, find_anchors, relative_rows, spanning_units
from optdes.compiled.collinearity import Collinearity
from optdes.compiled.domain import Domain
from optdes.compiled.feasibility import scale_of, slackest_weights, usable_rows
from optdes.compiled.grouping import Constant, Grouping, IndividualDesign, WholeUnits
from optdes.compiled.identification import Identification
from optdes.compiled.layout import Layout
from optdes.compiled.limits import Limits
from optdes.compiled.outskirts import outlying_terms
from optdes.compiled.prediction import Prediction
from optdes.compiled.recorded import RecordedModel
from optdes.compiled.row_errors import check_digits
from optdes.compiled.scenarios import scenario_of
from optdes.compiled.target import Target
from optdes.compiled.units.domain import UnitDomain
from optdes.compiled.units.rules import NO_SIZE, UnitRules
from optdes.compiled.witnesses import find_witnesses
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
_NO_SLACK = 1e-12  # of a cost's scale: within this, a limit is met with equality
_LIMIT_PASSES = 10  # each about halves the distance to the settings that best meet the limits
_FIRST_STEP = 1e-6  # of a range, along the lines on which those are sought
_UNREACHED = 1e-9  # the relative size of a direction that a design's settings do not span
_MISSED = 1e-7  # a target with more than this share in such directions is not estimable
_TOO_STEEP = "Check that beta is in the factors' units, or centre a factor that lies far from zero."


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
        anchors = self._set_anchors()
        probe = self.probe()
        if robust is not None:
            self._check_defined(probe)

        self.prediction, judged = None, self.scenario.rule()[0]
        if criterion.name == "I":  # which integrates anew for every guess
            self.prediction = Prediction(regression, region, criterion.over, guesses)
            judged = guesses
        intercept = _intercept(regression, probe, guesses)
        self.target = Target(
            criterion, regression.names, intercept, judged, self.prediction, self.has_fixed_blocks
        )
        self.grouping = Grouping()
        self.columns, self.lack = self._told_apart(probe)
        if self.lack is None:
            rows = relative_rows(regression, anchors[0], theta)[0][:, self.columns]
            check_full_rank(rows, self._column_names, "where the information lies", _TOO_STEEP)
            for own, guess in zip(anchors, guesses):
                check_digits(regression, own, guess, self.columns)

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

    def _set_anchors(self) -> list[Array]:
        """Returns those of each representative guess."""
        regression, domain, guesses = self.regression, self.domain, self.scenario.representatives
        witnesses = domain.grid[:0]
        for _ in range(len(regression.names) + 2):  # each pass but the last tells a term apart
            anchors = [find_anchors(regression, domain, guess) for guess in guesses]
            self.anchors = np.unique(np.vstack([*anchors, witnesses]), axis=0)
            found = find_witnesses(regression, domain, self.probe(), guesses)
            if not len(found):
                break
            witnesses = np.vstack([witnesses, found])
            domain.include(found)
        return anchors

    def probe(self) -> Array:
        """Points that show which terms are collinear."""
        grid = self.domain.grid
        return np.vstack([grid[spread_sample(len(grid), _PROBE_POINTS)], self.anchors])

    def recorded(self, thetas: Array) -> RecordedModel | None:
        """The model as a graph for these guesses; None for a callable that cannot be recorded."""
        return RecordedModel.of(self.regression, self.by_setting.domain.grid, thetas)

    def _identification(self, points: Array) -> Identification:
        return Identification(self.regression, self.scenario, self.target, self.grouping, points)

    def _estimable_columns(self, points: Array, where: str, remedy: Remedy) -> Array:
        terms = self._identification(points)
        columns = terms.columns(where, remedy)
        terms.check_guesses(columns, where)
        return columns

    def _told_apart(self, probe: Array) -> tuple[Array, str | None]:
        """The columns, and what the region lacks of them that runs made elsewhere could supply."""
        regression, theta, terms = (
            self.regression,
            self.scenario.centre,
            self._identification(probe),
        )
        where = (
            "at the settings that the units can reach" if self._is_restricted else "on this region"
        )
        advice = Collinearity(regression, probe, theta)
        try:
            columns = terms.columns(where, advice)
        except OptdesError as refusal:
            if self.has_fixed_blocks or self._is_restricted:
                raise
            lack = str(refusal)
        else:
            terms.check_guesses(columns, where)
            return columns, None
        wider = outlying_terms(regression, self.domain.region, probe, theta)
        targets = self.target(self.scenario.representatives)[0][0]
        try:
            aliases = estimable_aliases(wider, targets, regression.names, where, advice)
        except OptdesError:  # no runs could help
            raise OptdesError(lack) from None
        return np.arange(len(regression.names)) if aliases is None else aliases.kept, lack

    def check_design(self, points: Array) -> None:
        """Refuse points at which a term that was left out does not repeat the others."""
        if len(self.columns) < len(self.regression.names) and self.lack is None and len(points):
            self._identification(self.probe()).check_design(points)

    def check_estimable(self) -> None:
        """Refuse a region that cannot estimate the target, unless existing runs complete it."""
        if self.lack is not None and self.existing is None:
            raise OptdesError(
                f"{self.lack} If runs already made fill the gap, give them to `plan` as `existing`."
            )

    def _set_grouping(self, probe: Array) -> None:
        """Independent runs, or the paper's individual design."""
        if (effect := self.regression.model.unit_effect) is None:
            return
        if (size := effect.size if self.rules is None else self.rules.largest) is None:
            raise OptdesError(NO_SIZE)
        self.grouping = IndividualDesign(self.regression, None, size)
        if effect.is_fixed:
            self._keep_contrasts(probe)
            return
        constant = Constant(self.regression, probe, self.columns)
        if constant.is_spanned(self.scenario.guesses):
            self.grouping = IndividualDesign(self.regression, constant, size)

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
        where, remedy = "in the units that are allowed", "Drop a term, or relax the units' rules."
        if self.has_fixed_blocks:
            where = "within units, which is all that counts with fixed blocks"
            remedy = (
                "Name in the criterion's `of` only contrasts that vary within a unit. If the "
                "analysis will take the blocks as random, give their standard deviation as "
                "unit_sigma."
            )
        self.columns = self._estimable_columns(probe, where, remedy)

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

    def _check_defined(self, probe: Array) -> None:
        """Refuse a guess under which the model is undefined somewhere."""
        regression, grid, nodes = self.regression, self.domain.grid, self.scenario.rule()[0]
        thetas = np.vstack([nodes, self.scenario.corners])
        count = max(_LEAST_CHECKED_SETTINGS, _CHECKED_PAIRS // len(thetas))
        sample = np.vstack([grid[spread_sample(len(grid), count)], probe])
        for part in np.array_split(thetas, 1 + len(thetas) // _GUESSES_AT_ONCE):
            regression.intensity(sample, part)

    def _check_limits(self) -> tuple[Array, Array]:
        """A typical size for each cost, and points on which the limits can be met."""
        if not len(self.limits):
            return np.empty(0), self.anchors[:0]
        domain = self.domain
        points = domain.grid if domain.is_listed else np.vstack([domain.grid, self.anchors])

        def clean_costs(points: Array) -> Array:
            return self.grouping.totals(
                points, self.limits.clean_costs(self.grouping.settings(points))
            )

        typical = np.hypot.reduce(np.abs(clean_costs(self.anchors))) / np.sqrt(len(self.anchors))
        scale = scale_of(clean_costs(points), typical)
        for _ in range(_LIMIT_PASSES):
            costs = clean_costs(points) / scale
            weights, excess, binding = slackest_weights(costs)
            if excess <= _NO_SLACK or domain.is_listed or self.units is not None:
                break
            # The settings that meet the limits may lie between those of the grid.
            used = points[weights > 0]
            points = domain.around(used, np.tile(_FIRST_STEP * domain.width, (len(used), 1)))
        sources = dict.fromkeys(f"'{text}'" for text in np.compress(binding, self.limits.sources))
        if excess > _NO_SLACK:
            together = " together" if len(sources) > 1 else ""
            raise OptdesError(
                f"No design on this region meets the limit {listing(sources)}{together}. "
                "Relax a limit or widen the region."
            )
        is_tight = excess > -_NO_SLACK and self.lack is None
        if is_tight and not (usable := usable_rows(costs)).all():
            where = f"at the settings that the limit {listing(sources)} leaves"
            self._identification(points[usable]).columns(where, "Relax that limit.")
        return scale, points[weights > 0]


def _intercept(regression: Regression, probe: Array, guesses: Array) -> int | None:
    """The term that is called the intercept, or else one that is 1 everywhere."""
    ones = (regression.linearise(probe, guesses)[1] == 1).all(axis=(0, 1))
    if regression.intercept is None and ones.any():
        return int(ones.argmax())
    return regression.intercept
