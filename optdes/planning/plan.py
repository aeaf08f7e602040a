"""An exact plan of a given size, with its bound and run sheet."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.linalg import estimable_columns, triangular_root, whitening
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.compiled.anchors import relative_rows
from optdes.compiled.layout import Layout
from optdes.design import spare_name
from optdes.engine.exact.lattice import Lattice
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.search.optimum import Optimum, find_answer
from optdes.errors import OptdesError
from optdes.models import PoissonGamma
from optdes.output.sensitivity import Sensitivity
from optdes.planning.result import Plan
from optdes.planning.sheets import design_table, read_layout
from optdes.problem import Problem
from optdes.solving.result import is_proof


def plan(
    problem: Problem,
    runs: int | None = None,
    units: int | None = None,
    *,
    existing: Any = None,
    max_replicates: int | None = None,
    resolution: Any = None,
    restarts: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Plan:
    """An exact plan of `runs` new observations, or for Poisson-Gamma of `units` new units.

    `existing` is a table or file of runs already made. `max_replicates` caps the runs at one
    setting, within each unit where there are units. `resolution` is a step, or a step for each
    factor, of which every setting is a multiple. `seed` fixes the restarts and the run order.
    """
    with Monitor(progress=progress).running() as monitor:
        maker = PlanMaker(
            problem, monitor, existing, max_replicates, resolution, restarts, seed, n_jobs
        )
        return maker.make(maker.size(runs, units))


class PlanMaker:
    """Plans of any size for one problem. A size is in units where the model has them, else runs."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        existing: Any = None,
        max_replicates: int | None = None,
        resolution: Any = None,
        restarts: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        checks.instance(problem, Problem, "The problem")
        check_jobs(n_jobs)
        self._problem, self._monitor, compiled = problem, monitor, problem.compiled
        self.grouped = isinstance(problem.model, PoissonGamma)
        self.per_unit = int(compiled.unit_size or 1)
        names, theta = problem.parameters, problem._theta
        rows = relative_rows(compiled.regression, compiled.anchors, theta)[0]
        estimable_columns(
            rows, np.eye(len(names)), names, "on this region (a plan fits every term)"
        )
        done, self._first_unit, rank = None, 1, 0
        if existing is not None:
            source = existing.table if isinstance(existing, Plan) else existing
            done = read_layout(source, compiled.regression, "the existing runs")
            self._first_unit = _next_unit(source, problem, len(done.copies))
            spanned = relative_rows(compiled.regression, done.points, theta)[0] @ whitening(rows)
            rank = int(np.linalg.matrix_rank(spanned, rtol=1e-7))
        if max_replicates is not None:
            max_replicates = checks.whole(max_replicates, "max_replicates")
        if restarts is not None:
            restarts = checks.whole(restarts, "restarts", 0)
        lattice = Lattice(compiled.domain, resolution, every=max_replicates is not None)
        self._options = Options(
            done, max_replicates, lattice, restarts, checks.whole(seed, "seed", 0), n_jobs
        )
        self.smallest = max(1, math.ceil((len(names) - rank) / self.per_unit))
        self._answer: Optimum | None = None

    def size(self, runs: Any, units: Any) -> int:
        """The size that the user asked for, checked."""
        if (runs is None) == (units is None):
            raise OptdesError("Give the size as either runs or units, and not both.")
        if units is not None and not self.grouped:
            raise OptdesError(f"The {self._problem.model.family} family has no units; give runs.")
        total = (
            checks.whole(runs, "runs")
            if units is None
            else checks.whole(units, "units") * self.per_unit
        )
        size, spare = divmod(total, self.per_unit)
        if total > caps.PLAN_RUNS:
            raise OptdesError(f"{total:,} runs are beyond the limit of {caps.PLAN_RUNS:,}.")
        if spare:
            raise OptdesError(
                f"{total} runs do not fill whole units of m = {self.per_unit}. Ask for "
                f"units={max(size + 1, self.smallest)}, or change m."
            )
        if size < self.smallest:
            noun = "units" if self.grouped else "runs"
            raise OptdesError(
                f"{size} {noun} cannot estimate {len(self._problem.parameters)} parameters. "
                f"The smallest number of {noun} that works is {self.smallest}."
            )
        return size

    def make(self, size: int) -> Plan:
        problem, done, monitor = self._problem, self._options.existing, self._monitor
        if self._answer is None or done is not None:
            unit_size = self.per_unit if self.grouped else None
            self._answer = bounding_answer(
                problem, size * self.per_unit, unit_size, done, monitor, self._options.n_jobs
            )
        answer = self._answer
        new = Planner(answer, size, self.per_unit, self._options, monitor).best()
        whole = new.joined(done)
        value, _ = answer.assess(whole.judge(problem.compiled), monitor)
        covariance = whole.covariance(problem.compiled.regression, problem._theta[None])[0]
        names = problem.parameters
        return Plan(
            problem=problem,
            table=self._sheet(new),
            runs=size * self.per_unit,
            units=size if self.grouped else None,
            existing_runs=int(done.size) if done else 0,
            value=float(answer.value(value)),
            efficiency_bound=float(np.exp(min(value - answer.ceiling, 0.0))),
            bound_is_proof=is_proof(problem),
            standard_errors=pd.Series(np.sqrt(covariance.diagonal()), names),
            covariance=pd.DataFrame(covariance, names, names),
            _new=new,
            _whole=whole,
            sensitivity=Sensitivity(
                answer.space, answer.solution.certificate, answer.solution.value
            ),
        )

    def _sheet(self, layout: Layout) -> pd.DataFrame:
        """Units in random order, and the runs of each in random order."""
        factors, rng = self._problem.region.factors, np.random.default_rng(self._options.seed)
        indices, units = layout.observations()
        units = rng.permutation(units.max() + 1)[units]
        order = np.lexsort([rng.random(len(units)), units])
        table = factors.frame(layout.points[indices[order]])
        done = self._options.existing
        table.insert(
            0,
            spare_name("run", factors.names),
            np.arange(len(table)) + 1 + int(done.size if done else 0),
        )
        if self.grouped:
            table.insert(0, spare_name("unit", factors.names), units[order] + self._first_unit)
        return table


def _next_unit(source: Any, problem: Problem, count: int) -> int:
    """A number that no existing unit has, nor any after it."""
    if not isinstance(problem.model, PoissonGamma):
        return 1
    table, columns = design_table(source, problem.region.factors, "the existing runs")
    numbers = [
        int(label)
        for label in set(table.labels(columns["unit"]))
        if label.isdecimal() and len(label) < 16
    ]
    return 1 + max([count, *numbers])


def bounding_answer(
    problem: Problem,
    runs: float,
    unit_size: float | None,
    done: Layout | None,
    monitor: Monitor,
    n_jobs: int | None = None,
) -> Optimum:
    """The best approximate use of `runs` new observations, which no exact plan can beat."""
    compiled = problem.compiled
    if done is None:
        return find_answer(
            problem,
            monitor.inner(),
            n_jobs=n_jobs,
            compiled=compiled.for_plan(unit_size, None, 1.0),
        )
    total = runs + done.size
    existing = partial(_existing_rows, problem, done, total)
    return find_answer(
        problem,
        monitor.inner(),
        n_jobs=n_jobs,
        compiled=compiled.for_plan(unit_size, existing, runs / total),
    )


def _existing_rows(problem: Problem, done: Layout, total: float, thetas: Any) -> Any:
    return triangular_root(done.raw_rows(problem.compiled.regression, thetas)) / np.sqrt(total)
