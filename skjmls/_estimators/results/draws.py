"""The result of ``sample_posterior``."""

from dataclasses import dataclass
from typing import Any

from skjmls._core.types import Floats, Ints
from skjmls._inference.sampling.diagnostics import Diagnostics

from .arviz_export import to_arviz
from .labelled import Result


@dataclass(frozen=True, repr=False, eq=False)
class PosteriorDraws(Result):
    """Joint draws of modes and states given all the rows.

    Attributes
    ----------
    modes : ndarray of shape (n_draws, n_samples)
        The mode paths.
    states : ndarray of shape (n_draws, n_samples, n_states)
        The states that go with each.
    chain : ndarray of shape (n_draws,)
        The chain behind each draw. Exact draws are independent and form one chain.
    diagnostics : Diagnostics or None
        For samplers.
    """

    modes: Ints
    states: Floats
    chain: Ints
    diagnostics: Diagnostics | None

    def to_frame(self) -> Any:
        """Return a pandas frame indexed by draw and by the index of ``X``.

        Returns
        -------
        pandas.DataFrame
            With the columns ``mode`` and ``x<i>``.
        """
        import pandas as pd

        frames = [
            self._frame({"modes": path, "state_mean": states}, self.labels.index)
            for path, states in zip(self.modes, self.states, strict=True)
        ]
        return pd.concat(frames, keys=range(len(frames)), names=["draw"])

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ data (needs the ``arviz`` extra).

        Returns
        -------
        arviz.InferenceData
            Its posterior holds ``modes`` and ``states`` along ``time``. ArviZ needs chains of one
            length, so if ``n_draws`` is no multiple of ``n_chains`` the surplus is left out.
            ``time`` is the index of ``X`` in a form that netCDF stores: a period is its start,
            a time with a zone is in UTC, and several levels are joined as text. If labels
            repeat, it is the row number.
        """
        return to_arviz(self.modes, self.states, self.chain, self.labels.index)
