"""The public functions take what the command line takes, and refuse anything else by name."""

import operator
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import AsyncExitStack
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from mergecast.agents.callbacks import as_plain
from mergecast.agents.sharing.display import Display
from mergecast.broker import BrokerAddress
from mergecast.protocol import Manifest
from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.quantities import byte_count, packet_numbers

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_YES, _NO = ("1", "true", "t", "yes", "y", "on"), ("0", "false", "f", "no", "n", "off", "")


def _whole(value: Any) -> int:
    """Programs have given 3.0 for 3."""
    is_whole_float = isinstance(value, float) and value.is_integer()
    return int(value) if isinstance(value, str) or is_whole_float else operator.index(value)


def _number(value: Any) -> Any:
    number = float(value)
    return number if isinstance(value, str | bytes) else value


def _flag(value: Any) -> Any:
    """A text such as "no" is true to Python, and would prune."""
    if not isinstance(value, str | bytes):
        return value
    if (word := os.fsdecode(value).strip().lower()) not in _YES + _NO:
        raise ValueError
    return word in _YES


def _fitting(test: Callable[[Any], object]) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not test(value):
            raise TypeError
        return value

    return check


def _texts(value: Any) -> list[str]:
    """One text alone must not be taken for its letters."""
    return [value] if isinstance(value, str) else [*map(_text, value)]


def _brokers(value: Any) -> Any:
    is_one = _fitting(lambda each: isinstance(each, str | BrokerAddress))
    is_several = isinstance(value, Iterable) and not isinstance(value, str | BrokerAddress)
    return [is_one(each) for each in value if each is not None] if is_several else is_one(value)


def _paths(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | os.PathLike) else [*map(_path, value)]


def _packets(value: Any) -> Iterable[int]:
    return packet_numbers(value) if isinstance(value, str) else iter(value)


_text = _fitting(lambda value: isinstance(value, str))
_path = _fitting(lambda value: "\0" not in os.fspath(value))
_KINDS: list[tuple[str, Callable[[Any], Any], str]] = [
    ("piece_size", lambda v: byte_count(v) if isinstance(v, str) else _whole(v), "a size"),
    ("timeout peer_timeout cost", _number, "a number"),
    ("expect port keep", _whole, "a whole number"),
    ("ticket swarm id interface advertise multicast via", _text, "a text"),
    ("exclude only forget", _texts, "a text, or several"),
    ("broker", _brokers, "a URL, or several"),
    ("manifest", _fitting(lambda value: isinstance(value, Manifest | str)), "a Manifest"),
    ("has", _packets, "packet numbers"),
    ("rollback", lambda v: int(v) if str(v).isdecimal() else _flag(v), "a version, or true"),
    ("folder target publisher_key", _path, "a path"),
    ("leave_out names", _paths, "a path, or several"),
    (
        "on_event on_ready on_result on_status on_update on_version confirm stay",
        _fitting(lambda value: callable(value) or not value),
        "a function",
    ),
]
_READERS = {name: (read, kind) for names, read, kind in _KINDS for name in names.split()}
_SECRETS = "ticket", "target", "broker"


def _read(function: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, dict[str, Any]]:
    parameters = signature(function)
    bound = parameters.bind(*args, **kwargs)
    for name, value in bound.arguments.items():
        default = parameters.parameters[name].default
        is_flag = isinstance(default, bool) or name == "follow_links"
        if value is None and (is_flag or default is None or name == "ticket"):
            bound.arguments[name] = default if is_flag else None
            continue
        if not (is_flag or name in _READERS):
            continue
        read, kind = _READERS.get(name, (_flag, "true or false"))
        try:
            bound.arguments[name] = read(value)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            given = type(value).__name__ if name in _SECRETS else quoted(value)
            raise InputError(f"{name} takes {kind}, not {given}") from None
    return bound.args, bound.kwargs


def checked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @wraps(function)
    def with_checks(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        read_args, read_kwargs = _read(function, args, kwargs)
        return function(*read_args, **read_kwargs)

    return with_checks


def public(
    *notified: str,
) -> Callable[
    [Callable[_Arguments, Awaitable[_Result]]], Callable[_Arguments, Coroutine[Any, Any, _Result]]
]:
    """`checked` for a coroutine function. It calls the `notified` callbacks as plain ones."""

    def decorate(
        function: Callable[_Arguments, Awaitable[_Result]],
    ) -> Callable[_Arguments, Coroutine[Any, Any, _Result]]:
        @wraps(function)
        async def with_checks(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            read_args, options = _read(function, args, kwargs)
            async with AsyncExitStack() as stack:
                for name in ("on_event", *notified):
                    if (callback := options.get(name)) and not isinstance(callback, Display):
                        options[name] = await stack.enter_async_context(as_plain(callback))
                return await function(*read_args, **options)

        return with_checks

    return decorate
