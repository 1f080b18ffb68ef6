"""Test a fit's normal scores, and say what to try if they fail."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc
from scipy.stats import kurtosistest

from skjmls._core.table.families import POISSON, codes_of
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.forecasting.autocorrelation import MOST_ROWS, box_pierce, testable_scores
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._model.varying import Model

from .summary import Summary

# Each test fires this often under the right model, over all the columns together.
_LEVEL = 0.005
# However sure a long series makes them, smaller effects than these are not worth a remark.
_LEAST_CORRELATION, _LEAST_KURTOSIS = 0.05, 0.5
_LEAST_DISPERSION = 1.25
_FEWEST_ROWS, _MOST_NAMES = 30, 4


def _autocorrelation(scores: Floats, age: Ints, level: float) -> str | None:
    p_value, lag, size = box_pierce(scores, age)
    if p_value < level and abs(size) > _LEAST_CORRELATION:
        return f"{np.clip(size, -1, 1):.2f} at lag {lag}"
    return None


def _heavy_tails(scores: Floats, age: Ints, level: float) -> str | None:
    """Apply Anscombe and Glynn's test."""
    seen = scores[~np.isnan(scores)]
    excess = np.mean((seen - seen.mean()) ** 4) / seen.var() ** 2 - 3
    if excess > _LEAST_KURTOSIS and kurtosistest(seen, alternative="greater").pvalue < level:
        return f"excess kurtosis {excess:.1f}"
    return None


def _overdispersion(scores: Floats, age: Ints, level: float) -> str | None:
    seen = scores[~np.isnan(scores)]
    if (variance := np.mean(seen**2)) > _LEAST_DISPERSION and chdtrc(
        len(seen), seen @ seen
    ) < level:
        return f"their scores have a variance of {variance:.1f}"
    return None


def _failures(test: Callable[..., str | None], columns: dict[str, Floats], age: Ints) -> str:
    """List the columns that fail a test."""
    found = {name: test(scores, age, _LEVEL / len(columns)) for name, scores in columns.items()}
    failed = [f"{name} ({finding})" for name, finding in found.items() if finding]
    if len(failed) > _MOST_NAMES:
        return f"{', '.join(failed[:_MOST_NAMES])} and {len(failed) - _MOST_NAMES} more"
    return ", ".join(failed)


def _columns(model: Model, series: Series, names: Sequence[str]) -> dict[str, Floats]:
    """Return the scores that can be tested, without the rows that rest on an initial law."""
    scores = testable_scores(model, series)
    return {
        name: column
        for name, column in zip(names, scores.T, strict=True)
        if (~np.isnan(column)).sum() >= _FEWEST_ROWS and np.nanstd(column) > 1e-6
    }


def _notes(model: Model, series: Series, summary: Summary) -> Iterator[str]:
    names = summary.obs_names or [f"y{i}" for i in range(model.n_obs)]
    columns, is_named = _columns(model, series, names), summary.params is not None
    codes = dict(zip(names, codes_of(model.family, model.n_obs), strict=False))
    if failed := _failures(_autocorrelation, columns, series.age):
        remedy = "more lags or states in build" if is_named else "a larger n_lags or n_states"
        remedy = "more modes or states" if codes else remedy
        yield f"The residuals are autocorrelated in {failed}. Try {remedy}."
    counts = {name: each for name, each in columns.items() if codes.get(name) == POISSON}
    if failed := _failures(_overdispersion, counts, series.age):
        yield f"The counts vary more than Poisson's in {failed}. Try more modes, or a state."
    columns = {name: each for name, each in columns.items() if not codes.get(name)}
    if failed := _failures(_heavy_tails, columns, series.age):
        remedy = 'df="learn"'
        if "df" in summary.free:
            remedy = (
                "NaN in place of any glitches, which one_step(X).normal_scores shows, or else "
                "another mode or a transformation of the data, since df is already learned"
            )
        yield f"The residuals are heavy-tailed in {failed}. Try {remedy}."


class ResidualNotes:
    """A fit's remarks on its residuals, which are found when first asked for.

    Until then this holds the training rows. It pickles as the plain remarks, so that a saved
    estimator does not.
    """

    def __init__(self, model: Model, series: Series, summary: Summary) -> None:
        self._fit: tuple[Model, Series, Summary] | None = (model, series, summary)
        self._found: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[str]:
        if (fit := self._fit) is not None:
            model, series, summary = fit
            with single_threaded_blas(), np.errstate(all="ignore"):
                self._found = tuple(_notes(model, series.take(slice(MOST_ROWS)), summary))
            self._fit = None
        return iter(self._found)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)
