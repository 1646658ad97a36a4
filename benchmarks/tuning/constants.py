"""Lets the detector's constants change without a new compilation.

Numba freezes a module's constants into the code. Here each public float constant in `detect` is
replaced, before anything is compiled, by one that compiles to a load from a shared array.
"""

import ast
import contextlib
import os
import sys
from pathlib import Path

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.extending import typeof_impl

from stream_detector.core import compiled
from stream_detector.detect import kernel

_SYMBOL = "stream_detector_constants"
_VALUES = np.zeros(1024)


class _Live(float):
    """A constant whose value compiled code reads from `_VALUES[index]`."""

    index = 0


@typeof_impl.register(_Live)
def _type_of(constant, context):
    return types.float64


def _lower(context, builder, kind, constant, otherwise=BaseContext.get_constant_generic):
    if not isinstance(constant, _Live):
        return otherwise(context, builder, kind, constant)
    table = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(
        builder.module, ir.ArrayType(ir.DoubleType(), len(_VALUES)), _SYMBOL
    )
    return builder.load(builder.gep(table, [ir.IntType(32)(n) for n in (0, constant.index)]))


def _defined_in(module):
    for node in ast.parse(Path(module.__file__).read_text()).body:
        if isinstance(node, ast.Assign) and isinstance(name := node.targets[0], ast.Name):
            is_public = name.id.isupper() and not name.id.startswith("_")
            if is_public and type(getattr(module, name.id)) is float:
                yield name.id


class Constants:
    """The constants by names such as `noise.SIGMAS`. Make it once, before any value is judged."""

    def __init__(self):
        # This code reads the array, so it must never be found in the product's own cache.
        os.environ["STREAM_DETECTOR_CACHE_DIR"] = str(compiled.cache_folder() / "tuning")
        compiled.cache_folder.cache_clear()
        BaseContext.get_constant_generic = _lower
        llvmlite.binding.add_symbol(_SYMBOL, _VALUES.ctypes.data)
        if kernel.judge_rows.signatures:
            raise RuntimeError("the kernel has already been compiled with fixed constants")
        kernel.judge_rows = compiled.compiled(kernel.judge_rows.py_func)
        prefix = "stream_detector.detect."
        modules = [sys.modules[name] for name in sorted(sys.modules) if name.startswith(prefix)]
        self.defaults, self._indices = {}, {}
        for module in modules:
            short = module.__name__.rpartition(".")[2]
            for name in _defined_in(module) if short != "records" else ():
                plain = getattr(module, name)
                live = _Live(plain)
                live.index = self._indices[f"{short}.{name}"] = len(self._indices)
                self.defaults[f"{short}.{name}"] = _VALUES[live.index] = plain
                for user in modules:
                    if getattr(user, name, None) is plain:
                        setattr(user, name, live)

    @contextlib.contextmanager
    def changed(self, values):
        """Give some constants other values for a while."""
        before = _VALUES.copy()
        for name, value in values.items():
            _VALUES[self._indices[name]] = value
        try:
            yield
        finally:
            _VALUES[:] = before
