"""What each command does. All checks on output paths come before the work."""

import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from optdes.cli.problem_file import ProblemFile
from optdes.common import checks
from optdes.errors import OptdesError
from optdes.evaluation.evaluate import evaluate
from optdes.inference.fit import fit
from optdes.inputs.tables import check_outputs, table_format, write_bytes, write_table
from optdes.output.figures import FORMATS, figure_bytes
from optdes.output.json_result import to_json
from optdes.output.report import write_report
from optdes.planning.plan import plan
from optdes.planning.result import Plan
from optdes.problem import Problem
from optdes.sizing.power import Power, power
from optdes.sizing.sample_size import sample_size
from optdes.sizing.wald import WaldTest
from optdes.solving.result import Result
from optdes.solving.solve import solve


def run(arguments: Namespace) -> int:
    start = time.perf_counter()
    commands = {"solve": _solve, "evaluate": _evaluate, "plan": _plan, "power": _power, "fit": _fit}
    status = commands[arguments.command](arguments)
    sys.stdout.flush()
    if arguments.verbose:
        print(f"optdes: done in {time.perf_counter() - start:.2f} s", file=sys.stderr)
    return status or 0


def _given(arguments: Namespace, *names: str) -> list[Any]:
    return [value for name in names if (value := getattr(arguments, name, None)) is not None]


def _problem(arguments: Namespace) -> Problem:
    file = ProblemFile(arguments.problem)
    inputs = file.paths + _given(arguments, "design", "existing", "plan")
    check_outputs(_given(arguments, "output", "plot", "report"), inputs)
    for path in _given(arguments, "output"):
        table_format(path)
    if arguments.plot is not None:
        checks.choice(Path(arguments.plot).suffix[1:], "plot format", FORMATS)
    return file.problem


def _shared(arguments: Namespace) -> dict[str, Any]:
    return {"n_jobs": arguments.jobs, "progress": arguments.verbose or None}


def _deliver(
    arguments: Namespace, result: Any, text: str | None = None, tested: Power | None = None
) -> None:
    """Print, and write the files even if the reader has gone: neither failure loses the other."""
    try:
        print(text or (to_json(result) if arguments.json else result))
    finally:
        for path in _given(arguments, "output"):
            write_table(_table(result), path)
        for path in _given(arguments, "plot"):
            write_bytes(path, figure_bytes(result, Path(path).suffix[1:]))
        for path in _given(arguments, "report"):
            write_report(result, path, tested)


def _table(result: Plan | Result) -> pd.DataFrame:
    if isinstance(result, Plan):
        return result.table
    return result.design.to_frame() if result.population is None else result.population


def _sized_plan(arguments: Namespace, problem: Problem) -> Plan:
    options = _plan_options(arguments, problem)
    return plan(problem, arguments.runs, arguments.units, budget=arguments.budget, **options)


def _solve(arguments: Namespace) -> int:
    options = arguments.method, arguments.tol, arguments.grid, arguments.time_limit
    result = solve(_problem(arguments), *options, **_shared(arguments))
    _deliver(arguments, result)
    return int(not result.converged)


def _evaluate(arguments: Namespace) -> None:
    _deliver(arguments, evaluate(_problem(arguments), arguments.design, **_shared(arguments)))


def _plan_options(arguments: Namespace, problem: Problem) -> dict[str, Any]:
    steps = dict(arguments.resolution or ())
    if "" in steps:
        intervals = [factor.name for factor in problem.region.factors if not factor.levels]
        steps = dict.fromkeys(intervals, checks.positive(steps.pop(""), "resolution")) | steps
    options = {
        name: getattr(arguments, name)
        for name in ("existing", "max_replicates", "restarts", "seed")
    }
    return options | {"resolution": steps} | _shared(arguments)


def _plan(arguments: Namespace) -> None:
    _deliver(arguments, _sized_plan(arguments, _problem(arguments)))
    if not arguments.json and arguments.output is None:
        print("\nFor the run sheet in random order, add --output runs.csv.")


def _power(arguments: Namespace) -> None:
    problem, test, alpha = _problem(arguments), arguments.test, arguments.alpha
    WaldTest(problem, test, alpha).check_effect()
    options, made = _plan_options(arguments, problem), None
    if arguments.plan is not None:
        if _given(
            arguments, "existing", "max_replicates", "resolution", "output", "plot", "report"
        ):
            raise OptdesError(
                "--plan assesses a finished run sheet; leave out the options that make one."
            )
    elif _given(arguments, "runs", "units", "budget"):
        made = _sized_plan(arguments, problem)
    else:
        made = sample_size(
            problem, test, arguments.power, arguments.standard_error, alpha, **options
        )
    result = power(
        problem,
        made or arguments.plan,
        test,
        alpha,
        arguments.simulations,
        arguments.seed,
        **_shared(arguments),
    )
    summary = result.summary()
    if made is not None:
        planned = made.summary()
        facts = planned.problem | {"Test": summary.problem["Test"]}
        summary = replace(summary, problem=facts, tables=planned.tables)
    _deliver(
        arguments, made, to_json(result, plan=made) if arguments.json else summary.text(), result
    )


def _fit(arguments: Namespace) -> None:
    found = fit(
        arguments.formula, arguments.data, arguments.family, arguments.unit, arguments.exposure
    )
    model, units = found.model_table(arguments.m), found.units_table(arguments.m)
    if arguments.json:
        print(to_json(found, model=model, units_table=units))
        return
    # The summary is a TOML comment, so that the whole output can start a problem file.
    comments = "\n".join(f"# {line}".rstrip() for line in str(found).splitlines())
    print("\n\n".join(filter(None, [comments, model, units])))
