"""Handing freed memory back to the system."""

import ctypes

# Only glibc has it, and only glibc needs it.
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_free_memory() -> None:
    """Each thread's arena keeps the most that it ever held, and checkpoints use many in turn."""
    if _malloc_trim:
        _malloc_trim(0)
