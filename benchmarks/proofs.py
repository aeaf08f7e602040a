"""What a proof costs: each problem solved without one and with one, in the same run.

    python benchmarks/proofs.py [FOLDER ...]

A FOLDER holds problem files; those with one to three intervals must be proved by default.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matrices import POISSON_QUADRATIC
from race import figure, markdown, median_time
from timings import first_order, quadratic, region, split_units

import optdes as od

IN_A_FOLDER = 3  # seconds
WHEN_OUT_OF_REACH = 1, 0.5  # the attempt may add so many seconds, or this share of the solve


def poisson_quadratic(count, beta=None):
    size = (count + 1) * (count + 2) // 2
    beta = np.random.default_rng(0).normal(0, 0.5, size) if beta is None else beta
    return od.Problem(od.Poisson(quadratic(count), beta), region(count, (-1, 1)))


def tasks():
    """Each task's name, problem, `prove`, and budget in seconds; None where no proof is due."""
    for count in (1, 2):
        for criterion in ("D", "Ds"):
            name = f"Example 4.8, p = {count + 1}, {criterion}"
            yield name, partial(first_order, count, criterion=criterion), None, 0.3
    yield "Poisson quadratic on the cube", partial(poisson_quadratic, 3, POISSON_QUADRATIC), None, 2
    yield "Poisson quadratic, 4 factors", partial(poisson_quadratic, 4), True, 20
    yield "The paper's model, 8 covariates", partial(first_order, 8), True, 20
    yield "The paper's model, 20 covariates", partial(first_order, 20), None, None
    yield "Poisson quadratic, 7 factors", partial(poisson_quadratic, 7), None, None
    yield "Whole units, m = 8, p = 12", split_units, None, None


def timed(name, build, prove, budget):
    """A row of the table, whose last entry says whether the target was met."""
    without, _ = median_time(lambda: od.solve(build(), prove=False, progress=False), 2, 5)
    seconds, result = median_time(lambda: od.solve(build(), prove=prove, progress=False), 2, 5)
    if budget is None:
        met = seconds - without <= max(WHEN_OUT_OF_REACH[0], WHEN_OUT_OF_REACH[1] * without)
    else:
        met = result.bound_is_proof and seconds <= budget
    proved = "all" if result.bound_is_proof else figure(result.proved_bound or 0)
    times = [figure(x) for x in (without, seconds, seconds / without)]
    return [name, "default" if prove is None else "True", *times, proved, "yes" if met else "NO"]


def folder_row(folder):
    """The slowest of its problems, or one that misses the target."""
    rows = [
        timed(f"Slowest of `{folder.name}`: {path.stem}", partial(od.load, path), None, IN_A_FOLDER)
        for path in sorted(folder.glob("*.toml"))
        if 0 < od.load(path).region.factors.continuous.sum() <= 3
    ]
    return max(rows, key=lambda row: (row[-1] == "NO", float(row[3])))


def main(folders):
    od.solve(first_order(1))  # so that no timing pays for an import
    rows = [timed(*task) for task in tasks()] + [folder_row(Path(folder)) for folder in folders]
    header = ["Problem", "`prove`", "Seconds without", "With", "Ratio", "Proved", "On target"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main(sys.argv[1:])
