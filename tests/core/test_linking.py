"""Kernels compiled as one unit, and numba's own route where that cannot be done."""

import gc
import logging
import sys
from types import FunctionType

import numba
import numpy as np
import pytest
from numba.core import codegen
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal

from skjmls._core.compiling import jit, linking, lowering
from skjmls._core.compiling.packs import load, splat, total

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")


@jit.inline
def scaled(value, factor=2.0):
    return factor * value


@jit.helper
def row_sum(matrix, i):
    return scaled(total(load(matrix, i, 0) + splat(1.0))) + scaled(factor=3.0, value=matrix[i, 0])


def nested(matrix):
    return row_sum(matrix, 1) + scaled(matrix[0, 1])


def indexing(out, cube, counts, strided, i):
    plane, row = cube[i], cube[i, -1]
    out[0], out[1], out[-1] = cube[i, i, i], plane[-2, 1], row[i]
    out[2] = len(plane) + 10 * plane.shape[1] + 100 * plane.size + 1000 * plane.strides[0]
    out[3] = strided[i, 1] + plane[1:][0, 2] + counts[i]
    counts[i] += 1
    plane[0] = 7.0
    previous, current = 0.0, 1.0
    for j in range(len(row)):
        if row[j] > 0:
            last_positive = j
        previous, current = current, previous + current * row[j]
    out[4], out[5] = current, last_positive


def faulty(matrix):
    return row_sum(matrix, "first")


def compiled(function):
    """Compile afresh, with a kernel's options and no cache."""
    return numba.njit(**jit._KERNEL_OPTIONS)(FunctionType(function.__code__, globals()))


def is_one_unit(kernel):
    (result,) = kernel.overloads.values()
    return isinstance(result.library, linking._KernelLibrary)


MATRIX = np.arange(8.0).reshape(2, 4)
NESTED = 2 * (22 + 4) + 3 * 4 + 2 * 1


def test_helpers_are_linked_into_the_kernel():
    kernel = compiled(nested)
    assert kernel(MATRIX) == NESTED
    assert is_one_unit(kernel)
    assert gc.isenabled()
    assert "resolve_function_type" not in vars(linking.cpu_target.typing_context)


def test_indices_mean_what_they_do_in_python():
    def after(run, i):
        cube = np.arange(1.0, 61.0).reshape(3, 4, 5)
        arrays = np.zeros(7), cube, np.arange(4, dtype=np.int64), cube[:, ::2, 0].copy().T
        run(*arrays, i)
        return arrays

    kernel = compiled(indexing)
    for i in (1, -1, -2):
        for ours, pythons in zip(after(kernel, i), after(indexing, i), strict=True):
            assert_array_equal(ours, pythons)
    assert is_one_unit(kernel)


def test_numbas_own_route_serves_if_the_unit_fails(monkeypatch, caplog):
    monkeypatch.delattr(linking._Library, "_pass_builder")
    kernel = compiled(nested)
    with caplog.at_level(logging.INFO, "skjmls"):
        assert kernel(MATRIX) == NESTED
    assert not is_one_unit(kernel)
    assert "the slow way" in caplog.text


@pytest.fixture
def untested_numba(monkeypatch):
    monkeypatch.setattr(linking, "NEWEST_TESTED", (0, 1))
    linking._passes_known_answer.cache_clear()
    yield
    linking._passes_known_answer.cache_clear()


def test_an_untested_numba_that_finds_the_known_answer_is_trusted(untested_numba):
    kernel = compiled(nested)
    assert kernel(MATRIX) == NESTED
    assert is_one_unit(kernel)
    assert linking._passes_known_answer.cache_info().misses == 1


def test_an_untested_numba_that_makes_wrong_code_is_not(untested_numba, monkeypatch, caplog):
    def first_cell(self, array, index, depth):
        return self._field(array, "data")

    def corner(matrix):
        return matrix[1, 3]

    assert linking._passes_known_answer()  # so that its helpers are not kept with the fault
    linking._passes_known_answer.cache_clear()
    monkeypatch.setattr(lowering.LeanLower, "_address", first_cell)
    monkeypatch.setattr(lowering.LeanLower, "lower_setitem", lambda *_: None)
    kernel = compiled(corner)
    with caplog.at_level(logging.INFO, "skjmls"):
        assert kernel(MATRIX) == 7
    assert "known answer" in caplog.text
    monkeypatch.setattr(linking, "NEWEST_TESTED", numba.version_info.short)
    assert compiled(corner)(MATRIX) == 0  # the fault is real, and raises nothing


def test_numbas_own_route_serves_if_a_name_is_gone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, linking.__name__)
        patch.delattr(codegen, "JITCodeLibrary")
        assert jit._as_one_unit() == {}
        halve = jit.inline(lambda value: value / 2)
    assert numba.njit(**jit._OPTIONS)(lambda value: halve(value))(3.0) == 1.5


def test_a_fault_in_a_kernel_is_still_reported():
    with pytest.raises(TypingError, match="row_sum"):
        compiled(faulty)(MATRIX)
    assert gc.isenabled()
