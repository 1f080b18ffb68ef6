"""The kernels under other settings and releases of numba and NumPy."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import _every_kernel as every_kernel
from skjmls._core.compiling import jit
from tests.system import python

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")

SAVE_RESULTS = """
import sys, numpy, skjmls._every_kernel
numpy.savez(sys.argv[1], **skjmls._every_kernel.results())
"""


def test_plain_python_gives_the_compiled_results(tmp_path):
    path = tmp_path / "results.npz"
    python("-W", "error::RuntimeWarning", "-c", SAVE_RESULTS, path, NUMBA_DISABLE_JIT="1")
    with np.load(path) as plain:
        for name, compiled in every_kernel.results().items():
            assert_allclose(plain[name], compiled, atol=1e-6, err_msg=name)


def test_kernels_get_int64_where_numpy_defaults_to_int32(monkeypatch):
    def with_int32_default(make):
        def narrowed(*arguments, **keywords):
            array = make(*arguments, **keywords)
            ours = sys._getframe(1).f_globals["__name__"].startswith("skjmls.")
            stated = any(each is np.int64 for each in (*arguments, *keywords.values()))
            narrow = ours and not stated and array.dtype == np.int64
            return array.astype(np.int32) if narrow else array

        return narrowed

    every_kernel.results()  # compiles with NumPy as it is
    for name in ("arange", "full", "array", "cumsum", "append"):
        monkeypatch.setattr(np, name, with_int32_default(getattr(np, name)))
    every_kernel.results()
    for kernel in every_kernel.kernels():
        assert kernel.signatures, f"_every_kernel.py does not reach {kernel}"
        assert "int32" not in str(kernel.signatures), kernel


WITHOUT_NRT = """
import numba.core.cpu
for options in numba.core.cpu.CPUTargetOptions.__mro__:
    if "_nrt" in vars(options):
        del options._nrt
import skjmls
from skjmls._core.compiling import jit
print("_nrt" in jit._OPTIONS, skjmls.JMLS(R=1).sample(3, random_state=0).modes)
"""


def test_a_numba_without_the_nrt_option_compiles(tmp_path):
    assert python("-c", WITHOUT_NRT, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "False [0 0 0]\n"


def test_an_option_is_dropped_only_if_numba_lacks_it():
    assert jit._if_known(nogil=True) == {"nogil": True}
    assert jit._if_known(no_such_option=True) == {}
