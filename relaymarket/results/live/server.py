"""Serves the live page to this machine alone, from a thread of its own."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack
from threading import Thread
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import ErrorHandler, OutputTransform

from protocol.errors import BadInput

LOOPBACK_NAMES = ["127.0.0.1", "localhost"]
DEFAULT_PORT = 5006  # Bokeh's own

# The browser may load nothing from elsewhere, and no other site may frame the page to borrow its clicks.
# Bokeh needs inline scripts and styles, and compiles our callbacks with eval.
CONTENT_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval' blob:; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; frame-ancestors 'none'"
)


class PageServer(ExitStack):
    """The port is taken at once, so that a taken one is refused before a market starts. Leaving the block frees it."""

    def __init__(self, port: int | None) -> None:
        super().__init__()
        self._listener = self.enter_context(_listen(port))
        self.address = f"http://127.0.0.1:{self._listener.getsockname()[1]}/"

    def start(self, make_page: Callable[[Document], object]) -> None:
        """`make_page` is called for each visitor, in the server's thread."""
        # Bokeh and Tornado would log every refused request and every closed tab.
        for name in "bokeh", "tornado.access", "tornado.general":
            logging.getLogger(name).setLevel(logging.ERROR)
        loop = asyncio.new_event_loop()
        ended = asyncio.Event()
        serve = _serve(make_page, self._listener, ended)
        thread = Thread(target=loop.run_until_complete, args=(serve,), name="live page", daemon=True)
        thread.start()
        self.callback(thread.join, timeout=5)
        self.callback(loop.call_soon_threadsafe, ended.set)


def _listen(port: int | None) -> socket.socket:
    try:
        listener = socket.create_server(("127.0.0.1", DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        problem = str(error.strerror).partition(" (")[0].lower()
        raise BadInput(f"cannot serve the page on port {port}: {problem}. Give another --port, or 0 for any.") from None
    listener.setblocking(False)
    return listener


async def _serve(make_page: Callable[[Document], Any], listener: socket.socket, ended: asyncio.Event) -> None:
    site = _LoopbackSite(
        Application(FunctionHandler(make_page)),
        extra_websocket_origins=LOOPBACK_NAMES,
        transforms=[_AddContentPolicy],
        ico_path="none",
    )
    http = HTTPServer(site)
    http.add_socket(listener)
    server = BaseServer(IOLoop.current(), site, http)
    server.start()
    await ended.wait()
    # Open pages get a moment to fetch the last round.
    await asyncio.sleep(0.3 if server.get_sessions() else 0)
    server.stop()


class _LoopbackSite(BokehTornado):  # type: ignore[misc]
    """Bokeh's application, closed to other sites whatever Bokeh's environment variables say."""

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        # Any web page can send requests to loopback. The browser then names that page as the Origin,
        # or as the Host if the page has pointed its own name at 127.0.0.1.
        own_origin = f"http://{request.host}"
        if request.host_name not in LOOPBACK_NAMES or request.headers.get("Origin", own_origin) != own_origin:
            return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **options)

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Bokeh's scripts come from this server. MathJax is left out, so that no name is read as a formula."""
        return Resources(
            mode="server",
            root_url="./",  # A proxy, such as Jupyter's, may put the page under a prefix.
            path_versioner=StaticHandler.append_version,
            components=["bokeh", "bokeh-widgets"],
            log_level="warn",
        )


class _AddContentPolicy(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = CONTENT_POLICY
        return status_code, headers, chunk
