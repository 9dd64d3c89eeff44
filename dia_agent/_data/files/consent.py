"""Who may get which instrument, by a list's columns. What is in doubt allows nothing."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..._base.errors import InputError, shown
from ..._base.text import key
from ..._definition.experiment import Experiment
from ..._models.data.samples import Array
from ..._results.findings import Finding, warning
from . import arrays
from .arrays import TEXT, Column
from .numerals import EMPTY, NO, YES
from .table import Table

_YES = YES | {"si", "sì", "sim", "да", "tak", "waar", "vero", "on", "ok", "✓", "✔", "☑", "✅"}
_YES |= {"subscribed", "opted in", "opted_in", "opt-in", "opt_in", "consented", "granted"}
_NO = NO | {"não", "нет", "nie", "nee", "nej", "nei", "onwaar", "off", "✗", "✘", "☐", "❌"}
_ONE, _ZERO = r"^1([.,]0+)?$", r"^\W*0[0\W]*$"
_MARK = re.compile(r"[x*+•●√]|\d{3,}")
_EMAIL = r"^(\S+@\S+[,; ]*)+$|<\S+@\S+>$"
_NUMBER_OR_TIME = r"^(tel:)?([^\pL\d]*\d){7,}([^\pL]|\dt\d)*(z|utc|(x|ext\.?) ?\d+)?$"
_ADDRESS_OR_TOKEN = r"\d.*..|.\d.|..\d|^[a-z]{20,}$"
_DATE = r"\d{4}-\d\d-\d\d|\d+[./]\d+[./]\d{2}"
_NAMES_A_DETAIL = re.compile(r"(phone|mobile|number|address|street|token)[_\d]*$")
_NAMES_A_REFUSAL = re.compile(r"(?<!not_)(?<!no_)(unsub|opt(ed)?_?out|do_?not|suppress|bounce)")
_BLANKS = " \t\r\n'\u00a0\u200b\ufeff\ufe0f"
_LISTED = 8

Rules = Sequence[tuple[str | None, str]]
"""Each pairs an instrument with the column that allows it, or None with one that lists them."""


def ineligible(
    table: Table, experiment: Experiment, given: Rules, declared: Mapping[str, Sequence[str]]
) -> tuple[list[int], Array, list[Finding]]:
    """The different sets of instruments that are ruled out, as bits, and each row's set.

    `declared` has the values that allow a nudge, for some columns.
    """
    bits = {name: 1 << z for z, name in enumerate(experiment.instruments)}
    usual = [(None, "eligible"), *((name, f"eligible_{name}") for name in bits)]
    rules = dict.fromkeys([*(rule for rule in usual if table.has(rule[1])), *given])
    allowing = {key(column): values for column, values in declared.items()}
    for name in {nudge for nudge, _ in rules} - {None, *bits}:
        raise InputError(f"--eligible names {shown(name)}: name one of {shown([*bits])}")
    for name in allowing.keys() - {key(column) for nudge, column in rules if nudge}:
        raise InputError(f"--allow names {shown(name)}: give --eligible NUDGE={name} too")
    sets, codes, findings = [0], np.zeros(len(table), np.int32), list[Finding]()
    for nudge, column in rules:
        if nudge is None:
            masks, own = _unlisted(table, column, experiment, findings)
        else:
            masks, own = [bits[nudge], 0], _allows(table, column, allowing.get(key(column)))
        pairs = pa.array(codes.astype(np.int64) * len(masks) + own).dictionary_encode()
        met = pairs.dictionary.to_pylist()
        sets = [sets[pair // len(masks)] | masks[pair % len(masks)] for pair in met]
        codes = pairs.indices.to_numpy()
    return sets, codes, findings


def _allows(table: Table, name: str, declared: Sequence[str] | None) -> Array:
    words = _words(table.column(name))
    is_empty = _among(words, EMPTY)
    if declared is not None:
        wanted = set(arrays.texts(_words(pa.array(declared, TEXT))))
        allows = _among(words, wanted) | is_empty & ("" in wanted) | ~is_empty & ("*" in wanted)
        if allows.any() or is_empty.all():
            return np.asarray(allows)
        raise _unclear(table, name, ~is_empty, "no row has a value that --allow names")
    if _NAMES_A_REFUSAL.search(key(name)) and not is_empty.all():
        raise _unclear(table, name, ~is_empty, "the column's name says that this may be a refusal")
    allows = _among(words, _YES) | arrays.matches(words, _ONE)
    rest = ~(is_empty | allows | _among(words, _NO) | arrays.matches(words, _ZERO))
    if rest.any():
        is_alone = not (~is_empty & ~rest).any()
        allows[rest] = _are_details(
            arrays.where(words, rest), name, int((allows | rest).sum()), is_alone
        )
    if (rest & ~allows).any():
        raise _unclear(table, name, rest & ~allows, "that does not plainly say yes or no")
    return np.asarray(allows)


def _are_details(words: Column, name: str, filled: int, is_alone: bool) -> Array:
    """Which are of a kind that only has to be there, such as a telephone number or a mark."""
    for kind in (_EMAIL, _NUMBER_OR_TIME):
        if 2 * (found := arrays.matches(words, kind)).sum() > filled:
            return found
    count = compute.count_distinct(words).as_py()
    if count == 1 and is_alone and _MARK.fullmatch(words[0].as_py()):
        return np.ones(len(words), bool)
    # Unlike a status, an address is another for nearly every user.
    is_personal = count > max(filled / 2, 2) or bool(_NAMES_A_DETAIL.search(key(name)))
    found = arrays.matches(words, _ADDRESS_OR_TOKEN) & ~arrays.matches(words, _DATE)
    return np.asarray(found & is_personal)


def _unlisted(
    table: Table, name: str, experiment: Experiment, findings: list[Finding]
) -> tuple[list[int], Array]:
    """For a column that lists each user's instruments. The control need not be among them."""
    names, control = experiment.instruments, experiment.control
    spelling = {key(one): one for one in names} | {one: one for one in names}
    cells, codes = arrays.distinct(table.column(name))
    listed: list[set[str]] = []
    for code, cell in enumerate(map(str.strip, cells)):
        parts = [cell] if cell in names else re.split(r"[,;|]", cell.strip("[]{}"))
        listed.append(set())
        for part in (part.strip().strip("\"'") for part in parts):
            if instrument := spelling.get(part) or spelling.get(key(part)):
                listed[-1].add(instrument)
            elif part.casefold() not in EMPTY:
                rule = f"{shown(part)} is no instrument, so name some of {shown(names)}"
                raise table.error(name, int((codes == code).argmax()), rule)
    # A list of all of a user's instruments restricts nobody whose cell is blank. A list of the
    # channels that they have agreed to is blank for those who have agreed to none.
    is_whole = control is None or (any(listed) and all(control in one for one in listed if one))
    blank = [code for code, cell in enumerate(cells) if not cell.strip() and is_whole]
    for code in blank:
        listed[code] = set(names)
    if count := int(np.isin(codes, blank).sum()):
        text = (
            f"{count:,} rows are blank in column {name!r}, which allows them every nudge. For a "
            "user who has allowed none, write []."
        )
        findings.append(warning("eligible_blank", text))
    bits = [(1 << z, one) for z, one in enumerate(names) if one != control]
    return [sum(bit for bit, one in bits if one not in own) for own in listed], codes


def _words(column: Column) -> Column:
    return compute.utf8_lower(compute.utf8_trim(arrays.as_text(column).fill_null(""), _BLANKS))


def _among(words: Column, known: set[str]) -> Array:
    return arrays.flags(compute.is_in(words, pa.array(known, TEXT)))


def _unclear(table: Table, name: str, is_unclear: Array, why: str) -> InputError:
    cells, codes = arrays.distinct(table.column(name))
    counts, unclear = np.bincount(codes), np.bincount(codes, is_unclear)
    # Among many values, those in doubt come first.
    order = np.lexsort((-counts, unclear == 0))[:_LISTED]
    values = ", ".join(f"{shown(cells[code])} ({counts[code]:,})" for code in order)
    return table.error(
        name,
        int(is_unclear.argmax()),
        f"{why}, so nobody was enrolled. The column has {values}{', ...' * (len(cells) > _LISTED)}."
        f" Say which values allow the nudge, as in --allow '{name}=VALUE,VALUE', or give --allow "
        f"'{name}=*' if any filled cell does",
    )
