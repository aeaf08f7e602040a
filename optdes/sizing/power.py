"""The power of a plan, from its information and by simulation."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.display import rough
from optdes.common.estimability import check_full_rank
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs, run_all
from optdes.compiled.collinearity import centring
from optdes.compiled.layout import Layout
from optdes.criteria import Targets
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import describe
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import size_text
from optdes.planning.result import Plan, PlanSource, layout_of, read_runs
from optdes.problem import Problem
from optdes.sizing.cautions import Remarks, remarks_on
from optdes.sizing.monte_carlo import Study
from optdes.sizing.wald import Signal, WaldTest

_SIMULATIONS_PER_TASK = 100  # enough to outweigh sending the task to a worker


@dataclass(frozen=True, eq=False, repr=False)
class Power(Displayed):
    """The power of a test, as `power` returns it.

    Attributes:
        problem: The problem whose model and guesses were assumed.
        test: The quantities that the hypothesis sets to zero.
        alpha: The level of the test.
        runs: The number of observations, existing ones included, before any dropout.
        units: The number of units, or None if the model has none.
        power: From the noncentral t or F for a linear normal model, and otherwise the large-sample
            figure. Under a prior it is the mean, and under maximin the least.
        simulations: How many studies were simulated and refitted.
        simulated_power: The share of them that rejected; a failed fit counts as no rejection.
        simulation_error: The standard error of that share.
        failed_fits: How many of the fits failed.
        worst_parameters: For maximin, where the power is least.
        alternative: "two-sided", "less" or "greater".
        effect: The value assumed of each tested quantity: its prior mean, or its worst case.
        degrees_of_freedom: Those of the t or F test, which with random effects are
            Satterthwaite's; under a prior, the least. None for a large-sample test.
        notes: Cautions, such as that the plan is too small for the figure. They are printed too.
        robust_power: The power if the standard error is as much larger as the pilot's robust one
            was. None unless the model's `robust_ratios` show it to have been larger.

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
    _wald: WaldTest = field(default=None, kw_only=True)  # type: ignore[assignment]
    _layout: Layout = field(default=None, kw_only=True)  # type: ignore[assignment]
    _plan: Plan | None = field(default=None, kw_only=True)
    _sheet: pd.DataFrame | None = field(default=None, kw_only=True)  # a user's own
    _reading: str = field(default="", kw_only=True)

    def summary(self) -> Summary:
        size = {"Size": size_text(self.runs, self.units) + self._reading}
        facts = self.problem.describe() | size | self._test_facts()
        return Summary("Power", facts, {}, self._findings(), list(self.notes))

    def _test_facts(self) -> dict[str, str]:
        if self._wald is None:  # made by hand, and not by `power`
            return {"Test": f"Wald test of {listing(self.test)} at level {self.alpha:g}"}
        hypothesis = self._wald.hypothesis
        return {
            "Test": hypothesis.name(),
            "To show": f"that {hypothesis.claim()}",
            "Effect": self._effect(),
        }

    def _effect(self) -> str:
        text = self._wald.hypothesis.effect(np.array(list(self.effect.values())))
        if self.problem.robust is None:
            return text
        return f"{text}, {'in the worst case' if self.worst_parameters else 'as the prior mean'}"

    def _basis(self) -> str:
        is_exact = self._wald is not None and self._wald.is_exact
        basis = "normal, with sigma known" if is_exact else "large-sample approximation"
        freedom = self.degrees_of_freedom
        if freedom is not None:
            statistic = f"F, {len(self.test)} and" if len(self.test) > 1 else "t,"
            basis = f"noncentral {statistic} {round(freedom, 1):,.10g} degrees of freedom"
            if self._wald is not None and self.problem.compiled.regression.effects:
                basis += " by Satterthwaite's method"
        if self.problem.robust is not None and self.worst_parameters is None:
            basis += ", averaged over the prior"
        return basis

    def _robust_basis(self) -> str:
        ratio = rough(self._wald.hypothesis.robust_ratio or 1.0)
        return f"if the standard error is {ratio} times the model's, as the pilot's robust one was"

    def _findings(self, heading: str = "Power", lead: str = "") -> dict[str, str]:
        findings = {heading: f"{lead}{self.power:.4f} ({self._basis()})"}
        if self.robust_power is not None:
            findings["Robust power"] = f"{self.robust_power:.4f}, {self._robust_basis()}"
        if self.worst_parameters is not None:
            findings["Worst case"] = describe(self.worst_parameters)
        if self.simulations:
            findings["Simulated"] = (
                f"{self.simulated_power:.4f} (std. error {self.simulation_error:.4f}) in "
                f"{self.simulations:,} studies, with {self.failed_fits} failed fits"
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
) -> Power:
    """Find the power of a plan's Wald test that some quantities are zero.

    Args:
        problem: Its model gives the effect and the variability.
        plan: A `Plan`, or a run sheet as a table or file.
        test: A coefficient, a term, an expression such as "x1 - x2", a vector, or a list of these.
        alpha: The level of the test.
        simulations: How many studies to simulate and refit as well.
        seed: Fixes the simulations.
        n_jobs: Workers for the simulations; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.
        alternative: "two-sided"; or "less" or "greater", to show that the quantity is below or
            above zero. For non-inferiority, test one such as "arm - log(1.25)".
        known_sigma: Whether the analysis is to take the variances of a normal or gamma model,
            with those of any random effects, as known.

    Returns:
        A `Power`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [1, 0.5]), od.Region({"x": (0, 1)}))
        >>> round(od.power(problem, od.plan(problem, runs=40), test="x").power, 2)
        0.83
    """
    wald = WaldTest(problem, test, alpha, alternative, known_sigma)
    wald.check_effect()
    simulations = checks.whole(simulations or 0, "simulations", 0)
    seed, regression = checks.whole(seed, "seed", 0), problem.compiled.regression
    if simulations > caps.SIMULATIONS:
        raise OptdesError(f"simulations is beyond the limit of {caps.SIMULATIONS:,}.")
    check_jobs(n_jobs)
    with Monitor(progress=progress).running() as monitor:
        if isinstance(plan, Plan):
            found, signal, remarks = assess(wald, layout_of(problem, plan))
            found = replace(found, _plan=plan)
        else:
            sheet = regression.sheet(plan, "the plan")
            found, signal, remarks = assess(wald, read_runs(problem, sheet))
            found = replace(found, _sheet=sheet.frame(regression.has_units), _reading=sheet.reading)
        remarks.warn()
        if not simulations:
            return found
        starts = range(0, simulations, _SIMULATIONS_PER_TASK)
        tasks = [range(i, min(i + _SIMULATIONS_PER_TASK, simulations)) for i in starts]
        study = Study(wald, found._layout, signal, seed)
        counts = run_all(study.run, tasks, n_jobs, monitor, "batch of simulations")
    rejected, failed = np.sum(counts, axis=0).tolist()
    share = rejected / simulations
    return replace(
        found,
        simulations=simulations,
        simulated_power=share,
        simulation_error=float(np.sqrt(share * (1 - share) / simulations)),
        failed_fits=failed,
        notes=found.notes + (("A failed fit counts as no rejection.",) if failed else ()),
    )


