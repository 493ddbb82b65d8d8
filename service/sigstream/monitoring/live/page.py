"""The live page's endpoints, and who may see them."""

import json
import time
from collections.abc import Callable
from importlib.resources import files
from ipaddress import ip_address
from urllib.parse import urlsplit

from sigstream.config.keys import HttpSettings
from sigstream.monitoring.live.board import Board
from sigstream.monitoring.live.history import POINTS
from sigstream.monitoring.web import Endpoint, Request, Response

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
# The browser itself then refuses anything from outside, and any text that is used as markup.
_POLICY = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none';"
    " frame-ancestors 'none'; require-trusted-types-for 'script'"
}
_OFF = b"The live page is off. It shows your data; to switch it on, set http.page = true.\n"
_FOREIGN = b"The live page answers only to localhost and to loopback addresses.\n"


def is_on(http: HttpSettings) -> bool:
    return _is_loopback(http.host) if http.page is None else http.page


def endpoints(
    http: HttpSettings, board: Board, status: Callable[[], dict[str, object]]
) -> dict[str, Endpoint]:
    """The page's files and its data. `status` gives the facts for its heading."""
    if not is_on(http):
        return {"/": lambda _: Response(_OFF, status=404)}

    def data(request: Request) -> Response:
        query = request.query
        try:
            since = float(query.get("since", 0))
        except ValueError:
            return Response(b"since should be a number\n", status=400)
        trace = board.follow(query.get("pipeline", ""), query.get("stream", ""))
        answer = {
            **status(),
            **board.overview(query.get("find", "")),
            "trace": trace and trace.since(since),
            "most_points": POINTS,
            "now": time.time(),
        }
        return Response(json.dumps(answer, allow_nan=False).encode(), "application/json")

    table = {"/live.json": data} | {path: _file(*file) for path, file in _FILES.items()}
    if _is_loopback(http.host):
        return {path: _for_this_machine(endpoint) for path, endpoint in table.items()}
    return table


def _file(name: str, media_type: str) -> Endpoint:
    body = (files("sigstream.monitoring.live") / name).read_bytes()
    return lambda _: Response(body, f"{media_type}; charset=utf-8", headers=_POLICY)


def _for_this_machine(endpoint: Endpoint) -> Endpoint:
    """A site can point its own name at 127.0.0.1 and so read the page from a visitor's browser.
    Such a request still carries that name."""

    def guarded(request: Request) -> Response:
        try:
            local = _is_loopback(urlsplit(f"//{request.host}").hostname or "")
        except ValueError:
            local = False
        return endpoint(request) if local else Response(_FOREIGN, status=403)

    return guarded


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
