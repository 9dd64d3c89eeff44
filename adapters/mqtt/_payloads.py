"""From a message's bytes to checked entries. Whatever fails a check becomes a `Reject`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

from dia_agent import _limits
from dia_agent._errors import InputError
from dia_agent._requests import Reject
from dia_agent._values import clean_id

T = TypeVar("T")
# The closing quote is optional so that an unclosed string cannot make the search quadratic.
_NOT_A_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.DOTALL)


def parse(payload: bytes, size: int, check: Callable[[object], T]) -> list[T | Reject]:
    """One entry for an object, or one for each element of a list."""
    try:
        document = _document(payload, size)
    except InputError as error:
        return [unreadable(payload, str(error))]
    entries: list[T | Reject] = []
    for fields in document if isinstance(document, list) else [document]:
        try:
            entries.append(check(fields))
        except InputError as error:
            entries.append(reject(fields, error))
    return entries


def unreadable(payload: bytes, reason: str) -> Reject:
    return Reject(None, None, reason, _storable(payload.decode(errors="backslashreplace")))


def reject(fields: object, error: InputError) -> Reject:
    def known(name: str) -> str | None:
        try:
            return clean_id(fields.get(name), name) if isinstance(fields, dict) else None
        except InputError:
            return None

    text = _storable(json.dumps(fields, ensure_ascii=False))
    return Reject(known("unit_id"), known("event_id"), str(error), text)


def _document(payload: bytes, size: int) -> object:
    if size > _limits.PAYLOAD_BYTES:
        raise InputError(
            f"the payload has {size:,} bytes and the limit is {_limits.PAYLOAD_BYTES:,}: split it"
        )
    try:
        text = payload.decode().removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise InputError(f"the payload is not UTF-8 ({error.reason}): send JSON in UTF-8") from None
    if text.count("{") + text.count("[") > _limits.PAYLOAD_DEPTH:
        depths = accumulate(1 if mark in "[{" else -1 for mark in _NOT_A_BRACKET.sub("", text))
        if max(depths, default=0) > _limits.PAYLOAD_DEPTH:
            raise InputError(
                f"the payload is nested more than {_limits.PAYLOAD_DEPTH} deep: "
                "send an object or a list of objects"
            )
    try:
        document = json.loads(text)
    except ValueError as error:
        raise InputError(f"the payload is not JSON ({error}): send a JSON object") from None
    if isinstance(document, list) and len(document) > _limits.EVENTS_PER_MESSAGE:
        raise InputError(
            f"the payload has {len(document):,} entries and the limit is "
            f"{_limits.EVENTS_PER_MESSAGE:,}: split it"
        )
    return document


def _storable(text: str) -> str:
    """PostgreSQL takes no NUL, and neither database takes a lone surrogate."""
    text = text[: _limits.REJECT_CHARACTERS].replace("\0", "\\x00")
    return text.encode(errors="backslashreplace").decode()
