"""The power of a plan's Wald test, from its information and by simulation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from optdes import caps, checks
from optdes.arrays import Array
from optdes.clock import Clock
from optdes.criteria import Estimands, entries
from optdes.display import Displayed, Summary
from optdes.errors import FitError, OptdesError, listing
from optdes.factors import describe
from optdes.inference.estimation import estimate
from optdes.models import PoissonGamma
from optdes.objective import estimable_columns
from optdes.parallel import check_jobs, run_all
from optdes.planning.layout import Layout, read_layout
from optdes.planning.plan import Plan
from optdes.planning.simulate import draw, means
from optdes.priors import ParameterSet, Prior
from optdes.problem import Problem
from optdes.solving.result import uncertain_values
from optdes.solving.wording import size_text
from optdes.tables import as_table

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


class WaldTest:
    """The hypothesis that every one of some functions of the parameters is zero."""

    def __init__(self, problem: Problem, test: Any, alpha: float) -> None:
        checks.instance(problem, Problem, "The problem")
        self.problem, self.alpha = problem, checks.probability(alpha, "alpha")
        self.estimands = Estimands(entries(test, "test"), problem.parameters)
        gradients = self.estimands.checked(problem._theta[None, :-1])[1][0]
        self.count = gradients.shape[1]
        if np.linalg.matrix_rank(gradients / np.abs(gradients).max(axis=0)) < self.count:
            raise OptdesError(
                f"The hypotheses on {listing(self.estimands.labels)} overlap; drop one."
            )

    def check_effect(self) -> None:
        if self.problem.model.beta is None and self.problem.robust is None:
            raise OptdesError(
                "Power depends on the size of the effect: give the model beta and sigma."
            )

    def _moments(self, layout: Layout, thetas: Array) -> tuple[Array, Array]:
        values, gradients = self.estimands.checked(thetas[:, :-1])
        covariance = layout.covariance(self.problem._setup.regression, thetas)
        return values, gradients.mT @ covariance @ gradients

    def _noncentrality(self, layout: Layout, thetas: Array) -> Array:
        values, covariance = self._moments(layout, thetas)
        return np.vecdot(values, np.linalg.solve(covariance, values[:, :, None])[:, :, 0])

    def _variance(self, layout: Layout, thetas: Array) -> Array:
        return self._moments(layout, thetas)[1].diagonal(axis1=1, axis2=2).max(axis=1)

    def guesses(self, merit: Any) -> tuple[Array, Array]:
        """The guesses to average over; for maximin, the one with the least `merit`."""
        uncertainty = self.problem._uncertainty
        if isinstance(uncertainty, Prior):
            return uncertainty.rule(1)
        if isinstance(uncertainty, ParameterSet):
            return uncertainty.minimiser(merit)[None], np.ones(1)
        return self.problem._theta[None], np.ones(1)

    def power(self, layout: Layout, scale: float = 1.0) -> tuple[float, Array, Array]:
        """The power of `scale` copies of the layout, and the guesses and masses behind it."""
        thetas, masses = self.guesses(partial(self._noncentrality, layout))
        shift = np.clip(scale * self._noncentrality(layout, thetas), 0, 1e6)
        critical = special.chdtri(self.count, self.alpha)
        return float(masses @ (1 - special.chndtr(critical, self.count, shift))), thetas, masses

    def standard_error(self, layout: Layout) -> float:
        """The largest among the tested functions; under a prior, its root mean square."""
        thetas, masses = self.guesses(lambda thetas: -np.log(self._variance(layout, thetas)))
        return float(np.sqrt(masses @ self._variance(layout, thetas)))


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
    with Clock(progress=progress).running() as clock:
        layout, names = layout_of(problem, plan), problem.parameters
        rows = layout.raw_rows(problem._setup.regression, problem._theta[None])[0]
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
        tasks = [
            range(i, min(i + _SIMULATIONS_PER_TASK, simulations))
            for i in range(0, simulations, _SIMULATIONS_PER_TASK)
        ]
        study = _Study(wald, layout, thetas, masses, seed)
        rejected, failed = np.sum(
            run_all(study.run, tasks, n_jobs, clock, "batch of simulations"), axis=0
        )
    share = float(rejected / simulations)
    return result(
        simulations, share, float(np.sqrt(share * (1 - share) / simulations)), int(failed)
    )


def layout_of(problem: Problem, plan: Any) -> Layout:
    """The runs of a Plan, which may have been made for another problem, or of a run sheet."""
    regression = problem._setup.regression
    if not isinstance(plan, Plan):
        return read_layout(plan, regression, "the plan")
    if isinstance(problem.model, PoissonGamma) and plan.units is None:
        raise OptdesError("This plan has no units, which the poisson-gamma family needs.")
    settings = plan.problem.region.factors.frame(plan._whole.points)
    return replace(
        plan._whole, points=regression.factors.encode(as_table(settings, what="the plan"))
    )


class _Study:
    """One plan, simulated and refitted. Each simulation has a seed of its own."""

    def __init__(
        self, wald: WaldTest, layout: Layout, thetas: Array, masses: Array, seed: int
    ) -> None:
        self._regression = wald.problem._setup.regression
        self._estimands, self._alpha, self._points = wald.estimands, wald.alpha, layout.points
        self._thetas, self._masses, self._seed = thetas, masses, seed
        self._indices, units = layout.observations()
        self._units = units if isinstance(self._regression.model, PoissonGamma) else None

    def run(self, numbers: range) -> tuple[int, int]:
        """How many of these simulations reject, and how many fits fail."""
        regression, rejected, failed, known = self._regression, 0, 0, {}
        for number in numbers:
            rng = np.random.default_rng([self._seed, number])
            node = rng.choice(len(self._masses), p=self._masses) if len(self._masses) > 1 else 0
            theta = self._thetas[node]
            if node not in known:
                known[node] = (
                    means(regression, self._points, theta)[self._indices],
                    self._linearise(theta),
                )
            mean, linearise = known[node]
            y = draw(regression, mean, self._units, theta, rng).astype(float)
            try:
                rejected += self._rejects(
                    estimate(regression.model, linearise, y, self._units, theta[:-1])
                )
            except (FitError, np.linalg.LinAlgError):
                failed += 1
        return rejected, failed

    def _linearise(self, theta: Array) -> Any:
        """The fit has rate = shape, so the unit effect's mean enters as a known offset."""
        regression, offset = self._regression, self._regression.model.log_unit_mean(theta[-1:])

        def general(beta: Array) -> tuple[Array, Array]:
            (eta,), (f,) = regression.linearise(self._points, np.append(beta, theta[-1])[None])
            return eta[self._indices] + offset, f[self._indices]

        if regression.model.mean is not None:
            return general
        base, f = general(np.zeros(len(theta) - 1))
        return lambda beta: (base + f @ beta, f)

    def _rejects(self, found: Any) -> bool:
        (values,), (gradients,) = self._estimands(found.beta[None])
        statistic = values @ np.linalg.solve(gradients.T @ found.covariance @ gradients, values)
        if not np.isfinite(statistic):
            raise FitError("The test statistic is undefined.")
        if found.residual_df < np.inf:
            return bool(
                special.fdtrc(len(values), found.residual_df, statistic / len(values)) < self._alpha
            )
        return bool(special.chdtrc(len(values), statistic) < self._alpha)
