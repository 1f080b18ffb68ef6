"""A filter that takes one row at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import make_report
from skjmls._core.table.form import form_of
from skjmls._core.table.rows import START, dimensions, moves
from skjmls._core.table.series import Series
from skjmls._core.table.switching import fill_moves, log_odds_of, slopes_of
from skjmls._core.table.tabulate import allocate, fill, gaussian_form, make_student, refill_row
from skjmls._core.types import Floats
from skjmls._model.checks import as_floats, refuse_durations, require_room_for_delay
from skjmls._model.column_labels import Names, row_labels, take_cells
from skjmls._model.input_reach import Reach

from .estimates import require_finite
from .filtering import Filter
from .pmc_filtering import PairwiseFilter

# The version of a pickled stream's state. Version 1 lacks "from_text_frame", "lags" and "seen".
_VERSION = 2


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
        self._row = Series(y, u, u_state, age, lags, depth, n_lags > 0)  # any row may have a gap
        self._slots = self._row.slots(True)
        self._system = method.row_system(example, None)
        self._plain, self._form = (
            gaussian_form(self._system, self._row),
            form_of(method.model, self._row),
        )
        self._rows, self._scratch = allocate(self._plain.system, self._row, self._slots)
        self._runner = method.runner(self._rows)
        self._report = make_report(*dimensions(self._rows))
        self._memory, self._n_states = self._runner.memory(), method.model.n_states
        self._n_lags, self._has_tails = n_lags, method.model.df is not None
        self._kind: tuple[int, bytes] | None = None
        self._seen = y + self._system.switch_obs_unseen  # each column's latest value, as a driver
        self._is_driven, self._slopes = self._system.is_driven, slopes_of(self._plain.system)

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
        row, report = self._row, self._report
        if not (_is_plain(y) and (u is None or _is_plain(u))):
            y, u = self._by_label(y, u)
        row.y[0] = np.nan if y is None else _vector("y", y, row.y.shape[1])
        if self._n_inputs or u is not None:
            row.u[0] = _vector("u", () if u is None else u, self._n_inputs)
            if math.isnan(sum(row.u[0].tolist())):
                self._stand_in_for_inputs()
            row.u_state[0] = self._recent[-2] if len(self._recent) > 1 else row.u[0]
        self._tabulate()
        if self._is_driven:
            self._drive()
        if self._has_tails:
            make_student(self._rows, self._scratch, self._system, row)
        score, n = self._advance(), self._n_states
        if self._n_inputs:
            self._recent = np.concatenate([row.u, self._recent[:-1]])
        if self._n_lags:
            row.lags[0] = np.concatenate([row.y, row.lags[0, :-1]])
        if self._is_driven:
            self._seen = np.where(np.isnan(row.y), self._seen, row.y)
        self.n_updates += 1
        proba = self._form.over_rungs(report.proba)[0].copy()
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

    def _tabulate(self) -> None:
        """Put the row in the table, keeping the matrices if they are those of the last row."""
        row, rows, scratch = self._row, self._rows, self._scratch
        age = min(self.n_updates, self._n_lags or 1)  # from which on the rows are alike
        kind = age, np.isnan(row.y).tobytes()
        if kind == self._kind and not self._varies:
            maps = scratch.linear, scratch.log_scale, scratch.vectors
            refill_row(rows.shift, rows.const, *maps, row.y, row.u, row.u_state)
            return
        if self._varies:
            previous = self._recent[:1] if self.n_updates else None
            self._system = self._method.row_system(row.u, previous)
            self._plain = gaussian_form(self._system, row)
            _, rows.trans[:], rows.log_trans[:] = moves(self._plain.system, row.age)
        row.age[0], row.depth[0], rows.move[0] = age, min(age, self._n_lags), min(age, 1)
        self._kind, self._runner.bank.gains.key[0] = None, -1
        fill(rows, scratch, self._plain, row.y, self._slots, self._form.n_rungs)
        self._kind = kind

    def _drive(self) -> None:
        """Put in the table the transitions that the row's drivers give."""
        trans, log_trans = self._rows.trans[START + 1 :], self._rows.log_trans[START + 1 :]
        drivers = np.concatenate([self._row.u, self._seen], axis=1)
        fill_moves(trans, log_trans, log_odds_of(self._plain.system), self._slopes, drivers)

    def _advance(self) -> float:
        """Run the filter on the tabulated row, and undo that if it overflows."""
        runner, before = self._runner, [array.copy() for array in self._memory]
        random_state = runner.rng.bit_generator.state if runner.swarm else None
        runner.run(self._report, self._rows)
        score = float(self._report.log_likelihood[0])
        if not math.isfinite(score):
            for array, old in zip(self._memory, before, strict=True):
                array[:] = old
            if random_state:
                runner.rng.bit_generator.state = random_state
            require_finite(self._report.log_likelihood)
        return score

    def __getstate__(self) -> dict[str, Any]:
        """Keep the beliefs, without padding or work space."""
        size = self._report.mean.shape[1]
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
            "random_state": self._runner.rng.bit_generator.state,
            "memory": [(a[..., :size] if a.ndim > 2 else a).copy() for a in self._memory],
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
        self._runner.rng.bit_generator.state = state["random_state"]
        for array, saved in zip(self._memory, state["memory"], strict=True):
            array[..., : saved.shape[-1]] = saved
