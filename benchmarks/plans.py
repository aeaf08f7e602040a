"""Exact plans: what the default reaches, and quality against time beside three other tools.

    python benchmarks/plans.py [--seconds S ...] [--pyoptex PYTHON] [--output FOLDER] [WORD ...]

WORDs choose the problems whose names contain them. Writes plans.md. AlgDesign and od_KL run where
Rscript has their packages, and pyoptex where PYTHON can import it. Every efficiency is computed
here, from the runs. The target is to be as good as each tool on every problem, in the same time.
"""

import argparse
import itertools
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from plan_problems import PROBLEMS, thirteen_treatments, uncertain_logistic
from race import figure, markdown, rscript

import optdes as od

HERE = Path(__file__).parent
MOST_CANDIDATES = 20_000  # for the tools that need a list; a longer one is sampled
MOST_RACED_RUNS = 100
LATE = 1.5  # a tool that takes so many times the limit has its own time shown


def levels_for_peers(case):
    """An interval gets as many equal steps as a list has room for, and at least two."""
    steps = min(2 * max(int(MOST_CANDIDATES ** (1 / len(case.levels)) - 1) // 2, 1), 20)
    return [list(levels or np.linspace(-1, 1, steps + 1)) for levels in case.levels]


def candidates(case):
    levels = levels_for_peers(case)
    if math.prod(map(len, levels)) <= MOST_CANDIDATES:
        return pd.DataFrame(itertools.product(*levels), columns=case.names)
    rng = np.random.default_rng(0)
    return pd.DataFrame({x: rng.choice(own, MOST_CANDIDATES) for x, own in zip(case.names, levels)})


def ours(case, seconds):
    """As for the other tools, the clock starts once the problem has been stated."""
    problem, start = case.problem(), time.perf_counter()
    table = od.plan(problem, runs=case.runs, time_limit=seconds, progress=False).table
    return table, time.perf_counter() - start


def in_r(package, case, seconds):
    if not shutil.which("Rscript") or rscript("-e", f"library({package})").returncode:
        return "absent"
    table = candidates(case)
    rows = case.matrix(table)
    with tempfile.TemporaryDirectory() as folder:
        rows.tofile(Path(folder, "rows"))
        if rscript(
            HERE / "exchanges.R", folder, *rows.shape, case.runs, seconds, package
        ).returncode:
            return "failed"
        taken, *chosen = np.fromfile(Path(folder, "answer"))
    return table.iloc[np.array(chosen, dtype=int) - 1], taken


def in_pyoptex(python, case, seconds):
    if case.beta:
        return "n/a"
    if subprocess.run([python, "-c", "import pyoptex"], capture_output=True).returncode:
        return "absent"
    levels = dict(zip(case.names, levels_for_peers(case)))
    task = json.dumps(
        {"levels": levels, "model": case.model, "runs": case.runs, "seconds": seconds}
    )
    done = subprocess.run([python, HERE / "coordinates.py", task], capture_output=True)
    if done.returncode:
        return "failed"
    answer = json.loads(done.stdout)
    return pd.DataFrame(answer["table"]), answer["seconds"]


def race(cases, limits, python):
    def cell(case, found, seconds):
        if isinstance(found, str):
            return found
        table, taken = found
        late = f" ({figure(taken)} s)" if taken > LATE * seconds else ""
        return f"{case.efficiency(table):.3f}{late}"

    rows = []
    for (name, case), seconds in itertools.product(cases.items(), limits):
        if case.runs <= MOST_RACED_RUNS:
            found = [
                ours(case, seconds),
                in_r("AlgDesign", case, seconds),
                in_r("OptimalDesign", case, seconds),
                in_pyoptex(python, case, seconds),
            ]
            rows.append([name, f"{seconds:g}", *(cell(case, x, seconds) for x in found)])
            print(*rows[-1], file=sys.stderr)
    return markdown(["Problem", "Seconds", "optdes", "AlgDesign", "od_KL", "pyoptex"], rows)


def by_default(cases):
    """Building the problem is timed too. Without a best plan, the efficiency is the bound."""

    def row(name, build, efficiency, must, budget, **size):
        start = time.perf_counter()
        plan = od.plan(build(), **size, progress=False)
        seconds, reached = time.perf_counter() - start, efficiency(plan)
        if reached < must - 1e-6 or seconds > budget:
            print(f"{name} misses {must} in {budget} s", file=sys.stderr)
        return [name, f"{reached:.3f}", f"{plan.efficiency_bound:.3f}", figure(seconds)]

    def bound(plan):
        return plan.efficiency_bound

    rows = [
        row(name, c.problem, lambda p, c=c: c.efficiency(p.table), c.must, c.seconds, runs=c.runs)
        for name, c in cases.items()
    ]
    if cases == PROBLEMS:
        rows += [
            row("13 treatments, 13 units of 4", thirteen_treatments, bound, 1, 5, units=13),
            row("Logistic, five priors, 20 runs", uncertain_logistic, bound, 0.99, 10, runs=20),
        ]
    return markdown(["Problem", "Efficiency", "Bound", "Seconds"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--seconds", type=float, nargs="*", default=[1, 5], help="time limits")
    parser.add_argument("--pyoptex", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--output", type=Path, default=Path("build"), help="folder to write to")
    arguments = parser.parse_args()
    cases = {k: case for k, case in PROBLEMS.items() if all(w in k for w in arguments.words)}
    od.plan(od.Problem(od.Normal("x"), od.Region({"x": (0, 1)})), runs=3)  # pays for the imports
    text = by_default(cases) + "\n\n" + race(cases, arguments.seconds, arguments.pyoptex) + "\n"
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "plans.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
