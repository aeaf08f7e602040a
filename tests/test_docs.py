"""The manual's examples run, and what it states of the code is so."""

import re
import shlex
import shutil

import pytest

import optdes as od
from optdes.cli import _parser, main
from optdes.common import caps
from optdes.inputs.expressions.expression import _FUNCTIONS
from tests.truth import EXAMPLES, ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def among_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))


@pytest.mark.filterwarnings("ignore:Port 8787")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run(name):
    scope = {"__name__": "__main__"}
    exec("\n".join(blocks(name, "python")), scope)
    assert scope["od"] is od


@pytest.mark.parametrize("name", ["tutorial.md", "command-line.md", "sizing.md"])
def test_commands_run(name):
    lines = "".join(blocks(name, "sh")).splitlines()
    assert {main(shlex.split(line)[1:]) for line in lines} == {0}


def test_the_problem_file_solves(tmp_path):
    (tmp_path / "problem.toml").write_text(blocks("command-line.md", "toml")[0])
    assert od.solve(od.load(tmp_path / "problem.toml")).converged


def test_the_readme_shows_what_is_printed():
    assert blocks("README.md", "text")[0] in str(od.solve(od.load("paper.toml")))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\(([^)#]+)", text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_table_of_the_papers_results_names_real_tests_and_files():
    source, page = (ROOT / "tests" / "test_theory.py").read_text(), text("mathematics.md")
    assert all(f"def {name}(" in source for name in re.findall(r"`(test_\w+)`", page))
    assert all(
        (ROOT / "optdes" / path).exists() for path in re.findall(r"`((?!tests)[\w/]+\.py)`", page)
    )


def test_every_name_function_flag_and_cap_is_documented():
    assert [name for name in [*od.__all__, *_FUNCTIONS] if name not in text("api.md")] == []
    commands = _parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for sub in commands for flag in re.findall(r"--[\w-]+", sub.format_usage())}
    assert [flag for flag in flags if flag not in text("command-line.md")] == []
    sizes = [f"| {value:,} |" for name, value in vars(caps).items() if name.isupper()]
    assert [size for size in sizes if size not in text("limits.md")] == []
