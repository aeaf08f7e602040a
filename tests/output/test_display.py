"""Plots, notebook tables and the report."""

import io
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import optdes as od
from optdes.common.display import at_least
from tests.truth import paper, square

CUBE = od.Region(dict.fromkeys("abc", (-1, 1)))
HOSTILE = ["<script>alert(1)</script>", "$\\frac{$", "=1+1"]
PROBLEMS = {
    "curve": lambda: paper(1),
    "map": paper,
    "disc": lambda: od.Problem(od.Normal("x1 + x2"), od.Region.ball(["x1", "x2"])),
    "circle": lambda: od.Problem(od.Normal("x1 + x2"), square(constraints=["x1**2 + x2**2 == 1"])),
    "mixture": lambda: od.Problem(od.Normal("0 + (a + b + c)**2"), od.Region.simplex(list("abc"))),
    "slices": lambda: od.Problem(od.Normal("a*b*c"), CUBE),
    "categories": lambda: od.Problem(od.Normal("g"), od.Region({"g": HOSTILE})),
    "arms": lambda: od.Problem(od.Normal("g*x"), od.Region({"g": HOSTILE, "x": (0, 1)})),
    "table": lambda: od.Problem(
        od.Normal("a + b"), od.Region.from_candidates({"a": [0, 1, 0, 0.3], "b": [0, 0, 1, 0.3]})
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_support_point_is_drawn(name):
    result, settings = od.solve(PROBLEMS[name]()), dict(matplotlib.rcParams)
    axes = np.ravel(result.plot())
    axes[0].figure.savefig(io.BytesIO())
    assert sum(len(ax.collections[-1].get_offsets()) for ax in axes) == len(result.design)
    assert dict(matplotlib.rcParams) == settings


def test_a_given_ax_is_used_and_pyplot_left_alone():
    result = od.solve(paper(1))
    profile = od.profile(paper(1), result, {"x1": (-2, -1)}, 3)
    for drawn in (result, od.evaluate(paper(1), result), od.plan(paper(1), units=1), profile):
        ax = Figure().add_subplot()
        assert drawn.plot(ax=ax) is ax
        assert np.nanmax(ax.lines[0].get_ydata()) == pytest.approx(1, abs=1e-5)
    assert plt.get_fignums() == []


def test_an_evaluation_shows_the_slice_where_the_theorem_fails():
    problem = od.Problem(od.Normal("a + b + c"), CUBE)
    found = od.evaluate(problem, od.Design([(-1, -1, 0), (1, -1, 0), (0, 1, 0), (0, 0, 0.5)]))
    assert found.plot()[0].get_title() == f"c = {found.worst_point['c']:g}" == "c = -1"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_reports_and_notebook_tables_keep_users_text_as_text(tmp_path):
    problem = PROBLEMS["arms"]()
    result, plan = od.solve(problem), od.plan(problem, runs=70)
    for shown in (result, plan, od.evaluate(problem, result)):
        od.write_report(shown, tmp_path / "report.html")
        report = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
        assert [link[:22] for link in report.links] == ["data:image/png;base64,"]
        assert {"std. error", "What the bound does and does not prove"} <= set(report.texts)
        assert ("70" in report.texts) == (shown is plan)  # the run sheet is never cut short
        for page in (report, Page(shown._repr_html_()), Page(shown.design._repr_html_())):
            assert "table" in page.tags
            assert "script" not in page.tags
            assert set(HOSTILE) <= set(page.texts)


def test_a_printed_bound_is_rounded_down():
    assert at_least(0.9999999) == "0.999999"
