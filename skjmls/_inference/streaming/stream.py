"""A filter that takes one row at a time."""

import math
from numbers import Real
from typing import Any

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.form import over_variants
from skjmls._core.table.rows import START
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.filtering.long_gaps import SHORTEST, trusted_gap, warn_of_restart
from skjmls._inference.filtering.pmc_filtering import PairwiseFilter
from skjmls._inference.linearizing.row_by_row import LOST, warn_of_lost_track
from skjmls._model.checks import as_count, refuse_discrete, require_room_for_delay
from skjmls._model.column_labels import Names
from skjmls._model.input_reach import Reach

from .fixed_lag import Seen, Window
from .gate import is_outside
from .reading import Columns, is_plain, vector
from .results import Prediction, Update
from .row_filter import RowFilter, RowTable
from .row_systems import RowSystems

# The version of a pickled stream's state. Version 1 lacks "from_text_frame", "lags" and "seen".
# Version 2 lacks "age" and "n_empty", and its "memory" is in the form that ``RowFilter`` describes.
# Version 3 lacks "gate", "window" and "strain".
_VERSION = 4


def _checked_gate(gate: Any) -> float | None:
    if gate is not None and not (isinstance(gate, Real) and 0 < float(gate) < 1):
        raise ValueError(
            f"gate must be a probability between 0 and 1, such as 0.999; got {gate!r}."
        )
    return None if gate is None else float(gate)


def _window(method: Filter, lag: Any) -> Window | None:
    if lag is None:
        return None
    if isinstance(method, PairwiseFilter):
        raise ValueError("A stream of PMCExactFilter has no lag. Use JMLSFilter.")
    lag, model = as_count("lag", lag, 0), method.model
    size = 10 * lag * model.n_modes * (model.n_states + model.n_obs + 4) ** 2
    require_memory(size, f"Smoothing {lag:,} rows back", "Lower lag")
    return Window(lag)


