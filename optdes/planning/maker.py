"""From the user's options to plans of any size, with their bounds and run sheets."""

import math

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.linalg import check_full_rank, whitening
from optdes.common.monitor import Monitor
from optdes.common.parallel import check_jobs
from optdes.compiled.anchors import relative_rows
from optdes.compiled.layout import Layout
from optdes.compiled.problem import ExistingRuns
from optdes.engine.exact.lattice import Lattice, Resolution
from optdes.engine.exact.planner import Options, Planner
from optdes.engine.search.assessment import plan_information
from optdes.engine.search.optimum import Optimum
from optdes.engine.search.scenarios import find_optimum
from optdes.errors import OptdesError
from optdes.inputs.sheets import Sheet, spare_name
from optdes.output.sensitivity import Sensitivity
from optdes.planning.result import Plan, PlanSource
from optdes.problem import Problem

_SPANNED = 1e-7  # existing runs estimate a direction if they reach this far, relatively
_LONGEST_NUMBER = 15  # digits; a longer label is a code, and new units need not count on from it


class PlanMaker:
    """Plans for one problem. A size is in units where the model has them, and otherwise in runs.

    Attributes:
        per_unit: The observations in one step of the size.
        existing_runs: The observations already made.
        smallest: The least size that can estimate every parameter.
    """

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        existing: PlanSource | None,
        max_replicates: int | None,
        resolution: Resolution,
        restarts: int | None,
        seed: int,
        n_jobs: int | None,
    ) -> None:
        checks.instance(problem, Problem, "The problem")
        check_jobs(n_jobs)
        self._problem, self._monitor, compiled = problem, monitor, problem.compiled
        self._grouped, self.per_unit = compiled.regression.has_units, int(compiled.grouping.size)
        regression, theta = compiled.regression, compiled.scenario.centre
        rows = relative_rows(regression, compiled.anchors, theta)[0]
        check_full_rank(rows, regression.names, "on this region (a plan fits every term)")
        done, self._first_unit, rank = None, 1, 0
        if existing is not None:
            source = existing.table if isinstance(existing, Plan) else existing
            sheet = Sheet(source, regression.factors, "the existing runs")
            done = Layout.read(sheet, self._grouped)
            self._first_unit = _next_unit(sheet) if self._grouped else 1
            spanned = relative_rows(regression, done.points, theta)[0] @ whitening(rows)
            rank = int(np.linalg.matrix_rank(spanned, rtol=_SPANNED))
        if max_replicates is not None:
            max_replicates = checks.whole(max_replicates, "max_replicates")
        if restarts is not None:
            restarts = checks.whole(restarts, "restarts", 0)
        lattice = Lattice(compiled.domain, resolution, every=max_replicates is not None)
        seed = checks.whole(seed, "seed", 0)
        self._options = Options(done, max_replicates, lattice, restarts, seed, n_jobs)
        self.existing_runs = 0 if done is None else int(done.size)
        self.smallest = max(1, math.ceil((len(regression.names) - rank) / self.per_unit))
        self._optimum: Optimum | None = None

    def size(self, runs: int | None, units: int | None) -> int:
        """The size that the user asked for, checked."""
        if (runs is None) == (units is None):
            raise OptdesError("Give the size as either runs or units, and not both.")
        if units is None:
            total = checks.whole(runs, "runs")
        elif self._grouped:
            total = checks.whole(units, "units") * self.per_unit
        else:
            raise OptdesError(f"The {self._problem.model.family} family has no units; give runs.")
        size, spare = divmod(total, self.per_unit)
        if total > caps.PLAN_RUNS:
            raise OptdesError(f"{total:,} runs are beyond the limit of {caps.PLAN_RUNS:,}.")
        if spare:
            raise OptdesError(
                f"{total} runs do not fill whole units of m = {self.per_unit}. Ask for "
                f"units={max(size + 1, self.smallest)}, or change m."
            )
        if size < self.smallest:
            noun = "units" if self._grouped else "runs"
            raise OptdesError(
                f"{size} {noun} cannot estimate {len(self._problem.parameters)} parameters. "
                f"The smallest number of {noun} that works is {self.smallest}."
            )
        return size

    def make(self, size: int) -> Plan:
        problem, compiled, names = self._problem, self._problem.compiled, self._problem.parameters
        optimum = self._bounding_optimum(size * self.per_unit)
        new = Planner(optimum, size, self.per_unit, self._options, self._monitor).best()
        whole = new.joined(self._options.existing)
        value, _ = optimum.assess(plan_information(compiled, whole), self._monitor.deadline)
        covariance = whole.covariance(compiled.regression, compiled.scenario.centre[None])[0]
        return Plan(
            problem=problem,
            table=self._sheet(new),
            runs=size * self.per_unit,
            units=size if self._grouped else None,
            existing_runs=self.existing_runs,
            value=float(optimum.criterion_value(value)),
            efficiency_bound=float(np.exp(min(value - optimum.ceiling, 0.0))),
            bound_is_proof=compiled.is_exhaustive,
            standard_errors=pd.Series(np.sqrt(covariance.diagonal()), names),
            covariance=pd.DataFrame(covariance, names, names),
            sensitivity=Sensitivity(
                optimum.space, optimum.design.certificate, optimum.design.value
            ),
            _new=new,
            _whole=whole,
        )

    def _bounding_optimum(self, runs: int) -> Optimum:
        """The best approximate use of `runs` new observations, which no exact plan can beat."""
        compiled, done = self._problem.compiled, self._options.existing
        if self._optimum is None or done is not None:  # only beside existing runs does size matter
            self._optimum = find_optimum(
                compiled if done is None else compiled.with_existing(ExistingRuns(done, runs)),
                self._monitor.inner(),
                n_jobs=self._options.n_jobs,
                standard=compiled,
            )
        return self._optimum

    def _sheet(self, layout: Layout) -> pd.DataFrame:
        """Units in random order, and the runs of each in random order."""
        factors, rng = self._problem.region.factors, np.random.default_rng(self._options.seed)
        indices, units = layout.observations()
        units = rng.permutation(units.max() + 1)[units]
        order = np.lexsort([rng.random(len(units)), units])
        table = factors.frame(layout.points[indices[order]])
        numbers = np.arange(len(table)) + 1 + self.existing_runs
        table.insert(0, spare_name("run", factors.names), numbers)
        if self._grouped:
            table.insert(0, spare_name("unit", factors.names), units[order] + self._first_unit)
        return table


def _next_unit(sheet: Sheet) -> int:
    """A number that no existing unit has, nor any after it."""
    labels = sheet.unit_labels()
    numbers = [int(x) for x in set(labels) if x.isdecimal() and len(x) <= _LONGEST_NUMBER]
    return 1 + max([len(set(labels[sheet.counts() > 0])), *numbers])
