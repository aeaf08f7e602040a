"""A call leaves the process as it found it, also while it runs and beside other calls."""

import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import optdes as od
from optdes.output.figures import figure_bytes
from tests.truth import paper


def state():
    return sys.stdout, sys.stderr, id(warnings.filters), matplotlib.rcParams["svg.hashsalt"]


def test_nothing_is_swapped_during_a_call(tmp_path):
    def work(name):
        model = od.Poisson(f"I(`{name}` * `{name}`) + I(`{name}`>0.5or 0)", [0, -1, 0])
        problem = od.Problem(model, od.Region({name: (0, 2)}))
        od.plan(problem, runs=6, restarts=0).save(tmp_path / "runs.xlsx")
        od.evaluate(problem, tmp_path / "runs.xlsx")
        return figure_bytes(od.solve(problem, "cvxpy")._draw, "svg")

    def watch(frame, event, _):
        if event == "call" and "optdes" in frame.f_code.co_filename:
            seen.add(state())
        elif event == "call" and frame.f_code is warnings.catch_warnings.__enter__.__code__:
            seen.add(("optdes" in frame.f_back.f_code.co_filename and "caught") or before)

    first = work("a b")  # libraries may set themselves up on import
    seen, before, draws = set(), state(), np.random.get_state()[2]
    sys.setprofile(watch)
    try:
        work("c d")
    finally:
        sys.setprofile(None)
    assert seen == {before}
    assert np.random.get_state()[2] == draws
    assert work("a b") == first


def test_threads_get_the_same_answer_and_leave_everything_in_place(capfd):
    expected = od.solve(paper(), "cvxpy").value
    with threadpool_limits(2, "blas"):
        before = state(), threadpool_info(), signal.getsignal(signal.SIGINT)
        with ThreadPoolExecutor(4) as pool:
            values = list(pool.map(lambda _: od.solve(paper(), "cvxpy").value, range(12)))
        assert (state(), threadpool_info(), signal.getsignal(signal.SIGINT)) == before
    assert values == [expected] * 12
    assert capfd.readouterr() == ("", "")


def test_clarabel_takes_over_where_scs_cannot_be_imported(monkeypatch):
    expected = od.solve(paper(), "cvxpy").value
    monkeypatch.setitem(sys.modules, "scs", None)
    assert od.solve(paper(), "cvxpy").value == pytest.approx(expected, abs=1e-5)
