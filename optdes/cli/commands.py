"""What each command does. All checks on output paths come before the work."""

import codecs
import io
import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optdes.cli.problem_file import ProblemFile
from optdes.common import checks
from optdes.diagnostics.diagnose import diagnose
from optdes.errors import OptdesError
from optdes.evaluation.evaluate import evaluate
from optdes.inference.fit import fit
from optdes.inference.problem_text import escaped
from optdes.inputs.expressions import Expression
from optdes.inputs.tables import check_outputs, table_format, write_bytes, write_table
from optdes.output.comparison import check_has_parts, single_model, with_one_curve
from optdes.output.figures import FORMATS, figure_bytes
from optdes.output.json_result import to_json
from optdes.output.mean_curves import curve_axis
from optdes.planning.plan import plan
from optdes.planning.result import Plan
from optdes.problem import Problem
from optdes.report.write import write_report
from optdes.sizing.hypothesis import Options
from optdes.sizing.planned_test import PlannedTest
from optdes.sizing.power import Power, power
from optdes.sizing.sample_size import sample_size
from optdes.solving.result import Result
from optdes.solving.solve import solve

_PLOTS = {"plot": "_draw", "plot_curves": "_draw_curves", "plot_efficiencies": "_draw_efficiencies"}


def run(arguments: Namespace) -> int:
    start = time.perf_counter()
    commands = {
        "solve": _solve,
        "evaluate": _evaluate,
        "plan": _plan,
        "power": _power,
        "diagnose": _diagnose,
        "fit": _fit,
    }
    status = commands[arguments.command](arguments)
    sys.stdout.flush()
    if arguments.verbose:
        print(f"optdes: done in {time.perf_counter() - start:.2f} s", file=sys.stderr)
    return status or 0


def _given(arguments: Namespace, *names: str) -> list[Any]:
    return [value for name in names if (value := getattr(arguments, name, None)) is not None]


def _problem(arguments: Namespace) -> Any:
    file = ProblemFile(arguments.problem)
    inputs = file.paths + _given(arguments, "design", "existing", "given", "plan")
    check_outputs(_given(arguments, "output", *_PLOTS, "report"), inputs)
    for path in _given(arguments, "output"):
        table_format(path)
    for path in _given(arguments, *_PLOTS):
        checks.choice(Path(path).suffix[1:], "plot format", FORMATS)
    if _given(arguments, "plot_curves"):
        curve_axis(with_one_curve(file.problem).compiled, None)  # refuses one that has no curve
    if _given(arguments, "plot_efficiencies"):
        check_has_parts(file.problem)
    if _given(arguments, "report"):
        single_model(file.problem)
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
            if isinstance(result, Plan):
                result.save(path)
            else:
                write_table(_table(result), path)
        for name, method in _PLOTS.items():
            for path in _given(arguments, name):
                write_bytes(path, figure_bytes(getattr(result, method), Path(path).suffix[1:]))
        for path in _given(arguments, "report"):
            words = {"outcome": arguments.outcome, "units": arguments.unit_name}
            write_report(tested or result, path, run_sheet=arguments.run_sheet, **words)


def _table(result: Result) -> pd.DataFrame:
    return result.design.to_frame() if result.population is None else result.population


def _sized_plan(arguments: Namespace, problem: Problem) -> Plan:
    options = _plan_options(arguments, problem)
    return plan(problem, arguments.runs, arguments.units, budget=arguments.budget, **options)


def _solve(arguments: Namespace) -> int:
    options = arguments.method, arguments.tol, arguments.grid, arguments.time_limit
    result = solve(_problem(arguments), *options, **_shared(arguments), prove=arguments.prove)
    _deliver(arguments, result)
    return int(not result.converged)


def _evaluate(arguments: Namespace) -> None:
    problem, prove = _problem(arguments), arguments.prove
    _deliver(arguments, evaluate(problem, arguments.design, **_shared(arguments), prove=prove))


def _plan_options(arguments: Namespace, problem: Problem) -> dict[str, Any]:
    steps = dict(arguments.resolution or ())
    if "" in steps:
        intervals = [factor.name for factor in problem.region.factors if not factor.levels]
        steps = dict.fromkeys(intervals, checks.positive(steps.pop(""), "resolution")) | steps
    names = "existing", "given", "groups", "max_replicates", "restarts", "seed", "prove"
    options = {name: getattr(arguments, name) for name in (*names, "time_limit")}
    return options | {"resolution": steps} | _shared(arguments)


def _plan(arguments: Namespace) -> None:
    _deliver(arguments, _sized_plan(arguments, _problem(arguments)))
    if not arguments.json and arguments.output is None:
        print("\nFor the run sheet in random order, add --output runs.csv.")


