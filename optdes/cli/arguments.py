"""The commands and their options. The manual's reference is made from this help."""

import argparse
from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

from optdes import __version__

_EXIT_STATUS = (
    "The exit status is 0 when done, 1 if the design missed the tolerance, 2 for bad input, and "
    "130 after Ctrl-C."
)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="optdes",
        description="Where to measure, how often, and how good that plan provably is.",
        epilog=_EXIT_STATUS,
    )
    top.add_argument("--version", action="version", version=f"optdes {__version__}")
    commands = top.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    for name, add_arguments, purpose in [
        ("solve", _solve, "find the optimal design, with a bound on its efficiency"),
        ("evaluate", _evaluate, "find the efficiency of a given design"),
        ("plan", _plan, "make a run sheet of a given size"),
        ("power", _power, "find a plan's power, or the smallest plan that reaches a goal"),
        ("diagnose", _diagnose, "check a run sheet: power by term, aliases and lack of fit"),
        ("fit", _fit, "fit pilot counts, and print the result as the start of a problem file"),
    ]:
        description = f"{purpose.capitalize()}."
        add_arguments(
            commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        )
    return top


def _solve(command: ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument_group("search").add_argument
    add(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto (the default), cvxpy, newton, fedorov-wynn or multiplicative",
    )
    add(
        "--tol",
        type=float,
        default=1e-6,
        help="stop once the efficiency is at least 1 - TOL (default: 1e-6)",
    )
    add("--grid", type=int, metavar="N", help="start from N points on each interval")
    add("--time-limit", type=float, metavar="S", help="return the best design after S seconds")
    _outputs(command, "the design")


def _evaluate(command: ArgumentParser) -> None:
    _problem(command)
    command.add_argument("design", metavar="DESIGN", help="a table with a design or a run sheet")
    _outputs(command, None)


def _plan(command: ArgumentParser) -> None:
    _problem(command)
    sizes = command.add_argument_group(
        "size", "Give one, or both '--runs' and '--units'. With '--given', none is needed."
    )
    _planning(command, sizes.add_mutually_exclusive_group(), sizes)


def _power(command: ArgumentParser) -> None:
    _problem(command)
    _test(command)
    goals = command.add_argument_group(
        "goal or size (give one)",
        "A goal may come with '--units'. The number of observations in each unit is then found.",
    )
    size = goals.add_mutually_exclusive_group()
    size.add_argument(
        "--power", type=float, metavar="P", help="find the smallest plan with this power"
    )
    size.add_argument(
        "--standard-error",
        type=float,
        metavar="E",
        help="find the smallest plan with at most this standard error",
    )
    size.add_argument("--plan", metavar="FILE", help="give the power of this run sheet")
    _planning(command, size, goals)


def _diagnose(command: ArgumentParser) -> None:
    command.add_argument("problem", metavar="PROBLEM", help="a problem file (TOML)")
    command.add_argument("plan", metavar="RUNS", help="a table with the run sheet")
    _printing(command)
    add = command.add_argument_group("tests").add_argument
    add(
        "--effect",
        type=float,
        default=2.0,
        metavar="SIGMAS",
        help="a term's change from its lowest to its highest value, in units of sigma (default: "
        "2); a model that is not linear and normal uses its beta",
    )
    add("--alpha", type=float, default=0.05, help="the level of each test (default: 0.05)")
    add = command.add_argument_group("files to write").add_argument
    add(
        "--plot",
        metavar="FILE",
        help="draw the correlations and the prediction variance (PNG, SVG, PDF or JPEG)",
    )
    add("--report", metavar="FILE", help="write the diagnostics and the runs, as one HTML page")
    command.set_defaults(run_sheet=None, outcome=None, unit_name=None)


def _test(command: ArgumentParser) -> None:
    add = command.add_argument_group("test").add_argument
    add(
        "--test",
        action="append",
        required=True,
        metavar="NAME",
        help="a coefficient, term or expression to test against 0; repeat it for several",
    )
    add("--alpha", type=float, default=0.05, help="the level of the test (default: 0.05)")
    add(
        "--alternative",
        default="two-sided",
        metavar="SIDE",
        help="two-sided (the default), less, greater, or equivalence",
    )
    add(
        "--margins",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the margins of an equivalence test, such as -0.1 or log(0.8)",
    )
    add(
        "--joint",
        action=BooleanOptionalAction,
        default=True,
        help="test several quantities together (the default), or each by itself",
    )
    add(
        "--adjust",
        metavar="METHOD",
        help="with '--no-joint', allow for the number of tests by bonferroni or dunnett",
    )
    add(
        "--statistic", default="wald", metavar="NAME", help="wald (the default) or likelihood-ratio"
    )
    add(
        "--known-sigma",
        action="store_true",
        help="take the variances of a normal or gamma model as known",
    )
    add(
        "--simulations",
        type=int,
        default=0,
        metavar="N",
        help="check the power by simulating and fitting N studies",
    )


def _fit(command: ArgumentParser) -> None:
    command.add_argument("data", metavar="DATA", help="a table with a row for each count")
    _printing(command)
    add = command.add_argument_group("the pilot").add_argument
    add("--formula", required=True, help="the counts and the terms, such as 'y ~ dose'")
    add(
        "--family",
        default="poisson-gamma",
        metavar="NAME",
        help="poisson-gamma (the default), poisson or negative-binomial",
    )
    add("--unit", metavar="COLUMN", help="the column that tells units apart")
    add("--exposure", metavar="COLUMN", help="the column of exposures, such as the time at risk")
    add(
        "--overdispersion",
        action="store_true",
        help="let a unit's counts vary more than Poisson counts",
    )
    add(
        "--missing",
        default="refuse",
        metavar="WHAT",
        help="what to do with incomplete rows: refuse (the default) or drop",
    )
    study = command.add_argument_group("the new study")
    study.add_argument(
        "--output", metavar="FILE", help="write a whole problem file, laid out like the pilot"
    )
    study.add_argument("--m", type=int, help="the number of observations in each unit")
    study.add_argument(
        "--beta",
        action="append",
        type=_coefficient,
        metavar="NAME=VALUE",
        help="replace a fitted coefficient, say by the effect worth detecting; may be repeated",
    )
    observed = study.add_mutually_exclusive_group()
    observed.add_argument(
        "--observed",
        action="append",
        metavar="NAME",
        help="with '--output', a variable that is recorded but not chosen; may be repeated",
    )
    observed.add_argument(
        "--no-observed",
        dest="observed",
        action="store_const",
        const=[],
        help="with '--output', confirm that the study can set every factor",
    )


def _problem(command: ArgumentParser) -> None:
    command.add_argument("problem", metavar="PROBLEM", help="a problem file (TOML)")
    _printing(command)
    command.add_argument(
        "--jobs", type=int, metavar="N", help="use N parallel workers; -1 uses all cores"
    )
    command.add_argument(
        "--prove",
        action=BooleanOptionalAction,
        help="work much longer than usual on proving the bounds, or not at all",
    )


def _printing(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    command.add_argument("--verbose", action="store_true", help="show progress and the time taken")


def _planning(command: ArgumentParser, size: Any, units: Any) -> None:
    size.add_argument("--runs", type=int, metavar="N", help="the number of new observations")
    size.add_argument("--budget", type=float, metavar="B", help="the most that the plan may cost")
    units.add_argument("--units", type=int, metavar="N", help="the number of new units")
    add = command.add_argument_group("making the plan").add_argument
    add("--existing", metavar="FILE", help="a table of runs that are already made")
    add("--given", metavar="FILE", help="a table of runs or units that the plan must have")
    add("--groups", type=int, metavar="N", help="use at most N different kinds of unit")
    add("--max-replicates", type=int, metavar="N", help="allow at most N runs at one setting")
    add(
        "--resolution",
        action="append",
        type=_resolution,
        metavar="[FACTOR=]STEP",
        help="use only multiples of STEP, for one factor or for all; may be repeated",
    )
    add("--restarts", type=int, metavar="N", help="search from at least N random starts")
    add("--time-limit", type=float, metavar="S", help="keep searching for S seconds")
    add("--seed", type=int, default=0, help="the seed for all that is random (default: 0)")
    _outputs(command, "the run sheet")


def _outputs(command: ArgumentParser, table: str | None) -> None:
    add = command.add_argument_group("files to write").add_argument
    if table:
        add("--output", metavar="FILE", help=f"write {table} (CSV, TSV or xlsx)")
    add("--plot", metavar="FILE", help="draw the design (PNG, SVG, PDF or JPEG)")
    add(
        "--plot-curves",
        metavar="FILE",
        help="draw the mean curves, with the design's times on them",
    )
    add("--plot-efficiencies", metavar="FILE", help="draw a compound's efficiency for each part")
    add("--report", metavar="FILE", help="write a report or a trial's protocol, as one HTML page")
    add(
        "--run-sheet",
        action=BooleanOptionalAction,
        help="list the runs and their seed in the report, or not; a trial's report omits them "
        "by default",
    )
    add("--outcome", metavar="WORD", help="the report's word for the response, such as seizures")
    add("--unit-name", metavar="WORD", help="the report's word for the units, such as patients")


def _resolution(text: str) -> tuple[str, float]:
    name, _, step = text.rpartition("=")
    try:
        return name.strip(), float(step)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a step as 0.5 or dose=0.5, not '{text}'") from None


def _coefficient(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"write a coefficient as dose=-0.3, not '{text}'")
    return name.strip(), value
