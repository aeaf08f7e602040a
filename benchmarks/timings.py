"""The speed and memory that optdes promises, each as a share of its budget.

    python benchmarks/timings.py [FOLDER ...]

A FOLDER holds problem files to time as well; its expected.json may give `runs` or `units`.
The last column is the time over that of a fixed matrix product in the same run, which carries
over to other machines better than seconds do.
"""

import itertools
import json
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matrices import POISSON_QUADRATIC, normal
from race import figure, markdown, median_time
from threadpoolctl import threadpool_limits

import optdes as od

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
PAPER = EXAMPLES / "paper.toml"
RNG = np.random.default_rng(0)


def names(count):
    return [f"x{i + 1}" for i in range(count)]


def quadratic(count):
    squares = [f"I({name}**2)" for name in names(count)]
    return " + ".join(
        [*names(count), *squares, *map(":".join, itertools.combinations(names(count), 2))]
    )


def region(count, extent):
    return od.Region(dict.fromkeys(names(count), extent))


def first_order(count, **options):
    model = od.PoissonGamma(" + ".join(names(count)), [0] + [-1] * count, m=10, shape=1)
    return od.Problem(model, region(count, (0, 10)), **options)


def solving(build, **options):
    """Building the problem is timed too, since it checks the grid."""

    def run():
        assert od.solve(build(), **options).converged

    return run


def command(*arguments):
    return partial(
        subprocess.run,
        [sys.executable, "-m", "optdes", *arguments],
        check=True,
        capture_output=True,
    )


def bayesian():
    model = od.PoissonGamma("(x1 + x2 + x3)**2", [0] * 7, m=10, shape=1)
    columns = ["Intercept", "x1", "x2", "x3", "x1:x2", "x1:x3", "x2:x3"]
    draws = np.random.default_rng(0).normal([0, 1, -1, 0.5, 0.3, -0.3, 0.2], 0.5, (1000, 7))
    return od.Problem(
        model, region(3, (-1, 1)), robust=od.Bayesian(draws=pd.DataFrame(draws, columns=columns))
    )


def split_units():
    """Two between and two free factors, with m = 8 and p = 12."""
    formula = "(x1 + x2 + x3 + x4)**2 + I(x3**2)"
    model = od.PoissonGamma(formula, np.random.default_rng(0).normal(0, 0.4, 12), m=8, shape=1)
    return od.Problem(model, region(4, (-1, 1)), units=od.Units(between=names(2)))


def visits(family, random, schedule=None, **options):
    """Two arms with five visits, which are freely chosen unless there is a schedule."""
    model = family("arm*t", [-0.5, 0, -0.1, -0.3], m=5, random=random, **options)
    units = od.Units(between=["arm"], schedule=schedule and {"t": schedule})
    return od.Problem(model, od.Region({"arm": od.Levels(0, 1), "t": (0, 4)}), units=units)


def correlated():
    slopes = od.Random({"Intercept": 1.5, "t": 0.3}, correlation=0.5)
    serial, weeks = od.Random(1, by="t", decay=0.6), [0, 1, 2, 3, 4]
    for name, family, random in [
        ("Random slopes", od.Normal, slopes),
        ("AR(1) errors", od.Normal, serial),
        ("Log-normal counts", od.Poisson, od.Random(1)),
        ("Binary visits with random slopes", od.Binomial, slopes),
    ]:
        yield f"{name}, on a schedule", 2, solving(partial(visits, family, random, weeks))
        yield f"{name}, five times chosen", None, solving(partial(visits, family, random))
    yield (
        "Plan 500 patients with random slopes and chosen times",
        10,
        lambda: od.plan(visits(od.Normal, slopes), units=500),
    )


def sizes():
    arms, rng = od.Region({"arm": od.Levels(0, 1)}), np.random.default_rng(0)
    counts = od.NegativeBinomial("arm + score", [0, -0.36, 0.8], shape=2, exposure="years")
    pilot = {"score": rng.normal(size=10**5), "years": rng.uniform(0.1, 3.9, 10**5)}
    schools = od.Normal("arm", [0, 0.25], unit_sigma=0.3)
    four = od.Normal("arm", [0, 0.5, 0.5, 0.5]), od.Region({"arm": list("abcd")})
    cases = {
        "a pilot of 100,000 rows": (
            lambda: od.Problem(counts, arms, observed=od.Observed(draws=pilot)),
            {},
        ),
        "each of 60 schools": (
            lambda: od.Problem(schools, arms, units=od.Units(["arm"], sizes=range(2, 99))),
            {"units": 60},
        ),
        "Dunnett's test": (partial(od.Problem, *four), {"joint": False, "adjust": "dunnett"}),
        "equivalence": (
            partial(od.Problem, od.Normal("arm", [0, 0.1]), arms),
            {"alternative": "equivalence", "margins": (-0.5, 0.5)},
        ),
        "a likelihood-ratio test": (
            partial(od.Problem, od.Binomial("arm", [-3.7, -2.8]), arms),
            {"statistic": "likelihood-ratio"},
        ),
    }

    def size(build, options):
        return od.sample_size(build(), "arm", power=0.8, **options)

    for name, case in cases.items():
        yield f"Sample size for {name}", 3, partial(size, *case)


