"""Who may ask the server, and what. No request names a file: the page is one document, and pictures travel in JSON."""

import json
import re
import secrets
from collections.abc import Callable, Iterable
from importlib.resources import files
from string import Template
from typing import Any

from werkzeug.exceptions import BadRequest, Forbidden, HTTPException, NotFound
from werkzeug.wrappers import Request, Response

from lightning_dufp.errors import DuFPError, log
from lightning_dufp.labelling.page.api import Api

MAX_REQUEST_BYTES = 256 * 1024
_SCRIPTS = ("dom.js", "storage.js", "link.js", "finder.js", "cards.js", "progress.js", "stage.js", "keys.js", "app.js")
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # Any port, because a tunnel may change it.
_POLICY = (
    "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _static(name: str) -> str:
    return files(__package__).joinpath("static").joinpath(name).read_text(encoding="utf-8")


def _page() -> Response:
    nonce, script = secrets.token_hex(16), "\n".join(map(_static, _SCRIPTS))
    page = Template(_static("index.html")).substitute(nonce=nonce, style=_static("page.css"), script=script)
    return Response(page, mimetype="text/html", headers={"Content-Security-Policy": _POLICY.format(nonce=nonce)})


class Routes:
    """The WSGI application."""

    def __init__(self, api: Api, token: str) -> None:
        self._token = token
        self._calls = {"/run": api.describe, "/next": api.upcoming, "/labels": api.store}

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        request = Request(environ)
        request.max_content_length = MAX_REQUEST_BYTES
        try:
            self._admit(request)
            response = self._answer(request)
        except HTTPException as error:
            response = Response(error.description, error.code)
        except DuFPError as error:
            response = Response(str(error), 422)
        except Exception as error:  # The page shows it, and keeps its labels.
            log.debug("The labelling page's request failed.", exc_info=True)
            response = Response(f"The server says: {type(error).__name__}: {error}", 500)
        response.headers.update(_HEADERS)
        return response(environ, start_response)

    def _admit(self, request: Request) -> None:
        host = request.headers.get("Host", "").lower()
        if not _OWN_HOST.fullmatch(host) or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise Forbidden("The labelling page answers only to itself, at 127.0.0.1 or localhost.")
        if not secrets.compare_digest(request.args.get("token", "").encode(), self._token.encode()):
            raise Forbidden("Open the whole address that the labelling page printed when it was last started.")

    def _answer(self, request: Request) -> Response:
        if (request.method, request.path) == ("GET", "/"):
            return _page()
        if request.method != "POST" or request.path not in self._calls:
            raise NotFound("There is nothing here.")
        if not isinstance(body := request.get_json(), dict):
            raise BadRequest("The request must be a JSON object.")
        return Response(json.dumps(self._calls[request.path](body), allow_nan=False), mimetype="application/json")
