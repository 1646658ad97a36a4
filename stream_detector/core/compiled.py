"""Numba compilation, with a cache that works on a read-only install.

Numba's own cache sits beside the source and misses a change in a called function's file. This one
sits in a user folder. It is keyed by the source of the function's module and of every module of the
same top-level package that this imports, directly or through others.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, compiler
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime nothing counts references, which took an atomic step at every call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Parsing each file with `ast` would add a tenth of a second to every start.
_IMPORT = re.compile(r"\n *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)")


def compiled(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk.

    Compiled code cannot make an array, so its caller gives it those that it is to fill.
    """
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def inner(function: F) -> F:
    """Let compiled code call a function. Called from Python, it stays plain Python."""
    return register_jitable(pipeline_class=_InnerCompiler, forceinline=True, **_OPTIONS)(function)


class _InnerLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into its caller, which optimises and assembles it all once."""

    # It has no address of its own, at which Numba could note its Python environment.
    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _InnerCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _InnerLibrary(target.codegen(), "inner"), *rest)


@functools.cache
def cache_folder() -> Path:
    """Where compiled code is kept: the chosen folder, the user's cache, or a temporary one."""
    if chosen := os.environ.get("STREAM_DETECTOR_CACHE_DIR"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared = Path(tempfile.gettempdir(), f"stream-detector-cache-{os.getuid()}")
    for folder in (Path(home, "stream-detector"), shared):
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that another user made is never trusted.
            if folder.lstat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    return Path(tempfile.mkdtemp(prefix="stream-detector-cache-"))


@functools.cache
def _source(module: str, base: str) -> tuple[bytes, bool]:
    """The text of a module under the folder `base`, if it is one, and whether it is a package."""
    stem = os.path.join(base, *module.split("."))
    for is_package, path in enumerate((f"{stem}.py", f"{stem}/__init__.py")):
        if os.path.isfile(path):
            return Path(path).read_bytes(), bool(is_package)
    return b"", False


@functools.cache
def _imports(module: str, base: str) -> frozenset[str]:
    """The modules of its own top-level package that the import statements of a module may load."""
    text, is_package = _source(module, base)
    parts, found = module.split("."), set()
    for dots, origin, names in _IMPORT.findall("\n" + text.decode()):
        start = parts[: len(parts) + is_package - len(dots)] if dots else []
        for name in ("", *re.findall(r"[\w.]+", names)):
            found.add(".".join(filter(None, (*start, origin, name))))
    # The package's own `__init__` names the whole public API, which compiled code never uses.
    inside = (name for name in found if name.startswith(f"{parts[0]}."))
    return frozenset(name for name in inside if _source(name, base)[0])


@functools.cache
def _source_digest(module: str, path: str) -> str:
    base = str(Path(path).parents[module.count(".") + path.endswith("__init__.py")])
    found, waiting = {module}, [module]
    while waiting:
        new = _imports(waiting.pop(), base) - found
        found |= new
        waiting += new
    digest = hashlib.sha256(numba.__version__.encode())
    for file in (__file__, path):
        digest.update(Path(file).read_bytes())
    for name in sorted(found - {module}):
        digest.update(_source(name, base)[0])
    return digest.hexdigest()[:16]


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, path: str) -> None:
        self._py_file = path
        self._line = function.__code__.co_firstlineno
        self._module = function.__module__

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(cache_folder() / f"{self._module}-{self.get_source_stamp()}")

    def get_source_stamp(self) -> str:
        return _source_digest(self._module, self._py_file)

    def get_disambiguator(self) -> str:
        return str(self._line)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Unlike Numba's own, this imports no implementations: only compiling needs those."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
            super().save_overload(sig, data)
