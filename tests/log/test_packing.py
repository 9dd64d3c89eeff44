import json
import struct
from zlib import crc32

import numpy as np
import pytest

from dia_agent._inference.blocks.layout import Frame
from dia_agent._inference.effects.guardrails import Scaling
from dia_agent._log.blocks.packing import packed, unpacked


def test_values_come_back_as_they_were():
    arrays = [np.arange(6.0).reshape(2, 3).T, np.array([True, False, True]), np.zeros((0, 2), "f4")]
    parts = {("a", None): [1, 0.1, "é", np.int64(3)], 2: Scaling(-np.inf, 1.0, 2.0)}
    frame, *again = unpacked(packed((Frame(parts, 5, 0.5, 7), *arrays)))
    assert frame == Frame(parts, 5, 0.5, 7) and frame.parts[2].low == -np.inf
    for one, other in zip(arrays, again, strict=True):
        assert one.dtype == other.dtype and np.array_equal(one, other)


def test_what_is_damaged_is_missing():
    content = packed([np.arange(5.0)])
    assert all(unpacked(content[:length]) is None for length in range(len(content)))
    assert unpacked(content[:-1] + b"\x01") is None


@pytest.mark.parametrize(
    "plain",
    [
        ["object", "fractions", "Fraction", ["dict"]],
        ["object", "dia_agent._log.blocks.packing", "cached_property", ["dict"]],
        ["object", "dia_agent._log.blocks.packing", "packed", ["tuple"]],
        ["array", "O", [0], False],
    ],
)
def test_nothing_but_data_is_made(plain):
    text = json.dumps(plain).encode().ljust(96)
    assert unpacked(struct.pack("<II", crc32(text), len(text)) + text) is None
    with pytest.raises(TypeError, match="cannot be stored"):
        packed({1, 2})
