"""Outputs are exact, atomic and never on top of an input."""

import os

import openpyxl
import pandas as pd
import pytest

from optdes.errors import OptdesError
from optdes.inputs.tables import as_table, check_outputs, write_bytes, write_table

LEVELS = ["+", "-ve", "=1+1", "@a", "'=b", "'c", "NA", "#N/A", 'a,"b";c', "é\nè", "-1"]
NUMBERS = [0.1 + 0.2, -1 / 3, 1.234, 1e-300, 1e22, 2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".XLSX"])
def test_round_trip(tmp_path, suffix):
    path = tmp_path / f"design{suffix}"
    write_table(pd.DataFrame({"=lot": pd.Categorical(LEVELS), "x": NUMBERS, "n": 1}), path)
    table = as_table(path)
    assert table.columns == ["=lot", "x", "n"]
    assert table.column("=lot").tolist() == LEVELS
    assert table.column("x").tolist() == NUMBERS
    assert os.listdir(tmp_path) == [path.name]


def test_text_stays_text(tmp_path):
    frame = pd.DataFrame({"lot": ["=1+1", "A"], "x": [-1.5, None]})
    write_table(frame, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == b"lot,x\n'=1+1,-1.5\nA,\n"
    write_table(frame, tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), (-1.5, "n")]
    with pytest.raises(OptdesError, match=r"end its name in \.csv"):
        write_table(frame, tmp_path / "a.json")


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path, ordinary = tmp_path / "a.csv", tmp_path / "ordinary"
    write_bytes(path, b"old")
    ordinary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OptdesError, match="No space left"):
        write_bytes(path, b"new")
    assert path.read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "ordinary"]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["in.csv"], "overwrite the input"),
        (["soft.csv"], "overwrite the input"),
        (["hard.csv"], "overwrite the input"),
        (["out.csv", "./out.csv"], "overwrite the other output"),
        (["."], "is a directory"),
        (["gone/out.csv"], "does not exist"),
    ],
)
def test_check_outputs(tmp_path, monkeypatch, outputs, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").touch()
    os.symlink("in.csv", "soft.csv")
    os.link("in.csv", "hard.csv")
    check_outputs(["out.csv", "out.png"], [tmp_path / "in.csv"])
    with pytest.raises(OptdesError, match=message):
        check_outputs(outputs, [tmp_path / "in.csv"])
