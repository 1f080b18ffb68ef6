"""How the kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

# Always float64 and int64. NumPy's stubs cannot follow that through arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Without _nrt=False every array view costs two atomic reference counts, which is more
# than the arithmetic on a small matrix. The price is that kernels cannot allocate.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def _fingerprint() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


_FINGERPRINT = _fingerprint()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    numba's cache watches only the function's own file, so the cached name carries a hash
    of the whole core. Call each kernel with one set of argument types (writable, C order):
    processes that start cold together then write identical cache entries.
    """
    function.__qualname__ += f"_{_FINGERPRINT}"
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(**options)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small helper into each of its callers."""
    decorate = register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(Function, decorate(function))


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
