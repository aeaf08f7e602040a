"""The power of a plan, from its information and by simulation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.arrays import Array
from optdes.common.display import rough
from optdes.common.estimability import check_full_rank
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs, run_all
from optdes.compiled.collinearity import centring
from optdes.compiled.layout import Layout
from optdes.criteria import Targets
from optdes.engine.search.assessment import estimating_rows
from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.inference.estimation import has_own_fit
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import size_text, worst_case_fact
from optdes.planning.result import Plan, PlanSource, layout_of, read_runs
from optdes.problem import Problem
from optdes.sizing.cautions import Remarks, remarks_on
from optdes.sizing.hypothesis import Options
from optdes.sizing.monte_carlo import Study
from optdes.sizing.planned_test import PlannedTest, Signal

_SIMULATIONS_PER_TASK = 100  # enough to outweigh sending the task to a worker
_LEVEL_SLACK = 0.3  # of alpha: a level between 3.5% and 6.5% passes for 5%
_BY_CHANCE = 3  # standard errors


@dataclass(frozen=True, eq=False, repr=False)
class Power(Displayed):
    """The power of a test, as `power` returns it.

    Attributes:
        problem: The problem whose model and guesses were assumed.
        test: The quantities that the hypothesis sets to zero.
        alpha: The level of the test.
        runs: The number of observations, existing ones included, before any dropout.
        units: The number of units, or None if the model has none.
        power: The chance that the test rejects. It comes from the noncentral t or F for a linear
            normal model, and otherwise from a large-sample formula. Under a prior it is the mean.
            Under maximin, and among separate tests, it is the lowest.
        simulations: How many studies were simulated and refitted.
        simulated_power: The share of them that rejected; a failed fit counts as no rejection.
        simulation_error: The standard error of that share.
        failed_fits: How many of the fits failed.
        worst_parameters: For maximin, where the power is least.
        alternative: "two-sided", "less", "greater" or "equivalence".
        effect: The value assumed for each tested quantity. Under a prior it is the mean, and under
            maximin the worst case.
        degrees_of_freedom: Those of the t or F test, which with random effects are
            Satterthwaite's; under a prior, the least. None for a large-sample test.
        notes: Cautions, such as that the plan is too small for the figure. They are printed too.
        robust_power: The power if the standard error is multiplied by the model's `robust_ratios`,
            which come from a pilot. None unless that ratio is above 1.
        simulated_level: How often the test rejected in as many studies with a true null hypothesis.
            For several adjusted tests, it is how often any of them rejected. For unadjusted ones it
            is the mean of their levels.
        table: A row for each test: its `test`, the `effect`, its `power` and any `simulated_power`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [1, 0.5]), od.Region({"x": (0, 1)}))
        >>> found = od.power(problem, {"x": [0, 1] * 20}, "x", simulations=100)
        >>> abs(found.simulated_power - found.power) < 4 * found.simulation_error
        True
    """

    problem: Problem
    test: list[str]
    alpha: float
    runs: int
    units: int | None
    power: float
    simulations: int = 0
    simulated_power: float | None = None
    simulation_error: float | None = None
    failed_fits: int | None = None
    worst_parameters: dict[str, float] | None = None
    alternative: str = "two-sided"
    effect: dict[str, float] = field(default_factory=dict)
    degrees_of_freedom: float | None = None
    notes: tuple[str, ...] = ()
    robust_power: float | None = None
    simulated_level: float | None = None
    table: pd.DataFrame | None = None
    _planned: PlannedTest = field(default=None, kw_only=True)  # type: ignore[assignment]
    _layout: Layout = field(default=None, kw_only=True)  # type: ignore[assignment]
    _plan: Plan | None = field(default=None, kw_only=True)
    _sheet: pd.DataFrame | None = field(default=None, kw_only=True)  # a user's own
    _reading: str = field(default="", kw_only=True)

    def summary(self) -> Summary:
        size = {"Size": size_text(self.runs, self.units) + self._reading}
        facts, findings = self.problem.describe() | size, self._findings() | self._test_facts()
        return Summary("Power of the test", facts, self._tables(), findings, list(self.notes))

    def _tables(self) -> dict[str, pd.DataFrame]:
        if self.table is None or len(self.table) == 1:
            return {}
        return {"Each test": self.table.round(4)}

    def _test_facts(self) -> dict[str, str]:
        if self._planned is None:  # made by hand, and not by `power`
            return {"Test": f"Wald test of {listing(self.test)} at level {self.alpha:g}"}
        hypothesis = self._planned.hypothesis
        return {
            "Test": hypothesis.name(),
            "To show": f"that {hypothesis.claim()}",
            "Effect": self._effect(),
        }

    def _effect(self, digits: int = 4) -> str:
        text = self._planned.hypothesis.effect(np.array(list(self.effect.values())), digits)
        if self.problem.robust is None:
            return text
        return f"{text}, {'in the worst case' if self.worst_parameters else 'as the prior mean'}"

    def _basis(self) -> str:
        is_exact = self._planned is not None and self._planned.is_exact
        basis = "normal, with sigma known" if is_exact else "large-sample approximation"
        freedom = self.degrees_of_freedom
        if freedom is not None:
            is_joint = len(self.test) > 1 and (self.table is None or len(self.table) == 1)
            statistic = f"F, {len(self.test)} and" if is_joint else "t,"
            basis = f"noncentral {statistic} {round(freedom, 1):,.10g} degrees of freedom"
            if self._planned is not None and not has_own_fit(self.problem.compiled.regression):
                basis += " by Satterthwaite's method"
        if self.problem.robust is not None and self.worst_parameters is None:
            basis += ", averaged over the prior"
        if self._tables():
            basis += "; the lowest among the tests"
        return basis

    def _robust_basis(self) -> str:
        ratio = rough(self._planned.hypothesis.robust_ratio or 1.0)
        return f"if the standard error is {ratio} times the model's, as in the pilot"

    def _findings(self, heading: str = "Power", lead: str = "") -> dict[str, str]:
        findings = {heading: f"{lead}{self.power:.4f} ({self._basis()})"}
        if self.robust_power is not None:
            findings["Robust power"] = f"{self.robust_power:.4f}, {self._robust_basis()}"
        findings |= worst_case_fact(self.worst_parameters)
        if self.simulations:
            findings["Simulated"] = (
                f"{self.simulated_power:.4f} (std. error {self.simulation_error:.4f}) in "
                f"{self.simulations:,} studies, with {self.failed_fits} failed fits"
            )
        if self.simulated_level is not None:
            findings["Simulated level"] = (
                f"{self.simulated_level:.4f} (how often a true null hypothesis was rejected)"
            )
        return findings


def power(
    problem: Problem,
    plan: PlanSource,
    test: Targets,
    alpha: float = 0.05,
    simulations: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    *,
    alternative: str = "two-sided",
    known_sigma: bool = False,
    margins: Sequence[float] | None = None,
    joint: bool = True,
    adjust: str | None = None,
    statistic: str = "wald",
) -> Power:
    """Find the power of a plan's test of some quantities.

    Args:
        problem: Its model gives the effect and the variability.
        plan: A `Plan`, or a run sheet as a table or file.
        test: A coefficient, a term, an expression such as "x1 - x2", a vector, or a list of these.
        alpha: The level of the test.
        simulations: How many studies to simulate and refit as well. As many again, with a true
            null hypothesis, give the test's real level.
        seed: Fixes the simulations.
        n_jobs: Workers for the simulations; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.
        alternative: "two-sided"; or "less" or "greater", to show that the quantity is below or
            above zero. For non-inferiority, test one such as "arm - log(1.25)". Or
            "equivalence", to show by two one-sided tests that it lies within the `margins`.
        known_sigma: Whether the analysis is to take the variances of a normal or gamma model,
            with those of any random effects, as known.
        margins: (low, high), on the scale of the tested quantity.
        joint: Whether several quantities get one test that all are zero, or a test each.
        adjust: For a test each, "bonferroni" or "dunnett" keeps the chance of any false finding at
            `alpha`. Dunnett's method uses the correlations of the estimates.
        statistic: "wald", or for independent observations "likelihood-ratio", which is the better
            test where events are few.

    Returns:
        A `Power`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [1, 0.5]), od.Region({"x": (0, 1)}))
        >>> round(od.power(problem, od.plan(problem, runs=40), test="x").power, 2)
        0.83
    """
    options = Options(alpha, alternative, known_sigma, margins, joint, adjust, statistic)
    planned = PlannedTest(problem, test, options)
    planned.check_effect()
    simulations = checks.whole(simulations or 0, "simulations", 0)
    seed, regression = checks.whole(seed, "seed", 0), problem.compiled.regression
    if simulations > caps.SIMULATIONS:
        raise OptdesError(f"The number of simulations is beyond the limit of {caps.SIMULATIONS:,}.")
    if simulations and regression.responses:
        raise OptdesError(
            "Simulated power is not offered for several responses. Leave out `simulations` for the "
            "large-sample figure, or fit studies from `simulate` with your own software."
        )
    check_jobs(n_jobs)
    if checks.is_number(plan):
        size = "units" if regression.has_units else "runs"
        raise OptdesError(
            f"A power needs the runs themselves, and not only their number. Pass plan(problem, "
            f"{size}={plan}), or a run sheet."
        )
    with Monitor(progress=progress).running() as monitor:
        if isinstance(plan, Plan):
            found, signal, remarks = assess(planned, layout_of(problem, plan))
            found = replace(found, _plan=plan)
        else:
            sheet = regression.sheet(plan, "the plan")
            found, signal, remarks = assess(planned, read_runs(problem, sheet))
            found = replace(found, _sheet=sheet.frame(regression.has_units), _reading=sheet.reading)
        remarks.warn()
        if not simulations:
            return found
        study = Study(planned, found._layout, signal, seed)
        return _with_simulations(found, study, simulations, n_jobs, monitor)


def _with_simulations(
    found: Power, study: Study, count: int, n_jobs: int | None, monitor: Monitor
) -> Power:
    hypothesis, notes = found._planned.hypothesis, list(found.notes)
    starts = range(0, count, _SIMULATIONS_PER_TASK)
    batches = [range(i, min(i + _SIMULATIONS_PER_TASK, count)) for i in starts]

    def shares(is_null: bool) -> tuple[Array, float, int]:
        tasks = [(batch, is_null) for batch in batches]
        tallies = run_all(study.run, tasks, n_jobs, monitor, "batch of simulations")
        each, any_, failed = (np.sum(parts, axis=0) for parts in zip(*tallies))
        return each / count, float(any_ / count), int(failed)

    powers, _, failed = shares(is_null=False)
    if failed:
        notes.append("A failed fit counts as no rejection.")
    try:
        each, any_, _ = shares(is_null=True)
    except OptdesError as refusal:
        level = None
        notes.append(f"The null hypothesis could not be simulated, so no level is given. {refusal}")
    else:
        level = any_ if hypothesis.adjust else float(each.mean())
        notes += _check_level(level, found, count)
    assert found.table is not None
    share = float(powers.min())
    return replace(
        found,
        simulations=count,
        simulated_power=share,
        simulation_error=float(np.sqrt(share * (1 - share) / count)),
        failed_fits=failed,
        simulated_level=level,
        table=found.table.assign(simulated_power=powers),
        notes=tuple(notes),
    )


def _check_level(level: float, found: Power, count: int) -> list[str]:
    """Warn if it is off by more than chance explains, and by enough to matter."""
    hypothesis, alpha = found._planned.hypothesis, found.alpha
    by_chance = _BY_CHANCE * np.sqrt(alpha * (1 - alpha) / count)
    if abs(level - alpha) <= max(by_chance, _LEVEL_SLACK * alpha):
        return []
    meaning = "So its power is overstated, and its findings are less sure than they seem."
    if level < alpha:
        meaning = "So it is cautious, and may have less power than the formula says."
    concern = (
        f"The test rejected a true null hypothesis in {level:.1%} of the simulated studies, and "
        f"not in {alpha:.1%}. {meaning} A larger study would bring the two closer."
    )
    if hypothesis.statistic == "wald" and not found.problem.compiled.regression.has_units:
        concern += " You can also try statistic='likelihood-ratio'."
    warnings.warn(concern, OptdesWarning, stacklevel=4)
    return [concern]


def _table(labels: list[str], effect: Array, powers: Array) -> pd.DataFrame:
    if len(powers) < len(labels):
        return pd.DataFrame({"test": [", ".join(labels)], "effect": np.nan, "power": powers})
    return pd.DataFrame({"test": labels, "effect": effect, "power": powers})


def assess(planned: PlannedTest, layout: Layout) -> tuple[Power, Signal, Remarks]:
    """The power of these runs from their information, the signal behind it, and what to add."""
    problem, compiled, hypothesis = planned.problem, planned.problem.compiled, planned.hypothesis
    names = [problem.parameters[j] for j in compiled.fitted_columns]
    centre = centring(problem.region.factors, compiled.regression)
    remedy = f"Add runs at other settings. {centre}".strip()
    check_full_rank(estimating_rows(compiled, layout), names, "in this plan", remedy)
    signal = planned.signal(layout)
    uses_t = planned.is_referred_to_t(layout.units)
    freedom = signal.freedom() if uses_t or planned.estimates_variance else np.inf
    if freedom < 1:
        raise OptdesError(
            "The plan leaves no residual degrees of freedom for this test, so it has no power. Add "
            "runs or units. Set known_sigma only if the analysis will not estimate the variance."
        )
    effect = signal.masses @ hypothesis.values(signal.thetas)
    remarks, ratio = remarks_on(planned, layout, signal), hypothesis.robust_ratio
    powers = planned.powers(signal)
    found = Power(
        problem=problem,
        test=hypothesis.labels,
        alpha=hypothesis.alpha,
        runs=int(layout.size),
        units=layout.units if compiled.regression.has_units else None,
        power=float(powers.min()),
        worst_parameters=compiled.scenario.worst_parameters(signal.thetas[0]),
        alternative=hypothesis.alternative,
        effect=dict(zip(hypothesis.labels, effect.tolist())),
        degrees_of_freedom=freedom if uses_t and freedom < np.inf else None,
        notes=remarks.texts,
        robust_power=None if ratio is None else planned.power(signal, variance=ratio**2),
        table=_table(hypothesis.labels, effect, powers),
        _planned=planned,
        _layout=layout,
    )
    return found, signal, remarks
