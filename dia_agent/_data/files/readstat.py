"""A script that reads a file of Stata or SPSS, and pickles what it found beside that file.

The parser is written in C, and a damaged file can crash it, which must not end the caller too.
It imports nothing of this package, so that it starts quickly.
"""

from __future__ import annotations

import pickle
import sys
from pathlib import Path
from typing import Any

# A cell takes a byte or more, except in SPSS's zsav, which zlib shrinks by at most this factor.
_MOST_DEFLATION = 1_032


def _read(path: str, reader: str, most_bytes: str, encoding: str | None = None) -> Any:
    """The columns and the labels of their values, or else a size that is past the limit."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    header = read(path, metadataonly=True, output_format="dict", encoding=encoding)[1]
    with open(path, "rb") as file:
        most = Path(path).stat().st_size * (_MOST_DEFLATION if file.read(4) == b"$FL3" else 1)
    # The parser would set memory aside for all that a damaged header claims.
    if (header.number_rows or 0) * header.number_columns > most:
        raise ValueError(f"it is too short for the {header.number_rows:,} rows that it claims")
    size = (header.number_rows or 0) * sum(header.variable_storage_width.values())
    if size > int(most_bytes):
        return size
    columns, details = read(path, output_format="dict", encoding=encoding)
    return columns, details.variable_value_labels


if __name__ == "__main__":
    path, *arguments = sys.argv[1:]
    try:
        answer = _read(path, *arguments)
    except Exception as error:
        answer = str(error)
    (partial := Path(f"{path}.partial")).write_bytes(pickle.dumps(answer))
    partial.rename(f"{path}.pickle")
