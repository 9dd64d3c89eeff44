"""The formats that come row by row. Text that could be split in several ways gives several."""

from __future__ import annotations

import io
import json
import pickle
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._base.launch import find_python, launch
from ..._base.source import Source
from ..._base.text import key
from . import readstat
from .arrays import Labelled
from .delimited import delimited

Line = tuple[int, Sequence[Any]]
# Each format's first bytes, and its reader in pyreadstat. Stata has a tag only from version 13.
_PACKAGES = {
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00", "read_dta"),
    "SPSS": (rb"\$FL[23]", "read_sav"),
}
_STRICT_NAMES = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}
# Between two objects of JSON: an array's marks, comments and the fences of Markdown.
_GAP = re.compile(r"(?:[\s,\[\]]++|(?:#|//|```).*+\n|```)*+")
# A spreadsheet keeps 15 digits, and writes zeros for the rest.
_ROUNDED_FROM = 1e15


class Sheet(NamedTuple):
    lines: Iterator[Line]
    """Each row, with its number as the user would find it. Many may come as one batch."""
    name: str | None = None
    """Of a workbook's sheet."""
    separator: str | None = None


def sheets(source: Source, encoding: str | None) -> list[Sheet]:
    """The format is told by the content, since names often lie. None for JSON without a row."""
    path = source.path
    if source.head.startswith(b"PK\x03\x04"):
        return _workbook(source)
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook: save it as plain xlsx or CSV")
    for package, (mark, reader) in _PACKAGES.items():
        if re.match(mark, source.head):
            return [Sheet(_statistical(source, package, reader, encoding))]
    start = next(source.blocks(), "").strip()
    if re.match(_GAP.pattern + r"\{", start):
        return [Sheet(_json(source))]
    if start == "[]" or (not start and {".jsonl", ".ndjson"} & set(path.suffixes)):
        return []
    if not start:
        raise InputError(f"{path} is empty: check the path")
    hint = re.match(r'(?i)"?sep=([^\r\n"])', start)
    return [Sheet(delimited(source, mark), None, mark) for mark in (hint[1] if hint else ",;\t|")]


def _json(source: Source) -> Iterator[Line]:
    """It is read twice, since any row may bring a new column."""
    names: dict[str, None] = {}
    is_exact, shape = False, dict[str, Any]().keys()
    for record in _records(source):
        if record.keys() != shape and len(names) <= limits.COLUMNS:
            shape = record.keys()
            names |= dict.fromkeys(shape)
            is_exact |= len(set(map(key, shape))) < len(shape)
    # Keys that differ only in case or spaces are one column, unless a record has both.
    spellings: dict[str, str] = {}
    column = {name: spellings.setdefault(name if is_exact else key(name), name) for name in names}
    headers = list(spellings.values())
    yield 0, headers
    for number, record in enumerate(_records(source), 1):
        cells = {column.get(name): value for name, value in record.items()}
        yield number, [*map(cells.get, headers)]


def _records(source: Source) -> Iterator[dict[str, Any]]:
    """Objects one to a line, or spread over lines, or in one array."""
    decoder, blocks = json.JSONDecoder(parse_float=Decimal), source.blocks()
    text, position, number = "", 0, 1
    while True:
        start = _GAP.match(text, position).end()  # type: ignore[union-attr]
        try:
            record, position = decoder.raw_decode(text, start)
        except (ValueError, RecursionError, ArithmeticError) as error:
            if len(text) - start < limits.LINE_CHARACTERS and (block := next(blocks, "")):
                text, position = text[start:] + block, 0
                continue
            if start == len(text):
                return
            raise InputError(
                f"row {number} of {source.path} is not JSON Lines ({getattr(error, 'msg', error)}),"
                f" or has over {limits.LINE_CHARACTERS:,} characters: mend that line"
            ) from None
        if not isinstance(record, dict):
            raise InputError(
                f"row {number} of {source.path} is {shown(record)}: give one object a line"
            )
        yield record
        number += 1


def _workbook(source: Source) -> list[Sheet]:
    import openpyxl

    def marked(cell: Any) -> Any:
        is_rounded = type(cell) in (int, float) and abs(cell) >= _ROUNDED_FROM
        return Labelled.of(cell, f"{cell:.15e}") if is_rounded else cell

    def lines(sheet: Any) -> Iterator[Line]:
        sheet.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        size = 0
        try:
            for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                # One stored text can stand in any number of cells, and so can none.
                size += 8 * (len(cells) + 4) + sum(len(one) for one in cells if type(one) is str)
                source.check(size)
                yield number, [*map(marked, cells)]
        except Exception as error:
            raise _damaged(source.path, "an xlsx workbook", error) from None

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(_transitional(source), read_only=True, data_only=True)
    except Exception as error:
        raise _damaged(source.path, "an xlsx workbook", error) from None
    return [Sheet(lines(sheet), sheet.title) for sheet in book.worksheets]


def _transitional(source: Source) -> IO[bytes]:
    """A Strict Open XML workbook with the names of the usual kind, which alone openpyxl reads."""
    with zipfile.ZipFile(source.file) as book:
        source.check(sum(part.file_size for part in book.infolist()))
        if b"purl.oclc.org/ooxml" not in book.read("_rels/.rels"):
            return source.file
        with zipfile.ZipFile(converted := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                part = book.read(name).replace(b' conformance="strict"', b"")
                for strict, usual in _STRICT_NAMES.items():
                    part = part.replace(
                        b"purl.oclc.org/ooxml/" + strict, b"schemas.openxmlformats.org/" + usual
                    )
                copy.writestr(name, part.replace(b' dateCompatibility="0"', b""))
    return converted


def _statistical(source: Source, package: str, reader: str, encoding: str | None) -> Iterator[Line]:
    try:
        import_module("pyreadstat")
    except ImportError:
        raise InputError(
            f"{source.path} is a file of {package}: install dia-agent with the extra "
            "[stata-spss], or save it as CSV"
        ) from None
    answer = _read_apart(source, reader, encoding)
    if isinstance(answer, int):
        source.check(answer)
    if isinstance(answer, str):
        raise _damaged(source.path, f"a file of {package}", answer)
    columns, labels = answer
    for name, texts in labels.items():
        named = list(texts.values())
        codes = {
            code: Labelled.of(code, text if named.count(text) == 1 else f"{text} ({code:g})")
            for code, text in texts.items()
            if not isinstance(code, str)
        }
        columns[name] = [codes.get(cell, cell) for cell in columns[name]]
    yield 0, list(columns)
    yield from enumerate(zip(*columns.values(), strict=True), 1)


def _read_apart(source: Source, reader: str, encoding: str | None) -> Any:
    """What the script `readstat` finds."""
    with tempfile.TemporaryDirectory() as folder:  # The data may have been piped or gzipped.
        with (copy := Path(folder, "data")).open("wb") as file:
            shutil.copyfileobj(source.file, file)
        arguments = readstat.__file__, str(copy), reader, str(source.most_bytes), encoding
        child = launch(find_python(), *filter(None, arguments))
        try:
            code = child.wait()
        finally:
            child.kill()
            for pipe in filter(None, (child.stdin, child.stdout)):
                pipe.close()
        if not (answer := Path(f"{copy}.pickle")).exists():
            return f"its reader crashed, with the code {code}"
        return pickle.loads(answer.read_bytes())


def _damaged(path: Path, kind: str, error: Exception | str) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{path} cannot be read as {kind} ({error}): save it again, or as CSV")
