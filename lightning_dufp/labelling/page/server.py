"""Listens on the loopback address, and runs the page in a background thread."""

import os
import secrets
import socket
import sys
import threading
import time
import webbrowser
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from werkzeug.serving import WSGIRequestHandler, make_server

from lightning_dufp.errors import DuFPError
from lightning_dufp.labelling.page.api import Api
from lightning_dufp.labelling.page.routes import Routes
from lightning_dufp.reporting.previews import Convert
from lightning_dufp.review.session import Session

if TYPE_CHECKING:
    from lightning_dufp.review.core import Review

_LOOPBACK = "127.0.0.1"
_USUAL_PORTS = range(20_000, 30_000)  # Below those that systems hand out for outgoing connections.


class _QuietHandler(WSGIRequestHandler):
    timeout = 60

    def log(self, type: str, message: str, *args: object) -> None:
        """A line for each key press would bury the address, and spread its token."""


def _listen(port: int, folder: str | None) -> socket.socket:
    if port == 0 and folder is not None:
        # A browser keeps unsaved labels by port, so a run gets the same one again wherever that is free.
        usual = _USUAL_PORTS[zlib.crc32(os.fsencode(folder)) % len(_USUAL_PORTS)]
        with suppress(OSError):
            return socket.create_server((_LOOPBACK, usual))
    try:
        return socket.create_server((_LOOPBACK, port))
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else "there is no such port"
        raise DuFPError(f"The page cannot use port {port} ({cause}). Give another, or 0 for a free one.") from None


def _has_screen() -> bool:
    """Without one, ``webbrowser`` would start a text browser in the user's terminal."""
    return sys.platform in ("win32", "darwin") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


class Server:
    """A running labelling page. As a context manager, it closes at the end of the block.

    Attributes:
        url: The page's address, with the token that it asks for.
        port: The port that it listens on.
    """

    def __init__(self, api: Api, port: int, folder: str | None) -> None:
        token = secrets.token_hex(24)
        with _listen(port, folder) as listening:  # Werkzeug takes a copy. On a taken port, it would end the process.
            self.port: int = listening.getsockname()[1]
            self._http = make_server(
                _LOOPBACK, self.port, Routes(api, token), True, request_handler=_QuietHandler, fd=listening.fileno()
            )
        self.url = f"http://{_LOOPBACK}:{self.port}/?token={token}"
        self._thread = threading.Thread(target=self._http.serve_forever, args=(0.1,), name="dufp-page", daemon=True)
        self._thread.start()

    def wait(self) -> None:
        """Block until Ctrl-C or `close`. A script needs this, because the page ends with its process."""
        with suppress(KeyboardInterrupt):
            while self._thread.is_alive():
                time.sleep(0.2)  # On Windows, Ctrl-C does not interrupt a `join`.

    def close(self) -> None:
        """Stop the page, and free its port."""
        self._http.shutdown()
        self._thread.join()  # It closes the socket as it ends.

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Server({self.url if self._thread.is_alive() else 'closed'})"

    def _repr_html_(self) -> str:
        return f'<a href="{self.url}" target="_blank" rel="noopener">Open the labelling page</a>'


def serve(
    review: "Review | Session",
    pool: Any = None,
    *,
    reference: Any = None,
    preview: Convert | None = None,
    port: int = 0,
    browser: bool = True,
) -> Server:
    """Start the page in a background thread, and print its address. ``Review.serve`` describes the arguments."""
    session = review if isinstance(review, Session) else review._session
    server = Server(Api(session, pool, reference, preview), port, session.folder)
    print(f"Label at {server.url}", flush=True)
    if "SSH_CONNECTION" in os.environ:
        tunnel = f"ssh -N -L {server.port}:{_LOOPBACK}:{server.port} {socket.gethostname()}"
        print(f"To open it on your own computer, first run this there: {tunnel}", flush=True)
    if browser and _has_screen():
        threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
    return server
