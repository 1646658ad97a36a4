"""Keeping the C allocator from hoarding. Only glibc has these calls, and only it needs them."""

import ctypes

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "malloc_trim")
_M_ARENA_MAX = -8


def share_arenas() -> None:
    """Call before threads start: else each gets an arena, which keeps the most it ever held."""
    if _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 2)


def release_free_memory() -> None:
    """Hand what has been freed back to the system."""
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
