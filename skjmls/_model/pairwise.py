"""Pairwise Markov chains that keep a JMLS's dynamics and sensors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.recursions.known_path import filter_path
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints

from . import checks, noise_coupling
from .column_labels import take_columns
from .files import Saved, require_fields, require_numbers
from .jmls import JMLS
from .simulation import Sample, as_generator, blank_series, draw_modes, model_inputs, simulate
from .stationary import stationary_distribution
from .switching import refuse_drivers
from .varying import Delegating


@dataclass(frozen=True)
class PathEstimate:
    """The filtered states for a known mode path.

    Attributes
    ----------
    state_mean : ndarray of shape (n_samples, n_states)
        Their means.
    state_cov : ndarray of shape (n_samples, n_states, n_states)
        Their covariances.
    log_likelihood : float
        log p(y | modes).
    """

    state_mean: Floats
    state_cov: Floats
    log_likelihood: float


class PairwiseJMLS(Saved, Delegating):
    """A model with the dynamics and sensors of a JMLS, in which rows depend on each other.

    This is the family of Proposition 5 in Petetin and Desbouvries. The previous row's sensor
    noise ``v`` moves the state by ``F2 v`` and the observation by ``H2 v``, and the fresh noise
    shrinks to make up for it. With both at zero it is the JMLS.

    Parameters
    ----------
    model : JMLS
        Gives p(x[t] | x[t-1], mode) and p(y[t] | x[t], mode).
    F2 : array-like of shape (K, K, n_states, n_obs)
        By previous and current mode. It may also be given by the current mode alone, shared,
        or as a multiple of the identity.
    H2 : array-like of shape (K, K, n_obs, n_obs)
        Likewise. The covariance left for each allowed move must be valid.

    Examples
    --------
    >>> from skjmls import JMLS, PairwiseJMLS
    >>> round(PairwiseJMLS(JMLS(A=1, Q=1, C=1, R=1), F2=0.5, H2=1).kl_divergence(), 4)
    0.3466
    """

    model: JMLS
    F2: Floats
    H2: Floats
    _held = "model"

    def __init__(self, model: JMLS, F2: ArrayLike, H2: ArrayLike) -> None:
        if not isinstance(model, JMLS):
            raise TypeError(f"model must be a JMLS; got {type(model).__name__}.")
        checks.refuse_lags_and_tails(model, "A pairwise model", "JMLSFilter")
        refuse_drivers(model, "A pairwise model", "JMLSFilter")
        self._freeze(
            model=model,
            F2=noise_coupling.by_pair("F2", F2, model.n_modes, (model.n_states, model.n_obs)),
            H2=noise_coupling.by_pair("H2", H2, model.n_modes, (model.n_obs, model.n_obs)),
        )
        self._noise()

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return self.model.n_inputs

    def __repr__(self) -> str:
        return f"PairwiseJMLS({self.model!r})"

    def _plain(self) -> System:
        return self.model._system(np.zeros((1, self.n_inputs)))

    def _noise(self) -> noise_coupling.Noise:
        coupling = noise_coupling.Coupling(self.F2[None], self.H2[None])
        return noise_coupling.pair_noise(self._plain(), coupling, self.model.transmat[None] > 0)

    def _augmented(self) -> System:
        return noise_coupling.augment(self._plain(), self._noise())

    def _pair_path(self, modes: Ints) -> Ints:
        return np.append(0, modes[:-1]) * self.n_modes + modes

    def replace(self, **changes: Any) -> "PairwiseJMLS":
        """Return a changed copy.

        Parameters
        ----------
        **changes
            Any of ``model``, ``F2`` and ``H2``.

        Returns
        -------
        PairwiseJMLS
            The new model, validated.
        """
        return PairwiseJMLS(**{**self._public(), **changes})

    def kl_divergence(self) -> float:
        """Return the expected KL divergence from the JMLS, in nats per row.

        Returns
        -------
        float
            The mean over moves, with the modes at their stationary distribution.
        """
        transmat = self.model.transmat
        weights = stationary_distribution(transmat)[:, None] * transmat
        return float(
            weights[weights > 0] @ noise_coupling.divergence(self._noise())[0][weights > 0]
        )

    def sample(
        self, n_samples: int, inputs: ArrayLike | None = None, random_state: Any = None
    ) -> Sample:
        """Simulate one sequence.

        Parameters
        ----------
        n_samples : int
            Number of rows.
        inputs : array-like of shape (n_samples, n_inputs), optional
            Required if the model has inputs.
        random_state : int, Generator, RandomState or None
            The seed.

        Returns
        -------
        Sample
            With ``observations``, ``states`` and ``modes``.
        """
        series, rng = blank_series(n_samples, inputs, self), as_generator(random_state)
        system = self._augmented()
        modes = draw_modes(system, len(series), rng)
        assert modes is not None  # a pairwise model has no drivers
        drawn = simulate(system, series, self._pair_path(modes), rng)
        return Sample(drawn.observations, drawn.states[:, : self.n_states].copy(), modes)

    def filter(
        self, observations: ArrayLike, modes: ArrayLike, inputs: ArrayLike | None = None
    ) -> PathEstimate:
        """Run the pairwise Kalman filter on one sequence whose modes are known.

        Parameters
        ----------
        observations : array-like of shape (n_samples, n_obs)
            NaN is a missing cell.
        modes : array-like of shape (n_samples,)
            The mode of each row.
        inputs : array-like of shape (n_samples, n_inputs), optional
            Required if the model has inputs.

        Returns
        -------
        PathEstimate
            Exact for any ``F2`` and ``H2``, gaps included.
        """
        observations = take_columns("observations", observations, self.obs_names)
        y = checks.as_floats("observations", observations)
        path = np.asarray(modes)
        n = self.n_states
        if y.ndim != 2 or y.shape[1] != self.n_obs or path.shape != y.shape[:1] or not len(y):
            raise ValueError(
                f"observations must be (n_samples, {self.n_obs}) and modes (n_samples,); got "
                f"{y.shape} and {path.shape}."
            )
        checks.require_finite("observations", np.where(np.isnan(y), 0.0, y), ("row", "column"))
        if not np.isin(path, np.arange(self.n_modes)).all():
            raise ValueError(f"modes must hold integers from 0 to {self.n_modes - 1}.")
        path = path.astype(np.int64)
        if (forbidden := self.model.transmat[path[:-1], path[1:]] == 0).any():
            raise ValueError(f"modes makes a forbidden move into row {forbidden.argmax() + 1}.")
        series = Series.of(y, model_inputs(inputs, len(y), self), delay=self.input_delay)
        along, terms = filter_path(build_rows(self._augmented(), series), self._pair_path(path))
        return PathEstimate(along[:, -1, :n].copy(), along[:, :n, :n].copy(), float(terms.sum()))

    def _to_fields(self) -> dict[str, Any]:
        return {"model": self.model._to_fields(), "F2": self.F2, "H2": self.H2}

    @classmethod
    def _from_fields(cls, fields: Any) -> Self:
        require_fields(fields, ("model", "F2", "H2"))
        model = JMLS._from_fields(fields["model"])
        F2, H2 = (require_numbers(name, fields[name]) for name in ("F2", "H2"))
        return cls(model, F2 if model.n_states else 0, H2)
