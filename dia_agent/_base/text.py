"""A file's bytes, and its text in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import gzip
import re
import sys
import unicodedata
import zlib
from pathlib import Path

from .errors import InputError

_FORMATS = "CSV, TSV, xlsx, JSON Lines, Parquet, Stata, SPSS or TOML"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def read_bytes(path: Path) -> bytes:
    """The content of a file, or of standard input for "-", unpacked if it is gzipped."""
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({cause}): check the path and the file") from None
    if not data.strip():
        raise InputError(f"{path} is empty: check the path")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown: try utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{path} is not {encoding} ({error}): give text in UTF-8, as one of {_FORMATS}"
            ) from None
        # Only the bytes that are not UTF-8 are guessed at: files get pasted together.
        text, guessed = data.decode(errors="surrogateescape").translate(_WINDOWS), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not text: give {_FORMATS}")
    return text, guessed


def tidy(text: str) -> str:
    """Without invisible characters, and with one form of each accent."""
    if text.isascii():
        return text.strip()
    return re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", text)).strip()


def key(name: object) -> str:
    """What is left of a name when case and the style of its spaces are ignored."""
    return re.sub(r"[\s_-]+", "_", tidy(str(name)).casefold())
