"""Hold BLAS to one thread while any run is going, and give it back after the last.

Some BLAS builds keep one limit for the process and others one for each thread. A run takes
both kinds: the shared one is counted, and its own thread's is simply nested inside that.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _on_a_new_thread(action: Callable[[], None]) -> None:
    """Change only the limits that the whole process shares.

    threadpoolctl also lets no other thread change such a limit while the one that set it
    lives, and the last run to end need not be on the thread of the first.
    """
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


class _SharedLimit:
    """The process's limit, which lasts while it has holders."""

    def __init__(self) -> None:
        self._limiter: Any = None
        self.forget_holders()

    def forget_holders(self) -> None:
        """Start afresh, as in a forked child, where the holders' threads do not exist."""
        self._lock, self._holders = threading.Lock(), set[object]()

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Keep the limit until the block ends."""
        holder = object()
        try:
            with self._lock:
                self._holders.add(holder)
                if self._limiter is None:
                    _on_a_new_thread(self._impose)
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders and self._limiter is not None:
                    _on_a_new_thread(self._lift)

    def _impose(self) -> None:
        self._limiter = _libraries().limit(limits=1)

    def _lift(self) -> None:
        self._limiter.restore_original_limits()
        self._limiter = None


_shared = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.forget_holders)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread; our matrices are small and our workers many."""
    libraries = _libraries()
    with _shared.hold(), libraries.limit(limits=1):
        yield
