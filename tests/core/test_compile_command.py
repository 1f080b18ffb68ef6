"""``python -m skjmls compile``."""

import errno
import os
import re
from pathlib import Path
from types import FunctionType

import numba
import pytest

from skjmls import __main__ as command
from skjmls import _every_kernel
from skjmls._core.compiling import jit
from tests.system import python

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")

# Other sizes, layouts and estimators than the command's own runs.
WORKLOAD = """
import warnings
import numpy as np
from skjmls import *
from skjmls._every_kernel import kernels

warnings.simplefilter("ignore")
data = datasets.make_maneuver(30, random_state=0)
X = np.asfortranarray(data.X, np.float32)
X.flags.writeable = False
for estimator in (
    JMLSFilter(data.model),
    JMLSSmoother(data.model, n_iter=4, burn_in=1, random_state=0),
    JMLSMapEstimator(data.model, random_state=0),
):
    estimator.fit(X).infer(X)
JMLSSmoother(data.model, n_iter=4, burn_in=1, random_state=0).fit(X).sample_posterior(X, 4)
y = datasets.load_nile().X[:40]
table = np.c_[y, np.arange(40) % 3, np.arange(40) // 20]
for n_states in (0, 1):
    roles = {"input_columns": [1], "sequence_column": 2}
    learner = RBPSAEMIdentifier(2, n_states, n_init=1, max_iter=3, random_state=0, **roles)
    learner.fit(table).summary()
    learner.predict(table)
print(sum(len(kernel.stats.cache_misses) for kernel in kernels()))
"""


def test_a_process_started_afterwards_compiles_nothing(capsys):
    command.main(["compile"])
    said = capsys.readouterr().out
    assert f"All {len(_every_kernel.kernels())} routines" in said
    folders = re.findall(r"\d in (.+)", said)
    assert folders
    assert all(any(Path(folder).glob("*.nbc")) for folder in folders)
    later = python("-c", WORKLOAD)
    assert (later.stdout, later.stderr) == ("0\n", "")


def test_the_help_says_where_the_cache_goes():
    assert "NUMBA_CACHE_DIR" in python("-m", "skjmls", "compile", "--help").stdout


def double(x):
    return 2 * x


def test_it_fails_early_if_nothing_can_be_cached(tmp_path, monkeypatch):
    def full_disk(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel = jit.kernel(FunctionType(double.__code__, globals()))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        kernel(1)
    monkeypatch.setattr(_every_kernel, "kernels", lambda: [kernel])
    monkeypatch.delattr(_every_kernel, "results")
    with pytest.raises(SystemExit, match=r"could not cache.*NUMBA_CACHE_DIR"):
        command.main(["compile"])


def test_it_fails_if_the_compiler_is_off(monkeypatch):
    monkeypatch.setattr(command, "INTERPRETED", True)
    with pytest.raises(SystemExit, match="NUMBA_DISABLE_JIT"):
        command.main(["compile"])
