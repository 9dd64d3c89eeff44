"""What the writer of an export and its readers agree on."""

from __future__ import annotations

SETTINGS = "dia_settings"
PROBABILITY_PREFIX = "p_"
# A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text, and is itself
# escaped so that reading can undo this.
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")


def escaped(cell: str | None) -> str | None:
    return f"'{cell}" if cell and cell.startswith(FORMULA_MARKS) else cell


def unescaped(cell: str) -> str:
    return cell.removeprefix("'")
