"""The HTTP endpoints. They have their own threads, so they answer even if the service is stuck."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

from sigstream.config.keys import HttpSettings
from sigstream.errors import UserError


@dataclass(frozen=True)
class Request:
    query: Mapping[str, str]
    host: str


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Endpoint = Callable[[Request], Response]


def verdict(trouble: Callable[[], str | None]) -> Endpoint:
    """An endpoint that answers 200, or 503 with the reason."""

    def endpoint(_: Request) -> Response:
        reason = trouble()
        return Response(f"{reason or 'ok'}\n".encode(), status=503 if reason else 200)

    return endpoint


@contextmanager
def serving(settings: HttpSettings, endpoints: Mapping[str, Endpoint]) -> Iterator[str]:
    """Serve the endpoints by path. Gives the URL, with the port chosen if it was set to 0."""
    try:
        server = _Server(settings, endpoints)
    except OSError as error:
        raise UserError(
            f"can't listen on {settings.listen}: {error.strerror}; change http.listen"
        ) from None
    threading.Thread(target=server.serve_forever, args=[0.1], name="http", daemon=True).start()
    try:
        yield f"http://{settings.listen.rpartition(':')[0]}:{server.server_address[1]}"
    finally:
        server.shutdown()
        server.server_close()


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, settings: HttpSettings, endpoints: Mapping[str, Endpoint]) -> None:
        self.endpoints = endpoints
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        super().__init__((settings.host, settings.port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        try:
            super().handle()
        except (ConnectionError, TimeoutError):
            self.close_connection = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        endpoint = self.server.endpoints.get(path)
        request = Request(dict(parse_qsl(query, True)), self.headers.get("Host", ""))
        response = endpoint(request) if endpoint else Response(b"not found\n", status=404)
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        for name, value in response.headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes and probes would drown the log."""
