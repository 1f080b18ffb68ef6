"""Where the default smoother spends its effort.

A row's share of the visits grows with the deviation of its estimate, which gives the least
squared error for the work. A deterministic pilot says at first which rows are in doubt. Between
rounds the chains' diagnostics add to that; within a round the effort is fixed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table.form import form_of
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.rows import dimensions, take
from skjmls._core.types import Floats

from .block import Block
from .diagnostics import Diagnostics
from .samplers import STRETCH

# The proposal takes this share of its moves from the model, so that it rules out nothing.
_DEFENSIVE = 0.05
# The pilot says little about how a mode with less than the first probability goes on. There the
# proposal follows the model, but returns to the likely modes at the second rate. A chain that has
# found such a path could otherwise not leave it.
_UNSEEN, _HOMEWARD = 0.02, 0.1
# The pilot takes a long table in stretches, with this many more rows on either side.
_OVERLAP = 1024
# In an iteration, a row that is a toss-up gets between these numbers of visits by block updates.
# Every row costs a visit anyway, so where doubt is rare it gets more, up to this mean over all.
_VISITS, _RARE_VISITS, _MEAN_VISITS = 8, 16, 2.5
# Where those mix slowly it gets this many passes of particle Gibbs. Doubling stops at these.
_PASSES, _MOST_VISITS, _MOST_PASSES = 4, 48, 16
# It takes some visits to make one independent draw. Beyond the first number that earns a row
# more of them, up to the second times its variance.
_USUAL_DELAY, _MOST_DELAY = 3.0, 4.0
# Block updates are slow where R-hat is above this, or the pilot, and so the proposal, this far out.
_SLOW, _WRONG = 2.0, 0.3
# A row's doubt is shared with this many on either side, whose states it moves. Particle Gibbs
# takes in more, since a window's ends are held.
_REACH, _MARGIN = 2, 16

# Counts that are small, and held for every row.
Effort = NDArray[np.int16]


class Focus(NamedTuple):
    """Each row's effort in one iteration, and the chain from which block updates are drawn."""

    proposal: Floats  # (T, K, K) P(mode | the one before), in the table's modes
    pilot: Floats  # (T, K) probabilities of the model's modes
    visits: Effort  # (T,) by block updates; at least 1
    passes: Effort  # (T,) of particle Gibbs
    doubled: NDArray[np.bool_]  # (T,) whether more visits have been tried


def first_focus(block: Block) -> Focus:
    """Run the pilot, and share out the visits by its doubt."""
    system, rows, _ = block.table()
    n_rows, n_modes, _ = dimensions(rows)
    require_memory(n_rows * n_modes**2, f"Smoothing {n_rows:,} rows", "Split the series")
    proposal, pilot = np.empty((n_rows, n_modes, n_modes)), np.empty((n_rows, n_modes))
    for start in range(0, n_rows, STRETCH):
        span, lead = slice(start, start + STRETCH), min(start, _OVERLAP)
        wider = take(rows, slice(start - lead, span.stop + _OVERLAP))
        (found,) = smooth_rows(Tables.of_rows(system, block.series, wider), False, pairs=True)
        own = slice(lead, lead + STRETCH)
        proposal[span] = proposal_chain(found.pairs[own], rows.trans[rows.move[span]])
        pilot[span] = np.nan_to_num(found.proba[own], nan=1 / n_modes)
    pilot = form_of(block.model, block.series).over_scales(pilot)
    visits = _share_visits(_impurity(pilot))
    return Focus(proposal, pilot, visits, np.zeros_like(visits), np.zeros(n_rows, bool))


def proposal_chain(pairs: Floats, trans: Floats) -> Floats:
    """Turn the probabilities of pairs of modes into a chain with every move of ``trans``."""
    pairs = np.nan_to_num(pairs)
    homeward = (1 - _HOMEWARD) * trans + _HOMEWARD * pairs.sum(axis=1, keepdims=True)
    weights = (pairs + _UNSEEN * homeward) * (trans > 0)
    proposal: Floats = weights / weights.sum(axis=2, keepdims=True)
    return (1 - _DEFENSIVE) * proposal + _DEFENSIVE * trans


def refocus(
    focus: Focus, proba: Floats, found: Diagnostics, drawn: Floats, wanting: NDArray[np.bool_]
) -> Focus:
    """Raise the effort where the chains call for it, and double it in the ``wanting`` rows.

    The chains have ``drawn`` each row so often, and made ``proba`` of it.
    """
    doubt, delay = _impurity((proba + focus.pilot) / 2), drawn / found.ess.min(axis=1)
    slow = (found.r_hat.max(axis=1) > _SLOW) | (abs(proba - focus.pilot).max(axis=1) > _WRONG)
    slow |= wanting & focus.doubled & (delay > _MOST_DELAY)
    visits = _share_visits(doubt * np.clip(delay / _USUAL_DELAY, 1, _MOST_DELAY))
    passes = _widen(np.where(slow, _share(_PASSES, _deviation(doubt)), 0), _MARGIN)
    # What keeps a row wanting is often a long block, so its whole neighbourhood is raised.
    more_visits = _widen(
        np.where(wanting, np.clip(2 * np.maximum(focus.visits, visits), _VISITS, _MOST_VISITS), 0),
        _MARGIN,
    )
    more_passes = _widen(np.where(wanting, np.minimum(2 * focus.passes, _MOST_PASSES), 0), _MARGIN)
    mending = wanting.any()  # and then the other rows need no more than a visit
    return focus._replace(
        visits=np.maximum(more_visits, 1 if mending else np.maximum(focus.visits, visits)),
        passes=np.maximum.reduce([focus.passes, passes, more_passes]),
        doubled=focus.doubled | wanting,
    )


def _impurity(proba: Floats) -> Floats:
    """Return the summed variance of a row's indicators, as a share of a toss-up's."""
    return np.maximum(2 * (1 - np.einsum("tk,tk->t", proba, proba)), 0.0)


def _deviation(variance: Floats) -> Floats:
    """Return the largest deviation within reach of each row."""
    return np.sqrt(maximum_filter1d(variance, 2 * _REACH + 1))


def _share(toss_up: float, deviation: Floats) -> Effort:
    """Return each row's effort, in proportion to its deviation and at least 1."""
    return np.maximum(np.rint(toss_up * deviation), 1).astype(np.int16)


def _share_visits(variance: Floats) -> Effort:
    deviation = _deviation(variance)
    affordable = _MEAN_VISITS / max(deviation.mean(), _MEAN_VISITS / _RARE_VISITS)
    return _share(max(affordable, _VISITS), deviation)


def _widen(effort: Effort, reach: int) -> Effort:
    return np.asarray(maximum_filter1d(effort, 2 * reach + 1), np.int16)
