"""The report as a live page. A process of its own makes it, and only while somebody looks."""

from __future__ import annotations

import asyncio
import ipaddress
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from dia_agent import DiaError

# A page is fresh for this many seconds, or so many times as long as it took to make.
_FRESH_SECONDS, _REST = 10.0, 10
# Seconds for which a visitor waits for a fresh page, before getting the last one or a notice.
_PATIENCE = 10.0
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'"),
]
_logger = logging.getLogger("dia_agent")


class LivePage:
    """A WSGI application. It is made in the event loop, and called from the server's threads."""

    def __init__(self, render: Callable[[], Awaitable[str]], host: str) -> None:
        self._render, self._is_local = render, _is_loopback(host)
        self._loop = asyncio.get_running_loop()
        self._page: bytes | None = None
        self._fresh_until = 0.0
        self._task: asyncio.Task[None] | None = None

    def __call__(self, environ: dict[str, Any], start: Callable[..., Any]) -> Iterable[bytes]:
        def answer(status: str, body: bytes, kind: str, *headers: tuple[str, str]) -> list[bytes]:
            content = ("Content-Type", f"{kind}; charset=utf-8"), ("Content-Length", str(len(body)))
            start(status, [*content, *_HEADERS, *headers])
            return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            allowed = ("Allow", "GET, HEAD")
            return answer("405 Method Not Allowed", b"It is read-only.", "text/plain", allowed)
        if environ["PATH_INFO"] != "/":
            return answer("404 Not Found", b"The report is at /.", "text/plain")
        # Or a web site could read it, by pointing its own name at this machine.
        if self._is_local and not _is_loopback(_host(environ.get("HTTP_HOST", "localhost"))):
            return answer("403 Forbidden", b"Ask for it as localhost.", "text/plain")
        if time.monotonic() >= self._fresh_until:
            with suppress(TimeoutError):
                asyncio.run_coroutine_threadsafe(self._refresh(), self._loop).result(2 * _PATIENCE)
        if self._page is None:
            notice = b"The report is not ready. If this lasts, read the service's log."
            return answer("503 Service Unavailable", notice, "text/plain", ("Refresh", "5"))
        return answer("200 OK", self._page, "text/html")

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _refresh(self) -> None:
        if (self._task is None or self._task.done()) and time.monotonic() >= self._fresh_until:
            self._task = asyncio.create_task(self._make())
        if self._task:
            await asyncio.wait([self._task], timeout=_PATIENCE)

    async def _make(self) -> None:
        began = time.monotonic()
        try:
            self._page = (await self._render()).encode()
        except DiaError as error:  # The last page stays, and says when it was made.
            _logger.warning("The report could not be made: %s", error)
            self._fresh_until = time.monotonic() + _FRESH_SECONDS
        else:
            now = time.monotonic()
            self._fresh_until = now + max(_FRESH_SECONDS, _REST * (now - began))


def _host(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
