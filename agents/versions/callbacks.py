"""Calling the user's functions, which may be plain or `async`."""

from collections.abc import Callable
from inspect import isawaitable
from typing import TypeAlias, TypeVar

_Value = TypeVar("_Value")

Callback: TypeAlias = Callable[[_Value], object] | None


async def call(callback: Callback[_Value], value: _Value) -> object:
    result = callback(value) if callback else None
    return await result if isawaitable(result) else result
