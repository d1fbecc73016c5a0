"""Describes the public names, flags and settings as plain values, in the same way for any release."""

import argparse
import dataclasses
import enum
import functools
import inspect
import io
import sys
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest import mock

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import physiotorch as pt
from physiotorch.cli import main

OPERATORS = ("__len__", "__getitem__", "__contains__", "__iter__")


def find(path):
    """What `from module import name` gives."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def describe(thing):
    if inspect.ismodule(thing):
        return {"is": "module"}
    if inspect.isclass(thing):
        return _describe_class(thing)
    return {"is": "function", "parameters": _parameters(thing)} if callable(thing) else {"is": "value"}


def _parameters(function):
    """[name, kind, default] for each, where None means that there is no default."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def _describe_class(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("physiotorch")]
    found = {"is": "class", "bases": [base.__name__ for base in cls.__mro__ if base not in ours]}
    if issubclass(cls, enum.Enum):
        return found | {"values": [[member.name, member.value] for member in cls]}
    if issubclass(cls, tuple):
        found["tuple"] = list(cls._fields)
    if not issubclass(cls, Exception) and "Protocol" not in found["bases"]:
        found["parameters"] = _parameters(cls)
    names = {name for base in ours for name in vars(base) if not name.startswith("_") or name in OPERATORS}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    # A program cannot tell a field from a property, so both are values.
    return found | {"members": {name: describe(getattr(cls, name, None)) for name in sorted(names)}}


class _Built(Exception):
    """Carries the parser out of `main`."""


def commands():
    """The arguments of each command, by flag or by position. The command "" is the program itself."""

    def stop(parser, *args, **options):
        raise _Built(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            main([])
    except _Built as built:
        (parser,) = built.args
    (subparsers,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {name: _arguments(command) for name, command in {"": parser, **subparsers.choices}.items()}


def _arguments(parser):
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        flag: {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": str(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for flag in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }


def conf_folder():
    package = Path(pt.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def run(*words):
    with mock.patch.object(sys, "argv", ["physiotorch"]):  # `train` writes to it
        return main(list(words))


@functools.cache  # the releases share most calls
def settings(call):
    """The value of each dotted key, for a call such as "score" or "train experiment=alarms"."""
    command, *words = call.split()
    if command != "train":
        with initialize_config_dir(str(conf_folder()), version_base="1.3"):
            return _flat(OmegaConf.to_container(compose(command), resolve=True))
    with redirect_stdout(io.StringIO()) as printed:
        run(command, *words, *([] if "--cfg" in words else ["--cfg", "job", "--resolve"]))
    return _flat(OmegaConf.to_container(OmegaConf.create(printed.getvalue())))


def _flat(tree, prefix=""):
    flat = {}
    for key, value in tree.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
