import numpy as np
import pytest

from stream_detector.core.compiled import compiled
from stream_detector.core.pointers import CHUNK, copy_bytes, plain_bytes, pointer_to


def count_plain(text, at):
    return plain_bytes(pointer_to(text), at)


def copy(source, start, count, target, at):
    return copy_bytes(pointer_to(source), start, count, pointer_to(target), at)


both_ways = pytest.mark.parametrize("made", [compiled, lambda function: function])


@both_ways
def test_plain_bytes_end_at_the_first_that_json_escapes(made):
    count = made(count_plain)
    for byte in range(256):
        for place in range(CHUNK + 1):
            text = np.full(3 + 2 * CHUNK, ord("a"), np.uint8)
            text[[0, 3 + place, -1]] = byte
            is_escaped = byte < 32 or byte in b'"\\'
            assert count(text, 3) == (place if is_escaped else CHUNK)


@both_ways
def test_a_copy_changes_only_its_own_span(made):
    copier, source = made(copy), np.arange(1, 100, dtype=np.uint8)
    for count in range(70):
        target = np.zeros(80, np.uint8)
        assert copier(source, 2, count, target, 5) == 5 + count
        assert target.tolist() == [0] * 5 + list(range(3, 3 + count)) + [0] * (75 - count)
