"""The printed summary of a fit."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from skjmls._core.table.arrays import COVARIANCES
from skjmls._core.types import Floats
from skjmls._estimators.reading.data import Data
from skjmls._inference.durations import expected_durations
from skjmls._learning.identify import Learned
from skjmls._learning.named.coordinates import label
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, base_of


def _row(title: str, value: float, error: Any, note: str) -> str:
    return f"{title:<24}{value:>13.6g}{f'{error:.3g}' if np.isfinite(error) else note:>16}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fitted model's estimates; print it to read them.

    Attributes
    ----------
    model : JMLS
        The estimates.
    standard_errors : dict of ndarray
        For each learned array, and for a learned ``df``, its standard errors in the same shape,
        from the curvature of the likelihood. NaN marks an entry that is fixed, is not identified,
        or is not at a peak. Models with more than 150 free parameters have none. For a
        ``ParametricJMLS`` this and the next two are by the names in ``params``, with no such limit.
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

    def _entries(self) -> list[str]:
        lines = [f"{'parameter':<24}{'estimate':>13}{'std. error':>16}"]
        if self.params is None or self.remarks is None:
            return lines + self._array_entries()
        for name, values in self.params.items():
            errors, remarks = np.asarray(self.standard_errors[name]), self.remarks[name]
            for index, value in np.ndenumerate(values):
                lines.append(
                    _row(label(name, index), value, errors[index], remarks[index] or "n/a")
                )
        return lines

    def _array_entries(self) -> list[str]:
        lines = []
        for name, free in self.free.items():
            values = np.asarray(getattr(self.model, name))
            if not values.ndim:
                lines.append(self._line(name, name, ()))
                continue
            shared = len(values) > 1 and bool((values == values[0]).all())
            shown = (np.tril(free) if name in COVARIANCES else free)[: 1 if shared else None]
            for index in map(tuple, np.argwhere(shown)):
                title = label(name, (":" if shared else index[0], *index[1:]))
                lines.append(self._line(title, name, index))
        return lines

    def _line(self, title: str, name: str, index: tuple[int, ...]) -> str:
        value, error = (
            np.asarray(getattr(self.model, name))[index],
            self.standard_errors[name][index],
        )
        note = "n/a" if self.identified[name][index] else "not identified"
        return _row(title, value, error, note)

    def __repr__(self) -> str:
        names = self.model.mode_names or range(self.model.n_modes)
        modes = zip(names, self.occupancy, self.expected_durations, strict=True)
        return "\n".join(
            [
                f"{self.model!r}, {'converged' if self.converged else 'NOT converged'}",
                f"log-likelihood {self.log_likelihood:.3f} on {self.n_samples} observed rows, "
                f"{self.n_parameters} identifiable parameters",
                *([f"outputs: {dict(enumerate(self.obs_names))}"] if self.obs_names else []),
                "",
                f"{'mode':<24}{'share':>13}{'expected duration':>20}",
                *(f"{name!s:<24}{share:>13.3f}{stay:>20.4g}" for name, share, stay in modes),
                "",
                *self._entries(),
                *([f"\nnot learned: {', '.join(self.not_learned)}"] if self.not_learned else []),
                *("\n" + textwrap.fill(f"Warning: {note}", 90) for note in self.notes),
            ]
        )


def summarize(
    model: Model, learned: Learned, data: Data, log_likelihood: float, notes: tuple[str, ...]
) -> Summary:
    """Gather what a fit found, but for the standard errors, which can wait."""
    precision = learned.precision
    return Summary(
        model=base_of(model),
        standard_errors={},
        free=precision.free,
        identified=precision.identified,
        expected_durations=expected_durations(model, data.series),
        occupancy=learned.occupancy / learned.occupancy.sum(),
        log_likelihood=log_likelihood,
        n_samples=len(data.series) - len(data.series.empty),
        n_parameters=precision.n_parameters,
        converged=learned.converged,
        obs_names=data.obs_names,
        not_learned=tuple(getattr(model, "functions", ())),
        notes=notes,
    )
