"""Ids as warehouses and spreadsheets write them into files."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..._base.errors import InputError, shown
from ..._base.ids import ID_RULE
from ..._base.text import tidy
from ..._base.values import clean_id
from ..._results.findings import Finding, warning
from . import arrays
from .arrays import TEXT, Column
from .export_format import unescaped
from .numerals import EMPTY
from .table import Table

_ODD = r"(?i)^[ '=]| $|\d[.,]0+$|\de[-+]?\d+$|[^ -~]|^.{257}"
"""Any other cell is an id as it stands, or is empty."""
_WHOLE = re.compile(r"(-?\d+)(?:\.0+|,00?)|(0)e-\d+", re.ASCII | re.IGNORECASE)  # Not 12,000.
_FRACTION = r"^-?\d+[.,]\d*[1-9]\d*$"
_GROUPED = "^[1-9]\\d{0,2}([., '\u00a0\u202f]\\d{3})+$"
_ROUNDED = re.compile(r"\d([.,]\d+e\+?|e\+)\d+|\d{16,}\.0", re.ASCII | re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r'="(.*)"')
# What all ids of a list may have in common: digits alone, an @, a digit, or no space.
_KINDS = (r"^\d+$", "@", r"\d", r"^\S+$")
_PROSE = r"^[^@]*[\s=#(][^@]*$|^\pL+([.!]|:\d*)?$"
# Rows at either end of a list that may be notes. More are ids of a second kind.
_MOST_NOTES = 10


def id_of(cell: str, *, has_fractions: bool = False) -> str | None:
    """Among ids such as 7.1, the zero of 7.0 is a part of the id."""
    text = unescaped(tidy(cell))
    if text.casefold() in EMPTY:
        return None
    if _ROUNDED.fullmatch(text):
        raise InputError(
            f"the id {shown(text)} was rounded as a number, and its last digits are lost: export "
            "the column as text"
        )
    match = _KEPT_AS_TEXT.fullmatch(text) or (not has_fractions and _WHOLE.fullmatch(text))
    return clean_id(match[match.lastindex or 0] if match else text, "the id")


def read_ids(table: Table, name: str) -> tuple[Column, dict[int, str]]:
    """With null for none, and why each of some rows has a bad one."""
    column, bad = table.column(name), {}
    if column.type == pa.float32():  # It holds seven digits.
        is_exact = ~(np.abs(arrays.own_numbers(column)) >= 2**24)
        rule = "the file's type has rounded it: export the column as text"
        bad = {row: str(table.error(name, row, rule)) for row in np.flatnonzero(~is_exact).tolist()}
    text = arrays.as_text(column)
    has_fractions = bool(arrays.matches(text, _FRACTION).any())
    is_empty = compute.is_in(compute.ascii_lower(text), pa.array(EMPTY, TEXT))
    is_odd, ids = arrays.matches(text, _ODD) | arrays.flags(is_empty), list[str | None]()
    odd = arrays.texts(arrays.where(text, is_odd))
    for row, cell in zip(np.flatnonzero(is_odd), odd, strict=True):
        try:
            ids.append(id_of(cell, has_fractions=has_fractions))
        except InputError as error:
            ids.append(None)
            bad[int(row)] = f"row {table.lines[row]}, column {name!r}: {error}"
    if ids:
        text = compute.replace_with_mask(text, pa.array(is_odd), pa.array(ids, TEXT))
    return text, bad


def refuse_notes(table: Table, name: str, ids: Column) -> None:
    """Words at either end of a list, where all ids between them are of one kind."""
    rows = np.flatnonzero(arrays.flags(ids.is_valid()))
    ends = np.union1d(rows[:_MOST_NOTES], rows[-_MOST_NOTES:])
    words = ends[arrays.matches(ids.take(ends), _PROSE)]
    for kind in _KINDS if len(words) else ():
        usual = np.flatnonzero(arrays.matches(ids, kind)[rows])
        if len(rows) - len(usual) > min(_MOST_NOTES, len(usual) / 3) or np.ptp(usual) >= len(usual):
            continue
        if len(notes := np.setdiff1d(words, rows[usual])):
            raise table.error(
                name,
                notes[0],
                "unlike the ids beside it, that looks like a note. Delete the rows "
                f"{table.lines[notes].tolist()} or, if they are users, move them among the others",
            )


def refuse_merged(table: Table, name: str, ids: Column) -> None:
    """Cells of a list that differ, and are one id as numbers."""
    cells = compute.utf8_trim_whitespace(arrays.as_text(table.column(name)))
    has_zeros = arrays.matches(cells, r"^-?\d+[.,]0+$")
    if not has_zeros.any():
        return
    first: dict[str, tuple[str, int]] = {}
    alike = np.flatnonzero(arrays.flags(compute.is_in(ids, arrays.where(ids, has_zeros))))
    pairs = zip(arrays.texts(ids.take(alike)), arrays.texts(cells.take(alike)), strict=True)
    for row, (unit, cell) in zip(alike.tolist(), pairs, strict=True):
        earlier, earlier_row = first.setdefault(unit, (cell, row))
        if earlier != cell:
            rule = f"row {table.lines[earlier_row]} has {earlier!r}, which may or may not be the "
            raise table.error(name, row, rule + "same user. Write them alike, or tell them apart")


def mixed_up(name: str, ids: Column) -> list[Finding]:
    """Whether numbers have marks for thousands, or come both with leading zeros and without."""
    grouped = arrays.where(ids, arrays.matches(ids, _GROUPED))
    padded = arrays.where(ids, arrays.matches(ids, r"^0\d+$"))
    plain = compute.replace_substring_regex(padded, "^0+", "")
    both = padded.filter(compute.is_in(plain, ids)) if len(padded) else padded
    if len(grouped) and not arrays.matches(ids, r"\d{4}|\pL|^\d+[.,]\d\d?$").any():
        found = f"ids such as {grouped[0].as_py()!r}, whose marks for thousands are a part of them"
    elif len(both):
        found = f"both {both[0].as_py()!r} and {both[0].as_py().lstrip('0')!r}, which are two users"
    else:
        return []
    return [warning("ids_mixed_up", f"Column {name!r} has {found}. {ID_RULE}")]
