"""The records of ``JMLSSegmenter.segments_``."""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._estimators.reading.data import Data


class Segment(NamedTuple):
    """A run of one sequence's rows in one regime.

    Attributes
    ----------
    start, end : int
        The position in ``X`` of its first row, and one more than that of its last.
    start_label, end_label : object
        The index labels of its first and last rows, or their positions if ``X`` has no index.
    regime : int
        Its value in ``labels_``.
    strength : float
        The log-likelihood, in nats, that its opening change gains over one regime for both sides.
        It ranks the changes of one fit, and is NaN where a sequence begins.
    sequence : object
        The sequence's id, or None without ``sequence_column``.
    """

    start: int
    end: int
    start_label: Any
    end_label: Any
    regime: int
    strength: float
    sequence: Any


def segments_of(data: Data, firsts: Ints, regimes: Ints, strengths: Floats) -> list[Segment]:
    """Describe the segments that begin at these rows of the series, in the order of ``X``."""
    series, ends = data.series, np.append(firsts[1:], len(data.series))
    positions = np.arange(len(series)) if data.order is None else data.order
    starts, lasts = positions[firsts], positions[ends - 1]
    labels = (rows if data.index is None else data.index[rows] for rows in (starts, lasts))
    ids = np.full(len(series.starts), None) if data.ids is None else np.asarray(data.ids)
    ids = ids[np.searchsorted(series.starts, firsts, "right") - 1]
    columns = starts, lasts + 1, *labels, regimes, strengths, ids
    records = zip(*(each.tolist() for each in columns), strict=True)
    return sorted((Segment(*each) for each in records), key=lambda segment: segment.start)
