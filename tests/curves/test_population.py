"""Population designs: variances as targets, gaps between samples, and few groups."""

import itertools

import numpy as np
import pytest

import optdes as od
from tests.curves.linearised import (
    BETA,
    SDS,
    SEVEN,
    concentration,
    information,
    log_det,
    warfarin,
    warfarin_information,
)

HOURS = [0.5, 1, 2, 6, 24, 72, 120]
AS_RUN = [0.5, 1, 2, 6, 24, 36, 72, 120]


def schedules(result):
    groups = result.population.groupby("group")
    return [np.sort(np.repeat(own.t, own.get("replicates", 1))) for _, own in groups]


def test_warfarin_has_the_published_relative_errors():
    """PopED's, for 32 subjects. A standard deviation's is half of its variance's."""
    problem = warfarin(units=od.Units(schedule={"t": AS_RUN}))
    plan = od.plan(problem, units=32)
    published = [4.738, 2.756, 13.926, 12.814, 15.172, 12.889, 5.585]
    assert np.allclose(plan.relative_standard_errors[SEVEN], published, atol=1e-3)
    nominal = od.solve(problem).relative_standard_errors
    assert np.allclose(nominal * np.sqrt(100 / 32), published, atol=1e-3)
    printed = " ".join(str(plan).split())
    for part in ("block-diagonal", "4.74%"):
        assert part in printed


def test_replicates_and_dropout_enter_the_variances_information():
    times, retention = [1, 6, 6, 48], [1, 0.9, 0.7, 0.4]
    result = od.solve(warfarin(units=od.Units(schedule={"t": times}, retention=retention)))
    leaving = -np.diff(retention, append=0)
    truth = sum(share * warfarin_information(times[: j + 1]) for j, share in enumerate(leaving))
    assert result.value == pytest.approx(log_det(truth / 4), abs=1e-9)


def test_variances_that_are_not_targets_are_still_estimated():
    result = od.solve(warfarin(units=od.Units(schedule={"t": AS_RUN}), of=["CL", "sd(KA)"]))
    truth = np.linalg.inv(warfarin_information(AS_RUN) / 8)[np.ix_([0, 5], [0, 5])]
    assert np.allclose(result.covariance, truth, atol=1e-10)


def test_independent_runs_tell_two_kinds_of_error_apart():
    model = od.Normal(mean="a*exp(-k*t)", beta={"a": 10, "k": 0.5}, sigma=0.2, cv=0.1)
    criterion = od.Criterion("D", of=["a", "k", "sigma", "cv"])
    result = od.solve(od.Problem(model, od.Region({"t": (0, 20)}), criterion))

    def of_a_run(t):
        return information(
            lambda b: b[:1] * np.exp(-b[1] * t),
            lambda mu, _, at: np.diag(at[0] ** 2 + (at[1] * mu) ** 2),
            [10, 0.5],
            [0.2, 0.1],
        )

    matrix = sum(w * of_a_run(t) for t, w in zip(result.design.points.t, result.design.weights))
    assert result.value == pytest.approx(log_det(matrix), abs=1e-9)
    traces = [np.linalg.solve(matrix, of_a_run(t)).trace() for t in np.linspace(0, 20, 201)]
    assert 4 / max(traces) >= result.efficiency_bound > 0.9999


def test_only_normal_responses_have_variances_as_targets():
    model, target = od.Poisson("x", [0, 1], m=3, unit_sigma=1), od.Criterion("c", of="unit_sigma")
    with pytest.raises(od.OptdesError, match="only for normal responses"):
        od.Problem(model, od.Region({"x": (0, 1)}), target)


def test_a_variance_that_cannot_be_estimated_is_refused():
    model = od.Normal("x", m=1, unit_sigma=1)
    problem = od.Region({"x": (0, 1)}), od.Criterion("D", of=["x", "unit_sigma"])
    with pytest.raises(od.OptdesError, match="unit_sigma"):
        od.solve(od.Problem(model, *problem, units=od.Units()))


@pytest.mark.parametrize("gap", [0, 4, 30])
def test_no_allowed_schedule_improves_the_optimum(gap):
    units = od.Units(gap={"t": gap} if gap else {})
    result = od.solve(warfarin(3, units, od.Levels(*HOURS)))
    shares = result.population.groupby("group").share.first()
    matrix = sum(w * warfarin_information(t) for w, t in zip(shares, schedules(result)))
    assert result.value == pytest.approx(log_det(matrix / 3), abs=1e-9)
    every = itertools.combinations_with_replacement(HOURS, 3)
    allowed = [t for t in every if np.diff(t).min() >= gap]
    assert {tuple(t) for t in schedules(result)} <= set(allowed)
    worst = max(np.linalg.solve(matrix, warfarin_information(t)).trace() for t in allowed)
    assert 7 / worst >= result.efficiency_bound > 0.99999


