"""What a release offered still works: its names, arguments, flags and the manual's programs."""

import importlib
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

import optdes as od
from optdes.cli import main
from tests.released.surface import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
PAGES = [
    pytest.param(release, text, id=f"{release.name}-{title}")
    for release in RELEASES
    for title, text in re.findall(
        r"^## (\S+)\n(.*?)(?=^## |\Z)", (release / "programs.md").read_text("utf-8"), re.S | re.M
    )
]


def accepts_every_call(now, then):
    """Old parameters keep their names, places and defaults, and new ones have defaults."""
    now, then = ([text.split(" ", 2) for text in texts] for texts in (now, then))
    by_name = {name: rest for name, *rest in now}
    for place, (name, kind, *default) in enumerate(then):
        if name not in by_name or (default and by_name[name][1:] != default):
            return False
        if kind != "KEYWORD_ONLY" and now[place][:2] != [name, kind]:
            return False
    old = {name for name, *_ in then}
    return all(rest[1:] for name, rest in by_name.items() if name not in old)


@pytest.mark.parametrize(
    ("now", "works"),
    [
        (["a POSITIONAL", "b POSITIONAL 1", "c KEYWORD_ONLY 2"], True),
        (["a POSITIONAL", "c POSITIONAL 2", "b POSITIONAL 1"], False),
        (["a POSITIONAL", "b POSITIONAL 1", "c KEYWORD_ONLY"], False),
        (["a POSITIONAL", "b KEYWORD_ONLY 1"], False),
        (["a POSITIONAL", "b POSITIONAL 2"], False),
        (["x POSITIONAL", "b POSITIONAL 1"], False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(now, works):
    assert accepts_every_call(now, ["a POSITIONAL", "b POSITIONAL 1"]) == works


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_arguments_and_flags_remain(release):
    then, now = json.loads((release / "surface.json").read_text()), surface()
    assert then["calls"].keys() - now["calls"].keys() == set()
    broken = [
        name
        for name, old in then["calls"].items()
        if (old is None) != (now["calls"][name] is None)
        or (old is not None and not accepts_every_call(now["calls"][name], old))
    ]
    assert broken == []
    assert all(set(bases) <= set(now["bases"][name]) for name, bases in then["bases"].items())
    assert then["flags"].items() <= now["flags"].items()


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("errors", "OptdesError NoClosedFormError FitError OptdesWarning ConvergenceWarning"),
        ("theory", "closed_form information unit_information population_information"),
        ("models", "FAMILIES Model Poisson PoissonGamma NegativeBinomial Binomial Gamma Normal"),
        ("models.families", "FAMILIES Model"),
        ("regions", "Region"),
        ("cli", "main console"),
    ],
)
def test_modules_remain(module, names):
    assert set(names.split()) <= set(dir(importlib.import_module(f"optdes.{module}")))


def test_attributes_set_on_construction_remain():
    region = od.Region({"x": (0, 1)})
    assert {"factors", "constraints", "boundary", "candidates"} <= vars(region).keys()


@pytest.mark.filterwarnings("ignore:Port 8787")
@pytest.mark.parametrize(("release", "page"), PAGES)
def test_the_manuals_programs_run(release, page, tmp_path, monkeypatch):
    def blocks(language):
        return re.findall(rf"^```{language}\n(.*?)^```", page, re.S | re.M)

    monkeypatch.chdir(shutil.copytree(release, tmp_path / "examples"))
    assert blocks("python") or blocks("sh")
    exec("\n".join(blocks("python")), {"__name__": "__main__"})
    for line in "".join(blocks("sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    for text in blocks("toml"):
        Path("problem.toml").write_text(text)
        assert od.solve(od.load("problem.toml")).converged
