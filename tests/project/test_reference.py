"""Every public name has a docstring with its arguments, and a place in the API reference."""

import ast
import inspect
import re
import sys
import textwrap
from pathlib import Path

import pytest

import epiocp as ep

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
CONSTRUCTED = ("Free", "Model", "Problem", "Rule")  # users get the other classes from functions


def returned(function):
    """Our own class that a function returns, if there is one. A `Total` is only ever compared with its limit."""
    if function is ep.total:
        return []
    result = vars(sys.modules[function.__module__]).get(inspect.signature(function).return_annotation)
    return [result] if inspect.isclass(result) and result.__module__.startswith("epiocp.") else []


def documented(name):
    """The object, the class that it returns, and their public members."""
    item = getattr(ep, name)
    yield name, item
    for kind in [item] if inspect.isclass(item) else returned(item):
        yield kind.__name__, kind
        for key, member in inspect.getmembers_static(kind):
            member = getattr(member, "fget", getattr(member, "func", getattr(member, "__func__", member)))
            if not key.startswith("_") and inspect.isfunction(member) and member.__module__.startswith("epiocp."):
                yield f"{kind.__name__}.{key}", member


def section(doc, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)*)", doc, re.M)
    return textwrap.dedent(found[1]) if found else ""


@pytest.mark.parametrize("name", ep.__all__)
def test_the_docstring_has_every_argument_and_no_other(name):
    for title, item in documented(name):
        assert item.__doc__, f"{title} has no docstring"
        doc = inspect.cleandoc(item.__doc__)
        ast.parse(re.sub(r"(?m)^(>>>|\.\.\.) ", "", section(doc, "Example")))
        if inspect.isfunction(item) or title in CONSTRUCTED:
            taken = set(inspect.signature(item).parameters) - {"self"}
            assert set(re.findall(r"^\**(\w+):", section(doc, "Args"), re.M)) == taken, title
    if inspect.isfunction(getattr(ep, name)) or name in CONSTRUCTED:
        assert section(inspect.getdoc(getattr(ep, name)), "Example"), f"{name} has no example"


def test_the_reference_has_every_name_and_every_result():
    text = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = set(re.findall(r"^::: epiocp\.(?:\S+\.)?(\w+)$", text, re.M))
    functions = [item for name in ep.__all__ if inspect.isfunction(item := getattr(ep, name))]
    results = {kind.__name__ for function in functions for kind in returned(function)}
    assert "Sweep" in results
    assert listed == set(ep.__all__) | results
