"""A call leaves the process as it found it, also while it runs and beside other calls."""

import errno
import itertools
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import matplotlib
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import optdes as od
from optdes.cli import main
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


def test_a_panic_in_clarabel_leaves_the_work_to_another_solver(monkeypatch):
    class PanicException(BaseException):
        pass

    def panic(*_):
        panics.append(1)
        raise PanicException

    expected, panics = od.solve(paper()).value, []
    monkeypatch.setitem(sys.modules, "scs", None)
    monkeypatch.setattr("clarabel.DefaultSolver", panic)
    assert od.solve(paper()).value == pytest.approx(expected, abs=1e-5)
    assert panics


def test_a_blas_that_threadpoolctl_cannot_see_is_left_alone(monkeypatch):
    """As Apple's Accelerate is."""
    unseen = ThreadpoolController().select(internal_api="accelerate")
    monkeypatch.setattr("optdes.common.threads._pools", lambda: unseen)
    assert od.solve(paper(), "newton").converged


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_back_end_without_generators_gives_the_same_plan():
    expected = od.plan(paper(1, m=3), units=4, restarts=2).table
    with joblib.parallel_config(backend="multiprocessing"):
        assert od.plan(paper(1, m=3), units=4, restarts=2, n_jobs=2).table.equals(expected)


@pytest.mark.parametrize(
    ("platform", "error"),
    [("linux", BrokenPipeError()), ("win32", OSError(errno.EINVAL, "Invalid argument"))],
)
def test_a_closed_pipe_ends_a_command_quietly(monkeypatch, platform, error):
    def run(_):
        raise error

    monkeypatch.setattr("optdes.cli.commands.run", run)
    with monkeypatch.context() as patch:  # pytest itself needs both back at once
        patch.setattr("os.dup2", lambda opened, _: os.close(opened))
        patch.setattr("sys.platform", platform)
        status = main(["solve", "any.toml"])
    assert status == 0


@pytest.mark.parametrize(
    "state",
    [
        lambda: od.Units(sizes=range(1, 10**9)),
        lambda: od.Units(sizes=itertools.count(1)),
        lambda: od.Units(schedule={"week": range(10**9)}),
        lambda: od.Units(retention=range(10**9)),
        lambda: od.Levels(itertools.count()),
        lambda: od.Normal("x", beta=range(10**9)),
        lambda: od.Criterion("c", of=range(10**9)),
        lambda: od.Design(range(10**9)),
        lambda: od.Region.from_candidates({"x": range(10**9)}),
    ],
)
def test_an_endless_list_is_refused_before_it_fills_the_memory(state):
    with pytest.raises(od.OptdesError, match="0,000"):
        state()
