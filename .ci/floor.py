"""Compile every kernel with the installed numba, and fail if one takes the slow route."""

import logging
import sys

import numba

from skjmls import _every_kernel


class Fail(logging.Handler):
    def emit(self, record):
        if "the slow way" in record.getMessage():
            sys.exit(f"numba {numba.__version__}: {record.getMessage()}")


logging.getLogger("skjmls").setLevel(logging.INFO)
logging.getLogger("skjmls").addHandler(Fail())
_every_kernel.results()
if any(kernel.stats.cache_hits for kernel in _every_kernel.kernels()):
    sys.exit("Some kernels came from a cache. Set NUMBA_CACHE_DIR to an empty folder.")
print(f"numba {numba.__version__} compiled each kernel as one unit.")
