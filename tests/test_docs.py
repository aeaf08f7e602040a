"""The manual's examples run, and what it states of the code is so."""

import re
import shlex
import shutil

import pytest

import optdes as od
from optdes.cli import main
from optdes.common import caps
from optdes.inputs.expressions.expression import _FUNCTIONS
from tests.truth import EXAMPLES, ROOT

DOCS = ROOT / "docs"
PAGES = {"README.md": ROOT / "README.md"}
PAGES |= {path.relative_to(DOCS).as_posix(): path for path in sorted(DOCS.rglob("*.md"))}
EXAMPLE = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


def is_passage(shown, printed):
    """Whether these are whole lines of it, in order. A number's last digits vary by machine."""

    def read(lines):
        joined = "\n".join(" ".join(line.split()) for line in lines)
        return re.sub(NUMBER, "#", joined), [float(x) for x in re.findall(NUMBER, joined)]

    wanted, lines = shown.splitlines(), printed.splitlines()
    words, numbers = read(wanted)
    passages = (read(lines[i : i + len(wanted)]) for i in range(len(lines) + 1))
    return any(found == (words, pytest.approx(numbers, rel=1e-4)) for found in passages)


def code_words(name):
    """The whole names that a page sets as code."""
    code = re.findall(r"```.*?```|``.*?``|`.*?`", text(name), re.DOTALL)
    return set(re.findall(r"\w+", " ".join(code)))


@pytest.fixture(autouse=True)
def among_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))


def commands(name):
    lines = "".join(blocks(name, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("optdes ")]


@pytest.mark.filterwarnings("ignore:Port 8787")
@pytest.mark.parametrize("name", [x for x in PAGES if blocks(x, "python") or commands(x)])
def test_examples_print_what_the_page_shows(name, capsys, tmp_path, monkeypatch):
    """A block of text that follows an example is a passage of its output."""
    if name.startswith("how-to/"):
        (tmp_path / "empty").mkdir()
        monkeypatch.chdir(tmp_path / "empty")
    scope = {"__name__": "__main__"}
    for code, shown in re.findall(EXAMPLE, text(name), re.DOTALL | re.MULTILINE):
        exec(code, scope)
        printed = capsys.readouterr().out
        assert is_passage(shown, printed), printed
    assert [command for command in commands(name) if main(command) != 0] == []


@pytest.mark.parametrize("name", [x for x in PAGES if x.startswith("how-to/") and "index" not in x])
def test_a_how_to_page_has_a_question_output_and_a_picture(name):
    assert re.search(r"^> .*\?$", text(name), re.MULTILINE)
    assert blocks(name, "text")
    assert re.search(r"\.plot\w*\(|plt\.", "".join(blocks(name, "python")))


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [("b 0.50001", True), ("a 1\nb 0.5", True), ("b 0.51", False), ("b", False), ("c 0.5", False)],
)
def test_a_passage_has_whole_lines_and_the_same_numbers(shown, is_right):
    assert is_passage(shown, "a 1\nb 0.5\n") == is_right


def test_the_problem_file_solves(tmp_path):
    (tmp_path / "problem.toml").write_text(blocks("files.md", "toml")[0])
    assert od.solve(od.load(tmp_path / "problem.toml")).converged


def test_the_readmes_command_prints_the_same_as_its_example():
    assert is_passage(blocks("README.md", "text")[0], str(od.solve(od.load("paper.toml"))))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\(([^)#]+)", text(name))
    targets = [target for target in targets if "://" not in target]
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_table_of_the_papers_results_names_real_tests_and_files():
    source, page = (ROOT / "tests" / "test_theory.py").read_text(), text("mathematics.md")
    assert all(f"def {name}(" in source for name in re.findall(r"`(test_\w+)`", page))
    assert all(
        (ROOT / "optdes" / path).exists() for path in re.findall(r"`((?!tests)[\w/]+\.py)`", page)
    )


def test_every_name_function_and_cap_is_documented():
    assert set(od.__all__) - code_words("api.md") == set()
    assert set(_FUNCTIONS) - code_words("problems.md") == set()
    sizes = [f"| {value:,} |" for name, value in vars(caps).items() if name.isupper()]
    assert [size for size in sizes if size not in text("limits.md")] == []