def assess(wald: WaldTest, layout: Layout) -> tuple[Power, Signal, Remarks]:
    """The power of these runs from their information, the signal behind it, and what to add."""
    problem, compiled, hypothesis = wald.problem, wald.problem.compiled, wald.hypothesis
    rows = layout.raw_rows(compiled.regression, compiled.scenario.centre[None])[0]
    columns = compiled.fitted_columns
    names = [problem.parameters[j] for j in columns]
    remedy = f"Add runs at other settings. {centring(problem.region.factors)}".strip()
    check_full_rank(rows[:, columns], names, "in this plan", remedy)
    signal = wald.signal(layout)
    freedom = signal.freedom()
    if freedom < 1:
        raise OptdesError(
            "The plan leaves no residual degrees of freedom for this test, so it has no power. Add "
            "runs or units. Set known_sigma only if the analysis will not estimate the variance."
        )
    effect = signal.masses @ hypothesis.values(signal.thetas)
    remarks, ratio = remarks_on(wald, layout, signal), hypothesis.robust_ratio
    found = Power(
        problem=problem,
        test=hypothesis.labels,
        alpha=hypothesis.alpha,
        runs=int(layout.size),
        units=layout.units if compiled.regression.has_units else None,
        power=wald.power(signal),
        worst_parameters=compiled.scenario.worst_parameters(signal.thetas[0]),
        alternative=hypothesis.alternative,
        effect=dict(zip(hypothesis.labels, effect.tolist())),
        degrees_of_freedom=freedom if wald.is_exact and freedom < np.inf else None,
        notes=remarks.texts,
        robust_power=None if ratio is None else wald.power(signal, variance=ratio**2),
        _wald=wald,
        _layout=layout,
    )
    return found, signal, remarks
