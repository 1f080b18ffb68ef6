"""Try many starts, keep the best result, and log what each try cost and gained."""

import logging
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from skjmls._inference.parallel.workers import Workers, generator
from skjmls._learning.random_streams import Stream

# A later result must gain this many nats. So a tie, as between renumbered modes, goes to the
# user's own start, which is tried first.
_TIE = 0.1
LOG = logging.getLogger("skjmls.search")


class _Scored(Protocol):
    @property
    def log_likelihood(self) -> float: ...


Result = TypeVar("Result", bound=_Scored)
Attempt = Callable[[int, np.random.Generator], Result | None]


class Try(NamedTuple):
    """One line of a race's trace. ``gain`` is over the best before it, in nats."""

    name: str
    log_likelihood: float
    gain: float
    seconds: float

    def __str__(self) -> str:
        if self.log_likelihood == -np.inf:
            return f"{self.name} found nothing to try"
        gain = f" and gained {self.gain:.2f}" if 0 < self.gain < np.inf else ""
        return f"{self.name} reached {self.log_likelihood:.2f}{gain} in {self.seconds:.3f} s"


def _timed(
    attempt: Attempt[Result], number: int, rng: np.random.Generator
) -> tuple[Result | None, float]:
    start = time.perf_counter()
    try:
        result = attempt(number, rng)
    except np.linalg.LinAlgError:
        result = None
    return result, time.perf_counter() - start


@dataclass
class Race(Generic[Result]):
    """The best result so far. Neither it nor the trace depends on the number of workers."""

    workers: Workers
    seed: int
    best: Result | None = None
    trace: list[Try] = field(default_factory=list)

    @property
    def record(self) -> float:
        """The best log-likelihood."""
        return self.best.log_likelihood if self.best else -np.inf

    def run(
        self,
        name: str,
        attempt: Attempt[Result],
        n_tries: int,
        is_over: Callable[[], bool] | None = None,
    ) -> None:
        """Make some more tries of one kind, each with its number and its own random stream."""
        first, key = sum(each.name == name for each in self.trace), zlib.crc32(name.encode())
        tasks = [
            (attempt, number, generator(self.seed, Stream.RACE, key, number))
            for number in range(first, first + n_tries)
        ]
        for result, seconds in self.workers.map(_timed, tasks):
            reached = result.log_likelihood if result else -np.inf
            reached = reached if np.isfinite(reached) else -np.inf
            gain = reached - self.record if reached > self.record + _TIE else 0.0
            self.best = result if gain else self.best
            self.trace.append(Try(name, reached, gain, seconds))
            LOG.debug("%s", self.trace[-1])
            if is_over and is_over():  # further workers may have made more tries, which are ignored
                return
