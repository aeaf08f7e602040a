"""Tables in memory, and the ways to read a column."""

import numpy as np
import pandas as pd
import pytest

from optdes.errors import OptdesError
from optdes.inputs.tables import as_table


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame({" x": [1, 2], "lot": ["A ", "NA"]}, index=[5, 3]),
        pd.DataFrame({"x": [1, 2], "lot": ["A", "NA"]}, dtype=object),
        pd.DataFrame({"x": [1, 2], "lot": ["A", "NA"]}).convert_dtypes(),
        {"x": pd.Series([1.0, 2.0], index=[9, 0]), "lot": np.array(["A", "NA"])},
        [{"x": 1, "lot": "A"}, {"lot": "NA", "x": 2.0}],
    ],
)
def test_sources_agree(source):
    table = as_table(source)
    assert as_table(table) is table
    assert (table.columns, len(table)) == (["x", "lot"], 2)
    assert table.column("X").tolist() == [1.0, 2.0]
    assert table.labels("x").tolist() == ["1", "2"]
    assert table.column("lot").tolist() == ["A", "NA"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((2, 2)), "not as ndarray"),
        ([[1, 2]], "not as list"),
        ([], "no data in the design"),
        ({"x": 1}, "must be a list"),
        ({"x": np.ones((2, 2))}, "must be a list"),
        ({"x": [1, 2], "y": [1]}, "'y' has 1 value"),
        ([{"x": 1}, {"y": 1}], "the design, row 2, column 'x' is empty"),
        ({"x": [1, "n/a", 2]}, "row 2, column 'x': 'n/a'"),
        ({"x": [1, np.inf]}, "row 2, column 'x': 'inf'"),
        ({"x": [1, 10**400]}, "column 'x'|Column 'x'"),
        ({"x": ["A", None]}, "row 2, column 'x' is empty"),
        (pd.DataFrame({"x": [1, None]}, dtype="Int64"), r"row 2, column 'x' \(index 1\) is empty"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(OptdesError, match=message):
        as_table(source, what="the design").column("x")


def test_find():
    table = as_table({"ab": [1], "AB": [2], "Weight": [3]}, ["Weight", "weight"])
    assert [table.find(name) for name in ["AB", "Weight", "c"]] == ["AB", "Weight", None]
    assert table.find("weight") is None
    with pytest.raises(OptdesError, match="ab, AB could each be 'Ab'"):
        table.find("Ab")


def test_labels_match_levels():
    table = as_table({"lot": ["a", "A", "É"]})
    assert table.labels("lot", ["A", "a", "e\u0301"]).tolist() == ["a", "A", "e\u0301"]
    with pytest.raises(OptdesError, match="row 3, column 'lot': Unknown level 'É'"):
        table.labels("lot", ["A"])
    with pytest.raises(OptdesError, match="could be any of ab, AB"):
        as_table({"lot": ["Ab"]}).labels("lot", ["ab", "AB"])


def test_declared_types_are_labels():
    table = as_table({"c": pd.Categorical([1, 3], categories=[3, 2, 1]), "s": ["2", "10"]})
    assert table.column("c").tolist() == ["1", "3"]
    assert table.level_order("c") == ["3", "1"]
    assert table.column("s").tolist() == ["2", "10"]
    assert table.level_order("s") == ["10", "2"]
    assert table.numbers("c").tolist() == [1, 3]


@pytest.mark.parametrize("cells", [[0.33] * 3, [0.333] * 3, [33.3] * 3, ["33%"] * 3, [0.17] * 6])
def test_rounded_shares(cells):
    assert as_table({"w": cells}).shares("w") == pytest.approx(1 / len(cells), rel=1e-15)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([0.5, 0.4], "sums to 0.9,"),
        ([0.25, 0.25, 0.25, 0.22], "sums to 0.97,"),
        ([1, 1], "sums to 2,"),
        ([0, 0], "sums to 0,"),
        ([1e308, 1e308], "sums to inf,"),
        (["50%", "40%"], "sums to 90%"),
        ([1.5, -0.5], "row 2, column 'w': -0.5 is negative"),
    ],
)
def test_wrong_shares(cells, message):
    with pytest.raises(OptdesError, match=message):
        as_table({"w": cells}).shares("w")
