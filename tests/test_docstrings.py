"""Every public name has a whole numpydoc docstring, and its example runs."""

import doctest
import inspect
import re

import pytest
from helpers import python

import toustorage as ts

# Users read these records but never make them, so only their attributes are listed.
RESULTS = {
    *("Attachment", "GridBattery", "History", "Observation", "Problem", "Rates", "ReadOptions"),
    *("Run", "Simulation", "Site", "Sizing", "Solution", "Study"),
    *("SharedBattery", "TariffComparison"),
}
OWN_PARAMETERS = {"Policy": 9}  # those after so many are the package's own


def public_things():
    things = {name: getattr(ts, name) for name in ts.__all__}
    things |= {f"figures.{name}": getattr(ts.figures, name) for name in ts.figures.__all__}
    things = {
        name: thing
        for name, thing in things.items()
        if inspect.isfunction(thing)
        or (inspect.isclass(thing) and "toustorage" in thing.__module__)
    }
    for name, thing in list(things.items()):
        for attribute in vars(thing) if inspect.isclass(thing) else ():
            member = getattr(thing, attribute, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            if is_method and not attribute.startswith("_"):
                things[f"{name}.{attribute}"] = member
    return things


THINGS = public_things()


def sections(thing):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", THINGS)
def test_it_names_every_parameter_and_its_result_and_has_an_example(name):
    thing, by_title = THINGS[name], sections(THINGS[name])
    assert ">>>" in by_title.get("Examples", "")
    if name in RESULTS:
        assert "Attributes" in by_title
        return
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return
    signature = inspect.signature(thing)
    wanted = {*[*signature.parameters][: OWN_PARAMETERS.get(name)]} - {"self"}
    headings = re.findall(r"^([*\w][*\w, ]*)(?::|$)", by_title.get("Parameters", ""), re.MULTILINE)
    assert wanted <= set(re.findall(r"\w+", " ".join(headings)))
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert "Returns" in by_title


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in THINGS if name != "enable_compilation_cache"])
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(THINGS[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example).failed == 0


def test_the_example_that_changes_the_whole_process_runs_in_another(tmp_path):
    script = """
import doctest, os, sys, toustorage as ts
os.chdir(sys.argv[1])
doctest.run_docstring_examples(ts.enable_compilation_cache, {})
"""
    assert python("-c", script, tmp_path).strip() == ""
