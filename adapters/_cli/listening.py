"""The service's small HTTP server, for its metrics and its report."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from dia_agent import InputError

App = Callable[[dict[str, Any], Callable[..., Any]], Iterable[bytes]]
Address = tuple[str, int]


def address_of(text: str, option: str) -> Address:
    """Without a host, only this machine can connect."""
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{option} is {text!r}: give a port, or HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


class _Handler(WSGIRequestHandler):
    timeout = 30  # Seconds, after which a client that stalls loses its thread.

    def log_message(self, *_: object) -> None:
        pass


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, address: Address) -> None:
        self.address_family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        super().__init__(address, _Handler)

    def handle_error(self, *_: object) -> None:
        """A client that has left or stalled is no fault of the service."""


@contextmanager
def listening(address: Address, apps: Mapping[str, App]) -> Iterator[None]:
    """`apps` are by path, and the last one answers any other."""

    def route(environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        return apps.get(environ["PATH_INFO"], [*apps.values()][-1])(environ, start_response)

    try:
        server = _Server(address)
    except OSError as error:
        host, port = address
        raise InputError(f"cannot listen on {host}:{port} ({error}): name another port") from None
    with server:
        server.set_app(route)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