def _power(arguments: Namespace) -> None:
    sizes = _given(arguments, "power", "standard_error", "plan", "runs", "budget", "given")
    if not sizes and arguments.units is None:
        raise OptdesError("Give --power, --standard-error, --plan, --runs, --units or --budget.")
    if arguments.units is not None and _given(arguments, "plan", "budget"):
        raise OptdesError("--units cannot go with --plan or --budget; give one size.")
    problem, test, alpha = _problem(arguments), arguments.test, arguments.alpha
    names = "alternative", "known_sigma", "joint", "adjust", "statistic"
    sides = {name: getattr(arguments, name) for name in names}
    if arguments.margins is not None:
        sides["margins"] = [_constant(text, "--margins") for text in arguments.margins]
    PlannedTest(problem, test, Options(alpha, **sides)).check_effect()
    options, made = _plan_options(arguments, problem), None
    if arguments.plan is not None:
        making = "existing", "given", "groups", "max_replicates", "resolution"
        if _given(arguments, *making, "output", *_PLOTS):
            raise OptdesError(
                "--plan gives the power of a run sheet that is already made, so leave out "
                "--existing, --given, --groups, --max-replicates, --resolution, --output, --plot "
                "and --plot-curves. To plot the sheet, use `optdes evaluate`."
            )
    elif not _given(arguments, "power", "standard_error"):
        made = _sized_plan(arguments, problem)
    else:
        goal = {"power": arguments.power, "standard_error": arguments.standard_error}
        made = sample_size(
            problem, test, alpha=alpha, units=arguments.units, **goal, **sides, **options
        )
    result = power(
        problem,
        made or arguments.plan,
        test,
        alpha,
        arguments.simulations,
        arguments.seed,
        **sides,
        **_shared(arguments),
    )
    text = to_json(result, plan=made) if arguments.json else _power_text(result, made)
    _deliver(arguments, made, text, result)


def _power_text(result: Power, made: Plan | None) -> str:
    summary = result.summary()
    if made is None:
        return summary.text()
    planned, findings = made.summary(), summary.findings
    goal = made.goal
    if goal is not None:
        findings = ({"Goal": goal.describe()} if goal.power else goal.findings()) | findings
        summary = replace(summary, notes=goal.advice() + summary.notes)
    tables = planned.tables | summary.tables
    return replace(
        summary, lead=planned.lead, problem=planned.problem, tables=tables, findings=findings
    ).text()


def _diagnose(arguments: Namespace) -> None:
    problem = _problem(arguments)
    _deliver(arguments, diagnose(problem, arguments.plan, arguments.effect, arguments.alpha))


def _fit(arguments: Namespace) -> None:
    check_outputs(_given(arguments, "output"), [arguments.data])
    if arguments.observed and arguments.output is None:
        raise OptdesError(
            "--observed affects only the problem file that --output writes, so it needs --output "
            "FILE."
        )
    beta = {name: _constant(text, f"--beta for {name}") for name, text in arguments.beta or ()}
    names = "formula", "data", "family", "unit", "exposure", "overdispersion", "missing"
    found = fit(**{name: getattr(arguments, name) for name in names})
    model, units = found.model_table(arguments.m, beta=beta), found.units_table(arguments.m)
    # The summary is a TOML comment, so that the whole output can start a problem file.
    comments = "\n".join(f"# {line}".rstrip() for line in str(found).splitlines())
    if arguments.output is not None:
        problem = found.problem_file(arguments.m, beta=beta, observed=arguments.observed)
        text = f"{comments}\n\n{problem}\n"
        write_bytes(arguments.output, escaped(text).encode())
    if arguments.json:
        print(to_json(found, model=model, units_table=units))
    elif arguments.output is not None:
        print(
            f"{found}\n\nWrote {arguments.output}, a problem file for a new study that is laid "
            "out like the pilot."
        )
    else:
        _print_toml("\n\n".join(filter(None, [comments, model, units])))


def _print_toml(text: str) -> None:
    """TOML is UTF-8. On any other console, only ASCII is sure to reach a file as that."""
    is_other = codecs.lookup(getattr(sys.stdout, "encoding", None) or "utf-8").name != "utf-8"
    if is_other and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="ascii")
    print(escaped(text, to_ascii=is_other))


def _constant(text: str, option: str) -> float:
    """A number, or an expression for one such as log(0.75)."""
    try:
        with np.errstate(all="ignore"):
            return float(Expression(text).check([], {}, "name")({}))
    except OptdesError:
        raise OptdesError(
            f"{option} is '{text}'; write a number such as -0.29 or log(0.75)."
        ) from None
