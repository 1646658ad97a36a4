"""Bytes in compiled code, many at a time. Nothing here checks a bound.

Each function is plain Python too. Compiled code calls the intrinsic that stands in for it.
"""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

Bytes = Any  # a bare pointer: it compiles faster than an array, and runs twice as fast

CHUNK = 16
"""How many bytes `plain_bytes` reads, wherever the text ends."""

_QUOTE, _BACKSLASH, _SPACE = b'"\\ '
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def pointer_to(array: Any) -> Any:
    """A contiguous array's items, without the test for a negative index."""
    return array


def copy_bytes(source: Bytes, start: int, count: int, target: Bytes, at: int) -> int:
    """Copy `count` bytes, which must be 0 or more. Gives the place in `target` after them."""
    target[at : at + count] = source[start : start + count]
    return at + count


def plain_bytes(text: Bytes, at: int) -> int:
    """How many of the next CHUNK bytes come before one that a JSON string has to escape."""
    chunk = enumerate(text[at : at + CHUNK])
    return next((n for n, byte in chunk if byte < _SPACE or byte in (_QUOTE, _BACKSLASH)), CHUNK)


@overload(pointer_to, strict=False)
def _compiled_pointer_to(array: Any) -> Any:
    return lambda array: _pointer_to(array)


@overload(copy_bytes, strict=False, jit_options={"forceinline": True})
def _compiled_copy_bytes(source: Any, start: Any, count: Any, target: Any, at: Any) -> Any:
    return lambda source, start, count, target, at: _copy_bytes(source, start, count, target, at)


@overload(plain_bytes, strict=False, jit_options={"forceinline": True})
def _compiled_plain_bytes(text: Any, at: Any) -> Any:
    return lambda text, at: _plain_bytes(text, at)


@_intrinsic
def _pointer_to(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@_intrinsic
def _copy_bytes(_: Any, source: Any, start: Any, count: Any, target: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        source, start, count, target, at = args
        cgutils.raw_memmove(
            builder, builder.gep(target, [at]), builder.gep(source, [start]), count, 1
        )
        return builder.add(at, count)

    return types.intp(source, types.intp, types.intp, target, types.intp), generate


@_intrinsic
def _plain_bytes(_: Any, text: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), CHUNK)
        place = builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())
        chunk = builder.load(place, align=1)
        found = builder.icmp_unsigned("<", chunk, vector([_SPACE] * CHUNK))
        for byte in (_QUOTE, _BACKSLASH):
            found = builder.or_(found, builder.icmp_unsigned("==", chunk, vector([byte] * CHUNK)))
        count_zeros = builder.cttz if sys.byteorder == "little" else builder.ctlz
        first = count_zeros(builder.bitcast(found, ir.IntType(CHUNK)), cgutils.false_bit)
        return builder.zext(first, cgutils.intp_t)

    return types.intp(text, types.intp), generate
