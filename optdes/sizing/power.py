"""The power of a plan, from its information and by simulation."""

from dataclasses import dataclass, replace

import numpy as np

from optdes.common import caps, checks
from optdes.common.linalg import check_full_rank
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs, run_all
from optdes.criteria import Targets
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import describe
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import size_text
from optdes.planning.result import PlanSource, layout_of
from optdes.problem import Problem
from optdes.sizing.monte_carlo import Study
from optdes.sizing.wald import WaldTest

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
        power: The large-sample figure: under a prior its mean, and under maximin its least.
        simulations: How many studies were simulated and refitted.
        simulated_power: The share of them that rejected; a failed fit counts as no rejection.
        simulation_error: The standard error of that share.
        failed_fits: How many of the fits failed.
        worst_parameters: For maximin, where the power is least.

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

    def summary(self) -> Summary:
        facts = self.problem.describe() | {"Size": size_text(self.runs, self.units)}
        facts["Test"] = (
            f"Wald test of {listing(f'{name} = 0' for name in self.test)} at level {self.alpha:g}"
        )
        findings = {"Power": f"{self.power:.4f} (large-sample approximation)"}
        if self.worst_parameters is not None:
            findings["Worst case"] = describe(self.worst_parameters)
        elif self.problem.robust is not None:
            findings["Power"] += ", averaged over the prior"
        if self.simulations:
            findings["Simulated"] = (
                f"{self.simulated_power:.4f} (std. error {self.simulation_error:.4f}) in "
                f"{self.simulations:,} studies, with {self.failed_fits} failed fits"
            )
        notes = ["A failed fit counts as no rejection."] if self.failed_fits else []
        return Summary("Power", facts, {}, findings, notes)


def power(
    problem: Problem,
    plan: PlanSource,
    test: Targets,
    alpha: float = 0.05,
    simulations: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Power:
    """Find the power of a plan's two-sided Wald test that some quantities are zero.

    Args:
        problem: Its model gives the effect and the variability.
        plan: A `Plan`, or a run sheet as a table or file.
        test: A coefficient, a term, an expression such as "x1 - x2", a vector, or a list of these.
        alpha: The level of the test.
        simulations: How many studies to simulate and refit as well.
        seed: Fixes the simulations.
        n_jobs: Workers for the simulations; -1 for all cores.
        progress: Whether to show a progress line, as in `solve`.

    Returns:
        A `Power`.

    Example:
        >>> import optdes as od
        >>> problem = od.Problem(od.Poisson("x", [1, 0.5]), od.Region({"x": (0, 1)}))
        >>> round(od.power(problem, od.plan(problem, runs=40), test="x").power, 2)
        0.83
    """
    wald = WaldTest(problem, test, alpha)
    wald.check_effect()
    simulations = checks.whole(simulations or 0, "simulations", 0)
    seed, compiled = checks.whole(seed, "seed", 0), problem.compiled
    if simulations > caps.SIMULATIONS:
        raise OptdesError(f"simulations is beyond the limit of {caps.SIMULATIONS:,}.")
    check_jobs(n_jobs)
    with Monitor(progress=progress).running() as monitor:
        layout = layout_of(problem, plan)
        rows = layout.raw_rows(compiled.regression, compiled.scenario.centre[None])[0]
        columns = compiled.fitted_columns
        check_full_rank(rows[:, columns], [problem.parameters[j] for j in columns], "in this plan")
        alternative = wald.alternative(layout)
        found = Power(
            problem=problem,
            test=wald.estimands.labels,
            alpha=wald.alpha,
            runs=int(layout.size),
            units=layout.units if compiled.regression.has_units else None,
            power=wald.power(alternative),
            worst_parameters=compiled.scenario.worst_parameters(alternative.thetas[0]),
        )
        if not simulations:
            return found
        if not wald.can_estimate_dispersion(layout):
            raise OptdesError(
                "The plan leaves no residual degrees of freedom for a test; add runs."
            )
        starts = range(0, simulations, _SIMULATIONS_PER_TASK)
        tasks = [range(i, min(i + _SIMULATIONS_PER_TASK, simulations)) for i in starts]
        study = Study(wald, layout, alternative, seed)
        counts = run_all(study.run, tasks, n_jobs, monitor, "batch of simulations")
    rejected, failed = np.sum(counts, axis=0).tolist()
    share = rejected / simulations
    return replace(
        found,
        simulations=simulations,
        simulated_power=share,
        simulation_error=float(np.sqrt(share * (1 - share) / simulations)),
        failed_fits=failed,
    )
