"""numba's disk cache, made to read a read-only folder and to survive damage and a full disk.

This builds on numba's internals. Where they have changed, ``jit`` uses numba's own cache.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.serialize import dumps

_log = logging.getLogger("skjmls")


def attach(dispatcher: Any) -> None:
    """Give a cache to a compiled function that has none."""
    if not isinstance(dispatcher._cache, NullCache):
        raise TypeError("numba keeps its cache in some other way")
    dispatcher._cache = _KernelCache(dispatcher.py_func)


def _checksum(key: Any, payload: bytes) -> bytes:
    return hashlib.sha256(f"{numba.__version__} {key}".encode() + payload).digest()


class _CheckedFiles:
    """A kernel's index and data files, of which a damaged one counts as absent.

    Damaged machine code can unpickle and then crash the process, hence the checksum. It
    covers the key too: after an interrupted write the index may name another CPU's code.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, payload = self._files.load(key)
            if checksum == _checksum(key, payload):
                return pickle.loads(payload)
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        entry = _checksum(key, payload), payload
        try:
            self._files.save(key, entry)
        except Exception:  # saving reads the index, so try again with an empty one
            self._files.flush()
            self._files.save(key, entry)


class _CheckedCache(FunctionCache):
    """A cache in the first of numba's folders that can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)


class _FirstFolder:
    """Locates ``NUMBA_CACHE_DIR``, or else ``__pycache__``, even if it cannot be written."""

    @staticmethod
    def from_function(function: Callable[..., Any], source: str) -> Any:
        named_by_user, beside_source, *_ = CompileResultCacheImpl._locator_classes
        return (named_by_user if numba.config.CACHE_DIR else beside_source)(function, source)


class _InFirstFolder(CompileResultCacheImpl):
    _locator_classes = (_FirstFolder,)


class _KernelCache(_CheckedCache):
    """A cache in the first folder, and a spare one for what that lacks and cannot take."""

    _impl_class = _InFirstFolder
    _holder: str | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        try:
            self._spare = _CheckedCache(function)
        except RuntimeError:  # no folder can be written
            self._spare = NullCache()

    @property
    def cache_path(self) -> str | None:
        """The folder that holds the code last loaded or compiled, if any does."""
        return self._holder

    def load_overload(self, *request: Any) -> Any:
        for cache in self._both():
            with suppress(Exception):
                if (compiled := cache.load_overload(*request)) is not None:
                    self._holder = cache.cache_path
                    return compiled
        return None

    def save_overload(self, *entry: Any) -> None:
        self._holder = None
        for cache in self._both():
            try:
                cache.save_overload(*entry)
                self._holder = cache.cache_path
                return
            except Exception as error:
                _log.info("A compiled routine was not cached: %r", error)

    def _both(self) -> tuple[Any, Any]:
        return super(), self._spare
