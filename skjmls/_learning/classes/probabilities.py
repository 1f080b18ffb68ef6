"""From the modes of a model to calibrated classes; each class has the next few modes.

Real classes are not switching autoregressions, so each row's evidence is overstated. Two things
make up for that: a change of class is made dearer, and the log odds are divided by a temperature.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from skjmls._core.smoothers.going_back import kims_probabilities
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.parallel.workers import Workers, blocks
from skjmls._model.jmls import JMLS

# A smaller probability is about to underflow.
_LEAST = 1e-300
# At this temperature, even that is no longer small.
_HOTTEST = 300.0


def with_dearer_changes(transmat: Floats, n_classes: int, penalty: float) -> Floats:
    """Make each change of class cost so many more nats; infinity forbids them."""
    own = np.arange(len(transmat)) * n_classes // len(transmat)
    weights = np.where(own[:, None] == own, transmat, transmat * np.exp(-penalty))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _smoothed(model: JMLS, series: Series) -> Floats:
    return kims_probabilities(Filter(model).tabulate(series))


def mode_proba(model: JMLS, series: Series, causal: bool, workers: Workers) -> Floats:
    """Filter or smooth; both are exact, apart from the rows near a gap in the lags."""
    if causal:
        return Filter(model).run(series, workers, states=False).estimates.proba
    tasks = [(model, series.take(rows)) for rows in blocks(series)]
    return np.concatenate(list(workers.map(_smoothed, tasks)))


def class_logs(proba: Floats, n_classes: int) -> Floats:
    """Sum each class's modes, and return the logarithms."""
    return np.log(proba.reshape(len(proba), n_classes, -1).sum(axis=2).clip(_LEAST))


def tempered(logs: Floats, temperature: float) -> Floats:
    """Return the classes' calibrated log probabilities."""
    return np.asarray(log_softmax(logs / temperature, axis=1))


def best_temperature(logs: list[Floats], classes: list[Ints]) -> tuple[float, float]:
    """Return the temperature with the least log loss over some folds' rows, and that loss."""
    n_rows = sum(map(len, classes))

    def loss(log_temperature: float) -> float:
        own = (
            tempered(each, np.exp(log_temperature))[np.arange(len(true)), true].sum()
            for each, true in zip(logs, classes, strict=True)
        )
        return float(-sum(own) / n_rows)

    found = minimize_scalar(loss, bounds=(0, np.log(_HOTTEST)), options={"xatol": 0.05})
    return float(np.exp(found.x)), float(found.fun)
