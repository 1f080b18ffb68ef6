"""How the kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# With NUMBA_DISABLE_JIT=1 the kernels run as plain Python.
INTERPRETED = bool(numba.config.DISABLE_JIT)


def _if_known(**option: Any) -> dict[str, Any]:
    """Return an option that numba does not document, or nothing if this release lacks it."""
    try:
        from numba.core.compiler import Flags

        trial: Any = numba.njit(**option)(lambda: None)
        trial.targetdescr.options.parse_as_flags(Flags(), trial.targetoptions)
    except Exception:
        return {}
    return option


def _as_one_unit() -> dict[str, Any]:
    """Return the option that compiles a kernel quickly, or nothing if numba has changed."""
    try:
        from .linking import KernelCompiler
    except Exception:
        return {}
    return {"pipeline_class": KernelCompiler}


# Without _nrt=False every array view costs two atomic reference counts, which is more
# than the arithmetic on a small matrix. The price is that kernels cannot allocate.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    **_if_known(no_cfunc_wrapper=True),
    **_if_known(_nrt=False),
}
_KERNEL_OPTIONS = {"nogil": True, **_OPTIONS, **_as_one_unit()}


def fingerprint(folder: Path) -> str:
    """Return a hash of the sources in a folder and below it."""
    sources = sorted(folder.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


_FINGERPRINT = fingerprint(Path(__file__).parent.parent)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    numba's cache watches only the function's own file, so the cached name carries a hash
    of the whole core. Call each kernel with one set of argument types (writable, C order):
    processes that start cold together then write identical cache entries.
    """
    if INTERPRETED:
        return _interpreted(function)
    function.__qualname__ += f"_{_FINGERPRINT}"
    compiled = numba.njit(**_KERNEL_OPTIONS)(function)
    try:
        from .cache import attach

        attach(compiled)
    except Exception:  # numba's internals have changed
        return _cached_by_numba(function)
    return cast(Function, compiled)


def _cached_by_numba(function: Function) -> Function:
    function.__qualname__ += "_unchecked"  # the two caches cannot read each other's files
    try:
        return cast(Function, numba.njit(cache=True, **_KERNEL_OPTIONS)(function))
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(**_KERNEL_OPTIONS)(function))


def _interpreted(function: Function) -> Function:
    """Let infinities and NaN arise in silence, as they do in compiled code."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # which a Python float would not heed
            return function(*(np.float64(a) if isinstance(a, float) else a for a in arguments))

    return cast(Function, run)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _callable_by_kernels(function, _OPTIONS)


def inline(function: Function) -> Function:
    """Compile a small helper into each of its callers."""
    return _callable_by_kernels(function, _OPTIONS | {"forceinline": True})


def _callable_by_kernels(function: Function, options: dict[str, Any]) -> Function:
    with suppress(Exception):  # numba's internals have changed
        from .linking import register_helper

        register_helper(function, options)
    return cast(Function, register_jitable(**options)(function))  # for numba's own route


class _CompileNotice(event.Listener):
    """Say once per process why a first call is slow."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("skjmls."):
            self.shown = True
            logging.getLogger("skjmls").warning(
                "skjmls is compiling the routines that this call needs; "
                "later runs load them from the cache."
            )

    def on_end(self, ended: Any) -> None:
        """Stay silent."""


event.register("numba:compile", _CompileNotice())
