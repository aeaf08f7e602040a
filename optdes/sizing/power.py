"""The power of a plan, from its information and by simulation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optdes.common import caps, checks
from optdes.common.linalg import estimable_columns
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs, run_all
from optdes.errors import OptdesError, listing
from optdes.evaluation.user_design import layout_of
from optdes.inputs.factors import describe
from optdes.models import PoissonGamma
from optdes.output.summary import Displayed, Summary
from optdes.output.wording import size_text
from optdes.problem import Problem
from optdes.sizing.monte_carlo import Study
from optdes.sizing.wald import WaldTest
from optdes.solving.result import uncertain_values

_SIMULATIONS_PER_TASK = 100


@dataclass(frozen=True, eq=False, repr=False)
class Power(Displayed):
    """`power` is the large-sample figure: under a prior its mean, under maximin its least.

    `simulated_power` counts a failed fit as no rejection; `simulation_error` is its standard error.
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
    plan: Any,
    test: Any,
    alpha: float = 0.05,
    simulations: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Power:
    """The power of `plan`, a Plan or a run sheet, against the hypothesis that `test` is zero.

    `test` is a coefficient, a term, an expression such as "x1 - x2", a vector, or a list of these.
    With `simulations`, that many studies are also simulated and refitted.
    """
    wald = WaldTest(problem, test, alpha)
    wald.check_effect()
    simulations, seed = (
        checks.whole(simulations or 0, "simulations", 0),
        checks.whole(seed, "seed", 0),
    )
    if simulations > caps.SIMULATIONS:
        raise OptdesError(f"simulations is beyond the limit of {caps.SIMULATIONS:,}.")
    check_jobs(n_jobs)
    with Monitor(progress=progress).running() as monitor:
        layout, names = layout_of(problem, plan), problem.parameters
        rows = layout.raw_rows(problem.compiled.regression, problem._theta[None])[0]
        estimable_columns(rows, np.eye(len(names)), names, "in this plan")
        figure, thetas, masses = wald.power(layout)
        units = int(layout.copies.sum()) if isinstance(problem.model, PoissonGamma) else None
        worst = uncertain_values(problem, thetas[0])
        result = partial(
            Power,
            problem,
            wald.estimands.labels,
            wald.alpha,
            int(layout.size),
            units,
            figure,
            worst_parameters=worst,
        )
        if not simulations:
            return result()
        if problem.model.has_dispersion and layout.size <= len(names):
            raise OptdesError(
                "The plan leaves no residual degrees of freedom for a test; add runs."
            )
        tasks = [
            range(i, min(i + _SIMULATIONS_PER_TASK, simulations))
            for i in range(0, simulations, _SIMULATIONS_PER_TASK)
        ]
        study = Study(wald, layout, thetas, masses, seed)
        rejected, failed = np.sum(
            run_all(study.run, tasks, n_jobs, monitor, "batch of simulations"), axis=0
        )
    share = float(rejected / simulations)
    return result(
        simulations, share, float(np.sqrt(share * (1 - share) / simulations)), int(failed)
    )
