"""Equations and several responses in a problem file, on the command line, and in pictures."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import optdes as od
from optdes.cli import main
from tests.curves.linearised import BETA, concentration, warfarin
from tests.truth import EXAMPLES

CHAIN = """
[model]
family = "normal"
mean = { a = "A", b = "B" }
beta = { k1 = 0.7, k2 = 0.2 }
sigma = { a = 0.05, b = 0.1 }
correlation = 0.6

[model.ode]
time = "t"
rates = { A = "-k1*A", B = "k1*A - k2*B" }

[[model.ode.doses]]
state = "A"
amount = 1
at = [0]

[region.factors]
t = [0, 20]
"""


@pytest.fixture
def chain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.toml").write_text(CHAIN)
    return tmp_path / "chain.toml"


def test_every_verb_reads_the_file(chain, capsys):
    def run(verb, *options):
        assert main([verb, "chain.toml", *options, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    mean = {"a": "exp(-k1*t)", "b": "k1/(k1 - k2)*(exp(-k2*t) - exp(-k1*t))"}
    errors = {"sigma": {"a": 0.05, "b": 0.1}, "correlation": 0.6}
    model = od.Normal(mean=mean, beta={"k1": 0.7, "k2": 0.2}, **errors)
    closed = od.Problem(model, od.Region({"t": (0, 20)}))
    solved = run("solve", "--plot-curves", "curves.png")
    assert solved["value"] == pytest.approx(od.solve(closed).value, abs=1e-6)
    assert solved["integration_error"] < 1e-8
    planned = run("plan", "--runs", "6", "--groups", "1", "--output", "p.csv", "--report", "r.html")
    assert len({row["t"] for row in planned["table"]}) == 1
    judged = run("evaluate", "p.csv")
    assert judged["value"] == pytest.approx(od.evaluate(closed, "p.csv").value, abs=1e-7)
    assert judged["relative_standard_errors"] == pytest.approx(planned["relative_standard_errors"])
    power = run("power", "--plan", "p.csv", "--test", "k2 - 0.1")["power"]
    assert power == pytest.approx(od.power(closed, "p.csv", "k2 - 0.1").power, abs=1e-7)
    assert (chain.parent / "curves.png").stat().st_size > 0
    assert "dA/dt" in (chain.parent / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rates =", "rate =", "Did you mean 'rates'"),
        ("amount = 1", "", "amount"),
        ("amount = 1", "amount = true", "amount"),
        ('time = "t"', "", "time"),
        ("at = [0]", "at = [-1]", "negative time"),
    ],
)
def test_a_faulty_file_is_refused_by_name(chain, old, new, message):
    chain.write_text(CHAIN.replace(old, new))
    with pytest.raises(od.OptdesError, match=message):
        od.load(chain)


def test_the_example_states_the_same_study_as_python():
    table = {"unit": [1, 1, 1, 2, 2, 2], "t": [0.5, 7, 120, 6, 7, 120]}
    loaded = od.load(EXAMPLES / "warfarin.toml")
    assert loaded.units.gap == {"t": 1}
    problems = loaded, warfarin(3)
    found, truth = (od.evaluate(x, table).relative_standard_errors for x in problems)
    assert np.allclose(found, truth, rtol=1e-3)  # the file has four digits


def test_each_group_has_a_panel_with_its_times_on_the_mean():
    plan = od.plan(warfarin(3, times=od.Levels(0.5, 2, 6, 24, 120)), units=10, groups=2)
    panels = plan.plot_curves().ravel()
    for panel, (_, group) in zip(panels, plan.population.groupby("group"), strict=True):
        line, marks = panel.lines
        assert np.allclose(line.get_ydata(), concentration(line.get_xdata(), BETA.values()))
        assert sorted(marks.get_xdata()) == sorted(set(group.t))
        assert np.allclose(marks.get_ydata(), concentration(marks.get_xdata(), BETA.values()))


def test_each_response_has_a_panel(chain):
    result = od.solve(od.load(chain))
    assert [panel.get_ylabel() for panel in result.plot_curves().ravel()] == ["a", "b"]
    with pytest.raises(od.OptdesError, match="1 x 2 axes"):
        result.plot_curves(plt.gca())
