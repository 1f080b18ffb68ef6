"""The result of ``simulate``."""

from dataclasses import dataclass, replace
from typing import Any

from skjmls._core.types import Floats, Ints

from .labelled import Result


@dataclass(frozen=True, repr=False, eq=False)
class Paths(Result):
    """Paths that continue the data. With ``sequence_column``, arrays gain a leading sequence axis.

    Attributes
    ----------
    observations : ndarray of shape (n_paths, horizon, n_obs)
        What the sensors show, with their noise.
    states : ndarray of shape (n_paths, horizon, n_states)
        The continuous states.
    modes : ndarray of shape (n_paths, horizon)
        The modes.
    sequences : ndarray of shape (n_sequences,) or None
        The ids along the leading axis, in order of first appearance in ``X``.
    """

    observations: Floats
    states: Floats
    modes: Ints
    sequences: Any

    def to_frame(self) -> Any:
        """Return a pandas frame with one row for each path and step.

        Returns
        -------
        pandas.DataFrame
            With ``mode``, ``x<i>`` and the observations. Its index is (path, step), after the
            sequence if there are several. Steps are labelled as those of a ``Forecast`` are. An
            observation whose name is taken gains ``_obs``.
        """
        import pandas as pd

        (n_paths, horizon), steps = self.modes.shape[-2:], self.labels.index
        if steps is None:
            steps = pd.RangeIndex(1, horizon + 1, name="step")
        levels = [pd.RangeIndex(n_paths, name="path"), steps.to_flat_index()]
        if self.sequences is not None:
            levels.insert(0, pd.Index(self.sequences, name="sequence", tupleize_cols=False))
        found = {
            "modes": self.modes.ravel(),
            "state_mean": self.states,
            "observations": self.observations,
        }
        unlabelled_rows = replace(self, labels=self.labels._replace(row_ids=None))
        return unlabelled_rows._frame(found, pd.MultiIndex.from_product(levels))
