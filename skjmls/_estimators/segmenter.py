"""``JMLSSegmenter``."""

import hashlib
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from skjmls._changes.decoder import Decoder
from skjmls._changes.model import model_of
from skjmls._changes.paths import segment_firsts
from skjmls._changes.recording import Reading, Recording
from skjmls._changes.segment import segment
from skjmls._changes.time_scale import Request
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._learning.parameters.sizes import require_magnitudes
from skjmls._model.caller import warn

from .base import SeriesEstimator, count
from .reading.data import Data, read
from .reading.numeric_columns import Cells
from .results.segments import segments_of
from .shared_docstrings import documented
from .sklearn_private import Interval, StrOptions, _fit_context

_AUTO = StrOptions({"auto"})
# Readings that the search passes over get a warning from this share of the rows.
_NOTABLE = 0.05


def _fingerprint(series: Series) -> bytes:
    digest = hashlib.blake2b()
    for array in (np.nan_to_num(series.y, nan=np.inf), series.u, series.age):
        digest.update(array.tobytes())
    return digest.digest()


def _for_every_row(path: Ints, rows: Ints, series: Series) -> Ints:
    """Give a row that was left out the regime before it, or at a sequence's start the next one."""
    if not len(rows):
        return np.zeros(len(series), np.int64)
    own = np.arange(len(series))
    before = np.searchsorted(rows, own, "right") - 1
    is_early = (before < 0) | (rows[before] < own - series.age)
    after = (before + is_early).clip(0, len(rows) - 1)
    is_empty = is_early & (rows[after] - series.age[rows[after]] != own - series.age)
    return np.where(is_empty, 0, path[after])


