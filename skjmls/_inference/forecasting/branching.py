"""Extend weighted paths by a discrete choice: in every way while they are few, then at random."""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints

# Probabilities to this power give rare choices nearly their share of the paths.
_FLATTENING = 0.15


class Branches(NamedTuple):
    """Longer paths."""

    parent: Ints
    choice: Ints
    weight: Floats


def every_branch(weight: Floats, kind: Ints, proba: Floats) -> Branches:
    """Extend each path by each choice that its row ``kind`` of ``proba`` allows."""
    weights = weight[:, None] * proba[kind]
    parent, choice = np.nonzero(weights)
    return Branches(parent, choice, weights[parent, choice])


def branch(
    weight: Floats,
    kind: Ints,
    proba: Floats,
    rank: Floats,
    n_paths: int,
    boost: float,
    rng: np.random.Generator,
) -> Branches:
    """Return every branch if they are fewer than ``n_paths``, a square, or else draw that many.

    A share ``boost`` of the draws favours the rare choices, and the weights make up for it. So a
    weight grows by at most ``1 / (1 - boost)``. Paths of one kind and a like ``rank`` are
    spread evenly over the choices.
    """
    if np.count_nonzero(proba, axis=1)[kind].sum() < n_paths:
        return every_branch(weight, kind, proba)
    parent = np.argsort(rank)
    parent = parent[np.argsort(kind[parent].astype(np.int16), kind="stable")]
    weight = weight[parent]
    if len(parent) != n_paths:
        picked, weight = _pick(weight, boost, (np.arange(n_paths) + rng.random()) / n_paths)
        parent = parent[picked]
    uniforms, choice = _stratified(math.isqrt(n_paths), rng), np.empty(n_paths, np.int64)
    cuts = np.searchsorted(kind[parent], np.arange(len(proba) + 1))
    for row, span in zip(proba, map(slice, cuts, cuts[1:]), strict=True):
        choice[span], ratio = _pick(row, boost, uniforms[span])
        weight[span] *= ratio
    return Branches(parent, choice, weight / weight.sum())


def _pick(proba: Floats, boost: float, uniforms: Floats) -> tuple[Ints, Floats]:
    """Return choices, and their importance weights."""
    flat = proba**_FLATTENING
    proposal = (1 - boost) * proba + boost * flat / flat.sum()
    ends = proposal.cumsum()
    choice = np.minimum(ends.searchsorted(uniforms, "right"), np.flatnonzero(proba)[-1])
    return choice, proba[choice] / proposal[choice]


def _stratified(side: int, rng: np.random.Generator) -> Floats:
    """Return ``side ** 2`` uniform numbers, stratified as a whole and in each run of ``side``."""
    coarse = np.tile(np.arange(side), (side, 1))
    fine = rng.permuted(coarse.T, axis=0) + rng.random((side, side))
    return rng.permuted((coarse + fine / side) / side, axis=1).ravel()
