"""A classifier that takes one row at a time."""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats
from skjmls._inference.streaming.stream import Stream
from skjmls._learning.classes.probabilities import class_logs, tempered


class ClassUpdate(NamedTuple):
    """A classifier's answer after one row.

    Attributes
    ----------
    label : object
        The most probable class.
    proba : ndarray of shape (n_classes,)
        The calibrated probabilities, in the order of ``classes_``.
    mode_proba : ndarray of shape (n_modes,)
        The probabilities of the modes of ``model_``, which are not calibrated.
    log_likelihood : float
        log p(this row | the earlier rows) under ``model_``.
    """

    label: Any
    proba: Floats
    mode_proba: Floats
    log_likelihood: float


class ClassStream:
    """Classifies one row at a time, in constant time and memory.

    Get one from ``JMLSClassifier.stream()``. It can be pickled and resumed, and an update that is
    refused leaves it as it was.
    """

    def __init__(self, modes: Stream, classes: Any, temperature: float) -> None:
        self._modes, self._classes, self._temperature = modes, classes, temperature

    def update(self, y: Any, u: Any = None) -> ClassUpdate:
        """Take the next row.

        Parameters
        ----------
        y : array-like of shape (n_obs,)
            The observations, in any form that ``Stream.update`` takes.
        u : array-like of shape (n_inputs,), optional
            The row's inputs, if the model has any and ``y`` does not name them.

        Returns
        -------
        ClassUpdate
            With the row's ``label`` and ``proba``.
        """
        found = self._modes.update(y, u)
        logs = class_logs(found.mode_proba[None], len(self._classes))
        proba = np.exp(tempered(logs, self._temperature)[0])
        label = self._classes[proba.argmax()]
        return ClassUpdate(label, proba, found.mode_proba, found.log_likelihood)
