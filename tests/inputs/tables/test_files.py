"""Files as people save them read like a clean one; ambiguous ones are refused by cell."""

import random
import re
import unicodedata
import zipfile

import openpyxl
import pytest

from optdes.common import caps
from optdes.errors import OptdesError, OptdesWarning
from optdes.inputs.tables import as_table, read_text

NAMES = ["dose", "lot é", "weight"]
CLEAN = "dose,lot é,weight\n0.5,NA,0.25\n-1.125,None,0.25\n1200,Bé,0.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
R_TABLE = '"dose" "lot é" "weight"\n"1" 0.5 "NA" 0.25\n"4" -1.125 "None" 0.25\n"7" 1200 "Bé" 0.5\n'
ROWS = [NAMES, [0.5, "NA", 0.25], [-1.125, "None", 0.25], [1200, "Bé", 0.5]]


def each_line(template, first=None):
    lines = CLEAN.splitlines()
    return "\n".join(
        (first if first and not i else template).format(line, i=i) for i, line in enumerate(lines)
    )


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": GERMAN.replace("1200", "1.200,0").replace("-1,125", "−1,1250"),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Pilot study, May; draft\n" + CLEAN,
    "padded title": "Pilot,,\nUnits,24,\n,,\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n , ,\n"),
    "spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n"),
    "upper case": CLEAN.replace("dose,lot é", "DOSE,Lot  É"),
    "notes": each_line('{},"seen, twice\nby {i}"', "{},note"),
    "trailing commas": each_line("{},", "{}"),
    "empty columns": each_line(",{},,"),
    "write.csv": each_line('"{i}",{}', '"",{}'),
    "saved twice by pandas": each_line("{i},{i},{}", ",Unnamed: 0,{}"),
    "write.table with commas": each_line("{i},{}", "{}"),
    "write.table with tabs": each_line("r{i},{}", "{}").replace(",", "\t"),
    "write.table": R_TABLE,
    "percent signs": CLEAN.replace("0.25", "25%").replace("0.5\n", "50 %\n"),
    "percentages": CLEAN.replace("0.25", "25").replace("0.5\n", "50\n"),
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="pilot.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "pilot.xlsx")
        return tmp_path / "pilot.xlsx"

    return write


def assert_clean(table):
    assert table.columns[:3] == [table.find(name) for name in NAMES]
    assert table.column("dose").tolist() == [0.5, -1.125, 1200]
    assert table.column("lot é").tolist() == ["NA", "None", "Bé"]
    assert table.shares("weight").tolist() == [0.25, 0.25, 0.5]


@pytest.mark.parametrize("expected", [(), NAMES, ["dose", "count"]])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_like_the_clean_file(save, form, expected):
    assert_clean(as_table(save(SAVED[form]), expected))


@pytest.mark.parametrize("expected", [(), ["x"]])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x\n0,5\n1,250\n", [0.5, 1.25]),
        ("x\n1.250\n2.500\n", [1.25, 2.5]),
        ("Title\n\nx\n1\n2\n", [1, 2]),
        ("x\nlow dose\nhigh dose\n", ["low dose", "high dose"]),
        ('"x"\n"1" 0.5\n"2" 3\n', [0.5, 3]),
        ('"x"\n"1",0.5\n"2",3\n', [0.5, 3]),
        ('"x"\n"a b"\n"c, d"\n', ["a b", "c, d"]),
        ("x;y\n1,250;1\n", [1.25]),
        ("x\ty\n1,250\t0,5\n", [1.25]),
        ("x;y\n1.250;0.5\n", [1.25]),
        ('x,y\n"1,250",1\n"2,000.5",1\n', [1250, 2000.5]),
        ("x;y\n1 250;1\n1'000,5;2\n", [1250, 1000.5]),
        ("x,y\nA,u\n\nB,v\nC,2\n", ["A", "B", "C"]),
        ("x,y\nA,NA\n\nB,NA\nC,2\n", ["A", "B", "C"]),
    ],
)
def test_narrow_tables_and_decimal_marks(save, text, values, expected):
    assert as_table(save(text), expected).column("x").tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n2,1\n"1,234",1\n', r"row 3, column 'x': '1,234' could mean 1234"),
        ("x\ty\n1,234\t1\n", r"row 2, column 'x': '1,234' could mean"),
        ("x;y\n1.234;1\n", r"row 2, column 'x': '1.234' could mean"),
        ("x;y\n0,5;1\n1.234;1\n", r"row 3, column 'x': '1.234' could mean"),
        ("x;y\n0,5;1\n1.5;1\n", r"row 3, column 'x'.*one decimal mark"),
        ("Title\n\nx,y\n1,1\n\nn/a,1\n", r"row 6, column 'x': 'n/a' is not"),
        ("x,y\n1,1\n1.2.3,1\n2,1\n", r"row 3, column 'x': '1.2.3'"),
        ("x,y\n1,1\n1_0,1\n2,1\n", r"row 3, column 'x': '1_0'"),
        ("x,y\nNA,1\nNA,1\n2,1\n", r"row 2, column 'x': 'NA'"),
        ("x,y\n1,1\ninf,1\n", r"row 3, column 'x': 'inf'"),
        ("x,y\n1,1\n,1\n", r"row 3, column 'x' is empty"),
        ("x,y\nA,1\n,1\n", r"row 3, column 'x' is empty"),
        ("x,y\n5%,1\n", r"row 2, column 'x'.*percentage"),
        ("x,y\n1,1\n2\n", r"row 3 has 1 cell.*column 'y'"),
        ("x,y\n1,1\n2,5,1\n", r"row 3 has 3 cell"),
        ("x,y\n1,5,3\n2,5,4\n", r"row 2 has 3 cell"),
        ("x,y,note\n1,1,\n2,5,1,\n", r"row 3 has 4 cell"),
        ('x,y\n1,"a\n2,b\n3,c\n', r"row 2 has a stray quote"),
        ('x,y\n1,a\n2,"\n3,"\n', r"row 3 has a stray quote"),
        ("x,y,x\n1,2,3\n", r"second column named 'x'"),
        ("1,2\nx,y\n3,4\n", r"row 1 looks like data"),
        ("1,2\n3,4\n", r"row 1 holds numbers"),
        ("a,b\n1,2\n", r"only a, b"),
        ("x,y\n", "no data"),
        ("", "no data"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"x\n\xc3\xa9\n\xe9\n", "line 3 has a character in another encoding"),
        (b"PK\x03\x04", "damaged"),
    ],
)
def test_refusals_name_the_place(save, text, message):
    with pytest.raises(OptdesError, match=r"pilot\.csv.*" + message):
        as_table(save(text), ["x"]).column("x")


