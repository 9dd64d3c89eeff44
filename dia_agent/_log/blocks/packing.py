"""Arrays and the objects that hold them, as bytes: a checksum, JSON, and the arrays' memory.

Whoever can write to a log must not run code in its readers. So this is no pickle: it makes only
this package's own classes, and fills them without calling them.
"""

from __future__ import annotations

import json
import struct
import sys
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any
from zlib import crc32

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_HEAD = struct.Struct("<II")
# Bytes. NumPy is slow on arrays that do not start at a multiple of their items' size.
_ALIGNMENT = 8


def packed(value: object) -> bytes:
    buffers: list[bytes] = []
    text = json.dumps(_plain(value, buffers)).encode()
    body = b"".join(_padded(part) for part in (text, *buffers))
    return _HEAD.pack(crc32(body), len(text)) + body


def unpacked(content: bytes) -> Any:
    """None if it is damaged."""
    try:
        checksum, length = _HEAD.unpack_from(content)
        body = memoryview(content)[_HEAD.size :]
        if crc32(body) != checksum:
            return None
        return _Unpacker(body, length).value(json.loads(bytes(body[:length])))
    except (ValueError, TypeError, LookupError, AttributeError, struct.error):
        return None


def _padded(part: bytes) -> bytes:
    return part + bytes(-len(part) % _ALIGNMENT)


def _plain(value: Any, buffers: list[bytes]) -> Any:
    """A JSON scalar, or a list of a tag and its parts."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        buffers.append(value.tobytes())
        return ["array", value.dtype.str, value.shape, isinstance(value, np.generic)]
    if kind in (list, tuple):
        return [kind.__name__, *(_plain(one, buffers) for one in value)]
    if kind is dict:
        return ["dict", *(_plain(pair, buffers) for pair in value.items())]
    if not kind.__module__.startswith(_PACKAGE + "."):
        raise TypeError(f"a {kind.__name__} cannot be stored")
    parts = tuple(value) if isinstance(value, tuple) else _attributes(value)
    return ["object", kind.__module__, kind.__name__, _plain(parts, buffers)]


def _attributes(value: Any) -> dict[str, Any]:
    names = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
    kept = (n for n in names if not isinstance(getattr(type(value), n, None), cached_property))
    return {name: getattr(value, name) for name in kept}


class _Unpacker:
    def __init__(self, body: memoryview, start: int) -> None:
        self._body, self._start = body, start

    def value(self, plain: Any) -> Any:
        if not isinstance(plain, list):
            return plain
        tag, *parts = plain
        if tag == "array":
            return self._array(*parts)
        if tag == "object":
            return self._object(*parts)
        return {"list": list, "tuple": tuple, "dict": dict}[tag](map(self.value, parts))

    def _array(self, dtype: str, shape: list[int], is_scalar: bool) -> Any:
        start = self._start + -self._start % _ALIGNMENT
        array = np.frombuffer(self._body, dtype, int(np.prod(shape)), start).reshape(shape)
        self._start = start + array.nbytes
        return array[()] if is_scalar else array.copy()

    def _object(self, module: str, name: str, plain: Any) -> Any:
        kind, parts = getattr(sys.modules[module], name), self.value(plain)
        if not kind.__module__.startswith(_PACKAGE + "."):
            raise TypeError(f"{name} is no class of {_PACKAGE}")
        if isinstance(parts, tuple):
            return tuple.__new__(kind, parts)
        made = object.__new__(kind)
        vars(made).update(parts)
        return made
