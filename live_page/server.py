"""Serving the page from a thread of its own, so that it answers whatever the command is doing.

Browsers poll, and get an empty answer while nothing has changed. So no client has a queue.
"""

import asyncio
import hashlib
import ipaddress
import logging
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import lru_cache, partial
from importlib.resources import files
from typing import Self

from aiohttp import web
from aiohttp.http import HttpProcessingError

from mergecast.html_report.style import STYLE
from mergecast.live_page.address import PageAddress
from mergecast.live_page.bookmark import Bookmark
from mergecast.live_page.page import page_html
from mergecast.live_page.renaming import renamed
from mergecast.live_page.versions import versions_html
from mergecast.protocol.observing.story import Story
from mergecast.protocol.versions.status import Status

MOST_CONNECTIONS = 64
_PAGES_KEPT = 16
_REST_PER_DRAWING = 10  # So following a swarm takes about a tenth of a core at most.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

# A malformed request gets its 400, and is no reason for a traceback in the terminal.
_LOGGER = logging.getLogger(__name__)
_LOGGER.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))


class PageServer:
    """It serves inside its `with` block. `source` is called from the server's thread."""

    def __init__(
        self, address: PageAddress, title: str, rename: Callable[[str], str] = str
    ) -> None:
        self.source: Callable[[], Story] = Story
        self.status: Status | None = None
        """Of a publication. It is shown in place of any story."""
        self._socket = address.listen()
        host, port = self._socket.getsockname()[:2]
        self.address = replace(address, port=port)
        self.is_public = not ipaddress.ip_address(host).is_loopback
        self._title, self._rename = title, rename
        self._story: Story | None = None
        self._page: Callable[[Bookmark], tuple[bytes, str]]
        self._fresh_until = 0.0
        self._stop: Future[None] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set_result(None)
        self._thread.join()

    async def _serve(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=1)
        app.on_response_prepare.append(_add_headers)
        own = files(__package__)
        app.add_routes(
            [
                web.get("/", self._show),
                web.get("/ready", self._say_if_ready),
                _file("/report.css", STYLE.encode(), "text/css"),
                _file("/page.css", (own / "page.css").read_bytes(), "text/css"),
                _file("/page.js", (own / "page.js").read_bytes(), "text/javascript"),
                _file("/icon.svg", (own / "icon.svg").read_bytes(), "image/svg+xml"),
            ]
        )
        runner = web.AppRunner(app, access_log=None, logger=_LOGGER, shutdown_timeout=0.5)
        await runner.setup()
        assert runner.server
        admit = partial(_admit, runner.server)
        listener = await asyncio.get_running_loop().create_server(admit, sock=self._socket)
        await asyncio.wrap_future(self._stop)
        listener.close()
        await runner.cleanup()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if not self.address.answers_to(request.headers.get("Host", "")):
            raise web.HTTPMisdirectedRequest(
                text="This page does not go by that name. Use its address, or the name in --web.\n"
            )
        return await handler(request)

    async def _show(self, request: web.Request) -> web.Response:
        try:
            bookmark = Bookmark.of(request.query)
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        if self.status:
            return _answer(request, *_tagged(versions_html(self.status, self._title)))
        began = time.monotonic()
        if began >= self._fresh_until and (story := self.source()) is not self._story:
            draw = partial(self._draw, renamed(story, self._rename))
            self._story, self._page = story, lru_cache(_PAGES_KEPT)(draw)
        body, tag = self._page(bookmark)
        rest = _REST_PER_DRAWING * (time.monotonic() - began)
        if began >= self._fresh_until:
            self._fresh_until = began + rest
        return _answer(request, body, tag)

    def _draw(self, story: Story, bookmark: Bookmark) -> tuple[bytes, str]:
        return _tagged(page_html(story, self._title, bookmark))

    async def _say_if_ready(self, _: web.Request) -> web.Response:
        if not (self.status or self.source().is_connected):
            raise web.HTTPServiceUnavailable(text="waiting for the broker\n")
        return web.Response(text="watching\n")


def _tagged(html: str) -> tuple[bytes, str]:
    body = html.encode()
    return body, f'"{hashlib.sha256(body).hexdigest()[:32]}"'


def _answer(request: web.Request, body: bytes, tag: str) -> web.Response:
    if request.headers.get("If-None-Match") == tag:
        return web.Response(status=304, headers={"ETag": tag})
    return web.Response(body=body, content_type="text/html", charset="utf-8", headers={"ETag": tag})


def _admit(server: web.Server) -> asyncio.Protocol:
    """The oldest connections make space, so idle ones cannot lock a browser out."""
    for oldest in server.connections[: 1 - MOST_CONNECTIONS]:
        if oldest.transport:
            oldest.transport.abort()
    return server()


def _file(path: str, body: bytes, content_type: str) -> web.RouteDef:
    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return web.get(path, send)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
