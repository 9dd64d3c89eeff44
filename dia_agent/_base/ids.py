"""The ways in which one id can be written, and how a stranger's id resembles enrolled ones."""

from __future__ import annotations

import re
from collections.abc import Iterable
from urllib.parse import unquote
from uuid import UUID

ID_RULE = (
    "Ids are text, so 7.0 is 7, but 007 is not. Write them the same way in every file, and keep a "
    "spreadsheet from turning them into numbers."
)
_WHOLE_NUMBER = re.compile(r"'?0*(\d+)(?:\.0*)?", re.ASCII)
_HEXADECIMAL = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")
_AROUND_DIGITS = re.compile(r"(\D*)(\d+)(\D*)", re.ASCII)
_AFTER_A_WORD = re.compile(r"[^\W\d_]+[-_:|/.](.+)")
# Of the ways in which enrolled ids are written. A backend has one or two.
_MOST_FORMS = 4
# Characters. A shorter id, such as 7, may stand in a message for any other reason.
_DISTINCTIVE = 6
_ESCAPE = re.compile(r"\\+(?:u([0-9a-f]{4})|x([0-9a-f]{2})|(.))", re.IGNORECASE)
_ADDRESS = re.compile(r"(?:[^<>@]*<)?(?:mailto:)?([^\s<>@]+@[^\s<>@]+\.[^\s<>@]+)>?")
_TELEPHONE = re.compile(r"\+[\d ()./-]{7,}", re.ASCII)
# Characters of a UUID, without its dashes and with them.
_UUID_LENGTHS = (32, 36)
_AFTER_AN_ID_S_NAME = r"""(?<!event_)(?:id|user|customer)["']?\s*[:=]\s*["']?\s*"""


def can_be_respelt(unit: str) -> bool:
    """False if only this very text is that person."""
    return "@" in unit or unit[0] == "+" or len(unit) in _UUID_LENGTHS


def person(unit: str) -> str:
    """The one form of all spellings of an email address, a telephone number or a UUID."""
    if not can_be_respelt(unit):
        return unit
    text = unit.strip().lower()
    if address := _ADDRESS.fullmatch(text):
        return address[1]
    if _TELEPHONE.fullmatch(text):
        return "+" + re.sub(r"\(0\)|\D", "", text)
    return str(UUID(text)) if _HEXADECIMAL.fullmatch(text) else unit


class Spelling:
    """The ways in which some enrolled ids are written."""

    def __init__(self, examples: Iterable[str]) -> None:
        examples = list(examples)
        self._shapes = set(map(_shape, examples))
        numbered = filter(None, map(_AROUND_DIGITS.fullmatch, examples))
        forms = ((one[1], len(one[2]) * one[2].startswith("0"), one[3]) for one in numbered)
        self._forms = list(dict.fromkeys(forms))[:_MOST_FORMS]
        """A prefix, the width to which zeros pad the number, and a suffix."""
        self._has_point = any(one.endswith(".0") for one in examples)

    def is_usual(self, unit: str) -> bool:
        return _shape(unit) in self._shapes

    def respellings(self, unit: str) -> list[str]:
        """The same id in another case, or with other spaces, zeros or dashes."""
        text = unit.strip()
        forms = [text, text.lower()]
        if number := _WHOLE_NUMBER.fullmatch(text):
            forms += [number[1], *(number[1].zfill(width) for _, width, _ in self._forms)]
            forms += [f"{number[1]}.0"] * self._has_point
        elif _HEXADECIMAL.fullmatch(text.lower()):
            forms += [str(UUID(text)), UUID(text).hex]
        forms += [form.upper() for form in forms]
        return [form for form in dict.fromkeys(forms) if form != unit]

    def namesakes(self, unit: str) -> list[str]:
        """The ids that differ from it only by a word, as "17" does from "anon-17"."""
        forms = [rest[1]] if (rest := _AFTER_A_WORD.fullmatch(unit)) else []
        if number := _AROUND_DIGITS.fullmatch(unit):
            digits = number[2].lstrip("0") or "0"
            forms += [start + digits.zfill(width) + end for start, width, end in self._forms]
        return [form for form in dict.fromkeys(forms) if form != unit]


class Sought:
    """One id in any case, and with any spaces, zeros, dashes or escapes."""

    def __init__(self, unit: str) -> None:
        text = unit.strip().lower() or unit
        body = re.escape(text)
        if number := _WHOLE_NUMBER.fullmatch(text):
            text, body = number[1], rf"'?0*{number[1]}(?:\.0*)?"
        elif _HEXADECIMAL.fullmatch(text):
            text = str(UUID(text))
            body = text.replace("-", "-?")
        plain = text if unit.isascii() else unit  # SQL lowers other letters in its own way.
        self.core = max(re.findall("[A-Za-z0-9]+", plain), key=len, default="").lower()
        """What every spelling without escapes holds, in lower case."""
        self.is_distinctive = len(text) >= _DISTINCTIVE
        start = r"(?<![^\W_])(?<![^\W_][.+])" if self.is_distinctive else _AFTER_AN_ID_S_NAME
        self._whole = re.compile(rf"\s*{body}\s*")
        self._within = re.compile(rf'"\s*{body}\s*"|{start}{body}(?![^\W_]|[.@][^\W_])')

    def is_spelt(self, unit: str) -> bool:
        return self._whole.fullmatch(unit.lower()) is not None

    def is_in(self, message: str) -> bool:
        plain = _ESCAPE.sub(lambda one: one[3] or chr(int(one[1] or one[2], 16)), message)
        plain = (
            plain.replace("\0", "").encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        )
        return any(self._within.search(text.lower()) for text in (message, plain, unquote(plain)))


def form_of(unit: str) -> str:
    """How an id is written, without the id: "Ann-007" is "Aaa-009"."""
    marks = ("A" if one.isupper() else "a" if one.isalpha() else one for one in unit)
    return re.sub("[1-8]", "9", "".join(marks))


def _shape(unit: str) -> str:
    """What ids of one kind share: a leading word, and their punctuation."""
    if "@" in unit:
        return "@"
    word = re.match(r"[^\W\d_]+[-_:|/]", unit)
    is_hexadecimal = _HEXADECIMAL.fullmatch(unit.lower())
    start = word[0] if word and not is_hexadecimal else ""
    rest = unit[len(start) :]
    return start + ("0" if rest.isdecimal() else re.sub(r"[^\W_]+", "a", rest))