class Stream:
    """A causal filter that takes one row at a time, in constant time and memory.

    Get one from ``stream()`` on a fitted filter. It can be pickled and resumed, and a call that is
    refused leaves it as it was. Its estimates are approximate wherever the filter's are.

    Attributes
    ----------
    n_updates : int
        Rows taken so far.
    """

    def __init__(
        self,
        method: Filter,
        example: Floats,
        names: dict[str, Names],
        from_text_frame: bool = True,
        lag: int | None = None,
        gate: float | None = None,
    ) -> None:
        n_inputs = example.shape[1]  # example is any valid row of inputs; it sizes the table
        self._method, self._example, self.n_updates = method, example, 0
        self._n_inputs, self._columns = n_inputs, Columns(names, from_text_frame)
        self._window, self._gate = _window(method, lag), _checked_gate(gate)
        if gate is not None:
            refuse_discrete(method.model, "A gate", "score to judge a row before update takes it")
        require_room_for_delay(method.model, 1, n_inputs)
        self._recent = np.zeros((method.model.input_delay + 1, n_inputs))  # newest first
        u, u_state = np.zeros((2, 1, n_inputs))
        (age, depth), n_lags = np.zeros((2, 1), np.int64), method.model.n_lags
        y, lags = np.zeros((1, method.model.n_obs)), np.zeros((1, n_lags, method.model.n_obs))
        self._row = Series(y, u, u_state, age, lags, depth)
        self._systems = systems = RowSystems(method, example, self._row)
        self._filter = RowFilter(method, systems.system, systems.row, systems.varies)
        self._n_modes = method.model.n_modes
        self._n_states = method.model.n_states
        self._n_lags = n_lags
        self._age = self._n_empty = 0  # rows since the filter last started, and since a value
        self._strain = 0  # as in ``Linearizer``; a gated row counts as far
        self._seen = y + systems.whole.switch_obs_unseen  # each column's latest value, as a driver

    def update(self, y: Any, u: Any = None) -> Update:
        """Take the next row.

        Parameters
        ----------
        y : array-like of shape (n_obs,)
            The observations; NaN or None marks a missing cell. A row with labels is matched to
            the columns seen in ``fit``, or else to the model's. It may be a mapping, a named
            tuple, a pandas row, a one-row frame or a row of a structured array.
        u : array-like of shape (n_inputs,), optional
            The row's inputs, if the model has any and ``y`` does not name them. One may be NaN
            if it acts on nothing but this row's missing cells.

        Returns
        -------
        Update
            With ``mode_proba``, ``state_mean``, ``state_cov``, ``log_likelihood``, ``gated`` and
            ``lagged``.
        """
        row = self._row
        if not (is_plain(y) and (u is None or is_plain(u))):
            y, u = self._columns.split(y, u)
        row.y[0] = np.nan if y is None else vector("y", y, row.y.shape[1])
        if self._n_inputs or u is not None:
            self._take_inputs(u, may_be_missing=True)
        table, age, n_empty = self._prepare()
        df, gate = self._method.model.df if self._gate else None, self._gate
        if gated := gate is not None and is_outside(table.mixture(), row.y[0], df, gate):
            row.y[0] = np.nan
            table, age, n_empty = self._prepare()
        update = Update(*self._estimates(self._filter.advance(table)))
        if gate or self._systems.linearizer:
            update.gated = gated
            self._watch_the_track(gated, n_empty > 0)
        if self._window:
            update.lagged = self._lagged(self._window, update)
        if n_empty > SHORTEST and age == 0 and n_empty - 1 == trusted_gap(self._systems.system):
            warn_of_restart(n_empty - 1)
        self._remember(age, n_empty)
        return update

    def predict(self, u: Any = None) -> Prediction:
        """Predict the next row. The stream does not move.

        Parameters
        ----------
        u : array-like of shape (n_inputs,), optional
            That row's inputs, if the model has any.

        Returns
        -------
        Prediction
            With ``obs_mean``, ``obs_cov``, ``mode_proba``, ``state_mean`` and ``state_cov``.
        """
        self._take_inputs(self._columns.cells("u", u), may_be_missing=False)
        self._row.y[0] = np.nan
        with self._filter.unmoved():
            table = self._prepare()[0]
            whole = (own.system, self._row.u) if (own := self._systems.discrete) else None
            mean, cov = table.mixture(whole).moments(self._method.model.df)
            return Prediction(mean[0], cov[0], *self._estimates(self._filter.advance(table))[:-1])

    def score(self, candidates: Any, u: Any = None) -> Floats:
        """Return the log density of each candidate for the next row. The stream does not move.

        Parameters
        ----------
        candidates : array-like or frame of shape (n_candidates, n_obs)
            The observations, in which NaN marks a missing cell. One row is one candidate.
        u : array-like of shape (n_inputs,), optional
            That row's inputs, if the model has any.

        Returns
        -------
        ndarray of shape (n_candidates,)
            The ``log_likelihood`` that ``update`` would give each, whatever the gate.
        """
        self._take_inputs(self._columns.cells("u", u), may_be_missing=False)
        scores, n_obs = [], self._row.y.shape[1]
        for each in self._columns.rows(candidates, n_obs):
            self._row.y[0] = vector("A candidate", each, n_obs)
            with self._filter.unmoved():
                scores.append(self._filter.advance(self._prepare()[0]))
        return np.array(scores)

    def _take_inputs(self, u: Any, may_be_missing: bool) -> None:
        row = self._row
        row.u[0] = vector("u", () if u is None else u, self._n_inputs)
        if math.isnan(sum(row.u[0].tolist())):
            self._stand_in_for_inputs(may_be_missing)
        row.u_state[0] = self._recent[-2] if len(self._recent) > 1 else row.u[0]

    def _stand_in_for_inputs(self, may_be_missing: bool) -> None:
        """Replace the row's missing inputs, unless an estimate would depend on them."""
        method, missing = self._method, np.isnan(self._row.u[0])
        reach = Reach.of(method.model, self._n_inputs, isinstance(method, PairwiseFilter))
        seen = ~np.isnan(self._row.y[0]) | (not may_be_missing)
        if (needed := missing & ~reach.ends_with_row(seen, not self.n_updates)).any():
            raise ValueError(
                f"u holds nan in column {needed.argmax()}, which acts on an observed cell or on "
                "later rows; the update was refused. Give that input a value, such as its last."
            )
        self._row.u[0, missing] = self._example[0, missing]

    def _prepare(self) -> tuple[RowTable, int, int]:
        """Tabulate the row. Also return its age, and the empty rows that would end with it."""
        row, systems = self._row, self._systems
        n_empty = self._n_empty + 1 if math.isnan(row.y[0, 0]) and np.isnan(row.y).all() else 0
        age = 0 if n_empty > SHORTEST and self._starts_afresh(n_empty) else self._age
        row.age[0], row.depth[0] = min(age, self._n_lags or 1), min(age, self._n_lags)
        if systems.linearizer:
            systems.linearizer.work.strain[0] = self._strain
        if systems.varies or systems.is_driven:
            previous = self._recent[:1] if self.n_updates else None
            systems.renew(previous, self._seen, self._filter.bank, self.n_updates)
        own = systems.moves if systems.moves_vary else None
        return self._filter.prepare(systems.system, own), age, n_empty

    def _starts_afresh(self, n_empty: int) -> bool:
        """Say whether the filter must start again within a gap, as ``long_gaps`` explains."""
        if self._method.method == "particle" or self._systems.varies:
            return False
        return (n_empty - 1) % trusted_gap(self._systems.system) == 0

    def _estimates(self, score: float) -> tuple[Floats, Floats, Floats, float]:
        report, n = self._filter.report, self._n_states
        proba = np.minimum(over_variants(report.proba, self._n_modes)[0], 1.0)
        return proba, report.mean[0, :n].copy(), report.cov[0, :n, :n].copy(), score

    def _watch_the_track(self, gated: bool, is_empty: bool) -> None:
        before, linearizer = self._strain, self._systems.linearizer
        if linearizer and not gated:
            self._strain = int(linearizer.work.strain[0])
        else:
            self._strain = max(before + (1 if gated else 0 if is_empty else -1), 0)
        self._strain = min(self._strain, 2 * LOST)
        if before < LOST <= self._strain:
            warn_of_lost_track(self.n_updates)

    def _lagged(self, window: Window, update: Update) -> Update | None:
        systems = self._systems
        transmat = systems.moves.trans[START + 1 :] if systems.moves_vary else None
        system = systems.system if systems.varies else None
        window.add(systems.row, system, transmat, self._filter.belief(), update)
        return window.lagged(systems.system) if window.lag else Update(*update)

    def _remember(self, age: int, n_empty: int) -> None:
        row, self._age, self._n_empty = self._row, age + 1, n_empty
        if self._n_inputs:
            self._recent[1:], self._recent[0] = self._recent[:-1], row.u[0]
        if self._n_lags:
            row.lags[0] = np.concatenate([row.y, row.lags[0, :-1]])
        if self._systems.is_driven:
            self._seen = np.where(np.isnan(row.y), self._seen, row.y)
        self.n_updates += 1

    def __getstate__(self) -> dict[str, Any]:
        """Keep the beliefs, without padding or work space."""
        rng, window = self._filter.choice.rng, self._window
        return {
            "version": _VERSION,
            "method": self._method,
            "example": self._example,
            "names": self._columns.names,
            "from_text_frame": self._columns.from_text_frame,
            "n_updates": self.n_updates,
            "recent": self._recent.copy(),
            "lags": self._row.lags.copy(),
            "seen": self._seen,
            "age": self._age,
            "n_empty": self._n_empty,
            "random_state": rng and rng.bit_generator.state,
            "memory": self._filter.memory(),
            "gate": self._gate,
            "strain": self._strain,
            "window": window and (window.lag, [*map(tuple, window.rows)], window.is_from_the_start),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("This stream was pickled by a newer skjmls; upgrade to resume it.")
        names = {role: tuple(labels) for role, labels in state["names"].items()}
        from_text_frame, gate = state.get("from_text_frame", True), state.get("gate")
        Stream.__init__(self, state["method"], state["example"], names, from_text_frame, gate=gate)
        self.n_updates, self._recent = state["n_updates"], state["recent"].copy()
        self._row.lags[:] = state.get("lags", 0.0)
        if self._systems.discrete:
            self._systems.discrete.take_lags()
        self._seen[:] = state.get("seen", 0.0)
        self._age, self._n_empty = state.get("age", self.n_updates), state.get("n_empty", 0)
        self._strain = state.get("strain", 0)
        if state.get("window"):
            lag, rows, is_from_the_start = state["window"]
            self._window = Window(lag, [Seen(*each) for each in rows], is_from_the_start)
        if rng := self._filter.choice.rng:
            rng.bit_generator.state = state["random_state"]
        self._filter.resume(state["memory"], has_fixed_scales=state["version"] < 3)