def engineering():
    def planning(model, region, criterion="D", rules=None, **options):
        return lambda: od.plan(od.Problem(model, region, criterion, units=rules), **options)

    for count, runs in ((8, 16), (6, 32)):
        screening = od.Normal(" + ".join(names(count))), region(count, (-1, 1))
        yield f"Screen {count} factors in {runs} runs", 3, planning(*screening, runs=runs)
    surface = od.Normal("quadratic(x1, x2, x3)", coded=True), region(3, (150, 200))
    yield "A coded quadratic in 16 runs, A", 3, planning(*surface, "A", runs=16)
    centre = dict.fromkeys(names(3), [175] * 3)
    yield "The same in 18, D, with centre points", 3, planning(*surface, runs=18, given=centre)
    split = od.Normal("x1*(x2 + x3)", m=4, unit_sigma=1), region(3, od.Levels(-1, 1))
    plots = od.Units(between=["x1"])
    yield "18 runs in 4 whole plots", 3, planning(*split, rules=plots, runs=18, units=4)
    covariates = dict.fromkeys(names(3), (0, 1)) | {"arm": list("ABCD")}
    treated = od.Normal("x1 + x2 + x3 + arm"), od.Region(covariates)
    for count, budget in ((16, 3), (500, 10)):
        given = pd.DataFrame(np.random.default_rng(0).random((count, 3)), columns=names(3))
        yield f"Four treatments for {count} given units", budget, planning(*treated, given=given)


def several_aims():
    curves = {
        "linear": ("a + b*x", {"b": 0.0027}),
        "emax": ("a + b*x/(c + x)", {"b": 0.47, "c": 25}),
        "exponential": ("a + b*(exp(x/c) - 1)", {"b": 0.083, "c": 85}),
        "logarithm": ("a + b*log(x + 1)", {"b": 0.08}),
        "logistic": ("a + b/(1 + exp((c - x)/d))", {"b": 0.4, "c": 50, "d": 10.9}),
    }

    def dose_finding(**options):
        models = {name: od.Normal(mean=m, beta={"a": 0} | b) for name, (m, b) in curves.items()}
        doses = od.Region({"x": (0, 150)})
        return od.Compound({name: od.Problem(x, doses) for name, x in models.items()}, **options)

    def guaranteed():
        beta, times = {"a": 4.298, "k": 0.05884, "s": 21.8}, od.Region({"t": (0, 48)})
        model = od.Normal(mean="s*(exp(-k*t) - exp(-a*t))", beta=beta)
        aims = {"all": "D", "area": od.Criterion("c", of="s/k - s/a")}
        parts = {name: od.Problem(model, times, aim) for name, aim in aims.items()}
        return od.Compound(parts, at_least={"area": 0.9})

    def against(rival, **options):
        model = od.Normal(mean="a*x/(b + x)", beta={"a": 1, "b": 1})
        return od.Problem(
            model, od.Region({"x": (0, 10)}), od.Criterion("T", rival=rival, **options)
        )

    rising = od.Normal(mean="c*(1 - exp(-k*x))", beta={"c": 1, "k": 1})
    ranges = {"c": (0.1, 5), "k": (0.05, 10)}
    yield "Five dose-response curves", 3, solving(dose_finding)
    yield "The worst of those curves", 3, solving(partial(dose_finding, worst_case=True))
    yield "Two aims, one guaranteed", 3, solving(guaranteed)
    yield "Plan 40 runs for those", 3, lambda: od.plan(guaranteed(), runs=40)
    yield "A linear rival", 3, solving(partial(against, od.Normal("x + I(x**2)")))
    yield "A nonlinear rival", 3, solving(partial(against, rising, ranges=ranges))
    kiefer = od.Normal(quadratic(1)), region(1, (-1, 1)), od.Criterion("phi", p=2)
    yield "Kiefer's criterion of order 2", 3, solving(partial(od.Problem, *kiefer))


