"""A filter that takes one row at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.form import over_variants
from skjmls._core.table.rows import START, Moves, moves
from skjmls._core.table.series import Series
from skjmls._core.table.switching import fill_moves, log_odds_of, slopes_of
from skjmls._core.types import Floats
from skjmls._model.checks import as_floats, refuse_durations, require_room_for_delay
from skjmls._model.column_labels import Names, row_labels, take_cells
from skjmls._model.input_reach import Reach

from .filter import Filter
from .long_gaps import SHORTEST, trusted_gap, warn_of_restart
from .pmc_filtering import PairwiseFilter
from .row_filter import RowFilter

# The version of a pickled stream's state. Version 1 lacks "from_text_frame", "lags" and "seen".
# Version 2 lacks "age" and "n_empty", and its "memory" is in the form that ``RowFilter`` describes.
_VERSION = 3


class Update(NamedTuple):
    """A stream's estimates after one row.

    Attributes
    ----------
    mode_proba : ndarray of shape (n_modes,)
        The mode probabilities.
    state_mean : ndarray of shape (n_states,)
        The state's mean.
    state_cov : ndarray of shape (n_states, n_states)
        Its covariance.
    log_likelihood : float
        log p(this row | the earlier rows).
    """

    mode_proba: Floats
    state_mean: Floats
    state_cov: Floats
    log_likelihood: float


def _is_plain(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.names is None


def _vector(name: str, value: Any, size: int) -> Floats:
    if type(value) is not np.ndarray or value.dtype != np.float64:
        refuse_durations(name, value)
        cells: Any = np.ma.filled(np.ma.array(value, dtype=object), np.nan).ravel()
        if any(isinstance(cell, str) for cell in cells):
            raise ValueError(f"{name} must hold numbers, not text; got {value!r}.")
        absent = [cell is None or type(cell).__name__ == "NAType" for cell in cells]
        value = as_floats(name, np.where(absent, np.nan, cells).tolist()).reshape(np.shape(value))
    if value.size != size or (value.ndim > 1 and value.shape != (1, size)):
        raise ValueError(f"{name} has shape {value.shape}, but the model needs ({size},).")
    cells = value.ravel().tolist()
    for column, cell in () if math.isfinite(sum(cells)) else enumerate(cells):
        if math.isinf(cell):
            raise ValueError(f"{name} holds {cell} in column {column}; the update was refused.")
    return value


class Stream:
    """A causal filter that takes one row at a time, in constant time and memory.

    Get one from ``stream()`` on a fitted filter. It can be pickled and resumed, and an update
    that is refused leaves it as it was.

    Attributes
    ----------
    n_updates : int
        Rows taken so far.
    """

    def __init__(
        self, method: Filter, example: Floats, names: dict[str, Names], from_text_frame: bool = True
    ) -> None:
        self._from_text_frame = from_text_frame  # whether names are text that fit saw
        n_inputs = example.shape[1]  # example is any valid row of inputs; it sizes the table
        self._method, self._example, self.n_updates = method, example, 0
        self._varies, self._n_inputs, self._names = method.varies, n_inputs, names
        require_room_for_delay(method.model, 1, n_inputs)
        self._recent = np.zeros((method.model.input_delay + 1, n_inputs))  # newest first
        u, u_state = np.zeros((2, 1, n_inputs))
        (age, depth), n_lags = np.zeros((2, 1), np.int64), method.model.n_lags
        y, lags = np.zeros((1, method.model.n_obs)), np.zeros((1, n_lags, method.model.n_obs))
        self._row = Series(y, u, u_state, age, lags, depth)
        self._system = method.row_system(example, None)
        self._filter = RowFilter(method, self._system, self._row)
        self._n_states, self._n_lags = method.model.n_states, n_lags
        self._age = self._n_empty = 0  # rows since the filter last started, and since a value
        self._seen = y + self._system.switch_obs_unseen  # each column's latest value, as a driver
        self._is_driven, self._slopes = self._system.is_driven, slopes_of(self._system)
        self._moves = moves(self._system, age)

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
            With ``mode_proba``, ``state_mean``, ``state_cov`` and ``log_likelihood``.
        """
        row = self._row
        if not (_is_plain(y) and (u is None or _is_plain(u))):
            y, u = self._by_label(y, u)
        row.y[0] = np.nan if y is None else _vector("y", y, row.y.shape[1])
        if self._n_inputs or u is not None:
            row.u[0] = _vector("u", () if u is None else u, self._n_inputs)
            if math.isnan(sum(row.u[0].tolist())):
                self._stand_in_for_inputs()
            row.u_state[0] = self._recent[-2] if len(self._recent) > 1 else row.u[0]
        n_empty = self._n_empty + 1 if math.isnan(row.y[0, 0]) and np.isnan(row.y).all() else 0
        age = 0 if n_empty > SHORTEST and self._starts_afresh(n_empty) else self._age
        row.age[0], row.depth[0] = min(age, self._n_lags or 1), min(age, self._n_lags)
        score, n = self._filter.advance(*self._system_and_moves()), self._n_states
        self._age, self._n_empty, report = age + 1, n_empty, self._filter.report
        if self._n_inputs:
            self._recent = np.concatenate([row.u, self._recent[:-1]])
        if self._n_lags:
            row.lags[0] = np.concatenate([row.y, row.lags[0, :-1]])
        if self._is_driven:
            self._seen = np.where(np.isnan(row.y), self._seen, row.y)
        self.n_updates += 1
        proba = np.minimum(over_variants(report.proba, self._system.n_modes)[0], 1.0)
        return Update(proba, report.mean[0, :n].copy(), report.cov[0, :n, :n].copy(), score)

    def _stand_in_for_inputs(self) -> None:
        """Replace the row's missing inputs, unless an estimate would depend on them."""
        method, missing = self._method, np.isnan(self._row.u[0])
        reach = Reach.of(method.model, self._n_inputs, isinstance(method, PairwiseFilter))
        needed = missing & ~reach.ends_with_row(~np.isnan(self._row.y[0]), not self.n_updates)
        if needed.any():
            raise ValueError(
                f"u holds nan in column {needed.argmax()}, which acts on an observed cell or on "
                "later rows; the update was refused. Give that input a value, such as its last."
            )
        self._row.u[0, missing] = self._example[0, missing]

    def _by_label(self, y: Any, u: Any) -> tuple[Any, Any]:
        """Return the cells of ``y`` and ``u`` in the model's order."""
        names = self._names
        if u is None and names.get("u") and row_labels(y) is not None:
            return take_cells("y", y, names.get("y"), True), take_cells("u", y, names["u"], True)
        return self._cells("y", y), self._cells("u", u)

    def _cells(self, name: str, row: Any) -> Any:
        """After a fit on text labels, a pandas or polars row with other text is refused."""
        is_table_row = hasattr(row, "keys") or hasattr(row, "columns")
        strict = self._from_text_frame and is_table_row and str in map(type, row_labels(row) or ())
        return take_cells(name, row, self._names.get(name), strict)

    def _starts_afresh(self, n_empty: int) -> bool:
        """Say whether the filter must start again within a gap, as ``long_gaps`` explains."""
        if self._method.method == "particle" or self._varies:
            return False
        limit = trusted_gap(self._system)
        if n_empty - 1 == limit:
            warn_of_restart(int(limit))
        return (n_empty - 1) % limit == 0

    def _system_and_moves(self) -> tuple[System, Moves | None]:
        """Return the row's arrays, and its transitions unless they are always the same."""
        row, system, own = self._row, self._system, self._moves
        if self._varies:
            system = self._method.row_system(row.u, self._recent[:1] if self.n_updates else None)
            own = moves(system, row.age)
        if self._is_driven:
            later, drivers = slice(START + 1, None), np.concatenate([row.u, self._seen], axis=1)
            fill_moves(
                own.trans[later],
                own.log_trans[later],
                log_odds_of(system),
                self._slopes,
                drivers,
            )
        return system, own if self._varies or self._is_driven else None

    def __getstate__(self) -> dict[str, Any]:
        """Keep the beliefs, without padding or work space."""
        rng = self._filter.choice.rng
        return {
            "version": _VERSION,
            "method": self._method,
            "example": self._example,
            "names": self._names,
            "from_text_frame": self._from_text_frame,
            "n_updates": self.n_updates,
            "recent": self._recent,
            "lags": self._row.lags.copy(),
            "seen": self._seen,
            "age": self._age,
            "n_empty": self._n_empty,
            "random_state": rng and rng.bit_generator.state,
            "memory": self._filter.memory(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("This stream was pickled by a newer skjmls; upgrade to resume it.")
        names = {role: tuple(labels) for role, labels in state["names"].items()}
        from_text_frame = state.get("from_text_frame", True)
        Stream.__init__(self, state["method"], state["example"], names, from_text_frame)
        self.n_updates, self._recent = state["n_updates"], state["recent"].copy()
        self._row.lags[:] = state.get("lags", 0.0)
        self._seen[:] = state.get("seen", 0.0)
        self._age, self._n_empty = state.get("age", self.n_updates), state.get("n_empty", 0)
        if rng := self._filter.choice.rng:
            rng.bit_generator.state = state["random_state"]
        self._filter.resume(state["memory"], has_fixed_scales=state["version"] < 3)
