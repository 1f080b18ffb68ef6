"""The frozen results that the estimators return."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import Floats, Ints
from .._inference.diagnostics import Diagnostics
from .._inference.forecast import ByMode, mixture_quantile
from .arviz_export import to_arviz


class Labels(NamedTuple):
    """What a result knows of the names in ``X`` and the model; any may be None."""

    index: Any = None
    mode_names: tuple[str, ...] | None = None
    obs_names: tuple[str, ...] | None = None
    row_ids: Any = None  # the sequence of each row of X
    sequence_name: Any = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """Gives every result its labels, a short repr and a frame."""

    labels: Labels

    def __repr__(self) -> str:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "labels"}
        shown = (
            f"{name}=<{'x'.join(map(str, value.shape))}>"
            if isinstance(value, np.ndarray)
            else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None and not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _frame(self, found: dict[str, Any], index: Any) -> Any:
        import pandas as pd

        names, columns = self.labels, {}
        if "modes" in found or "log_likelihood" in found:
            columns = {} if names.row_ids is None else {"sequence": names.row_ids}
        if "modes" in found:
            columns["mode"] = found["modes"]
            if names.mode_names:
                columns["mode"] = pd.Categorical.from_codes(found["modes"], list(names.mode_names))
        groups = [
            ("mode_proba", "proba_{}", names.mode_names),
            ("state_mean", "x{}", None),
            ("state_cov", "x{}_std", None),
            ("obs_mean", "{}_mean" if names.obs_names else "y{}_mean", names.obs_names),
            ("obs_cov", "{}_std" if names.obs_names else "y{}_std", names.obs_names),
        ]
        for field, pattern, given in groups:
            if (values := found.get(field)) is None:
                continue
            if field.endswith("cov"):
                values = np.sqrt(np.maximum(np.diagonal(values, axis1=-2, axis2=-1), 0.0))
            for i in range(values.shape[-1]):
                columns[pattern.format(given[i] if given else i)] = values[..., i].ravel()
        return pd.DataFrame(columns, index=index)

    def to_frame(self) -> Any:
        """Return a pandas frame with the index of ``X``, and the names of modes and columns.

        Returns
        -------
        pandas.DataFrame
            Whichever the result has of ``sequence``, ``mode``, ``proba_<mode>``, ``x<i>``,
            ``x<i>_std`` and ``<column>_mean``.
        """
        return self._frame(vars(self), self.labels.index)


@dataclass(frozen=True, repr=False, eq=False)
class InferenceResult(Result):
    """Everything from one run of a filter or smoother, in the order of the rows.

    Attributes
    ----------
    modes : ndarray of shape (n_samples,)
        Each row's most probable mode. As a path it may hold a forbidden move; for the most
        probable path use ``JMLSMapEstimator``.
    mode_proba : ndarray of shape (n_samples, n_modes)
        The mode probabilities.
    state_mean : ndarray of shape (n_samples, n_states)
        The states' means.
    state_cov : ndarray of shape (n_samples, n_states, n_states)
        Their covariances.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations without their noise, gaps filled.
    log_likelihood : float
        The sum of ``score_samples``.
    method : str
        The method that ran.
    exact : bool
        False if the moments are approximate or carry Monte Carlo error.
    diagnostics : Diagnostics or None
        For samplers.
    """

    modes: Ints
    mode_proba: Floats
    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    log_likelihood: float
    method: str
    exact: bool
    diagnostics: Diagnostics | None = None


@dataclass(frozen=True, repr=False, eq=False)
class MapResult(Result):
    """The best path found, in the order of the rows.

    Attributes
    ----------
    modes : ndarray of shape (n_samples,)
        Its modes.
    state_mean : ndarray of shape (n_samples, n_states)
        Its states; for ``target="modes"``, their mean given the modes.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations that it implies without noise.
    objective : float
        log p(r, y), log p(x, r, y) or log p(x, y), by the target.
    trace : ndarray of shape (n_steps + 2,)
        The best run's objective at its start and after each step, then ``objective``.
    exact : bool
        Whether the path is known to be the best of all.
    """

    modes: Ints
    state_mean: Floats
    obs_mean: Floats
    objective: float
    trace: Floats
    exact: bool


@dataclass(frozen=True, repr=False, eq=False)
class TripletResult(Result):
    """Everything from one run of ``TripletSmoother``, in the order of the rows.

    Attributes
    ----------
    state_mean : ndarray of shape (n_samples, n_states)
        The states' means.
    state_cov : ndarray of shape (n_samples, n_states, n_states)
        Their covariances.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations without their row's own noise, gaps filled.
    log_likelihood : float
        log p(y).
    """

    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    log_likelihood: float


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """The rows after the data. With ``sequence_column``, arrays gain a leading sequence axis.

    Attributes
    ----------
    obs_mean : ndarray of shape (horizon, n_obs)
        The observations' means.
    obs_cov : ndarray of shape (horizon, n_obs, n_obs)
        Their covariances, sensor noise included.
    state_mean : ndarray of shape (horizon, n_states)
        The states' means.
    state_cov : ndarray of shape (horizon, n_states, n_states)
        Their covariances.
    mode_proba : ndarray of shape (horizon, n_modes)
        The mode probabilities.
    sequences : ndarray of shape (n_sequences,) or None
        The ids along the leading axis, in order of first appearance in ``X``.
    """

    obs_mean: Floats
    obs_cov: Floats
    state_mean: Floats
    state_cov: Floats
    mode_proba: Floats
    sequences: Any
    _by_mode: ByMode

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return central intervals for the observations.

        They are quantiles of a mixture with one normal for each mode, so they can be skewed.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside, between 0 and 1.

        Returns
        -------
        lower, upper : ndarray
            Each with the shape of ``obs_mean``.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
        mixture = self._by_mode.proba, self._by_mode.obs_mean, self._by_mode.obs_cov
        lower, upper = (mixture_quantile(*mixture, (1 + side * level) / 2) for side in (-1, 1))
        return lower, upper

    def to_frame(self) -> Any:
        """Return a pandas frame with one row for each step.

        Returns
        -------
        pandas.DataFrame
            Its index continues that of ``X`` where that is regular, and otherwise counts the
            steps from 1. With several sequences it is (sequence, step).
        """
        import pandas as pd

        steps = pd.RangeIndex(1, self.mode_proba.shape[-2] + 1, name="step")
        if self.sequences is None:
            return self._frame(
                vars(self), steps if self.labels.index is None else self.labels.index
            )
        index = pd.MultiIndex.from_product([self.sequences, steps], names=["sequence", "step"])
        return self._frame(vars(self), index)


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