def tasks():
    """Each task's name, budget in seconds, and work."""
    yield "`optdes --help`, whole process", 0.3, command("--help")
    yield "The paper's example, whole process", 3, command("solve", PAPER)
    for count, criterion in itertools.product((1, 2), ("D", "Ds")):
        yield (
            f"Example 4.8, p = {count + 1}, {criterion}",
            0.3,
            solving(partial(first_order, count, criterion=criterion)),
        )
    yield "8 covariates", 3, solving(partial(first_order, 8))
    yield "20 covariates", None, solving(partial(first_order, 20))
    cube = od.Poisson(quadratic(3), POISSON_QUADRATIC), region(3, (-1, 1))
    yield "Poisson quadratic on the whole cube", 5, solving(partial(od.Problem, *cube))
    five = (
        od.Poisson(quadratic(8), RNG.normal(0, 0.2, 45)),
        region(8, od.Levels(-1, -0.5, 0, 0.5, 1)),
    )
    yield "Eight five-level factors, p = 45", 10, solving(partial(od.Problem, *five))
    two = od.Poisson(" + ".join(names(30)), RNG.normal(0, 0.3, 31)), region(30, od.Levels(-1, 1))
    yield "Thirty two-level factors", None, solving(partial(od.Problem, *two))
    yield "Plan 200 units, m = 10, p = 10", 10, lambda: od.plan(first_order(9), units=200)
    yield "A trial with visits and dropout", 2, solving(partial(od.load, EXAMPLES / "trial.toml"))
    yield "Whole units, m = 8, p = 12, to 0.999", 10, solving(split_units, tol=1e-3)
    yield "Plan 500 of those units", 10, lambda: od.plan(split_units(), units=500)
    yield from correlated()
    yield from sizes()
    yield from engineering()
    yield from several_aims()
    problem = first_order(2)
    plan = od.plan(problem, units=50)
    yield (
        "2,000 simulated fits of 50 units",
        10,
        lambda: od.power(problem, plan, "x1", simulations=1000),
    )
    table = pd.DataFrame(RNG.uniform(0, 3, (10**6, 2)), columns=names(2)).assign(
        unit=np.arange(10**6) // 10
    )
    data = od.simulate(problem, table)
    yield "Fit a million rows", 5, lambda: od.fit("y ~ x1 + x2", data, unit="unit")
    yield "Bayesian, p = 7, 1,000 draws, to 0.9999", 15, solving(bayesian, tol=1e-4)
    box = od.Maximin({"Intercept": (-1, 1), "x1": (-2, -0.5), "x2": (-2, -0.5)})
    yield (
        "Maximin, three parameters, to 0.999",
        30,
        solving(partial(first_order, 2, robust=box), tol=1e-3),
    )


def folder_task(folder):
    """The slowest problem of a folder."""
    sizes = (
        json.loads((folder / "expected.json").read_text())
        if (folder / "expected.json").exists()
        else {}
    )

    def run(path):
        size = {key: n for key, n in sizes.get(path.stem, {}).items() if key in ("runs", "units")}
        return od.plan(od.load(path), **size) if size else od.solve(od.load(path))

    slowest = max(
        sorted(folder.glob("*.toml")), key=lambda p: median_time(partial(run, p), 1, 1)[0]
    )
    return f"Slowest of `{folder.name}`: {slowest.stem}", None, partial(run, slowest)


def scaling():
    """Time and extra memory of the default method as the candidates grow tenfold."""
    rows, before = [], None
    for count in (10**5, 10**6, 10**7):
        run = partial(od.optimal_weights, normal(count, 10))
        for method in ("auto", "newton"):
            seconds, result = median_time(partial(run, method=method), 2, 5)
            tracemalloc.start()
            run(method=method)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            growth = figure(seconds / before[method]) if before and method in before else ""
            label = f"auto ({result.method})" if method == "auto" else method
            rows.append([f"{count:,}", label, figure(seconds), growth, figure(peak)])
            before = (before or {}) | {method: seconds}
    return markdown(["Candidates, p = 10", "Method", "Seconds", "Growth", "Extra MB"], rows)


def main(folders):
    square = normal(1000, 1000)
    od.solve(od.load(PAPER))  # so that no timing pays for an import
    rows, start = [], time.perf_counter()
    with threadpool_limits(1):
        unit, _ = median_time(lambda: square @ square, 2)
        for name, budget, work in itertools.chain(tasks(), (folder_task(Path(f)) for f in folders)):
            seconds, _ = median_time(work, 4, 5)
            shares = [f"{budget:g}", f"{seconds / budget:.0%}"] if budget else ["", ""]
            rows.append([name, figure(seconds), *shares, figure(seconds / unit)])
            print(f"{time.perf_counter() - start:4.0f} s  {name}", file=sys.stderr)
        print(markdown(["Task", "Seconds", "Budget", "Share", "In products"], rows))
        print(f"\nOne product of two 1,000 x 1,000 matrices: {figure(1e3 * unit)} ms.\n")
        print(scaling())


if __name__ == "__main__":
    main(sys.argv[1:])