def line(m, gap, factors=(0, 10), **rules):
    model = od.Normal("t", m=m, unit_sigma=1)
    return od.Problem(model, od.Region({"t": factors}), units=od.Units(gap={"t": gap}, **rules))


@pytest.mark.parametrize(("gap", "best"), [(1, [0, 1, 9, 10]), (10 / 3, [0, 10 / 3, 20 / 3, 10])])
def test_a_line_is_sampled_as_near_its_ends_as_the_gap_allows(gap, best):
    for found in (od.solve(line(4, gap)), od.plan(line(4, gap), units=3)):
        assert np.allclose(schedules(found), [best], atol=1e-6)
        assert found.efficiency_bound > 0.9999


def test_a_rounded_plan_keeps_the_gap():
    plan = od.plan(line(4, 1.2), units=2, resolution=0.5)
    assert np.allclose(schedules(plan), [[0, 1.5, 8.5, 10]])


def test_a_design_that_breaks_the_gap_is_refused():
    with pytest.raises(od.OptdesError, match="gap"):
        od.evaluate(line(3, 1), {"unit": [1, 1, 1], "t": [0, 0.5, 10]})


@pytest.mark.parametrize("factors", [(0, 10), od.Levels(0, 1, 2, 20)])
def test_a_gap_that_the_range_cannot_hold_is_refused(factors):
    with pytest.raises(od.OptdesError, match="cannot hold the gap"):
        od.solve(line(4, 4, factors))


@pytest.mark.parametrize("groups", [1, 2])
def test_a_plan_in_few_groups_is_the_best_of_all_such_plans(groups):
    plan = od.plan(warfarin(3, times=od.Levels(*HOURS)), units=7, groups=groups)
    each = np.array(
        [warfarin_information(t) for t in itertools.combinations_with_replacement(HOURS, 3)]
    )
    sizes = range(4) if groups == 2 else [0]
    best = max(np.linalg.slogdet(n * each[:, None] + (7 - n) * each)[1].max() for n in sizes)
    assert plan.value == pytest.approx(best - 7 * np.log(21), abs=1e-9)
    assert len(schedules(plan)) == groups


def test_groups_limit_the_settings_of_independent_runs():
    problem = od.Problem(od.Normal("a + b + c"), od.Region(dict.fromkeys("abc", (-1, 1))))
    plan = od.plan(problem, runs=8, groups=4)
    assert len(plan.table.drop_duplicates(["a", "b", "c"])) == 4
    assert plan.value == pytest.approx(0, abs=1e-9)  # a half fraction, twice
    with pytest.raises(od.OptdesError, match="groups"):
        od.plan(problem, runs=8, groups=3)


def test_a_sized_study_keeps_to_its_groups():
    problem = warfarin(3, times=od.Levels(*HOURS), of=list(BETA))
    plan = od.sample_size(problem, "CL", standard_error=0.01, groups=1)
    (times,) = schedules(plan)
    variance = np.linalg.inv(warfarin_information(times)[:3, :3])[0, 0]
    assert plan.units == np.ceil(variance / 0.01**2)


def test_simulation_draws_each_units_own_curve():
    """The linearised model would have the typical unit's mean."""
    problem = warfarin(3)
    table = {"unit": np.repeat(np.arange(20_000), 3), "t": np.tile([0.5, 6, 120], 20_000)}
    drawn = od.simulate(problem, table, seed=1).groupby("t").y.mean()
    effects = np.random.default_rng(2).normal(size=(3, 200_000)).T * list(SDS.values())
    betas = (np.exp(effects) * list(BETA.values())).T
    truth = [concentration(t, betas).mean() for t in drawn.index]
    assert np.allclose(drawn, truth, rtol=0.015)
    assert not np.allclose(drawn, concentration(drawn.index, BETA.values()), rtol=0.03)


def test_an_optimum_where_the_error_vanishes_is_warned_of():
    mean, region = "V*(exp(-k*t) - exp(-a*t))", od.Region({"t": (1e-8, 24)})
    options = {"mean": mean, "beta": {"V": 10, "k": 0.1, "a": 2}, "cv": 0.1}
    with pytest.warns(od.OptdesWarning, match="mean is almost 0.*sigma"):
        od.solve(od.Problem(od.Normal(sigma=0, **options), region))
    assert od.solve(od.Problem(od.Normal(sigma=0.05, **options), region)).design.points.t[0] > 0.01
