"""Choose how long a piece of a recording is searched at once, and find the changes piece by piece.

A piece can hold about a dozen changes. So the recording is taken whole, unless samples of shorter
pieces show more evidence than it does, and of more changes than it could hold.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Ints
from skjmls._inference.parallel.workers import Workers

from .evidence import BLOCKS, MOST_CHANGES, Choice, choose_changes
from .recording import Recording
from .windows import usual_lags

# Each scale is this many times shorter than the last, down to this many rows.
_SHORTER, _SHORTEST = 4, 200
# A shorter piece needs this much evidence, which passing events within one regime seldom give.
_CLEAR = 6.0
# The phases of a cycle look like changes in a short piece. They give an autocorrelation above this.
_REPEATS = 0.45
# Where the samples of a shorter piece are taken, as shares of the longest sequence.
_SAMPLED = (0.5, 0.2, 0.8)
# Pieces overlap by this share, since a change near a piece's end is hard to see.
_OVERLAP = 0.25


class Request(NamedTuple):
    """The segmenter's parameters, with None for "auto"."""

    n_modes: int | None = None
    n_changes: int | None = None
    min_rows: int | None = None
    n_lags: int | None = None
    sensitivity: float = 1.0


class Found(NamedTuple):
    """The first row of every segment, the windows' lags, and the rows by which a change may err."""

    firsts: Ints
    n_lags: int
    reach: int


def _lags(recording: Recording, n_rows: int, request: Request) -> int:
    usual = usual_lags(n_rows, recording.values.shape[1])
    return usual if request.n_lags is None else request.n_lags


def _choose(piece: Recording, request: Request, n_changes: int | None = None) -> Choice:
    n_lags = _lags(piece, len(piece), request)
    return choose_changes(piece, n_lags, request.min_rows or 1, n_changes)


def is_a_cycle(piece: Recording, stay: float) -> bool:
    """Say whether the rows repeat themselves further apart than a usual stay lasts."""
    y = piece.values[:, piece.n_inputs :]
    y = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-12)
    products = np.fft.irfft(abs(np.fft.rfft(y, 2 * len(y), axis=0)) ** 2, axis=0).sum(axis=1)
    return bool(products[int(1.5 * stay) : len(y) // 2].max(initial=0) > _REPEATS * products[0])


def _sampled(
    sequence: Recording, length: int, request: Request, needed: float
) -> tuple[float, float]:
    """Return the median evidence of some pieces, and the changes that they imply in all."""
    evidences, counts = [], []
    for share in _SAMPLED:
        first = int(share * (len(sequence) - length))
        piece = sequence.piece(slice(first, first + length))
        changes, evidence = _choose(piece, request)
        start = int(share * (len(sequence) - _SHORTER * length))  # a cycle may outlast the piece
        around = sequence.piece(slice(start, start + _SHORTER * length))
        stay = float(np.median(np.diff([0, *changes, length])))
        is_in_doubt = evidence >= needed / 2
        repeats = is_in_doubt and (is_a_cycle(piece, stay) or is_a_cycle(around, stay))
        evidences.append(0.0 if repeats else evidence)
        counts.append(len(changes))
        if evidences[0] < needed / 2:
            break
    return float(np.median(evidences)), float(np.median(counts)) * len(sequence) / length


def _piece_length(sequence: Recording, whole: Choice, request: Request) -> int:
    best = length = len(sequence)
    evidence, is_full = whole.evidence, len(whole.changes) >= MOST_CHANGES
    while (length := length // _SHORTER) >= _SHORTEST:
        needed = _CLEAR if is_full else max(evidence, _CLEAR)
        found, n_changes = _sampled(sequence, length, request, needed)
        if found > needed and n_changes > MOST_CHANGES:
            best, evidence = length, found
            is_full = n_changes * length / len(sequence) >= MOST_CHANGES
    return best


def _pieces(rows: slice, length: int) -> list[slice]:
    spare = rows.stop - rows.start - length
    if spare <= _OVERLAP * length:
        return [rows]
    firsts = np.linspace(0, spare, int(np.ceil(spare / length / (1 - _OVERLAP))) + 1).astype(int)
    return [slice(rows.start + first, rows.start + first + length) for first in firsts.tolist()]


def _joined(pieces: list[slice], choices: list[Choice], block: int) -> list[int]:
    """Take each piece's changes up to the middle of its overlaps, and any seen twice only once."""
    middles = [(left.stop + right.start) // 2 for left, right in pairwise(pieces)]
    firsts = [pieces[0].start]
    for piece, choice, low, high in zip(
        pieces, choices, [-np.inf, *middles], [*middles, np.inf], strict=True
    ):
        rows = piece.start + choice.changes
        firsts += rows[
            (rows >= max(low - block, firsts[-1] + 2 * block * (low > 0))) & (rows < high + block)
        ].tolist()
    return firsts


def find_changes(recording: Recording, request: Request, workers: Workers) -> Found:
    """Search every sequence at the scale that suits the longest."""
    sequences = recording.sequences
    longest = max(sequences, key=lambda rows: rows.stop - rows.start)
    sequence = recording.piece(longest)
    is_counted = len(sequences) == 1 and (request.n_changes or np.inf) <= MOST_CHANGES
    whole = _choose(sequence, request, request.n_changes if is_counted else None)
    length = len(sequence) if is_counted else _piece_length(sequence, whole, request)
    pieces = [_pieces(rows, length) for rows in sequences]
    tasks = [(recording.piece(rows), request) for own in pieces for rows in own if rows != longest]
    choices, block, firsts = workers.map(_choose, tasks), -(-length // BLOCKS), []
    for own in pieces:
        firsts += _joined(own, [whole if rows == longest else next(choices) for rows in own], block)
    lengths = np.diff([*recording.starts, len(recording)])
    usual = min(length, int(np.median(lengths.repeat(lengths))))
    return Found(np.array(firsts), _lags(recording, usual, request), block)