def _check_request(request: Request, recording: Recording) -> None:
    n_modes, n_changes, min_rows, n_lags, _ = request
    lengths = np.diff(recording.starts, append=len(recording))
    most = int(np.maximum(lengths // (min_rows or 1) - 1, 0).sum())
    room = f"{len(recording):,} usable rows in {len(lengths)} sequence(s) have room for {most:,} "
    room += f"changes with min_duration={min_rows}" if min_rows else "changes"
    if not recording.n_outputs:
        most, room = 0, "no column of X varies"
    if (n_changes or 0) > most:
        raise ValueError(f"n_changes={n_changes:,} cannot be met: {room}. Lower it.")
    if (n_modes or 1) > max(most + len(lengths), 1) or (n_modes or 1) > 1 > recording.n_outputs:
        raise ValueError(f"n_modes={n_modes:,} cannot be met: {room}. Lower it.")
    if n_modes and n_changes is not None and n_modes > max(n_changes + len(lengths), 1):
        raise ValueError(
            f"n_modes={n_modes} needs as many segments, but n_changes={n_changes} makes "
            f"{n_changes + len(lengths)}. Lower n_modes, or leave one of them as 'auto'."
        )
    if n_modes == 1 and n_changes:
        raise ValueError(f"n_changes={n_changes} needs at least two regimes, but n_modes=1.")
    if n_lags and n_lags >= lengths.max(initial=0):
        raise ValueError(
            f"n_lags={n_lags:,} needs a longer sequence than any in X, whose longest has "
            f"{lengths.max(initial=0):,} usable rows. Lower it."
        )
    width = ((n_lags or 1) + 1) * recording.values.shape[1]
    require_memory(400 * width**2 + 2**16 * width, f"Windows of {width:,} numbers", "Lower n_lags")


@documented
class JMLSSegmenter(SeriesEstimator):
    """Find the lasting regimes of a recording: where it changes, and which stretches are alike.

    It chooses the number of changes, the number of regimes and the time scale itself. A regime
    may differ from the others in its level, its spread, its rhythm or its response to the inputs.
    To find the modes that best predict the next row instead, use ``RBPSAEMIdentifierCV``.

    Parameters
    ----------
    n_modes : int or "auto", default="auto"
        The number of regimes. A ``sensitivity`` below 1 can leave fewer.
    n_changes : int or "auto", default="auto"
        The number of changes, over all the sequences.
    min_duration : int or "auto", default="auto"
        The fewest rows in a segment, unless its whole sequence is shorter.
    n_lags : int or "auto", default="auto"
        The earlier rows that describe a regime's dynamics. With 0, regimes differ only in their
        levels and covariances. ``"auto"`` takes up to 32, and fewer for many columns or few rows.
    sensitivity : float, default=1.0
        Above 1 it finds more changes, and below 1 fewer: 2 halves the strength that a change needs.
        It has no effect if ``n_changes`` is given.
    $input_columns
    $common

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each row's regime. Regimes are numbered as they first appear, sequence by sequence, and one
        that comes back keeps its number, in another sequence too.
    change_points_ : ndarray of shape (n_changes,)
        The position in ``X`` of the first row of each segment that does not begin a sequence.
    n_modes_ : int
        The number of regimes.
    segments_ : list of Segment
        One record for each segment; ``pandas.DataFrame`` takes the list.
    model_ : JMLS
        A switching autoregression with one mode for each regime, fitted by least squares. Unless
        ``n_lags`` is given, BIC chooses its lags. ``score`` is its mean log density.
    $features

    References
    ----------
    Auger and Lawrence, *Algorithms for the optimal identification of segment neighborhoods*.

    Ermshaus, Schäfer and Leser, *ClaSP: parameter-free time series segmentation*.

    Examples
    --------
    >>> from skjmls import JMLSSegmenter
    >>> from skjmls.datasets import load_nile
    >>> JMLSSegmenter().fit(load_nile().X).change_points_
    array([28])
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SeriesEstimator._parameter_constraints,
        "n_modes": [count(1), _AUTO],
        "n_changes": [count(0), _AUTO],
        "min_duration": [count(1), _AUTO],
        "n_lags": [count(0), _AUTO],
        "sensitivity": [Interval(Real, 0, np.inf, closed="neither")],
    }
    _decoder: Decoder | None

    def __init__(
        self,
        n_modes: int | str = "auto",
        *,
        n_changes: int | str = "auto",
        min_duration: int | str = "auto",
        n_lags: int | str = "auto",
        sensitivity: float = 1.0,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.n_modes = n_modes
        self.n_changes = n_changes
        self.min_duration = min_duration
        self.n_lags = n_lags
        self.sensitivity = sensitivity
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _request(self) -> Request:
        sizes = self.n_modes, self.n_changes, self.min_duration, self.n_lags
        n_modes, n_changes, min_rows, n_lags = (None if v == "auto" else int(v) for v in sizes)
        return Request(n_modes, n_changes, min_rows, n_lags, float(self.sensitivity))

    def _warn_of_columns(self, cells: Cells) -> None:
        if left_out := [cells.label(self._layout.observations[i]) for i in self._reading.left_out]:
            warn(
                f"The search for changes left out {', '.join(left_out)}, for its long gaps. To use "
                "it, segment the rows that have it on their own."
            )

    def _warn_of_rows(self, series: Series, rows: Ints) -> None:
        is_seen = np.asarray(~np.isnan(series.y[:, self._reading.outputs]).all(axis=1))
        if (passed := is_seen.sum() - is_seen[rows].sum()) > _NOTABLE * is_seen.sum():
            warn(
                f"{passed:,} rows lie in a long gap of some column, so a change among them is "
                "placed at the gap's end. To search those rows too, leave that column out."
            )
        if n_unread := np.count_nonzero(series.age == 0) - len(np.unique(rows - series.age[rows])):
            warn(
                f"{n_unread:,} sequence(s) have no row without a long gap, and are given regime 0."
            )

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the changes and the regimes.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.

        Returns
        -------
        self
            With each row's regime in ``labels_``.
        """
        for name in ("labels_", "change_points_", "segments_", "n_modes_"):
            self.__dict__.pop(name, None)
        cells = self._begin_fit(X, self.input_columns, self.sequence_column)
        data, request = read(cells, self._layout, 0), self._request()
        series, n_lags = data.series, request.n_lags or 0
        if len(series.empty) == len(series):
            raise ValueError("X has no observation to segment: every cell is missing.")
        require_magnitudes(series)
        with single_threaded_blas(), self._workers() as workers:
            self._reading = Reading.of(series)
            recording, rows = self._reading(series)
            _check_request(request, recording)
            path, strengths, self._decoder = 0 * rows, np.full(len(series), np.nan), None
            if recording.n_outputs and len(recording):
                self._warn_of_columns(cells)
                self._warn_of_rows(series, rows)
                found = segment(recording, request, workers)
                path, n_lags = found.path, found.cost.windows.n_lags
                strengths[rows[found.firsts]] = found.gains.clip(0)
                self._decoder = found.decoder(request.min_rows)
            self._path = _for_every_row(path, rows, series)
            model = model_of(series, self._path, n_lags, is_exact=request.n_lags is not None)
        self._with_unknown(data, model)
        self._describe(data, strengths)
        self.model_, self._fingerprint = self._labelled(model, None), _fingerprint(series)
        return self

    def _describe(self, data: Data, strengths: Floats) -> None:
        firsts = segment_firsts(self._path, data.series.age)
        changes = firsts[data.series.age[firsts] > 0]
        self.labels_, self.n_modes_ = data.restore(self._path).copy(), int(self._path.max()) + 1
        self.change_points_ = changes if data.order is None else np.sort(data.order[changes])
        self.segments_ = segments_of(data, firsts, self._path[firsts], strengths[firsts])

    def fit_predict(self, X: Any, y: Any = None) -> Ints:
        """Fit, and return ``labels_``.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's regime.
        """
        return np.asarray(self.fit(X).labels_)

    def predict(self, X: Any) -> Ints:
        """Label rows with the regimes that ``fit`` learned.

        The rows that ``fit`` saw get ``labels_``. Other rows get the cheapest path through those
        regimes, in which every switch has a cost, so a new regime is taken for a known one.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's regime.
        """
        data = self._read(X)
        if _fingerprint(data.series) == self._fingerprint:
            return np.array(data.restore(self._path))
        if self._decoder is None or self.n_modes_ == 1:
            return np.zeros(len(data.series), np.int64)
        recording, rows = self._reading(data.series)
        if not len(rows):
            raise ValueError(
                "X has no row to label: each lies in a long gap of a column that fit used."
            )
        self._warn_of_rows(data.series, rows)
        with single_threaded_blas():
            path = self._decoder(recording)
        return np.asarray(data.restore(_for_every_row(path, rows, data.series)))

    def transform(self, X: Any) -> Floats:
        """Return the result of ``predict`` as one column of zeros and ones for each regime.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_modes)
            The columns are named ``regime_0``, ``regime_1`` and so on.
        """
        labels = self.predict(X)
        return np.eye(self.n_modes_)[labels]

    def _feature_names(self) -> list[str]:
        return [f"regime_{k}" for k in range(self.n_modes_)]
