"""How deep JSON text nests."""

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled

_QUOTE, _BACKSLASH, _OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST = b'"\\{}[]'


@compiled
def nests_deeper(text: NDArray[np.uint8], max_depth: int) -> bool:
    """Whether more than `max_depth` brackets are ever open, outside strings."""
    depth = 0
    quoted = escaped = False
    for byte in text:
        if escaped:
            escaped = False
        elif byte == _QUOTE:
            quoted = not quoted
        elif quoted:
            escaped = byte == _BACKSLASH
        elif byte == _OPEN_OBJECT or byte == _OPEN_LIST:  # noqa: SIM109
            depth += 1
            if depth > max_depth:
                return True
        elif byte == _CLOSE_OBJECT or byte == _CLOSE_LIST:  # noqa: SIM109
            depth = max(depth - 1, 0)
    return False
