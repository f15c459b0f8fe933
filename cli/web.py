"""`--web`: the live page beside a command. Its server is loaded only if it is asked for."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mergecast.agents.sharing.names import by_name
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal
from mergecast.protocol.observing.story import Stage, Story
from mergecast.protocol.session.observer import Observer

if TYPE_CHECKING:
    from mergecast.live_page.server import PageServer
    from mergecast.protocol.versions.status import Status

Web = Annotated[
    str | None, option("--web", "Serve a live page of the swarm, until Ctrl-C.", "[HOST:]PORT")
]

_PATIENCE = 5.0


class LivePage:
    def __init__(self, server: "PageServer", terminal: Terminal) -> None:
        self._server, self._terminal = server, terminal

    def show(self, observer: Observer) -> None:
        self._server.source = lambda: observer.story

    def show_status(self, status: "Status") -> None:
        self._server.status = status

    def invite(self) -> None:
        url = self._server.address.url
        self._terminal.say(f"Open {url} to step through the merges. Ctrl-C stops.", "bold")

    def linger(self) -> None:
        """Keep serving. Ctrl-C then leaves the command's exit code as it is."""

        async def wait() -> None:
            self.invite()  # Only now is a signal sure to be caught.
            await asyncio.Event().wait()

        last = replace(self._server.source(), is_over=True)
        self._server.source = lambda: last
        with suppress(typer.Exit):
            run_until_stopped(wait())

    @asynccontextmanager
    async def beside(self, observing: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
        """Observe while a swarm runs in the block. A failure of that leaves the swarm alone."""
        task = asyncio.create_task(observing)
        task.add_done_callback(self._note_failure)
        try:
            yield
            await self.briefly_await(_has_ended)
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def briefly_await(self, condition: Callable[[Story], bool]) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                while not condition(self._server.source()):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    def _note_failure(self, task: asyncio.Task[object]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._terminal.note(f"the page no longer follows the swarm: {error}")


@contextmanager
def live_page(web: str | None, title: str, terminal: Terminal) -> Iterator[LivePage | None]:
    if web is None:
        yield None
        return
    from mergecast.live_page.address import PageAddress
    from mergecast.live_page.server import PageServer  # aiohttp is slow to import

    with PageServer(PageAddress.parse(web), title, by_name) as server:
        audience = " (open to whoever can reach this port)" if server.is_public else ""
        terminal.say(f"page    {server.address.url}{audience}", "bold")
        yield LivePage(server, terminal)


def _has_ended(story: Story) -> bool:
    if any(each.is_pulling for each in story.pullers):
        return False
    return story.has_concluded or all(
        each.stage is Stage.FINISHED or each.is_idle for each in story.rounds[-1:]
    )
