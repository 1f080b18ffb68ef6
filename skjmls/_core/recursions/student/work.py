"""The work space of one step, and the names of its rows and entries."""

from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.padding import LANES, aligned_together
from skjmls._core.table.student_rows import (
    Tails,
)
from skjmls._core.types import Floats, Ints

MOST_NODES = 512

# The rows of ``Work.nodes``.
NODE_SCALE, NODE_LOG_SCALE, NODE_WEIGHT, OFFSETS, RATIOS = range(5)

# The rows of ``Work.innovations``: e, t, and the means of 1 / v and of 1 - 1 / v.
ERROR, SHARE, MEAN_INVERSE, MEAN_REST = range(4)

# The entries of ``Work.counts`` and of ``Work.numbers``.
# The variant LOW takes the nodes from FIRST to CUT, and HIGH the rest; they may be the same.
RANK, N_NODES, FIRST, CUT, LOW, HIGH = range(6)
LOG_NORMALIZER, LEFTOVER, MEAN_SCALE = range(3)


class Work(NamedTuple):
    """One step, as ``decompose`` and ``branch`` leave it; ``w`` is the padded number of states."""

    predicted: Floats  # (1, w + padded(p)): [the mean | minus the innovations before whitening]
    stack: Floats  # (p, 2 w + padded(p)): for each innovation, [J | a row of Y | a row of H]
    innovations: Floats  # (4, padded(p))
    nodes: Floats  # (5, nodes)
    inverse: Floats  # (p, nodes): 1 / v
    spread: Floats  # (p, padded(p)): the covariance of e / v over the nodes
    pulled: Floats  # (p, w)
    counts: Ints
    numbers: Floats


class Student(NamedTuple):
    """A table's tails, with work space."""

    tails: Tails
    work: Work


def make_student(tails: Tails | None) -> Student | None:
    """Allocate for steps through a table, if it has tails."""
    if tails is None:
        return None
    (_, p, width), w = tails.sensors.shape, tails.held_noise.shape[2]
    narrow, room = width - w, MOST_NODES + LANES
    shapes = (1, width), (p, width + w), (4, narrow), (5, room), (p, room), (p, narrow), (p, w)
    work = Work(*aligned_together(*shapes), np.zeros(6, np.int64), np.zeros(3))  # type: ignore[call-arg]
    work.nodes[OFFSETS, :LANES] = tails.lattice.step * np.arange(LANES)
    work.nodes[RATIOS, :LANES] = np.exp(work.nodes[OFFSETS, :LANES])
    return Student(tails, work)
