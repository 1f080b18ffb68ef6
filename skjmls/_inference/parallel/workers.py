"""Independent work through joblib, with a progress bar and a prompt stop."""

import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from skjmls._core.table.series import Series

from .blas import single_threaded_blas

Result = TypeVar("Result")

# Whole sequences are grouped into blocks of about this many rows. Blocks have their own
# random streams, so the size must not depend on the number of workers.
BLOCK_ROWS = 2**14


def blocks(series: Series) -> list[slice]:
    """Cut a series into blocks of whole sequences."""
    if len(series) <= BLOCK_ROWS:
        return [slice(0, len(series))]
    firsts = np.unique(series.starts // BLOCK_ROWS, return_index=True)[1]
    return [slice(*ends) for ends in pairwise([*series.starts[firsts].tolist(), len(series)])]


def generator(seed: int, *unit: int) -> np.random.Generator:
    """Return the random stream of one unit of work."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=unit))


def n_workers(n_jobs: int | None) -> int:
    """Ask the backend that will run the tasks: the caller's, or else threads."""
    with parallel_config(prefer="threads"):
        return effective_n_jobs(n_jobs)


def _run_task(errors: dict[str, Any], function: Callable[..., Result], *task: Any) -> Result:
    """Treat floating-point errors as the caller does; NumPy keeps that setting by thread."""
    with np.errstate(**errors):
        return function(*task)


class Stopped(Exception):
    """Ends a worker thread whose caller has gone."""


class Workers:
    """Runs tasks, counts their steps, and stops them when the caller is interrupted.

    Tasks call ``tick`` between steps. In another process they hold a silent copy, and the
    bar catches up when they finish.
    """

    def __init__(self, n_jobs: int | None = 1, verbose: int = 0, label: str = "") -> None:
        self.n_jobs, self._stopped, self._bar = n_jobs, threading.Event(), None
        if verbose:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=None, desc=label, unit="step")

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped.set()
        if self._bar is not None:
            if error[0] is None:
                self._catch_up()
            self._bar.close()

    def serial(self) -> "Workers":
        """Return workers for use inside a task: the same bar and stop, and no further tasks."""
        inner = Workers()
        inner._stopped, inner._bar = self._stopped, self._bar
        return inner

    def tick(self) -> None:
        """Count one step."""
        if self._stopped.is_set():
            raise Stopped
        if self._bar is not None:
            self._bar.update()

    def map(
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], steps: int = 0
    ) -> Iterator[Result]:
        """Yield ``function(*task)`` in order; each task ticks about ``steps`` times."""
        if self._bar is not None and steps:
            self._bar.total = self._bar.n + len(tasks) * steps
        if len(tasks) <= 1 or n_workers(self.n_jobs) == 1:
            for task in tasks:
                yield function(*task)
        else:
            errors = {**np.geterr(), "call": np.geterrcall()}
            with single_threaded_blas():
                run = Parallel(self.n_jobs, prefer="threads", max_nbytes=None)
                results = run(delayed(_run_task)(errors, function, *task) for task in tasks)
            self._catch_up()
            yield from results

    def _catch_up(self) -> None:
        if self._bar is not None and self._bar.total:
            self._bar.update(max(self._bar.total - self._bar.n, 0))
