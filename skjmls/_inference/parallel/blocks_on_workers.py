"""Blocks of data that stay on the workers that have seen them.

An iterative fit visits the same blocks hundreds of times. A task carries only a ticket
for its block; a worker that lacks the block, because it is new or was restarted, says so
and gets the task again with the block attached.
"""

import uuid
from collections.abc import Callable
from typing import Any

from .workers import Workers

# In a worker process: the blocks of its latest few fits, by fit and number.
_held: dict[str, dict[int, Any]] = {}
_FITS_HELD = 4


class _Ticket:
    def __init__(self, fit: str, number: int, block: Any, attach: bool) -> None:
        self.fit, self.number, self.block, self.attach = fit, number, block, attach

    def __reduce__(self) -> tuple[Any, ...]:
        return _Ticket, (self.fit, self.number, self.block if self.attach else None, self.attach)


def _redeem(function: Callable[..., Any], ticket: _Ticket, *arguments: Any) -> Any:
    if ticket.attach:
        _held.setdefault(ticket.fit, {})[ticket.number] = ticket.block
        for old in list(_held)[:-_FITS_HELD]:
            _held.pop(old, None)
    block = ticket.block or _held.get(ticket.fit, {}).get(ticket.number)
    return None if block is None else function(block, *arguments)


class Resident:
    """A list of blocks to call functions on."""

    def __init__(self, blocks: list[Any]) -> None:
        self._blocks, self._fit = blocks, uuid.uuid4().hex

    def map(
        self, workers: Workers, function: Callable[..., Any], tasks: list[tuple[Any, ...]]
    ) -> list[Any]:
        """Return ``function(block, *task)`` for each block; it must not return None."""
        results: list[Any] = [None] * len(tasks)
        for attach in (False, True):
            pending = [i for i, result in enumerate(results) if result is None]
            calls = [
                (function, _Ticket(self._fit, i, self._blocks[i], attach), *tasks[i])
                for i in pending
            ]
            for i, result in zip(pending, workers.map(_redeem, calls), strict=True):
                results[i] = result
        return results
