"""Prints the public surface of the Mergecast that is installed, as JSON: facts about each name."""

import contextlib
import dataclasses
import importlib
import importlib.metadata
import inspect
import json
import runpy
import sys
import types
import typing
from unittest import mock

import typer.core

PACKAGES = ("mergecast.protocol", "mergecast.agents", "mergecast.broker")


def plain(value):
    return value if isinstance(value, bool | int | float | str | None) else repr(value)


def parameters(owner, function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that keeps its built-in constructor
        return
    for position, each in enumerate(found):
        if each.name.startswith("_"):
            continue
        by_position = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        has_default = each.default is not each.empty
        facts = {"owner": owner}
        facts["required"] = not has_default and "VAR" not in each.kind.name
        facts |= {"default": plain(each.default)} if has_default else {}
        facts |= {"position": position} if by_position else {}
        facts |= {"by keyword": True} if "KEYWORD" in each.kind.name else {}
        yield f"{owner}({each.name})", facts


def function_entries(name, function):
    yield name, {"kind": "coroutine" if inspect.iscoroutinefunction(function) else "function"}
    yield from parameters(name, function)


def class_entries(name, cls, public):
    bases = [base for base in cls.__mro__ if base in public or base.__module__ == "builtins"]
    facts = {"kind": "class", "is a": [base.__name__ for base in bases]}
    yield name, facts | ({"hashable": True} if cls.__hash__ else {})
    yield from parameters(name, cls)
    fields = [*getattr(cls, "model_fields", ())]
    if dataclasses.is_dataclass(cls):
        fields += [field.name for field in dataclasses.fields(cls)]
    ours = [base for base in cls.__mro__ if base.__module__.startswith("mergecast.")]
    for member in {*fields, *(member for base in ours for member in vars(base))}:
        if member.startswith(("_", "model_")):
            continue
        if member in fields:
            yield f"{name}.{member}", {"kind": "attribute", "field": True}
        elif callable(value := getattr(cls, member)):
            yield from function_entries(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}", {"kind": "attribute"}


def python_entries():
    modules = map(importlib.import_module, PACKAGES)
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for name, value in public.items():
        if isinstance(value, types.UnionType):
            yield name, {"one of": [each.__name__ for each in typing.get_args(value)]}
        elif inspect.isclass(value):
            yield from class_entries(name, value, list(public.values()))
        elif callable(value):
            yield from function_entries(name, value)
        else:
            yield name, {"kind": "attribute"}


def context_of(*words):
    """Asks for help as a user does, and so need not know where the commands are defined."""
    with (
        mock.patch.object(typer.core.TyperGroup, "format_help") as group,
        mock.patch.object(typer.core.TyperCommand, "format_help") as command,
        mock.patch.object(sys, "argv", ["mergecast", *words, "--help"]),
        contextlib.redirect_stdout(sys.stderr),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("mergecast.cli", run_name="__main__")
    return (group.call_args or command.call_args).args[0]


def command_entries(*words):
    context, owner = context_of(*words), " ".join(("mergecast", *words))
    yield owner, {"kind": "command"}
    arguments = 0
    for each in context.command.get_params(context):
        facts = {"owner": owner, "required": each.required}
        facts["default"] = None if each.default in ([], ()) else plain(each.default)
        if each.param_type_name == "argument":
            arguments += 1
            yield f"{owner} argument {arguments}", facts
            continue
        variables = [each.envvar] if isinstance(each.envvar, str) else each.envvar or []
        facts |= {"variables": list(variables), "takes a value": not each.is_flag}
        facts |= {"repeatable": True} if each.multiple else {}
        for flag in (*each.opts, *each.secondary_opts):
            yield f"{owner} {flag}", facts | {"negates": flag in each.secondary_opts}
    if isinstance(context.command, typer.core.TyperGroup):
        for name in context.command.list_commands(context):
            yield from command_entries(*words, name)


scripts = importlib.metadata.distribution("mergecast").entry_points.select(group="console_scripts")
surface = {"scripts": {"names": sorted(scripts.names)}}
print(json.dumps(surface | dict(python_entries()) | dict(command_entries())))
