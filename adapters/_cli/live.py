"""The report as a live page. A process of its own makes it, and only while somebody looks."""

from __future__ import annotations

import asyncio
import ipaddress
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from dia_agent import DiaError
from dia_agent._runtime.link import CachedTask

# A page is kept for at least this long, so that reloading it costs nothing.
_FRESH_SECONDS = 10.0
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
        self._page = CachedTask(self._make, _FRESH_SECONDS)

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
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(self._refresh(), self._loop).result(2 * _PATIENCE)
        if self._page.latest is None:
            notice = b"The report is not ready. If this lasts, read the service's log."
            return answer("503 Service Unavailable", notice, "text/plain", ("Refresh", "5"))
        return answer("200 OK", self._page.latest, "text/html")

    def close(self) -> None:
        self._page.close()

    async def _refresh(self) -> None:
        if self._page.is_due:
            self._page.start()
        assert self._page.task is not None
        await asyncio.wait([self._page.task], timeout=_PATIENCE)

    async def _make(self) -> bytes:
        try:
            return (await self._render()).encode()
        except DiaError as error:  # The last page stays, and says when it was made.
            _logger.warning("The report could not be made: %s", error)
            raise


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
