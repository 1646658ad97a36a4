"""Lets compiled code reach the fields of a NumPy record by plain address arithmetic.

Numba's own records build a whole array descriptor at every use of a field that is an array, which
doubles the time to compile. Here a record, or an array within one, is only an address. As with
Numba's arrays nothing checks an index, and a negative one does not count from the end.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global, signature
from numba.extending import infer_getattr, intrinsic, models, overload, register_model

F = TypeVar("F")

_BYTE_OFFSET = ir.IntType(64)

# Numba's decorators, with types.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def _lowers(kind: str, *operands: Any) -> Callable[[F], F]:
    register: Callable[[F], F] = getattr(imputils, f"lower_{kind}")(*operands)
    return register


class _Fields(types.Type):
    """The address of a record."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Fields({next(iter(record.fields))}, ...)")

    @property
    def key(self) -> Any:
        return self.record

    @property
    def mangling_args(self) -> Any:
        return "Fields", (self.record,)


class _Items(types.Type):
    """The address of a row of items, each `stride` bytes long."""

    def __init__(self, item: Any, stride: int) -> None:
        self.item, self.stride = item, stride
        super().__init__(f"Items({item.name}, {stride})")

    @property
    def key(self) -> Any:
        return self.item, self.stride


register_model(_Fields)(models.OpaqueModel)
register_model(_Items)(models.OpaqueModel)


def _light(kind: Any) -> Any:
    """The type that stands in for one of Numba's."""
    if isinstance(kind, types.Record):
        return _Fields(kind)
    if not isinstance(kind, types.NestedArray):
        return kind
    item = _light(kind.dtype)
    for stride in reversed(kind.strides):
        item = _Items(item, stride)
    return item


def record_at(array: Any, index: int) -> Any:
    """`array[index]`, for a contiguous array of records."""
    return array[index]


def prefetch(place: Any, offset: int) -> None:
    """Have the processor fetch the memory `offset` bytes into a record, without waiting for it."""


def clear(record: Any) -> None:
    """Set every field of a record to zero."""
    for name in record.dtype.names:
        record[name] = 0


# Compiled code calls the intrinsics below in place of the plain functions above.
overload(record_at, strict=False)(lambda array, index: _compiled_record_at)
overload(prefetch, strict=False)(lambda place, offset: _compiled_prefetch)
overload(clear, strict=False)(lambda record: _compiled_clear)


def _compiled_clear(record: Any) -> None:
    _clear(record)


def _compiled_record_at(array: Any, index: int) -> Any:
    return _record_at(array, index)


def _compiled_prefetch(place: Any, offset: int) -> None:
    _prefetch(place, offset)


@_intrinsic
def _record_at(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        position = context.cast(builder, args[1], index, types.intp)
        return builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)

    return _Fields(array.dtype)(array, index), generate


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Fields

    def generic_resolve(self, fields: _Fields, name: str) -> Any:  # type: ignore[override]
        return _light(fields.record.typeof(name)) if name in fields.record.fields else None


@infer_global(operator.getitem)
class _GetItemType(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        is_ours = isinstance(args[0], _Items) and isinstance(args[1], types.Integer)
        return signature(args[0].item, args[0], types.intp) if is_ours else None


@infer_global(operator.setitem)
class _SetItemType(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        is_ours = isinstance(args[0], _Items) and isinstance(args[1], types.Integer)
        return signature(types.none, args[0], types.intp, args[0].item) if is_ours else None


def _read(context: Any, builder: Any, kind: Any, base: Any, offset: Any) -> Any:
    address = builder.gep(base, [offset], inbounds=True)
    if isinstance(kind, _Fields | _Items):
        return address
    pointer = builder.bitcast(address, context.get_data_type(kind).as_pointer())
    return context.unpack_value(builder, kind, pointer)


def _write(context: Any, builder: Any, kind: Any, base: Any, offset: Any, value: Any) -> None:
    address = builder.gep(base, [offset], inbounds=True)
    pointer = builder.bitcast(address, context.get_data_type(kind).as_pointer())
    context.pack_value(builder, kind, value, pointer)


@_lowers("getattr_generic", _Fields)
def _get_field(context: Any, builder: Any, fields: _Fields, base: Any, name: str) -> Any:
    kind, offset = _light(fields.record.typeof(name)), _BYTE_OFFSET(fields.record.offset(name))
    return _read(context, builder, kind, base, offset)


@_lowers("setattr_generic", _Fields)
def _set_field(context: Any, builder: Any, call: Any, args: Any, name: str) -> None:
    record = call.args[0].record
    value = context.cast(builder, args[1], call.args[1], record.typeof(name))
    _write(context, builder, record.typeof(name), args[0], _BYTE_OFFSET(record.offset(name)), value)


@_lowers("builtin", operator.getitem, _Items, types.Integer)
def _get_item(context: Any, builder: Any, call: Any, args: Any) -> Any:
    offset = builder.mul(args[1], _BYTE_OFFSET(call.args[0].stride))
    return _read(context, builder, call.return_type, args[0], offset)


@_lowers("builtin", operator.setitem, _Items, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, call: Any, args: Any) -> Any:
    offset = builder.mul(args[1], _BYTE_OFFSET(call.args[0].stride))
    _write(context, builder, call.args[0].item, args[0], offset, args[2])
    return context.get_dummy_value()


@_intrinsic
def _prefetch(_: Any, place: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, keep_cached, is_data = flag(1), flag(3), flag(1)
        address = builder.gep(args[0], [args[1]])
        builder.call(function, [address, for_writing, keep_cached, is_data])
        return context.get_dummy_value()

    return types.none(place, types.intp), generate


@_intrinsic
def _clear(_: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        cgutils.memset(builder, args[0], _BYTE_OFFSET(fields.record.size), 0)
        return context.get_dummy_value()

    return types.none(fields), generate
