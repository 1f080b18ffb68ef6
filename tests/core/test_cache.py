"""The cache of compiled kernels, on disks that are damaged, full, shared or read-only."""

import errno
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType

import numba
import pytest
from numba.core import caching

from skjmls._core.compiling import cache, jit
from tests.system import python

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")

SAMPLE = "import skjmls; print(skjmls.JMLS(R=1).sample(3, random_state=0).modes)"


def double(x):
    return 2 * x


def compiles(argument=21):
    """Call a kernel as a new process would, and say whether it had to be compiled."""
    kernel = jit.kernel(FunctionType(double.__code__, globals()))
    assert kernel(argument) == 2 * argument
    return not kernel.stats.cache_hits


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The first folder for the cache. Its spare is ``spare`` beside it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "first"))
    _, beside_source, *_ = caching.CompileResultCacheImpl._locator_classes
    monkeypatch.setattr(beside_source, "get_cache_path", lambda self: str(tmp_path / "spare"))
    return tmp_path / "first"


def forbid_writing(monkeypatch, under):
    """Fail numba's probe of a folder, which root would pass whatever the folder's mode."""
    probe = tempfile.TemporaryFile

    def refuse(dir):
        if dir.startswith(str(under)):
            raise PermissionError(dir)
        return probe(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)


def zero_the_middle(data):
    middle = len(data) // 2
    return data[:middle] + bytes(16) + data[middle + 16 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "overwritten": lambda data: b"no pickle",
    "zeros inside": zero_the_middle,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(folder, pattern, damage):
    assert compiles()
    (path,) = folder.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles()
    assert not compiles()


def test_code_for_other_arguments_is_not_run(folder):
    assert compiles(21)
    assert compiles(0.25)
    for_ints, for_floats = sorted(folder.rglob("*.nbc"))
    for_floats.write_bytes(for_ints.read_bytes())
    assert compiles(0.25)


def test_a_full_disk_costs_only_the_cache(folder, monkeypatch):
    def full_disk(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert compiles()
    assert compiles()
    assert not compiles()


def test_a_cache_is_read_where_nothing_can_be_written(folder, monkeypatch):
    assert compiles()
    forbid_writing(monkeypatch, under="")
    assert not compiles()
    assert compiles(0.25)


def test_what_a_read_only_cache_lacks_goes_to_the_next_folder(folder, monkeypatch):
    assert compiles()
    forbid_writing(monkeypatch, under=folder)
    assert compiles(0.25)
    assert not compiles(0.25)
    assert not compiles()


@pytest.mark.parametrize("change", ["a name is gone", "an attribute is gone"])
def test_numbas_own_cache_serves_if_its_internals_change(folder, change, monkeypatch):
    assert compiles()
    if change == "a name is gone":
        monkeypatch.delitem(sys.modules, cache.__name__)
        monkeypatch.delattr(caching, "NullCache")
    else:
        monkeypatch.setattr(cache, "CompileResultCacheImpl", object)
    assert compiles()
    assert not compiles()
    forbid_writing(monkeypatch, under="")
    assert compiles()


def test_an_edit_in_a_subfolder_renews_the_cache(tmp_path):
    (tmp_path / "inner").mkdir()
    before = jit.fingerprint(tmp_path)
    (tmp_path / "inner" / "new.py").write_text("edited = True")
    assert jit.fingerprint(tmp_path) != before


def test_processes_that_start_cold_together_leave_a_cache_that_works(tmp_path):
    def sample(_):
        return python("-c", SAMPLE, NUMBA_CACHE_DIR=str(tmp_path))

    with ThreadPoolExecutor(2) as threads:
        cold = list(threads.map(sample, range(2)))
    assert [run.stdout for run in cold] == ["[0 0 0]\n"] * 2
    assert any("compiling" in run.stderr for run in cold)
    warm = sample(None)
    assert (warm.stdout, warm.stderr) == ("[0 0 0]\n", "")
