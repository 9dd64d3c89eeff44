"""A user's file: its bytes, its text in whatever encoding it was saved, and its unpacked size."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Self

from . import limits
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
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_BLOCK = 2**20


class Source:
    """A file, or standard input for "-". It is unpacked if it is gzipped, and never held whole."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self._encoding = path, encoding
        self.is_guessed = False
        """Whether text that was not UTF-8 has been read as Windows-1252."""
        self._held = 0

    def __enter__(self) -> Self:
        with ExitStack() as self._files:
            try:
                self._open()
            except (OSError, EOFError, zlib.error) as error:
                cause = getattr(error, "strerror", None) or error
                raise InputError(
                    f"{self.path} cannot be read ({cause}): check the path and the file"
                ) from None
            self._files = self._files.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def check(self, unpacked: int) -> None:
        if unpacked > self.most_bytes:
            raise InputError(
                f"{self.path} unpacks to over {self.most_bytes >> 20:,} MB. The limit is "
                f"{limits.UNPACKED_BYTES >> 20} MB, or {limits.UNPACKED_FACTOR} times the file's "
                "size if that is more: drop columns or rows, or save it as plain CSV"
            )

    def hold(self, size: int) -> None:
        """Before so many more bytes of its content are kept in memory."""
        self._held += size
        self.check(self._held)

    def blocks(self) -> Iterator[str]:
        """Its text from the start. Several of these can be read side by side."""
        encoding = self._encoding or self._marked_encoding()
        try:
            "".encode(encoding or "utf-8")  # Only this refuses a codec that is not for text.
            errors = "strict" if encoding else "surrogateescape"
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
            for position in range(0, self.size, _BLOCK):
                is_last = position + _BLOCK >= self.size
                self.file.seek(position)
                text = self._mended(decoder.decode(self.file.read(_BLOCK), is_last))
                text = text if position else text.lstrip("\ufeff")
                text = text.rstrip("\x1a\0") if is_last else text
                if "\0" in text:
                    raise InputError(f"{self.path} is not text: give {_FORMATS}")
                yield text
        except LookupError:
            raise InputError(f"the encoding {encoding!r} is unknown: try utf-8 or cp1252") from None
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is not {encoding} ({error}): give text in UTF-8, as one of {_FORMATS}"
            ) from None

    def _open(self) -> None:
        if str(self.path) == "-":
            self._use(self._copied(sys.stdin.buffer, lambda size: None))
        else:
            file = self._files.enter_context(self.path.open("rb"))
            self._use(file if file.seekable() else self._copied(file, lambda size: None))
        self.most_bytes = max(limits.UNPACKED_BYTES, limits.UNPACKED_FACTOR * self.size)
        if self.head.startswith(b"\x1f\x8b"):
            self._use(self._copied(gzip.GzipFile(fileobj=self.file, mode="rb"), self.check))

    def _use(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, os.SEEK_END)
        file.seek(0)
        self.head = file.read(2000)
        file.seek(0)

    def _copied(
        self, stream: IO[bytes] | io.BufferedIOBase, check: Callable[[int], None]
    ) -> IO[bytes]:
        copy = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while block := stream.read(_BLOCK):
            check(copy.tell())
            copy.write(block)
        return copy

    def _marked_encoding(self) -> str | None:
        head = self.head
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        if marked is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark.
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return marked

    def _mended(self, text: str) -> str:
        """Only the bytes that are not UTF-8 are guessed at: files get pasted together."""
        if text.isascii() or not _NOT_UTF8.search(text):
            return text
        self.is_guessed = True
        return text.translate(_WINDOWS)
