"""Text as people type it."""

from __future__ import annotations

import re
import unicodedata


def tidy(text: str) -> str:
    """Without invisible characters, and with one form of each accent."""
    if text.isascii():
        return text.strip()
    return re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", text)).strip()


def key(name: object) -> str:
    """What is left of a name when case and the style of its spaces are ignored."""
    return re.sub(r"[\s_-]+", "_", tidy(str(name)).casefold())
