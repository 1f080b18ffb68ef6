"""What runs on threads inherit, and what they leave behind."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info

from skjmls._inference.parallel import blas
from skjmls._inference.parallel.workers import Workers
from tests.system import PATIENCE


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def on(thread, function, *arguments):
    return thread.submit(function, *arguments).result(PATIENCE)


def overlap_two_runs(limits):
    """Return the limits that the later run sees once it is alone, and both threads' at the end."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        early, late = ExitStack(), ExitStack()
        on(first, early.enter_context, blas.single_threaded_blas())
        on(second, late.enter_context, blas.single_threaded_blas())
        on(first, early.close)
        alone = on(second, limits)
        on(second, late.close)
        return alone, on(first, limits), on(second, limits)


def test_blas_is_restored_when_the_last_run_ends():
    before = blas_threads()
    if max(before, default=1) == 1:
        pytest.skip("BLAS has one thread already")
    alone, *after = overlap_two_runs(blas_threads)
    assert set(alone) == {1}
    assert after == [before, before]


@pytest.mark.parametrize("scope", [SimpleNamespace, threading.local])
def test_limits_of_the_process_and_of_each_thread_are_both_restored(scope, monkeypatch):
    library = scope()

    def n_threads():
        return getattr(library, "n_threads", 8)

    def limit(limits):
        limiter = ExitStack()
        limiter.callback(setattr, library, "n_threads", n_threads())
        limiter.restore_original_limits = limiter.close
        library.n_threads = limits
        return limiter

    monkeypatch.setattr(blas, "_libraries", lambda: SimpleNamespace(limit=limit))
    assert overlap_two_runs(n_threads) == (1, 8, 8)


def test_blas_is_restored_after_an_error():
    before = blas_threads()
    with pytest.raises(ZeroDivisionError):
        list(Workers(2).map(divmod, [(1, 1), (1, 0)]))
    assert blas_threads() == before


def test_workers_treat_floating_point_errors_as_the_caller_does():
    with np.errstate(divide="ignore", over="raise"):
        assert list(Workers(2).map(np.geterr, [(), ()])) == [np.geterr()] * 2


def two_tasks_that_wait_for_each_other():
    meeting = threading.Barrier(2, timeout=PATIENCE / 10)
    with warnings.catch_warnings(action="error"):
        return sorted(Workers(2).map(meeting.wait, [(), ()]))


def test_a_daemon_process_gets_its_threads_and_no_warning():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(two_tasks_that_wait_for_each_other).get(PATIENCE) == [0, 1]


def test_the_callers_backend_is_honoured():
    with parallel_config(backend="sequential"):
        assert set(Workers(2).map(threading.get_ident, [(), ()])) == {threading.get_ident()}
    with parallel_config(backend="threading", n_jobs=2):
        assert threading.get_ident() not in Workers(None).map(threading.get_ident, [(), ()])
