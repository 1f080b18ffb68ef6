"""``RBPSAEMIdentifier.partial_fit``: how it reads a piece, what it refuses and what it reports."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skjmls._core.types import Ints
from skjmls._inference.filtering.durations import expected_durations
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.fit import Learned
from skjmls._learning.online.arrivals import Arrivals, Place, placed
from skjmls._learning.online.learn import Learner
from skjmls._learning.online.stored import Stored, restore, store
from skjmls._learning.options import Options
from skjmls._learning.setup import has_running_statistics, reach_of_fit
from skjmls._model.caller import warn
from skjmls._model.jmls import JMLS
from skjmls._model.varying import base_of

from .reading.data import Data
from .reading.drivers import drivers_in
from .reading.known_modes import all_names, known_modes, names_in
from .reading.numeric_columns import Cells
from .reading.prepared import Prepared
from .results.summary import summarize

if TYPE_CHECKING:
    from .identifier import RBPSAEMIdentifier

_NOTE = (
    "The model was learned in pieces, so it is near an optimum and not at one, and has no standard "
    "errors. Its log-likelihood sums each row's score under the model that met that row."
)
# A piece that raises a variance so many times gets a warning.
_SWOLLEN = 1000.0


def _can_go_on(identifier: "RBPSAEMIdentifier", options: Options, data: Data) -> bool:
    is_plain = identifier.init is None or isinstance(identifier.init, JMLS)
    return is_plain and has_running_statistics(options, data.series)


def _half_life(identifier: "RBPSAEMIdentifier") -> float | None:
    return None if identifier.forgetting == math.inf else identifier.forgetting


def _arrivals(
    data: Data, labels: Ints | None, places: dict[Hashable, Place]
) -> tuple[Arrivals, dict[Hashable, Place]]:
    """Return a piece's rows in the order of X, and where each sequence goes on after them."""
    unnamed = [(None, i) for i in range(len(data.series.starts))]
    ids = unnamed if data.ids is None else np.asarray(data.ids).tolist()
    rows, places = placed(places, ids, data.series, labels)
    return Arrivals(*map(data.restore, rows)), places


def progress_of(
    identifier: "RBPSAEMIdentifier",
    options: Options,
    learned: Learned,
    data: Data,
    labels: Ints | None,
) -> Stored | None:
    """Sum up a whole fit, so that ``partial_fit`` can go on from it."""
    if not _can_go_on(identifier, options, data):
        return None
    learner = Learner(options, _half_life(identifier), Workers())
    rows, places = _arrivals(data, labels, {})
    learner.places = {
        k: place for k, place in places.items() if place.sequence == rows.sequence[-1]
    }
    learner.follow(learned, rows)
    return store(learner, identifier.model_)


def _read_more(identifier: "RBPSAEMIdentifier", X: Any, modes: Any) -> Prepared:
    """Read a later piece, which must be like the first."""
    model, data, cells = identifier.model_, identifier._read(X), Cells(X)
    options, names = identifier._options(len(model.mode_names or ())), names_in(modes, model)
    drivers = drivers_in(identifier.switch_on, cells, identifier._layout)
    options = replace(options, drivers=drivers, family=model.family)
    identifier._check_resumed(base_of(model), options, data.series, "partial_fit")
    if data.missing and isinstance(model, JMLS):
        data = data.under(reach_of_fit(options, data.series))
    labels = known_modes(modes, data, options.n_modes, names)
    return Prepared(
        options, data, labels, model.mode_names or all_names(names, model.n_modes), cells
    )


def _learner(identifier: "RBPSAEMIdentifier", piece: Prepared, workers: Workers) -> Learner:
    if not _can_go_on(identifier, piece.options, piece.data):
        raise ValueError(
            "partial_fit needs a closed-form M-step. There is none with switch_on or other "
            "drivers, with a family that is not Gaussian, with focus='simulation', with a "
            "VaryingJMLS or a ParametricJMLS as init, or with a free entry in an equation without "
            "noise. Call fit on the latest rows with warm_start=True instead."
        )
    if piece.data.unknown:
        piece.data.unknown.require_later_rows()
    options, half_life = piece.options, _half_life(identifier)
    if not hasattr(identifier, "model_"):
        return Learner(options, half_life, workers)
    if identifier._progress is None:
        raise ValueError(
            "This fit kept no statistics for partial_fit to go on from, as none did before "
            "skjmls 0.3. Call fit once with warm_start=True."
        )
    return restore(identifier._progress, identifier.model_, options, half_life, workers)


def _warn_of_a_glitch(before: JMLS, after: JMLS) -> None:
    """Each output's largest noise is compared, since a mode that was unused may well grow."""
    old, new = (
        (each.C @ each.Q @ each.C.swapaxes(1, 2) + each.R).diagonal(0, 1, 2).max(axis=0)
        for each in (before, after)
    )
    if (new > _SWOLLEN * old).any():
        warn(
            f"This piece has raised a noise variance {(new / old).max():.0e} times, so it may "
            "hold a glitch, which stays in the model. Learn with df, or mark such readings as NaN."
        )


def learn_a_piece(identifier: "RBPSAEMIdentifier", X: Any, modes: Any, workers: Workers) -> None:
    """Bring an identifier's attributes up to date."""
    earlier = identifier._summary if hasattr(identifier, "model_") else None
    piece = _read_more(identifier, X, modes) if earlier else identifier._prepare(X, modes, None)
    learner, series = _learner(identifier, piece, workers), piece.data.series
    rows, learner.places = _arrivals(piece.data, piece.labels, learner.places)
    score, running = learner.learn(rows), learner.running
    assert running is not None and running.statistics is not None
    if earlier and not learner.restarted_from:
        _warn_of_a_glitch(earlier.model, base_of(running.model))
    identifier._keep(running.model, piece.mode_names)
    model, summary, occupancy = identifier.model_, earlier, running.statistics.occupancy
    if learned := learner.restarted_from:
        notes = identifier._advice(learned.findings, learned.occupancy, piece.cells)
        summary = summarize(model, learned, score, (*notes, _NOTE), piece.data.obs_names)
        was_sound = earlier is not None and set(earlier.notes) <= {_NOTE}
        may_lack_a_mode = learner.has_every_row and not was_sound
        for note in () if may_lack_a_mode else notes:
            warn(note)
    assert summary is not None
    identifier._summary = replace(
        summary,
        model=model,
        standard_errors={name: np.full(each.shape, np.nan) for name, each in summary.free.items()},
        expected_durations=expected_durations(model, series),
        occupancy=occupancy / occupancy.sum(),
        log_likelihood=score + (earlier.log_likelihood if earlier else 0.0),
        n_samples=len(series) - len(series.empty) + (earlier.n_samples if earlier else 0),
        converged=False,
        notes=tuple(dict.fromkeys((*summary.notes, _NOTE))),
        mode_means=None,
    )
    identifier._progress = store(learner, model)
    identifier._errors, identifier._residual_notes = None, ()
    identifier.history_, identifier.n_iter_ = np.array([score / len(series)]), 1
    identifier.n_parameters_, identifier.converged_ = summary.n_parameters, False
