"""Random problems, and some awkward ones: how many converge, how fast, and are proved.

    python benchmarks/robustness.py [FIRST_SEED [COUNT]]

The target is that all converge, 95% within 3 s and none in more than 15 s, and that a time limit is
overrun by at most 1 s.
"""

import itertools
import sys
import time
import warnings

import numpy as np

import optdes as od

USUAL, LONGEST = 3, 15  # seconds
SHAPES = ("box", "plane", "ball", "ring", "pieces", "mixture", "levels")


def random_problem(seed, most_factors=6):
    """A polynomial model with up to about 20 terms, on some shape of region, for any criterion."""
    rng = np.random.default_rng(seed)
    shape, criterion = rng.choice(SHAPES), str(rng.choice(["D", "Ds", "A", "c", "E", "I"]))
    names = [f"x{i}" for i in range(rng.integers(2 + (shape == "mixture"), most_factors + 1))]
    squares, total = " + ".join(f"{x}**2" for x in names), " + ".join(names)
    constraints = {
        "plane": [f"{total} <= 0.5"],
        "ball": [f"{squares} <= 1"],
        "ring": [f"0.3 <= {squares} <= 1"],
        "pieces": ["x0 + x1 <= -0.5 or x0*x1 >= 0.2"],
        "mixture": [f"{total} == 1"],
        "levels": [f"{total} <= 0.5"],
    }.get(shape, [])
    extent = {"mixture": (0, 1), "levels": od.Levels(np.linspace(-1, 1, 21))}.get(shape, (-1, 1))
    higher = [":".join(pair) for pair in itertools.combinations(names, 2)]
    higher += [] if shape == "mixture" else [f"I({x}**2)" for x in names]
    terms = names + [term for term in higher if rng.random() < min(0.7, 12 / len(higher))]
    formula = " + ".join(["0" if shape == "mixture" else "1", *terms])
    beta = rng.normal(0, rng.choice([0.3, 1]), len(terms) + (shape != "mixture"))
    models = [
        od.Normal(formula),
        od.Poisson(formula, beta),
        od.Binomial(formula, beta),
        od.PoissonGamma(formula, beta, m=5, shape=1),
    ]
    of = {"Ds": terms[::2], "c": terms[-1:]}.get(criterion)
    region = od.Region(dict.fromkeys(names, extent), constraints)
    return od.Problem(models[rng.integers(len(models))], region, od.Criterion(criterion, of=of))


def saturation():
    model = od.Normal(mean="a*x/(b + x)", beta={"a": 100, "b": 1})
    return od.Problem(model, od.Region({"x": (0, 1500)}), od.Criterion("c", of="a"))


def equal_blocks(sizes=(3, 3, 4, 4, 2, 5)):
    factors = {f"f{i}": [f"L{j}" for j in range(n)] for i, n in enumerate(sizes)}
    factors["block"] = [f"B{j}" for j in range(10)]
    limits = [f"mean(block == '{level}') == 0.1" for level in factors["block"]]
    return od.Problem(od.Normal(" + ".join(factors)), od.Region(factors), limits=limits)


def exclusive_mixture():
    names = [f"u{i}" for i in range(1, 7)]
    rules = [" + ".join(names) + " == 1", "(u1 > 0) + (u2 > 0) <= 1", "(u3 > 0) + (u4 > 0) <= 1"]
    pairs = "u1:u3 + u1:u4 + u2:u3 + u2:u4 + u5:u6 + u1:u5 + u3:u6"
    model = od.Normal(" + ".join(["0", *names, pairs]))
    return od.Problem(model, od.Region(dict.fromkeys(names, (0, 1)), rules))


def forbidden_pairs():
    """Eleven categorical factors, ten of whose levels are tied to the kind."""
    rng, levels = np.random.default_rng(0), ["L1", "L2", "L3"]
    factors = {"kind": [f"k{i}" for i in range(10)]} | dict.fromkeys("abcdefghij", levels)
    rules = [
        f"kind != '{kind}' or {name} in {rng.choice(levels, 2, replace=False).tolist()}"
        for kind in factors["kind"]
        for name in rng.choice(list("abcdefghij"), 4, replace=False)
    ]
    return od.Problem(od.Normal(" + ".join(factors)), od.Region(factors, rules))


def pinched_mixture():
    region = od.Region(dict.fromkeys("abc", (0, 1)), ["a + b + c <= 0.5", "a + b + c >= 0.5"])
    return od.Problem(od.Normal("0 + a + b + c + a:b"), region, "I")


def guarded_logistic():
    model = od.Binomial(mean="1/(1 + exp(-b*(x - m)))", beta={"b": 1.7, "m": 0})
    ranges = od.Maximin({"m": (-5, 5), "b": (1.5, 2)})
    return od.Problem(model, od.Region({"x": (-10, 10)}), robust=ranges)


def thirty_eigenvalues():
    names = [f"x{i}" for i in range(7)]
    pairs = [":".join(pair) for pair in itertools.combinations(names, 2)][:15]
    model = od.Normal(" + ".join([*names, *(f"I({x}**2)" for x in names), *pairs]))
    return od.Problem(model, od.Region(dict.fromkeys(names, (-1, 1))), "E")


NAMED = {saturation: 3, equal_blocks: 3, exclusive_mixture: 3, forbidden_pairs: 3}
NAMED |= {pinched_mixture: 3, guarded_logistic: 10, thirty_eigenvalues: 10}


def timed(build, *arguments):
    start = time.perf_counter()
    result = od.solve(build(*arguments), time_limit=2 * LONGEST, progress=False)
    return time.perf_counter() - start, result.converged, result.bound_is_proof


def overrun(build, limit=1):
    problem, start = build(), time.perf_counter()
    od.solve(problem, time_limit=limit, progress=False)
    return max(time.perf_counter() - start - limit, 0)


def main(first=0, count=100):
    warnings.simplefilter("ignore", od.OptdesWarning)
    timed(saturation)  # so that no timing pays for an import
    for build, budget in NAMED.items():
        seconds, converged, _ = timed(build)
        print(f"{build.__name__}: {seconds:.1f} s, {seconds / budget:.0%} of its budget", end=", ")
        print(f"{converged=}; a limit of 1 s is overrun by {overrun(build):.1f} s")
    seeds = np.arange(first, first + count)
    seconds, converged, proved = np.transpose([timed(random_problem, seed) for seed in seeds])
    print(
        f"{count} random problems: {converged.sum():.0f} converged and {proved.sum():.0f} proved; "
        f"median {np.median(seconds):.2f} s, {(seconds <= USUAL).sum()} within {USUAL} s, slowest "
        f"{seconds.max():.1f} s. Unconverged or over {LONGEST} s: "
        f"{seeds[(converged == 0) | (seconds > LONGEST)].tolist()}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
