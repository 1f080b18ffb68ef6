"""The summary of a fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from skjmls._core.table.arrays import ARRAYS, COVARIANCES
from skjmls._core.types import Floats
from skjmls._inference.filtering.durations import expected_durations, transmat_at_means
from skjmls._learning.fit import Learned
from skjmls._learning.named.coordinates import label
from skjmls._learning.reporting.standard_errors import AT_MEANS, STAYS, errors_from
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, base_of
from skjmls._segmentation.columns import without_sentinels

from .intervals import Bounds, bounds_of, by_log_odds, interval
from .report import Report, as_html, as_text


class _Entry(NamedTuple):
    """One estimate; the remark says why it has no standard error."""

    parameter: str
    estimate: float
    std_error: float
    remark: str
    name: str  # of its array
    place: tuple[int, ...]


def _entry(
    title: str, value: Any, error: Any, remark: str, name: str, place: tuple[int, ...]
) -> _Entry:
    remark = "" if np.isfinite(error) else str(remark) or "n/a"
    return _Entry(title, float(value), float(error), remark, name, place)


def _span(low: float, high: float) -> str:
    return "" if np.isnan(low) else f"{low:.4g} to {high:.4g}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fitted model's estimates; print it to read them.

    An entry is labelled as it is indexed, with names in place of the numbers of modes and columns
    that have them, and ``:`` for a value that the modes share.

    Attributes
    ----------
    model : JMLS
        The estimates.
    standard_errors : dict of ndarray
        For each learned array, and for a learned ``df``, its standard errors in the same shape,
        from the curvature of the likelihood and the priors. NaN marks an entry that is fixed, is
        not identified, or is not at a maximum. Models with more than 150 free parameters have none.
        For a ``ParametricJMLS`` this and the next two are by the names in ``params``, with no such
        limit.
    free : dict of ndarray
        Which entries were learned.
    identified : dict of ndarray
        Which of those do not depend on the arbitrary basis of the state.
    expected_durations : ndarray of shape (n_modes,)
        The mean length of a stay in each mode, in rows. With drivers it is one over the mean rate
        of leaving, among the training rows that follow that mode.
    occupancy : ndarray of shape (n_modes,)
        Each mode's share of the training rows.
    log_likelihood : float
        Of the training rows, by GPB2.
    n_samples, n_parameters : int
        Training rows with an observation, and identifiable parameters.
    converged : bool
        Whether the fit converged.
    obs_names : tuple of str or None
        The observation columns, in the order of the arrays' entries.
    not_learned : tuple of str
        The arrays that are functions of the inputs, and so stayed as they were given.
    notes : tuple of str
        The fit's warnings about the data and the model.
    params : dict or None
        For a ``ParametricJMLS``, the estimates by name, and ``df`` if the identifier learned it.
    remarks : dict of ndarray or None
        For each entry of those, ``"at a bound"``, ``"at a wall"``, ``"not identified"`` or ``""``.
    residual_notes : tuple of str
        Whether the normal scores of the first 20,000 training rows are autocorrelated or
        heavy-tailed, and what to try. Under the right model one or two fits in 100 have one.
    mode_means : ndarray of shape (n_modes, n_obs) or None
        Each column's mean over the training rows in each mode. A ``ParametricJMLS`` has none.
    transmat_at_means : ndarray of shape (n_modes, n_modes) or None
        With drivers, the transition probabilities when each is at its mean over the training rows.
        Unlike ``transmat`` they do not depend on where a column has its zero.
    transmat_at_means_errors : ndarray of shape (n_modes, n_modes) or None
        Their standard errors.
    level : float
        The probability inside each of the ``intervals``.
    """

    model: JMLS
    standard_errors: dict[str, Floats]
    free: dict[str, Floats]
    identified: dict[str, Floats]
    expected_durations: Floats
    occupancy: Floats
    log_likelihood: float
    n_samples: int
    n_parameters: int
    converged: bool
    obs_names: tuple[str, ...] | None = None
    not_learned: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    params: dict[str, Any] | None = None
    remarks: dict[str, Any] | None = None
    residual_notes: tuple[str, ...] = ()
    mode_means: Floats | None = None
    transmat_at_means: Floats | None = None
    transmat_at_means_errors: Floats | None = None
    level: float = 0.95
    _roots: Any = None  # see ``standard_errors``; an older pickle has none
    _bounds: dict[str, Bounds] | None = None  # of named parameters

    @property
    def _multiple(self) -> float:
        """The standard errors on each side, by Student's law for the rows in an average mode."""
        spare = max(self.n_samples - self.n_parameters / self.model.n_obs, 1)
        return float(stdtrit(max(spare / self.model.n_modes, 1), (1 + self.level) / 2))

    @property
    def intervals(self) -> dict[str, tuple[Floats, Floats]]:
        """The low and the high ends, under the keys of ``standard_errors``.

        There are also those of ``"expected_durations"``, and with drivers ``"transmat_at_means"``.
        They stay inside each quantity's range, and are NaN where there is no standard error. On a
        short series they cover less than ``level``, and ``sample_models`` does better.
        """
        found, multiple = {}, self._multiple
        for name, errors in self.standard_errors.items():
            if self.params is None:
                value, bounds = getattr(self.model, name), bounds_of(name, np.shape(errors))
            else:
                value, bounds = self.params[name], (self._bounds or {}).get(name, (-np.inf, np.inf))
            found[name] = interval(np.asarray(value), multiple * np.asarray(errors), bounds)
        if (proba := self.transmat_at_means) is not None:
            if self.params is None and "transmat" in found:
                found["transmat"] = by_log_odds(
                    self.model.transmat, multiple * self.standard_errors["transmat"]
                )
            known = self.transmat_at_means_errors
            margin = multiple * (np.nan * proba if known is None else known)
            found[AT_MEANS] = interval(proba, margin, (0, 1))
        errors = errors_from((self._roots or {}).get(STAYS, np.zeros((1, self.model.n_modes))))
        low, high = interval(1 - 1 / self.expected_durations, multiple * errors, (0, 1))
        with np.errstate(divide="ignore"):
            return found | {"expected_durations": (1 / (1 - low), 1 / (1 - high))}

    @property
    def parameter_names(self) -> list[str]:
        """The printed labels of the estimates, in the order of ``covariance``."""
        return [each.parameter for each in self._entries()]

    @property
    def covariance(self) -> Floats:
        """The estimates' covariance, with NaN in the row and column of one that has no error.

        It is singular where estimates are bound together, as a row of ``transmat`` is. A fit that
        was pickled by an earlier release has only NaN.
        """
        entries = list(self._entries())
        if not (self._roots and entries):
            return np.full((len(entries), len(entries)), np.nan)
        roots = np.array([self._roots[each.name][:, *each.place] for each in entries])
        roots[[bool(each.remark) for each in entries]] = np.nan
        return np.einsum("ik,jk->ij", roots, roots)

    def _axis_names(self) -> dict[str, Sequence[Any]]:
        model = self.model
        return {
            "K": model.mode_names or range(model.n_modes),
            "n": [f"x{i}" for i in range(model.n_states)],
            "m": self.obs_names or model.obs_names or range(model.n_obs),
            "q": model.input_names or range(model.n_inputs),
            "p": [f"lag {i + 1}" for i in range(model.n_lags)],
        }

    def _entries(self) -> Iterator[_Entry]:
        if self.params is None or self.remarks is None:
            yield from self._array_entries()
            return
        for name, values in self.params.items():
            errors, remarks = np.asarray(self.standard_errors[name]), self.remarks[name]
            for index, value in np.ndenumerate(values):
                yield _entry(label(name, index), value, errors[index], remarks[index], name, index)

    def _array_entries(self) -> Iterator[_Entry]:
        names = self._axis_names()
        for name, free in self.free.items():
            values = np.asarray(getattr(self.model, name))
            if not values.ndim:
                yield self._array_entry(name, name, ())
                continue
            shared = len(values) > 1 and bool((values == values[0]).all())
            shown = (np.tril(free) if name in COVARIANCES else free)[: 1 if shared else None]
            for index in map(tuple, np.argwhere(shown)):
                along = zip("K" + ARRAYS[name].axes, index, strict=True)
                mode, *within = (names[axis][i] for axis, i in along)
                yield self._array_entry(
                    label(name, (":" if shared else mode, *within)), name, index
                )

    def _array_entry(self, title: str, name: str, index: tuple[int, ...]) -> _Entry:
        value = np.asarray(getattr(self.model, name))[index]
        remark = "" if self.identified[name][index] else "not identified"
        return _entry(title, value, self.standard_errors[name][index], remark, name, index)

    def _table(self, rows: str, values: str, entries: Iterable[_Entry]) -> list[tuple[str, ...]]:
        table, intervals = [(rows, values, "std. error", self._interval_title)], self.intervals
        for each in entries:
            ends = (
                ""
                if each.remark
                else _span(*(np.asarray(end)[each.place] for end in intervals[each.name]))
            )
            table.append(
                (
                    each.parameter,
                    f"{each.estimate:.6g}",
                    each.remark or f"{each.std_error:.3g}",
                    ends,
                )
            )
        return [*table]

    @property
    def _interval_title(self) -> str:
        return f"{100 * self.level:g}% interval"

    def _means_table(self) -> Iterator[list[tuple[str, ...]]]:
        if self.mode_means is not None and self.model.n_modes > 1:
            names = self._axis_names()
            by_column = zip(names["m"], self.mode_means.T, strict=True)
            rows = [(str(name), *(f"{each:.4g}" for each in means)) for name, means in by_column]
            yield [("mean in mode", *map(str, names["K"])), *rows]

    def _moves_table(self) -> Iterator[list[tuple[str, ...]]]:
        if (proba := self.transmat_at_means) is not None:
            names, errors = self._axis_names()["K"], self.transmat_at_means_errors
            errors = np.full_like(proba, np.nan) if errors is None else errors
            moves = (
                _entry(f"{names[j]} -> {names[k]}", proba[j, k], errors[j, k], "", AT_MEANS, (j, k))
                for j, k in np.argwhere(proba)
            )
            yield self._table("move at the drivers' means", "probability", moves)

    def _driver_notes(self) -> Iterator[str]:
        if self.transmat_at_means is not None and self.params is None:
            names = ("switch_input_center", "switch_obs_center")
            centers = {name: getattr(self.model, name) for name in names}
            moved = [
                f"{name} = [{', '.join(f'{each:.6g}' for each in center)}]"
                for name, center in centers.items()
                if center.any()
            ]
            yield f"transmat holds with the drivers at {' and '.join(moved) or 'zero'}."

    def _report(self) -> Report:
        modes = zip(
            self._axis_names()["K"],
            self.occupancy,
            self.expected_durations,
            *self.intervals["expected_durations"],
            strict=True,
        )
        heading = [
            f"{self.model!r}, {'converged' if self.converged else 'NOT converged'}",
            f"log-likelihood {self.log_likelihood:.3f} on {self.n_samples} observed rows, "
            f"{self.n_parameters} identifiable parameters",
        ]
        by_mode = [
            (str(name), f"{share:.3f}", f"{stay:.4g}", _span(*ends))
            for name, share, stay, *ends in modes
        ]
        tables: list[list[tuple[str, ...]]] = [
            [("mode", "share", "expected duration", self._interval_title), *by_mode],
            *self._means_table(),
            *self._moves_table(),
            self._table("parameter", "estimate", self._entries()),
        ]
        notes = [f"not learned: {', '.join(self.not_learned)}"] if self.not_learned else []
        notes += self._driver_notes()
        notes += [f"Warning: {note}" for note in self.notes]
        return Report(heading, tables, [*notes, *self.residual_notes])

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def to_frame(self) -> Any:
        """Return the estimates as a pandas frame.

        Returns
        -------
        pandas.DataFrame
            Indexed by the printed labels, with the columns ``estimate``, ``std_error`` and
            ``remark``, which says why a standard error is NaN.
        """
        import pandas as pd

        frame = pd.DataFrame(list(self._entries()), columns=_Entry._fields)
        return frame.set_index("parameter")[["estimate", "std_error", "remark"]]


def summarize(
    model: Model,
    learned: Learned,
    log_likelihood: float,
    notes: tuple[str, ...],
    obs_names: tuple[str, ...] | None,
) -> Summary:
    """Gather what a fit found, but for the standard errors, which can wait."""
    precision, series = learned.precision, learned.series
    y = without_sentinels(series).y if model.df else series.y
    with np.errstate(invalid="ignore"):  # a mode may have seen nothing of a column
        means = learned.proba.T @ np.nan_to_num(y) / (learned.proba.T @ ~np.isnan(y))
    return Summary(
        model=base_of(model),
        standard_errors={},
        free=precision.free,
        identified=precision.identified,
        expected_durations=expected_durations(model, series),
        occupancy=learned.occupancy / learned.occupancy.sum(),
        log_likelihood=log_likelihood,
        n_samples=len(series) - len(series.empty),
        n_parameters=precision.n_parameters,
        converged=learned.converged,
        obs_names=obs_names,
        not_learned=tuple(getattr(model, "functions", ())),
        notes=notes,
        mode_means=means,
        transmat_at_means=transmat_at_means(model, series),
    )
