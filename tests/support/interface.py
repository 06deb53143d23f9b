"""Describes the public interface of whichever gr-xlmimo is imported: a line for each thing that users rely on.

In tests/, `python -m support.interface GRC_FOLDER > released/VERSION/interface.txt` makes the snapshot of a release.
"""

import argparse
import dataclasses
import inspect
import sys
from pathlib import Path

import yaml
from gnuradio import xlmimo
from support.command import parsers


def describe(grc_folder):
    """Each name's details, in order. A later release may add names, and details at the end."""
    return dict(sorted([*_python(), *_command(), *_grc(Path(grc_folder))]))


def _python():
    public = {name: getattr(xlmimo, name) for name in xlmimo.__all__ if name != "qa"}
    public |= {f"qa.{name}": getattr(xlmimo.qa, name) for name in xlmimo.qa.__all__}
    for name, thing in public.items():
        yield from _arguments(name, thing)
        if inspect.isclass(thing):
            yield from _members(name, thing)


def _arguments(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    words = {each: str(each.replace(annotation=each.empty)) for each in parameters}
    yield f"call {name}", [word for each, word in words.items() if each.kind < each.VAR_POSITIONAL]
    if keywords := [word for each, word in words.items() if each.kind >= each.VAR_POSITIONAL]:
        yield f"keywords {name}", keywords


def _members(name, cls):
    ours = {key for base in cls.__mro__ if "xlmimo" in base.__module__ for key in vars(base)}
    inherited = {key for base in cls.__mro__ if "xlmimo" not in base.__module__ for key in vars(base)}
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    attributes = []
    for key in sorted(key for key in (ours - inherited) | fields if not key.startswith("_")):
        if key in ("out_sig", "to_basic_block"):  # GNU Radio's, which hierarchical blocks provide by hand.
            continue
        if callable(member := getattr(cls, key, None)):
            yield from _arguments(f"{name}.{key}", member)
        else:
            attributes.append(key)
    if attributes:
        yield f"attributes {name}", attributes


def _command():
    for command in parsers():
        parser = parsers(command)[command]
        yield f"command {command}", [each.dest for each in parser._actions if not each.option_strings]
        yield f"required {command}", [each.dest for each in parser._actions if each.required]
        for action in parser._actions[1:]:  # The first is --help.
            default = None if action.default is argparse.SUPPRESS else action.default
            for flag in action.option_strings:
                yield f"flag {command} {flag}", [f"takes={action.nargs}", f"default={default}"]


def _grc(folder):
    for path in folder.glob("*.block.yml"):
        block = yaml.safe_load(path.read_text(encoding="utf-8"))
        for each in block["parameters"]:
            yield f"parameter {block['id']} {each['id']}", [f"default={each.get('default')}"]
            if "options" in each:
                yield f"options {block['id']} {each['id']}", list(map(str, each["options"]))
        for side in ("inputs", "outputs"):
            ports = block.get(side, [])
            streams = [port for port in ports if port.get("domain") != "message"]
            shapes = [f"{port['dtype']}[{port.get('vlen', 1)}] x {port.get('multiplicity', 1)}" for port in streams]
            if shapes:
                yield f"streams {block['id']} {side}", shapes
            if messages := [port["id"] for port in ports if port not in streams]:
                yield f"messages {block['id']} {side}", messages


def read(path):
    lines = (line.split("\t") for line in Path(path).read_text(encoding="utf-8").splitlines())
    return {name: details for name, *details in lines}


if __name__ == "__main__":
    for name, details in describe(sys.argv[1]).items():
        print(name, *details, sep="\t")
