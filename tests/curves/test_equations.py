"""Differential equations give the design of their closed form, or are refused by name."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import optdes as od

DECAY = od.ODE({"N": "-k*N"}, "t", initial={"N": "N0"})
ORAL = {"G": "-ka*G", "A": "ka*G - k*A"}
BATEMAN = "100/V*ka/(ka - k)*(exp(-k*{0}) - exp(-ka*{0}))"
INFUSED = "(1 - exp(-CL/V*min(max(t - {0}, 0), {1})))*exp(-CL/V*max(t - {0} - {1}, 0))"
PK = {"V": 10, "ka": 2, "k": 0.3}
DAY = {"t": (0, 24)}


def infused(*doses):
    return od.ODE({"A": "-CL/V*A"}, "t", doses=doses)


# The equations, their mean, its closed form, the guess and the factors.
CURVES = {
    "decay": (DECAY, "N", "N0*exp(-k*t)", {"N0": 1e4, "k": 0.5}, {"t": (0, 200)}),
    "oral": (od.ODE(ORAL, "t", initial={"G": 100}), "A/V", BATEMAN.format("t"), PK, DAY),
    "growth over nine decades": (
        od.ODE({"N": "r*N*(1 - N/K)"}, "t", initial={"N": "N0"}),
        *("N", "K/(1 + (K/N0 - 1)*exp(-r*t))", {"r": 1, "K": 1e9, "N0": 1}, {"t": (0, 100)}),
    ),
    "time in the rate": (
        od.ODE({"P": "a*t**b*(1 - P)"}, "t"),
        *("P", "1 - exp(-a*t**(b + 1)/(b + 1))", {"a": 0.3, "b": 0.5}, {"t": (0, 100)}),
    ),
    "tiny amounts": (
        od.ODE({"A": "p - k*A"}, "t"),
        *("A", "p/k*(1 - exp(-k*t))", {"p": 1e-15, "k": 0.3}, DAY),
    ),
    "a reactant that runs out": (
        od.ODE({"A": "-k*sqrt(A)"}, "t", initial={"A": "A0"}),
        *("A", "max(sqrt(A0) - k*t/2, 0)**2", {"A0": 4, "k": 1}, {"t": (0, 10)}),
    ),
    "stiff": (
        od.ODE(ORAL, "t", initial={"G": 100}),
        *("A/V", BATEMAN.format("t"), PK | {"ka": 3000}, DAY),
    ),
    "boluses": (
        od.ODE({"A": "-k*A"}, "t", doses=od.Dose("A", 100, [0, 12, 24])),
        "A/V",
        "100/V*(exp(-k*t) + (t >= 12)*exp(-k*(t - 12)) + (t >= 24)*exp(-k*(t - 24)))",
        *({"V": 10, "k": 0.05}, DAY),
    ),
    "infusions": (
        infused(od.Dose("A", 100, [0, 12], duration=2)),
        *("A/V", f"50/CL*({INFUSED.format(0, 2)} + {INFUSED.format(12, 2)})"),
        *({"CL": 3, "V": 20}, {"t": (0, 36)}),
    ),
    "a switch in the rate": (
        od.ODE({"A": "50*(t < 2) - CL/V*A"}, "t"),
        *("A/V", f"50/CL*{INFUSED.format(0, 2)}", {"CL": 3, "V": 20}, DAY),
    ),
    "a threshold in a state": (
        od.ODE({"C": "-C/4", "A": "g - k*max(C - m, 0)"}, "t", initial={"C": 8}),
        "A",
        "g*t - k*(32*(1 - exp(-min(t, 4*log(8/m))/4)) - m*min(t, 4*log(8/m)))",
        *({"g": 0.5, "k": 0.5, "m": 1}, DAY),
    ),
    "an unknown lag": (
        od.ODE(ORAL, "t", doses=od.Dose("G", 100, at="lag")),
        *("A/V", BATEMAN.format("max(t - lag, 0)"), PK | {"lag": 0.7}, DAY),
    ),
    "a factor in the rate": (
        od.ODE({"A": "-k*exp(E*x)*A"}, "t", initial={"A": "A0"}),
        *("A", "A0*exp(-k*exp(E*x)*t)", {"A0": 1, "k": 0.1, "E": 2}, {"t": (0, 3), "x": (-1, 1)}),
    ),
    "a factor with a singular end": (
        od.ODE({"A": "e*x**h/(1 + x**h) - k*A"}, "t"),
        *("A", "e*x**h/(1 + x**h)/k*(1 - exp(-k*t))", {"e": 1, "h": 1.5, "k": 0.3}),
        {"t": (0, 24), "x": (0, 10)},
    ),
    "factors in a dose": (
        infused(od.Dose("A", "dose", 0, duration="T")),
        *("A/V", f"dose/T/CL*{INFUSED.format(0, 'T')}", {"CL": 3, "V": 20}),
        {"t": (0, 36), "T": od.Levels(0.5, 4), "dose": (50, 100)},
    ),
}


def problems(name, family=od.Normal, options=None, **rest):
    ode, mean, closed, beta, factors = CURVES[name]
    models = [{"mean": mean, "ode": ode}, {"mean": closed}]
    region = od.Region(factors)
    return [od.Problem(family(beta=beta, **x, **options or {}), region, **rest) for x in models]


def assert_same_design(stated, closed):
    found, truth = od.solve(stated), od.solve(closed)
    assert found.converged
    assert not found.bound_is_proof
    assert found.integration_error < 1e-6
    assert found.value == pytest.approx(truth.value, rel=3e-6, abs=3e-6)
    design = found.design if found.population is None else found
    assert od.evaluate(closed, design).efficiency > found.efficiency_bound - 1e-9


@pytest.mark.parametrize("name", CURVES)
def test_equations_give_the_design_of_their_closed_form(name):
    assert_same_design(*problems(name))


@pytest.mark.parametrize(
    ("name", "family", "options"),
    [
        ("decay", od.Poisson, {}),
        ("infusions", od.Poisson, {}),
        ("growth over nine decades", od.Poisson, {}),
        ("decay", od.NegativeBinomial, {"shape": 2}),
        ("decay", od.PoissonGamma, {"shape": 2, "m": 5}),
        ("decay", od.Gamma, {"link": "log"}),
        ("time in the rate", od.Binomial, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The design measures at")
def test_every_family_takes_equations(name, family, options):
    assert_same_design(*problems(name, family, options))


@pytest.mark.parametrize(
    "rest",
    [
        {"criterion": "A"},
        {"criterion": "I"},
        {"criterion": od.Criterion("c", of="peak_at(t)")},
        {"robust": od.Bayesian(uniform={"ka": (1, 3), "k": (0.1, 0.5)})},
        {"robust": od.Maximin({"k": od.Levels(0.1, 0.5)})},
        {"options": {"m": 2, "random": od.Random({"k": 0.3}, log=True)}, "units": od.Units()},
    ],
)
def test_equations_go_with_the_other_options(rest):
    assert_same_design(*problems("oral", **rest))


def test_a_plan_and_its_power_are_those_of_the_closed_form():
    stated, closed = problems("oral", options={"sigma": 3})
    plan = od.plan(stated, runs=10)
    assert plan.value == pytest.approx(od.plan(closed, runs=10).value, abs=1e-6)
    assert not plan.bound_is_proof
    powers = [od.power(problem, plan, "k").power for problem in (stated, closed)]
    assert powers[0] == pytest.approx(powers[1], abs=1e-7)
    drawn = [od.simulate(problem, plan, seed=1).y for problem in (stated, closed)]
    assert np.allclose(*drawn, atol=1e-7)


def test_the_slopes_of_a_nonlinear_system_match_differences_of_another_solver():
    """Monod growth, which has no closed form."""
    rates = {"X": "mu*S/(K + S)*X", "S": "-mu*S/(K + S)*X/Y"}
    ode, beta = od.ODE(rates, "t", initial={"X": 0.03, "S": 1}), np.array([0.25, 0.5, 0.25])
    model = od.Normal(mean="X", ode=ode, beta=dict(zip(["mu", "K", "Y"], beta)))
    result = od.solve(od.Problem(model, od.Region({"t": (0, 400)})))
    times = np.union1d(result.design.points.t, np.linspace(0, 400, 801))

    def biomass(mu, half, efficiency):
        def growth(_, y):
            return mu * y[1] / (half + y[1]) * y[0] * np.array([1, -1 / efficiency])

        options = {"method": "DOP853", "t_eval": times, "rtol": 1e-13, "atol": 1e-15}
        return solve_ivp(growth, (0, 400), [0.03, 1], **options).y[0]

    f = np.array([biomass(*(beta + h)) - biomass(*(beta - h)) for h in 1e-5 * np.eye(3)]).T / 2e-5
    rows = f[np.searchsorted(times, result.design.points.t)]
    matrix = (rows.T * np.asarray(result.design.weights)) @ rows
    assert np.linalg.slogdet(matrix)[1] == pytest.approx(result.value, abs=1e-5)
    assert np.einsum("ij,ji->i", f, np.linalg.solve(matrix, f.T)).max() < 3 + 1e-4


def test_a_problem_with_equations_can_be_sent_to_a_worker():
    problem = problems("infusions")[0]
    value = od.solve(problem).value
    assert od.solve(pickle.loads(pickle.dumps(problem))).value == pytest.approx(value, abs=1e-8)


def test_the_printout_states_the_equations_and_the_solvers_error():
    printed = " ".join(str(od.solve(problems("infusions")[0])).split())
    for part in ("dA/dt = -CL/V*A", "100 into A at 0, 12, infused over 2", "not proved"):
        assert part in printed


def state(rates=None, mean="A", factors=None, robust=None, **options):
    ode = od.ODE(rates or {"A": "-k*A"}, "t", **{"initial": {"A": 1}} | options)
    model = od.Normal(mean=mean, ode=ode, beta={"k": 1})
    return od.solve(od.Problem(model, od.Region(factors or DAY), robust=robust))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"initial": {"B": 1}}, "state in `initial`: 'B'"),
        ({"rates": {"A": "-k*B"}}, "'B'"),
        ({"mean": "C"}, "'C'"),
        ({"doses": od.Dose("G", 1, 0)}, "state in a dose: 'G'"),
        ({"rates": {"A": "-k*A", "B": "k*A"}}, "state B is unused"),
        ({"rates": {"A": "-k*A", "k": 0}}, "'k' is both a state and a parameter"),
        ({"factors": {"t": (-1, 1)}}, "negative times"),
        ({"factors": {"x": (0, 1)}}, "'t', is not a factor"),
        ({"doses": od.Dose("A", 1, "k - 2")}, "A dose has a negative time"),
        ({"rates": {f"A{j}": 1 for j in range(51)}, "initial": {}}, "51 states.*limit is 50"),
        ({"initial": {"A": "A"}}, "depends on itself"),
        ({"rates": {"A": "-k*(A > 0.5)"}}, "may jump only at a stated time"),
        ({"rates": {"A": "k*A**2"}}, r"beyond t = 0.999, when the parameters are k = 1"),
        ({"rates": {"A": "-k", "B": "sqrt(A)"}, "mean": "B"}, "beyond t = 0.999"),
        (
            {"rates": {"A": "k*x*A**2"}, "factors": {"t": (0, 1), "x": od.Levels(0.5, 2)}},
            r"beyond t = 0.5\d*, x = 2|beyond t = 0.49\d*, x = 2",
        ),
    ],
)
def test_bad_equations_are_refused_by_name(given, message):
    with pytest.raises(od.OptdesError, match=message):
        state(**given)


def test_a_dose_at_a_negative_time_is_refused():
    with pytest.raises(od.OptdesError, match="negative time -1"):
        od.Dose("A", 1, at=[-1, 2])


def by_hand(function):
    model = od.Normal(mean=function, beta={"a": 1, "k": 0.5})
    return od.Problem(model, od.Region({"t": (0, 10)}))


def test_a_callable_that_sorts_its_settings_is_refused():
    with pytest.raises(od.OptdesError, match="came in another order"):
        od.solve(by_hand(lambda x, b: b["a"] * np.exp(-b["k"] * np.sort(x["t"]))))


def test_a_callable_that_integrates_is_pointed_to_equations():
    def mean(x, b):
        solved = solve_ivp(lambda _, y: -b["k"] * y, (0, 10), [b["a"]], dense_output=True)
        return solved.sol(x["t"])[0]

    with pytest.warns(od.OptdesWarning, match="optdes.ODE"):
        od.information(by_hand(mean), od.Design({"t": [0, 2]}))
