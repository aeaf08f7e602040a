"""Dates, times and durations are neither numbers nor mere text."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import optdes as od

DAYS = [dt.date(2023, 12, 30), dt.date(2024, 1, 15), dt.date(2024, 2, 2)]
IN_ORDER = [
    DAYS,
    pd.to_datetime(DAYS),
    pd.to_datetime(DAYS).tz_localize("Europe/Berlin"),
    pd.PeriodIndex(DAYS, freq="M"),
    pd.to_timedelta([2, 10, 100], unit="D"),
    [dt.timedelta(hours=hours) for hours in (9, 10, 50)],
    [dt.time(9), dt.time(10), dt.time(14, 30)],
    ["30.12.2023", "15.01.2024", "2.2.2024"],
    ["30.12.23", "15.01.24", "02.02.24"],
    ["12/30/2023", "1/15/2024", "2/2/2024"],
    ["30/12/2023", "15/01/2024", "02/02/2024"],
    ["30-Dec-23", "15-Jan-24", "2-Feb-24"],
    ["Dec 30, 2023", "January 15, 2024", "Feb 2, 2024"],
    ["9:00", "10:30", "2:15 PM"],
]


def counts(times):
    return pd.DataFrame({"y": [2, 6, 18], "day": times}).iloc[[2, 0, 1, 0, 1, 2]]


@pytest.mark.parametrize("times", IN_ORDER, ids=lambda times: str(times[0]))
def test_they_are_refused_as_numbers_and_ordered_as_levels(times):
    for formula in ("y ~ day", "y ~ I(day**2)"):
        with pytest.raises(od.OptdesError, match=r"days since the start.*C\(day\)"):
            od.fit(formula, counts(times), "poisson")
    found = od.fit("y ~ C(day)", counts(times), "poisson")
    np.testing.assert_allclose(np.exp(found.beta), [2, 3, 9])
    assert found.problem().parameters == list(found.beta.index)


def test_every_source_names_a_date_alike(tmp_path):
    book = openpyxl.Workbook()
    for row in [("y", "day"), *zip([2, 6, 18], DAYS)]:
        book.active.append(row)
    book.save(tmp_path / "days.xlsx")
    counts(DAYS).to_csv(tmp_path / "days.csv", index=False)
    frames = [counts(pd.to_datetime(DAYS)), pl.DataFrame({"y": [2, 6, 18], "day": DAYS})]
    for source in [*frames, *tmp_path.iterdir()]:
        assert od.fit("y ~ C(day)", source, "poisson").beta.index[1] == "C(day)[T.2024-01-15]"


def test_a_beta_with_a_value_for_each_date_shows_that_levels_are_meant():
    region = od.Region.from_candidates({"day": pd.to_datetime(DAYS)})
    beta = {"Intercept": 0, "day[T.2024-01-15 00:00:00]": 1, "day[T.2024-02-02T00:00:00.000]": 2}
    assert od.solve(od.Problem(od.Poisson("day", beta), region)).converged
    for model in (od.Normal("day"), od.Poisson("day", [0, 1])):
        with pytest.raises(od.OptdesError, match="holds dates"):
            od.Problem(model, region)


def test_an_order_that_is_open_gets_a_warning():
    with pytest.warns(od.OptdesWarning, match="day or the month first"):
        od.fit("y ~ C(day)", counts(["03/01/2024", "02/02/2024", "01/03/2024"]), "poisson")


@pytest.mark.parametrize("labels", [["1:10", "1:20", "1:40"], ["1.2.10", "1.2.11", "1.3.10"]])
def test_dilutions_and_versions_are_categories(labels):
    assert len(od.fit("y ~ day", counts(labels), "poisson").beta) == 3


@pytest.mark.parametrize(
    "state",
    [
        lambda: od.Region({"day": DAYS[:2]}),
        lambda: od.Levels(np.array([1, 2], dtype="timedelta64[ns]")),
        lambda: od.Units(schedule={"week": np.array([1, 2], dtype="timedelta64[ns]")}),
        lambda: od.fit("y ~ 1", counts(pd.to_timedelta([1, 2, 3], "D")), "poisson", exposure="day"),
    ],
)
def test_a_time_is_refused_wherever_a_number_is_needed(state):
    with pytest.raises(od.OptdesError, match="days since the start"):
        state()
