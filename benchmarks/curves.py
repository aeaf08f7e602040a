"""Differential equations and population designs against their budgets, and beside PopED.

    python benchmarks/curves.py

PopED runs where Rscript has it and deSolve. Both tools' schedules are valued here.
"""

import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from race import figure, markdown, median_time, rscript
from threadpoolctl import threadpool_limits

import optdes as od

ORAL = {"G": "-KA*G", "A": "KA*G - CL/V*A"}
RATES = {"k1": 0.7, "k2": 0.2}
PATIENTS = 32


def stated(rates, mean, beta, factors, robust=None, **start):
    model = od.Normal(mean=mean, ode=od.ODE(rates, "t", **start), beta=beta)
    return od.Problem(model, od.Region(factors), robust=robust)


def chain(robust=None):
    rates = {"A": "-k1*A", "B": "k1*A - k2*B"}
    return stated(rates, "B", RATES, {"t": (0, 20)}, robust, initial={"A": 1})


def under_a_prior():
    factors = np.random.default_rng(0).lognormal(0, 0.3, (2, 200))
    return chain(od.Bayesian(draws={"k1": 0.7 * factors[0], "k2": 0.2 * factors[1]}))


def monod():
    rates = {"X": "mu*S/(K + S)*X", "S": "-mu*S/(K + S)*X/Y"}
    beta = {"mu": 0.25, "K": 0.5, "Y": 0.25}
    return stated(rates, "X", beta, {"t": (0, 400)}, initial={"X": 0.03, "S": 1})


def five_doses():
    rates = {"G": "-KA*G", "A": "KA*G - (CL + Q)/V1*A + Q/V2*P", "P": "Q/V1*A - Q/V2*P"}
    beta = {"CL": 10, "V1": 100, "KA": 1, "Q": 3, "V2": 40}
    doses = od.Dose("G", 100, at=[0, 24, 48, 72, 96])
    return stated(rates, "A/V1", beta, {"t": (0, 144)}, doses=doses)


def robertson():
    rates = {"A": "-k1*A + k3*B*C", "B": "k1*A - k2*B**2 - k3*B*C", "C": "k2*B**2"}
    beta = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    return stated(rates, "1e4*B", beta, {"t": (0, 1000)}, initial={"A": 1})


def heated():
    one, two = "k1*exp(-E1*(1/T - 1/320))*A", "k2*exp(-E2*(1/T - 1/320))*B"
    rates, beta = {"A": f"-{one}", "B": f"{one} - {two}"}, RATES | {"E1": 6000, "E2": 9000}
    return stated(rates, "B", beta, {"t": (0, 20), "T": (300, 340)}, initial={"A": 1})


def turnover():
    rates = {"G": "-G", "C": "G - 0.2*C", "R": "kin*(1 - C**h/(ic**h + C**h)) - kout*R"}
    beta, start = {"kin": 5, "kout": 0.5, "ic": 2, "h": 1.5}, {"G": "dose", "R": "kin/kout"}
    return stated(rates, "R", beta, {"t": (0, 200), "dose": (0, 10)}, initial=start)


def warfarin():
    """The example of Nyberg and others (2015), with all seven parameters as targets."""
    random = od.Random(dict(zip(["CL", "V", "KA"], np.sqrt([0.07, 0.02, 0.6]))), log=True)
    ode, beta = od.ODE(ORAL, "t", initial={"G": 70}), {"CL": 0.15, "V": 8, "KA": 1}
    model = od.Normal(mean="A/V", ode=ode, beta=beta, sigma=0, cv=0.1, m=3, random=random)
    targets = od.Criterion("D", of=[*beta, "sd(CL)", "sd(V)", "sd(KA)", "cv"])
    return od.Problem(model, od.Region({"t": (0.5, 120)}), targets, units=od.Units())


TASKS = [
    ("Consecutive reactions", 1, chain),
    ("Monod growth", 1, monod),
    ("Five doses in two compartments", 1, five_doses),
    ("Robertson's stiff reactions", 3, robertson),
    ("Reactions, with temperature as a factor", 5, heated),
    ("A drug's effect, with the dose as a factor", 5, turnover),
    ("Reactions under a prior of 200 draws", 10, under_a_prior),
    ("Warfarin in three samples", 5, warfarin),
]


def solved(build, **options):
    """Building the problem is timed too, since it solves the equations."""
    return od.solve(build(), **options)


def against_budgets(unit):
    rows = []
    for name, budget, build in TASKS:
        seconds, result = median_time(partial(solved, build), 5, 5)
        assert result.converged
        with warnings.catch_warnings(action="ignore", category=od.ConvergenceWarning):
            limited, _ = median_time(partial(od.solve, build(), time_limit=0.2), 1, 1)
        rows.append([name, *map(figure, (seconds, budget, seconds / unit, limited))])
    return markdown(["Task", "Seconds", "Budget", "In products", "Given 0.2 s"], rows)


def in_poped():
    """Its seconds and its schedule; None where it is absent."""
    if not shutil.which("Rscript") or rscript("-e", "library(PopED); library(deSolve)").returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        rscript(Path(__file__).with_name("poped.R"), folder).check_returncode()
        seconds, *times = np.fromfile(Path(folder, "answer"))
    return seconds, times


def beside_poped():
    def row(name, seconds, table):
        return [name, figure(seconds), f"{od.evaluate(warfarin(), table).efficiency:.4f}"]

    rows = []
    for name, groups in (("optdes, one schedule", 1), ("optdes, any groups", None)):
        seconds, plan = median_time(
            lambda g=groups: od.plan(warfarin(), units=PATIENTS, groups=g), 9
        )
        rows.append(row(name, seconds, plan))
    if (found := in_poped()) is not None:
        seconds, times = found
        rows.append(row("PopED, one schedule", seconds, {"unit": [1] * 3, "t": times}))
    return markdown([f"Warfarin, {PATIENTS} patients", "Seconds", "Efficiency"], rows)


def main():
    square = np.random.default_rng(0).normal(size=(1000, 1000))
    solved(chain)  # so that no timing pays for an import
    with threadpool_limits(1):
        unit, _ = median_time(lambda: square @ square, 2)
        print(against_budgets(unit), end="\n\n", flush=True)
        print(beside_poped())


if __name__ == "__main__":
    main()
