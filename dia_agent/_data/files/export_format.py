"""What the writer of an export and its readers agree on."""

from __future__ import annotations

import re

SETTINGS = "dia_settings"
PROBABILITY_PREFIX = "p_"
# A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text, and is itself
# escaped so that reading can undo this.
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")
# One whose separator is another ignores our quotes, and starts a cell in the middle of a text.
_NEW_CELL = re.compile(r"""([;\t\r\n])(?=[ "']*[=+@-])""")
_ESCAPED_CELL = re.compile(r"""([;\t\r\n])'(?=[ "']*[=+@-])""")
# A signed number, such as one for a telephone, runs nothing.
_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?", re.ASCII)


def escaped(cell: str | None) -> str | None:
    if not cell:
        return cell
    if ";" in cell or not cell.isprintable():
        cell = _NEW_CELL.sub(r"\1'", cell)
    return f"'{cell}" if cell.startswith(FORMULA_MARKS) and not _NUMBER.fullmatch(cell) else cell


def all_escaped(cells: list[str | None]) -> list[str | None]:
    """One search of them all is far quicker than one of each, and most columns need none."""
    text = "\0" + "\0".join(filter(None, cells))
    marks = (*(f"\0{mark}" for mark in FORMULA_MARKS), *";\t\r\n")
    return [*map(escaped, cells)] if any(mark in text for mark in marks) else cells


def unescaped(cell: str) -> str:
    return _ESCAPED_CELL.sub(r"\1", cell.removeprefix("'")) if "'" in cell else cell
