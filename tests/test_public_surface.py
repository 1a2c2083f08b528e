"""The first promise: what programs were written against stays.

`public_surface.txt` has a line for each public thing, then its parts: `0:meters` is the first
positional argument, `charging=` has a default, `.table` is an attribute and `--out` a flag.
Run this file to print today's list.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import typer

import toustorage as ts
from toustorage import hookspecs
from toustorage.cli.commands import app

# The fields after so many are the package's own.
OWN_FIELDS = {"History": 3, "Policy": 9, "Rates": 2, "Site": 12, "Sizing": 5}
NEVER_MADE = "History", "Observation", "Rates", "Simulation", "Site", "Sizing"  # by a user


def parts(name, thing):
    found = []
    if isinstance(thing, type) and not issubclass(thing, BaseException):
        fields = [*inspect.signature(thing).parameters][: OWN_FIELDS.get(name)]
        hidden = {*inspect.signature(thing).parameters, *dir(tuple)} - {*fields}
        members = {*fields, *vars(thing)} - hidden
        found += sorted(f".{one}" for one in members if not one.startswith("_"))
        if name in NEVER_MADE:
            return found
    elif not inspect.isfunction(thing) and not inspect.ismethod(thing):
        return found
    for i, one in enumerate(
        [*inspect.signature(thing).parameters.values()][: OWN_FIELDS.get(name)]
    ):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            found.append("*" if one.kind == one.VAR_POSITIONAL else "**")
        else:
            place = f"{i}:" if one.kind != one.KEYWORD_ONLY else ""
            found.append(f"{place}{one.name}{'' if one.default is one.empty else '='}")
    return found


def callables():
    things = {name: getattr(ts, name) for name in ts.__all__}
    things |= {f"figures.{name}": getattr(ts.figures, name) for name in ts.figures.__all__}
    for name, thing in list(things.items()):
        if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
            methods = (one for one in vars(thing) if not one.startswith("_"))
            things |= {
                f"{name}.{one}": getattr(thing, one)
                for one in methods
                if inspect.isroutine(getattr(thing, one)) and callable(getattr(thing, one))
            }
    return things


def today():
    things = callables()
    things |= {name: hook for name, hook in vars(hookspecs).items() if "toustorage_" in name}
    surface = {name: parts(name, thing) for name, thing in things.items()}
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        surface[f"toustorage {name}".strip()] = [
            flag + "=" * (not one.required)
            for one in command.params
            for flag in (*one.opts, *one.secondary_opts)
        ]
    return dict(sorted(surface.items()))


def listed():
    lines = (Path(__file__).parent / "public_surface.txt").read_text("utf-8").splitlines()
    return {name.strip(): rest.split() for name, rest in (line.split("|") for line in lines)}


def missing(wanted, offered):
    """An argument may gain a default."""
    return [
        f"{name} {part}"
        for name, own in wanted.items()
        for part in ["", *own]
        if name not in offered or (part and not {part, f"{part}="} & {*offered[name]})
    ]


def test_nothing_public_goes_away():
    assert missing(listed(), today()) == []
    assert missing({"size": ["0:meters", "1:gone"]}, today()) == ["size 1:gone"]


def test_what_is_new_is_listed():
    assert missing(today(), listed()) == []


def test_the_api_page_has_every_name_with_its_real_signature():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    for name in [*ts.__all__, *ts.figures.__all__]:
        assert re.search(rf"`(figures\.)?{name}\b", page), name
    things = callables()
    for name, shown in re.findall(r"`([\w.]+)\((.*?)\)`", page.partition("|")[2]):
        real = inspect.signature(things[name])
        bare = [one.replace(annotation=one.empty) for one in real.parameters.values()]
        whole = ast.unparse(ast.parse(f"def f{inspect.Signature(bare)}: 0").body[0].args)
        start = shown.removesuffix(", ...").replace('"', "'")
        assert whole.startswith(f"{start},") if shown.endswith("...") else whole == start, name


if __name__ == "__main__":
    for name, own in today().items():
        print(name, "|", *own)
