"""Spread tasks that hold the GIL over this process and some helper processes.

A fit of a small model is mostly Python, so threads only get in each other's way. joblib's own
processes take seconds to start, in which the caller would wait, and are polled too seldom for tasks
of milliseconds. Here the caller works too, and a helper gets tasks only once it is ready.
"""

import importlib
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs, parallel_config
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import LokyBackend, get_active_backend

from .workers import Workers, n_workers

Result = TypeVar("Result")

# A helper that has had no task for this many seconds ends, and starts again when it is next wanted.
_IDLE = 300


def _load() -> None:
    importlib.import_module("skjmls")


class _Helper:
    """One process."""

    def __init__(self) -> None:
        self._executor = ProcessPoolExecutor(1, timeout=_IDLE)
        self._loaded: Future[None] = self._executor.submit(_load)

    @property
    def is_ready(self) -> bool:
        return self._loaded.done() and self._loaded.exception() is None

    def call(self, function: Callable[..., Result], *task: Any) -> Result:
        """Run a task there, or here if the process has died."""
        try:
            return self._executor.submit(function, *task).result()
        except BrokenExecutor:
            _helper.cache_clear()
            return function(*task)


@cache
def _helper(number: int) -> _Helper:
    return _Helper()


if hasattr(os, "register_at_fork"):  # the helpers answer only the parent
    os.register_at_fork(after_in_child=_helper.cache_clear)


def _helpers(workers: Workers) -> list[_Helper] | None:
    """Return those that are ready; None inside another worker, or under a chosen backend."""
    if workers.n_jobs == 1:
        return []
    if (
        multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    ):
        return None
    with parallel_config(prefer="processes"):
        if not isinstance(get_active_backend()[0], LokyBackend):
            return None
        n_jobs = effective_n_jobs(workers.n_jobs)
    return [each for each in map(_helper, range(n_jobs - 1)) if each.is_ready]


def n_ready(workers: Workers) -> int:
    """Return the tasks that ``spread`` would now run at once."""
    helpers = _helpers(workers)
    return n_workers(workers.n_jobs) if helpers is None else 1 + len(helpers)


def spread(
    workers: Workers, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
) -> list[Result]:
    """Return ``function(*task)`` for each task."""
    if (helpers := _helpers(workers)) is None or not helpers or len(tasks) < 2:
        return list((workers if helpers is None else workers.serial()).map(function, tasks))
    waiting, results = deque(enumerate(tasks)), dict[int, Result]()

    def work(call: Callable[..., Result]) -> None:
        while waiting:
            try:
                number, task = waiting.popleft()
            except IndexError:  # another thread took the last
                return
            results[number] = call(function, *task)

    with ThreadPoolExecutor(len(helpers)) as threads:
        try:
            others = [threads.submit(work, each.call) for each in helpers]
            work(lambda function, *task: function(*task))
        finally:
            waiting.clear()
        for each in others:
            each.result()
    return [results[number] for number in range(len(tasks))]
