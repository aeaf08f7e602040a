"""`help()` explains every public name, and its examples are true."""

import doctest
import inspect
import re
import shutil

import pytest

import optdes as od
from tests.truth import EXAMPLES


def arguments(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return []
    parameters = inspect.signature(item).parameters.values()
    return [p for p in parameters if p.name != "self" and not p.name.startswith("_")]


def methods():
    for name in od.__all__:
        kind = getattr(od, name)
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            for member, function in inspect.getmembers(kind, inspect.isroutine):
                if not member.startswith("_"):
                    yield f"{name}.{member}", function


@pytest.mark.parametrize("name", od.__all__)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))
    example = doctest.DocTestParser().get_doctest(getattr(od, name).__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, tried > 1) == (0, True)


@pytest.mark.parametrize("name", od.__all__)
def test_every_argument_and_the_result_are_explained(name):
    item = getattr(od, name)
    explained = re.findall(r"^ +(\w+): \S", item.__doc__, re.MULTILINE)
    assert [p.name for p in arguments(item) if p.name not in explained] == []
    assert inspect.isclass(item) or "Returns:" in item.__doc__


def test_every_method_names_its_arguments():
    unexplained = [
        name
        for name, method in methods()
        if not (text := inspect.getdoc(method))
        or any(not re.search(rf"`{p.name}`|{p.name}: ", text) for p in arguments(method))
    ]
    assert unexplained == []


def test_public_signatures_have_real_types():
    callables = [*((name, getattr(od, name)) for name in od.__all__), *methods()]
    untyped = [
        f"{name}({p.name})"
        for name, item in callables
        for p in arguments(item)
        if str(p.annotation) in ("typing.Any", str(p.empty))
    ]
    assert untyped == []
