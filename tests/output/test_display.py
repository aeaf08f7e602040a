"""Plots, notebook tables and the report."""

import io
import itertools
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import optdes as od
from optdes.common.display import at_least
from tests.truth import EXAMPLES, paper, square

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


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_each_mark_has_its_curves_colour_and_its_weight_in_the_key():
    result = od.solve(od.load(EXAMPLES / "study.toml"))
    ax = result.plot()
    marks, keys = ax.collections[-1], [text.get_text() for text in ax.get_legend().get_texts()]
    curves = {to_rgba(line.get_color()): line for line in ax.lines}
    for (x, y), colour in zip(marks.get_offsets(), marks.get_facecolors()):
        assert np.interp(x, *curves[tuple(colour)].get_data()) == pytest.approx(y)
    assert len({(*place, size) for place, size in zip(marks.get_offsets(), marks.get_sizes())}) == 7
    for row in result.design.to_frame().itertuples():
        (key,) = (key for key in keys if key.startswith(f"hours = {row.hours:g}, lot = {row.lot}"))
        assert f"{row.weight:.3f} at {row.dose:.4g}" in key


def test_labels_keep_clear_of_each_other():
    design = od.Design([0, 0.05, 0.1, 0.15, 2, 2.05])
    ax = od.evaluate(paper(1), design).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) >= 6
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_on_levels_the_marks_hide_nothing():
    problem = od.Problem(od.Normal("a + b"), od.Region(dict.fromkeys("ab", od.Levels(0, 1, 2))))
    ax = od.evaluate(problem, od.Design([(0, 0), (1, 0), (0, 1)])).plot()
    dots, rings = ax.collections
    assert len(dots.get_offsets()) == 9
    assert len(rings.get_facecolors()) == 0
    assert rings.get_sizes().min() > dots.get_sizes().max()
    assert [list(text.xy) for text in ax.texts if text.get_text() == "worst"] == [[2, 2]]


def test_every_triangle_of_a_mixture_is_a_true_slice():
    result = od.solve(
        od.Problem(od.Normal("0 + (a + b + c + d)**2"), od.Region.simplex(list("abcd")))
    )
    shown = set()
    for ax in result.plot():
        corners = [text[0] for text in texts(ax) if text.endswith(" = 1")]
        (hidden,) = set("abcd") - set(corners)
        assert ax.get_title(loc="left") == f"with {hidden} = 0"
        on_face = result.design.points.query(f"{hidden} < 1e-6").index
        assert len(ax.collections[-1].get_offsets()) == len(on_face)
        shown |= set(on_face)
    assert len(shown) == len(result.design)


@pytest.mark.parametrize(
    ("doses", "scale"),
    [
        ((0, 1000), "symlog"),
        ((0.01, 1000), "log"),
        ((0, 10), "linear"),
        (od.Levels(1, 10, 100, 1000), "log"),
    ],
)
def test_doses_that_span_decades_get_a_log_axis(doses, scale):
    model = od.Normal(mean="a*x/(b + x)", beta={"a": 1, "b": 2})
    assert od.solve(od.Problem(model, od.Region({"x": doses}))).plot().get_xscale() == scale


def test_a_plan_and_a_run_sheet_show_runs():
    problem = od.Problem(od.Normal("x"), od.Region({"x": (0, 1)}))
    plan = od.plan(problem, runs=7)
    assert sorted(texts(plan.plot())) == ["3", "4"]
    assert {"3", "4"} <= set(texts(od.evaluate(problem, plan.table).plot()))


def test_a_square_root_alone_gets_no_log_axis():
    problem = od.Problem(od.Poisson("sqrt(x)", [0, -1]), od.Region({"x": (0, 10)}))
    assert od.solve(problem).plot().get_xscale() == "linear"