def test_workbook_with_title_offset_and_other_sheets(workbook):
    shifted = [["Pilot"], [], *([None, *row] for row in ROWS)]
    table = as_table(workbook(notes=[["by"], ["us"]], hidden=ROWS, data=shifted), NAMES)
    assert_clean(table)
    assert table.where(0, "DOSE") == "pilot.xlsx, sheet 'data', row 4, column 'dose'"
    assert_clean(as_table(workbook(data=shifted)))
    assert as_table(workbook(data=[["x"], [1.0], [2.5]])).labels("x").tolist() == ["1", "2.5"]


def test_workbook_refusals(workbook, monkeypatch):
    with pytest.raises(OptdesError, match=r"several sheets.*\(a, b\)"):
        as_table(workbook(a=ROWS, b=ROWS), NAMES)
    with pytest.raises(OptdesError, match="no data"):
        as_table(workbook())
    with pytest.raises(OptdesError, match=r"row 2, column 'y': '1\.200' could mean 1200"):
        as_table(workbook(a=[["x", "y"], ["0,5", "1.200"]])).numbers("y")
    path = workbook(a=ROWS * 300)
    monkeypatch.setattr(caps, "TABLE_FILE_BYTES", path.stat().st_size)
    with pytest.raises(OptdesError, match="unpacked, is larger"):
        as_table(path)


def test_formulas_need_stored_values(workbook, tmp_path):
    path = workbook(a=[["x", "y"], [1, "=A2*2"]])
    with pytest.raises(OptdesError, match="row 2, column B holds a formula"):
        as_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "stored.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v></v>", b"<v />")
            new.writestr(name, xml.replace(b"<v />", b"<v>2</v>"))
    assert as_table(tmp_path / "stored.xlsx").numbers("y").tolist() == [2]


def test_read_text(save, tmp_path):
    assert read_text(save("é = 1\r\nb = 2\r".encode("utf-16")), 100) == "é = 1\nb = 2\n"
    for path, message in [
        (tmp_path, "directory"),
        (tmp_path / "gone", "does not exist"),
        (save("x" * 101), "larger than"),
        ("", "name of a file"),
    ]:
        with pytest.raises(OptdesError, match=message):
            read_text(path, 100)


def test_mangled_files_raise_only_our_error(save, workbook):
    rng = random.Random(7)
    seeds = [s.encode() if isinstance(s, str) else s for s in SAVED.values()]
    seeds.append(workbook(a=ROWS).read_bytes())
    pieces = [*(bytes([c]) for c in b",;\t\n\r\"' .%-e0\0\xff"), b"", b"1e999", b"1e308", b"nan"]
    readings = 0
    for _ in range(400):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 0, 1, 3, 40])] = rng.choice(pieces)
        try:
            table = as_table(save(data), rng.choice([(), NAMES]))
            for name in table.columns:
                read = rng.choice([table.column, table.column, table.labels, table.shares])
                assert len(read(name)) == len(table)
                readings += 1
        except OptdesError:
            pass
    assert readings > 100


def test_a_typed_number_is_never_ambiguous(tmp_path):
    book = openpyxl.Workbook()
    for row in [("x", "notes"), (1.234, "0,5"), ("2,5", "fine"), (1.5, None)]:
        book.active.append(row)
    book.save(tmp_path / "typed.xlsx")
    assert as_table(tmp_path / "typed.xlsx").numbers("x").tolist() == [1.234, 2.5, 1.5]


@pytest.mark.filterwarnings("error")
def test_a_workbooks_styles_and_extensions_raise_no_warning(tmp_path):
    book = openpyxl.Workbook()
    for row in [("x",), (1.5,)]:
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name).replace(b"</worksheet>", extension)
            new.writestr(name, re.sub(rb"<cellStyles.*</cellStyles>", b"", part))
    assert as_table(tmp_path / "new.xlsx").numbers("x").tolist() == [1.5]


def test_codes_that_differ_by_a_leading_zero_are_not_joined_in_silence(save):
    table = as_table(save("lot,y\n1,3\n01,4\n2,5\n"))
    assert table.labels("lot", ["01", "1", "2"]).tolist() == ["1", "01", "2"]
    with pytest.warns(OptdesWarning, match="01 and 1 are read as one number"):
        table.column("lot")
