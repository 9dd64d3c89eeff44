"""A file, as a caller names it."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class DataFile:
    """A file for `analyze` or `plan`, with what its content cannot tell. A path alone will do too.

    Args:
        path: of the file.
        encoding: of a text file that is not Unicode, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        sheet: of a workbook in which several have the columns.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
