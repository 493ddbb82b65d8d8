"""Whatever a release offered is still there: `surface.txt` lists it, a fact on each line.

A release adds its new lines to that file, and none is ever taken out.
"""

import dataclasses
import inspect
import re
from functools import reduce
from importlib import import_module
from operator import getitem
from pathlib import Path
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin

import pytest
import typer
import yaml
from pydantic import BaseModel

from sigstream import cli
from sigstream.config.keys import Config
from sigstream_pipelines.registry import BUILT_IN

ROOT = Path(__file__).parents[2]
RELEASED = Path(__file__).with_name("surface.txt").read_text().splitlines()
PACKAGES = [
    "sigstream_pipelines",
    *(f"sigstream_pipelines.{name}" for name in ("echo", "kalman", "smoothing", "detection")),
    *(f"sigstream_hardware.{name}" for name in ("systolic", "rns", "multigrid")),
]


def released(kind):
    facts = {line.removeprefix(f"{kind} ") for line in RELEASED if line.startswith(f"{kind} ")}
    assert facts
    return facts


def arguments(name, function):
    """Each argument's name, place and default, and which of them a call must give."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A cached property, or a class of C.
        return
    yield f"{name} needs ({', '.join(p.name for p in parameters if p.default is p.empty)})"
    for place, p in enumerate(parameters):
        yield f"{name} takes {p.name}"
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {p.name} at {place}"
        if isinstance(p.default, int | float | str):
            yield f"{name} takes {p.name} = {p.default!r}"


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sigstream")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    special = {"__len__", "__getitem__", "__iter__", "__call__"}
    return sorted(n for n in names if n in special or not n.startswith(("_", "model_")))


def python():
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            thing, name = getattr(module, name), f"{package}.{name}"
            yield name
            if inspect.isclass(thing) and issubclass(thing, BaseModel):
                yield from values(name, thing)
            elif callable(thing):
                yield from arguments(name, thing)
            for member in members(thing) if inspect.isclass(thing) else ():
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(thing, member, None)):
                    yield from arguments(f"{name}.{member}", method)


def words(name, command):
    yield name
    positional = [p for p in command.params if p.param_type_name == "argument"]
    for place in range(len(positional)):
        yield f"{name} takes argument {place}"
    for option in command.params:
        if option not in positional:
            yield from (f"{name} {flag}" for flag in (*option.opts, *option.secondary_opts))
    for part, inner in getattr(command, "commands", {}).items():
        yield from words(f"{name} {part}", inner)


def commands():
    for name in cli.COMMANDS:
        app = typer.main.get_command(cli._build_app(name))
        yield from words(name, app.commands[name])
    yield from (flag for option in app.params for flag in option.opts)


def values(name, annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            path = f"{name}.{field.alias or key}".lstrip(".")
            yield path
            if isinstance(field.default, int | float | str):
                yield f"{path} is {field.default!r} unless set"
            yield from values(path, field.annotation)
    elif get_origin(annotation) is Literal:
        yield from (f"{name} may be {choice!r}" for choice in get_args(annotation))
    else:
        for inner in get_args(annotation):
            yield from values(name, inner)


def keys():
    yield from values("", Config)
    for kind, place in BUILT_IN.items():
        yield from values(f"stages.{kind}", resolve_name(place))


def messages():
    """The manual's tests hold real outputs to this file."""
    api = yaml.safe_load((ROOT / "docs/asyncapi.yaml").read_text())

    def fields(node):
        if isinstance(node, dict):
            if "$ref" in node:
                yield from fields(reduce(getitem, node["$ref"].split("/")[1:], api))
            yield from node.get("properties", ())
            node = list(node.values())
        for inner in node if isinstance(node, list) else ():
            yield from fields(inner)

    for name, channel in api["channels"].items():
        yield f"{name} is on {channel['address']}"
        yield from (f"{name}.{field}" for field in fields(channel["messages"]))


def metrics():
    """tests/deploy holds this table to a real scrape."""
    manual = (ROOT / "docs/monitoring.md").read_text()
    rows = re.findall(r"^\| `(sigstream_\S+?(?:\{.*\})?)` \| (\w+) \|", manual, re.MULTILINE)
    return [f"{name} {kind}" for name, kind in rows]


@pytest.mark.parametrize("offered", [python, commands, keys, messages, metrics])
def test_nothing_that_was_released_has_gone(offered):
    assert sorted(released(offered.__name__) - set(offered())) == []


def test_the_released_routes_answer(serve):
    service = serve('[pipelines.p]\ninput = "in/+"\nstages = [{type = "level"}]').start()
    assert {service.get(path)[0] for path in released("routes")} == {200}
