"""A broker's address and credentials, from its URL."""

from __future__ import annotations

import ssl
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote, urlsplit

from dia_agent import InputError
from dia_agent._runtime.link import masked

_OPTIONS = ("cafile", "certfile", "keyfile", "protocol")


@dataclass(frozen=True)
class Broker:
    name: str
    """The URL without its password."""
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    version_5: bool

    @classmethod
    def parse(cls, url: str, tls: ssl.SSLContext | None = None) -> Broker:
        name = masked(str(url))
        problem = InputError(
            f"{name!r} is not a broker URL: give mqtt://host:1883 or mqtts://user:password@host, "
            "with special characters in the password percent-encoded"
        )
        try:
            parts = urlsplit(str(url))
            port = parts.port
        except ValueError:
            raise problem from None
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.path.strip("/"):
            raise problem
        options = dict(parse_qsl(parts.query))
        if parts.fragment or set(options) - set(_OPTIONS):
            raise InputError(f"{name!r} has an unknown option: use only {', '.join(_OPTIONS)}")
        protocol = options.pop("protocol", "5")
        if protocol not in ("5", "3.1.1"):
            raise InputError(f"{name!r} has the protocol {protocol!r}: give 5 or 3.1.1")
        if parts.scheme == "mqtt" and options:
            raise InputError(f"{name!r} names certificates but is not encrypted: use mqtts://")
        if parts.scheme == "mqtts" and tls is None:
            try:
                tls = ssl.create_default_context(cafile=options.get("cafile"))
                if "certfile" in options:
                    tls.load_cert_chain(options["certfile"], options.get("keyfile"))
            except OSError as error:
                raise InputError(
                    f"a certificate of {name!r} cannot be loaded ({error}): give paths of PEM files"
                ) from None
        username, password = (part and unquote(part) for part in (parts.username, parts.password))
        port = port or (8883 if tls else 1883)
        return cls(name, parts.hostname, port, username, password, tls, protocol == "5")
