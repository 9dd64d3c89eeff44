"""Every file format as rows of cells. Text that could be split in several ways gives several."""

from __future__ import annotations

import csv
import io
import json
import pickle
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.errors import InputError, shown
from ..._base.launch import find_python, launch
from ..._base.text import decode, key, read_bytes
from ..._base.values import is_missing
from . import readstat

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


class Labelled(float):
    """A code of Stata or SPSS, with the label that stands for it."""

    text: str


class Sheet(NamedTuple):
    lines: Iterator[Line]
    """Each row, with its number as the user would find it."""
    name: str | None = None
    """Of a workbook's sheet."""
    separator: str | None = None
    guessed_encoding: bool = False
    data: bytes | None = None
    """For a reader that takes whole columns: Parquet or, with a separator, UTF-8."""


def sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """The format is told by the content, since names often lie."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return [Sheet(_parquet(data, path), data=data)]
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook: save it as plain xlsx or CSV")
    for package, (mark, reader) in _PACKAGES.items():
        if re.match(mark, data):
            return [Sheet(_statistical(data, path, package, reader, encoding))]
    text, guessed = decode(data, path, encoding)
    if re.match(r"(\s*(#|//|```).*\n)*\s*(\[\s*)?\{", text):
        return [Sheet(_json(text, path), guessed_encoding=guessed)]
    hint = re.match(r'(?i)\s*"?sep=([^\r\n"])', text)
    data = (
        data if data.isascii() and len(data) == len(text) else text.encode(errors="surrogatepass")
    )
    return [
        Sheet(_delimited(data, separator, path), None, separator, guessed, data)
        for separator in (hint[1] if hint else ",;\t|")
    ]


def _delimited(data: bytes, separator: str, path: Path) -> Iterator[Line]:
    """`data` are UTF-8, which takes a quarter of the memory that a stream of text does."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(data), 2**31 - 1)))
    source = io.TextIOWrapper(io.BytesIO(data), "utf-8", "surrogatepass", newline="")
    has_ended: list[bool] = []
    lines = chain(source, iter(lambda: has_ended.append(True), None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # A quote that never closes swallows the rows after it into one cell.
            if has_ended and reader.line_num > start:
                raise csv.Error("a quote is never closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {start} of {path} cannot be read ({error}): mend its quotes"
        ) from None


def _json(text: str, path: Path) -> Iterator[Line]:
    """Objects one to a line, or spread over lines, or in one array."""
    decoder, gap = json.JSONDecoder(), re.compile(r"[\s,]*")
    records: list[Any] = []
    position = len(text) - len(text.lstrip())
    while position < len(text):
        try:
            record, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not JSON Lines ({error}): mend that line") from None
        records += record if isinstance(record, list) else [record]
        position = gap.match(text, position).end()  # type: ignore[union-attr]
    shapes: dict[tuple[str, ...], None] = {}
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(f"row {number} of {path} is {shown(record)}: give one object a line")
        shapes[tuple(record)] = None
    # Keys that differ only in case or spaces are one column, unless a record has both.
    exact = any(len({key(name) for name in shape}) < len(shape) for shape in shapes)
    spellings: dict[str, str] = {}
    column = {
        name: spellings.setdefault(name if exact else key(name), name)
        for shape in shapes
        for name in shape
    }
    headers = list(spellings.values())
    yield 0, headers
    for number, record in enumerate(records, 1):
        cells = {column[name]: value for name, value in record.items()}
        yield number, [cells.get(name) for name in headers]


def _workbook(data: bytes, path: Path) -> list[Sheet]:
    import openpyxl

    def lines(sheet: Any) -> Iterator[Line]:
        sheet.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        try:
            yield from enumerate(sheet.iter_rows(values_only=True), 1)
        except Exception as error:
            raise damaged(path, "an xlsx workbook", error) from None

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(_transitional(data), read_only=True, data_only=True)
    except Exception as error:
        raise damaged(path, "an xlsx workbook", error) from None
    return [Sheet(lines(sheet), sheet.title) for sheet in book.worksheets]


def _transitional(data: bytes) -> io.BytesIO:
    """A Strict Open XML workbook with the names of the usual kind, which alone openpyxl reads."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if b"purl.oclc.org/ooxml" not in book.read("_rels/.rels"):
            return io.BytesIO(data)
        with zipfile.ZipFile(converted := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                part = book.read(name).replace(b' conformance="strict"', b"")
                for strict, usual in _STRICT_NAMES.items():
                    part = part.replace(
                        b"purl.oclc.org/ooxml/" + strict, b"schemas.openxmlformats.org/" + usual
                    )
                copy.writestr(name, part.replace(b' dateCompatibility="0"', b""))
    return converted


def _statistical(
    data: bytes, path: Path, package: str, reader: str, encoding: str | None
) -> Iterator[Line]:
    try:
        import_module("pyreadstat")
    except ImportError:
        raise InputError(
            f"{path} is a file of {package}: install dia-agent with the extra [stata-spss], "
            "or save it as CSV"
        ) from None
    answer = _read_apart(data, reader, encoding)
    if isinstance(answer, str):
        raise damaged(path, f"a file of {package}", answer)
    columns, labels = answer
    for name, texts in labels.items():
        codes = {code: Labelled(code) for code in texts if not isinstance(code, str)}
        for code, labelled in codes.items():
            is_unique = list(texts.values()).count(texts[code]) == 1
            labelled.text = texts[code] if is_unique else f"{texts[code]} ({code:g})"
        columns[name] = [codes.get(cell, cell) for cell in columns[name]]
    yield 0, list(columns)
    cells = ([None if is_missing(cell) else cell for cell in column] for column in columns.values())
    yield from enumerate(zip(*cells, strict=True), 1)


def _read_apart(data: bytes, reader: str, encoding: str | None) -> Any:
    """What the script `readstat` finds, or in words why it could not."""
    with tempfile.TemporaryDirectory() as folder:  # The data may have been piped or gzipped.
        (copy := Path(folder, "data")).write_bytes(data)
        arguments = filter(None, (readstat.__file__, str(copy), reader, encoding))
        child = launch(find_python(), *arguments)
        try:
            code = child.wait()
        finally:
            child.kill()
            for pipe in filter(None, (child.stdin, child.stdout)):
                pipe.close()
        if not (answer := Path(f"{copy}.pickle")).exists():
            return f"its reader crashed, with the code {code}"
        return pickle.loads(answer.read_bytes())


def _parquet(data: bytes, path: Path) -> Iterator[Line]:
    import pyarrow
    from pyarrow import parquet

    def cells(column: Any) -> Sequence[Any]:
        """Python has no type for a time in nanoseconds, whether alone or in a list."""
        if "[ns" not in str(column.type):
            return list(column.to_pylist())
        if pyarrow.types.is_nested(column.type):
            return [str(column.type)] * len(column)
        return list(column.cast(pyarrow.string()).to_pylist())

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        yield 0, file.schema_arrow.names
        batches = ([cells(column) for column in part] for part in file.iter_batches())
        yield from enumerate((row for part in batches for row in zip(*part, strict=True)), 1)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise damaged(path, "Parquet", error) from None


def damaged(path: Path, kind: str, error: Exception | str) -> InputError:
    return InputError(f"{path} cannot be read as {kind} ({error}): save it again, or as CSV")
