"""Values that carry labels are read by them, whichever library they come from."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import optdes as od

REGION = od.Region({"a": (0, 1), "b": (0, 4)})
MODEL = od.Poisson("a + b", [0, -1, -0.5])
PROBLEM = od.Problem(MODEL, REGION)
COLUMNS = {"b": [0.0, 0.0, 4.0], "a": [0.0, 1.0, 0.0]}
ROWS = [(0, 0), (1, 0), (0, 4)]


def value(design, problem=PROBLEM):
    return od.evaluate(problem, design, prove=False).value


def optimum(name, **options):
    return od.solve(od.Problem(MODEL, REGION, od.Criterion(name, **options)), prove=False).value


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_any_data_frame_keeps_its_column_names(frame):
    expected = value(od.Design(ROWS))
    assert value(frame(COLUMNS)) == value(od.Design(frame(COLUMNS))) == expected
    assert od.Region.from_candidates(frame(COLUMNS)).factors.names == ["b", "a"]
    assert repr(od.Region.polytope(["a", "b"], frame(COLUMNS))).startswith("a in [0, 1]")
    assert list(od.simulate(PROBLEM, frame(COLUMNS | {"note": list("xyz")}))) == [
        *"ba",
        "note",
        "y",
    ]
    weights = od.optimal_weights(frame(COLUMNS), od.Criterion("c", of="a")).weights
    assert weights.tolist() == pytest.approx([0, 1, 0], abs=1e-5)


def test_a_structured_array_is_a_table():
    assert value(pd.DataFrame(COLUMNS).to_records(index=False)) == value(od.Design(ROWS))


def test_an_enum_keeps_its_order_and_a_null_is_missing():
    arm = pl.Series(["low", "high", "low", "high"], dtype=pl.Enum(["low", "high"]))
    data = pl.DataFrame({"y": [2, 8, 4, 10], "arm": arm})
    assert od.fit("y ~ arm", data, "poisson").beta["arm[T.high]"] == pytest.approx(np.log(3))
    with pytest.raises(od.OptdesError, match="row 2, column 'y'"):
        od.fit("y ~ arm", data.with_columns(y=pl.Series([2, None, 4, 10])), "poisson")


@pytest.mark.parametrize("factor", ["dose", "weight"])
def test_a_design_is_read_back_from_its_own_frame(factor):
    design = od.Design({factor: [0, 0.25, 0.75], "x": [1, 2, 3]}, [0.5, 0.3, 0.2])
    again = od.Design(design.to_frame())
    assert again.points.equals(design.points)
    assert again.weights.tolist() == [0.5, 0.3, 0.2]


@pytest.mark.parametrize("column", ["weight", "count"])
def test_a_designs_own_column_of_counts_counts(column):
    design, expected = od.Design(COLUMNS | {column: [3, 1, 1]}), od.Design(ROWS, [3, 1, 1])
    assert value(design) == value(expected)
    assert od.information(PROBLEM, design).equals(od.information(PROBLEM, expected))


def test_a_factor_called_weight_is_no_share_even_if_it_sums_to_one():
    problem = od.Problem(od.Normal("weight + x"), od.Region({"weight": (0, 1), "x": (0, 1)}))
    design = od.Design({"weight": [0, 1, 0], "x": [0, 0, 1]})
    assert value(design, problem) == pytest.approx(np.log(1 / 27))


def test_weights_follow_the_row_labels_of_a_sorted_table():
    table = pd.DataFrame(COLUMNS).assign(share=[0.5, 0.3, 0.2])
    design = od.Design(table[["a", "b"]].iloc[::-1], table.share)
    assert design.weights.tolist() == [0.2, 0.3, 0.5]


@pytest.mark.parametrize(
    "contrast",
    [
        pd.Series({"b": -2, "Intercept": 0, "a": 1}),
        {"b": -2, "a": 1},
        [pd.Series({"b": -2, "a": 1})],
        pd.DataFrame({"b": [-2], "a": [1]}),
        pl.DataFrame({"b": [-2], "a": [1]}),
        pd.Series({"b": -2, "a": 1}).to_frame(),
        pd.Series([0, 1, -2]),
    ],
)
def test_a_vector_goes_by_its_labels(contrast):
    assert optimum("c", of=contrast) == pytest.approx(optimum("c", of="a - 2*b"), rel=1e-5)
    runs = pd.DataFrame(COLUMNS | {"count": [30, 30, 30]})
    other = od.Problem(od.Poisson("a + b", [0, -1, -0.2]), REGION)
    assert od.power(other, runs, contrast).power == od.power(other, runs, "a - 2*b").power


def test_a_label_that_names_no_parameter_is_refused():
    with pytest.raises(od.OptdesError, match="Unknown parameter 'c'"):
        optimum("c", of=pd.Series({"Intercept": 0, "a": 1, "c": 1}))
    with pytest.raises(od.OptdesError, match="Unknown target in B 'c'"):
        optimum("L", B=pd.DataFrame(np.eye(3), list("abc"), list("abc")))


def test_b_goes_by_its_labels():
    names = PROBLEM.parameters
    matrix = pd.DataFrame([[1, 0, 0], [0, 5, 2], [0, 2, 30]], names, names)
    shuffled = matrix.loc[["b", "Intercept", "a"], ["a", "b", "Intercept"]]
    unindexed = pl.DataFrame(matrix.iloc[::-1, ::-1].to_dict("list"))
    expected = optimum("L", B=matrix.to_numpy())
    assert optimum("L", B=shuffled) == optimum("L", B=unindexed) == expected


def test_a_centre_goes_by_its_labels():
    ball = od.Region.ball(["x", "y"], center=pd.Series({"y": 5, "x": 0}))
    assert repr(ball) == repr(od.Region.ball(["x", "y"], center=[0, 5]))


@pytest.mark.parametrize("more", [{}, {"weight": [0.5, 0.3, 0.2]}])
def test_over_may_be_a_mapping_of_columns(more):
    columns = {"a": [0, 0.5, 1], "b": [1, 1, 3]} | more
    assert optimum("I", over=columns) == optimum("I", over=pd.DataFrame(columns))


def test_pairs_in_over_are_ranges():
    ranges = {"a": [0, 0.5], "b": [1, 3]}
    assert optimum("I", over=ranges) == optimum("I", over=od.Region(ranges))


def test_single_precision_is_read_as_it_was_written():
    doses = np.array([0.1, 0.3, 0.7], dtype=np.float32)
    for given in (doses, pd.Series(doses), list(doses)):
        assert od.Levels(given).values == (0.1, 0.3, 0.7)
    region = od.Region.from_candidates(pd.DataFrame({"x": doses}))
    assert od.Problem(od.Normal("C(x)"), region).parameters[1:] == ["C(x)[T.0.3]", "C(x)[T.0.7]"]
    assert repr(od.Region({"x": doses[:2]})) == "x in [0.1, 0.3]"


def test_counts_that_look_like_responses_get_a_warning():
    with pytest.warns(od.OptdesWarning, match="If it is the response"):
        value(od.Design({"a": [0, 0, 1, 0], "b": [0, 0, 0, 4], "count": [3, 5, 1, 2]}))
