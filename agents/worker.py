"""Running an agent in a process of its own.

The parent sends the call, and gets back events and then the result, each as one line. They are
pickled, which is safe here because the pipe joins two processes of one program.
"""

import asyncio
import base64
import pickle
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

from mergecast.agents.driver import EventHandler
from mergecast.broker.processes import child_process, run_on_selector_loop, stop_with_parent
from mergecast.protocol import MergecastError, SwarmError

_Result = TypeVar("_Result")


async def in_own_process(
    agent: Callable[..., Awaitable[_Result]],
    arguments: Mapping[str, Any],
    on_event: EventHandler | None,
) -> _Result:
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    async with child_process(*command) as child:
        child.send(_packed((agent, arguments, on_event is not None)))
        while line := await child.read_line():
            kind, content = _unpacked(line)
            if kind == "result":
                return cast(_Result, content)
            if kind == "error":
                raise content
            if on_event:
                on_event(content)
    raise SwarmError(f"the process of agent {arguments['id']} ended without a result")


def serve() -> None:
    if line := sys.stdin.readline():
        with suppress(asyncio.CancelledError, BrokenPipeError):
            run_on_selector_loop(_call(*_unpacked(line)))


async def _call(
    agent: Callable[..., Awaitable[object]], arguments: Mapping[str, Any], wants_events: bool
) -> None:
    on_event = (lambda event: _reply("event", event)) if wants_events else None
    task = asyncio.ensure_future(agent(**arguments, on_event=on_event))

    def stop() -> None:
        with suppress(RuntimeError):  # the loop has closed: the agent is done already
            task.get_loop().call_soon_threadsafe(task.cancel)

    stop_with_parent(stop)
    try:
        _reply("result", await task)
    except MergecastError as error:
        _reply("error", error)


def _reply(kind: str, content: object) -> None:
    print(_packed((kind, content)), flush=True)


def _packed(content: object) -> str:
    return base64.b64encode(pickle.dumps(content)).decode()


def _unpacked(line: str) -> Any:
    return pickle.loads(base64.b64decode(line))
