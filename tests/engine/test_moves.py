"""A move's score from low-rank updates, against the plan worked out in full."""

import numpy as np
import pytest

import optdes as od
from optdes.common.monitor import Monitor
from optdes.engine.exact.grounding import ground_for
from optdes.engine.exact.run_plans import RunPlans
from optdes.engine.exact.tabu.moves import Changes, Exchanges, Swaps
from optdes.engine.exact.tabu.plans import Background, Judge
from optdes.engine.optimise import find_optimum

FORMULA, BETA, RUNS = "x + y + x:y", [0, 0.5, -1, 0.3], 12
REGION = od.Region(dict.fromkeys("xy", od.Levels(-1, -0.3, 0.4, 1)))
RUNS_ALONE, UNITS = od.Poisson(FORMULA, BETA), od.PoissonGamma(FORMULA, BETA, m=3, shape=2)


def judge_for(problem):
    space, m = find_optimum(problem.compiled, Monitor()).space, int(problem.compiled.grouping.size)
    grid, plans = space.domain.grid, RunPlans(space, RUNS, m, None)
    shares = np.full(len(grid), 1 / len(grid))
    ground = ground_for(plans, grid, shares, m, np.zeros(0, int), None, None)
    fixed = ground.objective.fixed
    return Judge(ground, Background(fixed.mT @ fixed, np.zeros(0), np.zeros(0, np.uint64), RUNS))


@pytest.mark.parametrize("criterion", ["D", "Ds", "A", od.Criterion("c", of="x")], ids=str)
@pytest.mark.parametrize(
    "robust", [None, od.Bayesian(draws={"x": [0, 1, 2]})], ids=["one", "prior"]
)
@pytest.mark.parametrize(
    ("model", "kind"),
    [(RUNS_ALONE, Changes), (RUNS_ALONE, Exchanges), (UNITS, Changes), (UNITS, Swaps)],
)
def test_scores_are_the_merits_after_each_move(model, kind, robust, criterion):
    judge = judge_for(od.Problem(model, REGION, criterion, robust=robust))
    rng, grid = np.random.default_rng(0), judge.ground.domain.grid
    plans = judge.plans(grid[rng.permutation(len(grid))[None, :RUNS]])
    moves = Swaps(judge) if kind is Swaps else kind(judge, plans)
    moves.refresh(plans, np.ones((1, RUNS), bool), rng)
    scores = moves.scores(plans, np.zeros(plans.settings.shape, bool), np.ones(1))[0][0]
    numbers = np.flatnonzero(np.isfinite(scores))
    first = np.zeros_like(numbers)
    after = judge.plans(moves.made(plans.settings[first], first, numbers))
    assert len(numbers) > 4 * RUNS
    assert scores[numbers] == pytest.approx(after.merit, abs=2e-5)  # scores have single precision
