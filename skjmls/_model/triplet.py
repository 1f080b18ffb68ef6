"""Linear Gaussian triplet Markov chains."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats

from . import checks
from .column_labels import Names, checked_names
from .files import Saved, require_fields, require_numbers
from .jmls import JMLS
from .simulation import Sample, as_generator, blank_series, simulate
from .stationary import DIFFUSE, noise_scale, stationary_moments

_FIELDS = ("F", "Q", "n_obs", "offset", "init_mean", "init_cov")


def _by_row(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Check an array that is constant, or has one leading entry for each row."""
    array = checks.as_floats(name, value)
    if array.ndim == 0:
        array = (
            np.where(np.eye(shape[0]) > 0, array, 0.0) if len(shape) == 2 else np.full(shape, array)
        )
    if array.shape != shape and (array.shape[1:] != shape or not len(array) or "init" in name):
        raise ValueError(f"{name} has shape {array.shape}, but the model needs {shape}.")
    axes = ("row",) * (array.ndim - len(shape))
    checks.require_finite(name, array, axes)
    return checks.covariance(name, array, axes) if name in ("Q", "init_cov") else array


def _default_cov(F: Floats, Q: Floats, n: int) -> Floats:
    """Return the state's stationary covariance, or a diffuse one."""
    constant, d = F.ndim == Q.ndim == 2, F.shape[-1]
    F, Q = (matrix.reshape(-1, d, d)[:1] for matrix in (F, Q))
    scale = noise_scale(F, Q, np.eye(d)[None, n:], np.zeros((1, d - n, d - n)))
    moments = constant and stationary_moments(np.ones((1, 1)), F, Q, np.zeros((1, d)), scale)
    return moments[1][0, :n, :n] if moments else np.diag(DIFFUSE * scale[:n])


class TripletModel(Saved):
    """The chain ``(x[t+1], y[t]) = F (x[t], y[t-1]) + offset + N(0, Q)``, with ``y[-1] = 0``.

    The state holds whatever is hidden, auxiliary processes such as coloured noise included.
    ``Q`` may be singular, and its ``y`` block zero, as long as each observation has some noise
    given the previous row's state and observations.

    Parameters
    ----------
    F, Q : array-like of shape (d, d) or (n_rows, d, d)
        With ``d = n_states + n_obs``; constant, or one for each row of a sequence.
    n_obs : int
        How many of the ``d`` entries, the last ones, are observed.
    init_mean : array-like of shape (n_states,), optional
        The mean of ``x[0]``; zero by default.
    init_cov : array-like of shape (n_states, n_states), optional
        Its covariance; by default the stationary one, or else diffuse.
    offset : array-like of shape (d,) or (n_rows, d), optional
        A constant term.
    obs_names : sequence of labels, optional
        The labels of the observation columns, as in ``JMLS``.

    Examples
    --------
    >>> from skjmls import JMLS, TripletModel
    >>> TripletModel.from_jmls(JMLS(A=0.9, Q=1, C=2, R=1)).F
    array([[0.9, 0. ],
           [2. , 0. ]])
    """

    F: Floats
    Q: Floats
    n_obs: int
    offset: Floats
    init_mean: Floats
    init_cov: Floats
    obs_names: Names | None
    _added: ClassVar[dict[str, Any]] = {"obs_names": None}

    def __init__(
        self,
        *,
        F: ArrayLike,
        Q: ArrayLike,
        n_obs: int,
        init_mean: ArrayLike | None = None,
        init_cov: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        obs_names: Iterable[Hashable] | None = None,
    ) -> None:
        m, d = checks.as_count("n_obs", n_obs, 1), np.atleast_2d(checks.as_floats("F", F)).shape[-1]
        if d <= m:
            raise ValueError(f"F is {d} wide, which leaves no state beside n_obs={m} observations.")
        F, Q = _by_row("F", F, (d, d)), _by_row("Q", Q, (d, d))
        cov = _default_cov(F, Q, d - m) if init_cov is None else init_cov
        self._freeze(
            F=F,
            Q=Q,
            n_obs=m,
            offset=_by_row("offset", 0 if offset is None else offset, (d,)),
            init_mean=_by_row("init_mean", 0 if init_mean is None else init_mean, (d - m,)),
            init_cov=_by_row("init_cov", cov, (d - m, d - m)),
            obs_names=checked_names("obs_names", obs_names, m),
        )
        if len(self._lengths()) > 1:
            raise ValueError(f"F, Q and offset cover different numbers of rows: {self._lengths()}.")
        self._require_noisy_outputs()

    def _lengths(self) -> list[int]:
        by_row = [(self.F, 3), (self.Q, 3), (self.offset, 2)]
        return sorted({len(array) for array, ndim in by_row if array.ndim == ndim})

    def _require_noisy_outputs(self) -> None:
        n, m, age = self.n_states, self.n_obs, np.arange(self.n_rows or 2)
        spread = self._system(age[:, None]).Q[:, 0, n : n + m, n : n + m]
        own = self.Q[..., n:, n:]
        if (exact := (psd.rank(spread) < m) & (psd.rank(own) < m) & (age > 0)).any():
            where = checks.locate(exact, ("row",) if self.n_rows else ())
            raise ValueError(
                f"Q leaves an observation without noise{where}: "
                "Qyy + Fyx Cov(x[t] | previous row) Fyx' must be positive definite."
            )

    @property
    def n_states(self) -> int:
        """Length of the hidden state."""
        return self.F.shape[-1] - self.n_obs

    @property
    def n_rows(self) -> int | None:
        """The longest sequence that the model covers, or None if it is constant."""
        return max(self._lengths(), default=None)

    n_modes, n_inputs, input_delay, mode_names, input_names = 1, 0, 0, None, None

    def __repr__(self) -> str:
        return f"TripletModel(n_states={self.n_states}, n_obs={self.n_obs}, n_rows={self.n_rows})"

    def replace(self, **changes: Any) -> "TripletModel":
        """Return a changed copy.

        Parameters
        ----------
        **changes
            Keywords of ``TripletModel``. The initial moments stay unless they are given, and
            ``obs_names`` unless ``n_obs`` changes.

        Returns
        -------
        TripletModel
            The new model, validated.
        """
        if changes.get("n_obs", self.n_obs) != self.n_obs:
            changes = {"obs_names": None, **changes}
        return TripletModel(**{**self._public(), **changes})

    @classmethod
    def from_jmls(cls, model: JMLS) -> Self:
        """Return the triplet chain with the same law as a one-mode ``JMLS``.

        Parameters
        ----------
        model : JMLS
            With one mode, a state and no inputs.

        Returns
        -------
        TripletModel
            With the same state.
        """
        if not isinstance(model, JMLS) or model.n_modes > 1 or model.n_inputs or not model.n_states:
            raise ValueError(
                f"A triplet chain needs a JMLS with one mode, a state and no inputs; got "
                f"{model!r}. Use JMLSSmoother for that."
            )
        checks.refuse_lags_and_tails(model, "A triplet chain", "JMLSSmoother")
        return cls(
            F=np.pad(np.vstack([model.A[0], model.C[0]]), [(0, 0), (0, model.n_obs)]),
            Q=block_diag(model.Q[0], model.R[0]),
            n_obs=model.n_obs,
            offset=np.concatenate([model.state_offset[0], model.obs_offset[0]]),
            init_mean=model.init_mean[0],
            init_cov=model.init_cov[0],
            obs_names=model.obs_names,
        )

    @classmethod
    def from_colored_noise(
        cls,
        model: JMLS,
        *,
        process_ar: ArrayLike = 0.0,
        measurement_ar: ArrayLike = 0.0,
        G: ArrayLike | None = None,
        J: ArrayLike | None = None,
        process_cov: ArrayLike | None = None,
        measurement_cov: ArrayLike | None = None,
    ) -> Self:
        """Return ``x[t+1] = A x[t] + G u[t]``, ``y[t] = C x[t] + J v[t]`` with coloured noises.

        Parameters
        ----------
        model : JMLS
            One mode, giving ``A``, ``C``, the offsets and the law of ``x[0]``.
        process_ar, measurement_ar : float or array-like of shape (size, size), default=0.0
            ``u[t+1] = process_ar u[t] + innovation``, and likewise for ``v``. Each noise starts
            from its stationary law, or a diffuse one if it has none.
        G : array-like of shape (n_states, size of u), optional
            The identity by default.
        J : array-like of shape (n_obs, size of v), optional
            The identity by default.
        process_cov, measurement_cov : float or array-like of shape (size, size), optional
            The innovations' covariances; by default the model's ``Q`` and ``R``.

        Returns
        -------
        TripletModel
            Its state is ``(x, u, v)``, and the ``y`` block of its ``Q`` is zero.
        """
        white, n, m = cls.from_jmls(model), model.n_states, model.n_obs
        loadings, noises = [], []
        for name, loading, rows, ar, cov, default in (
            ("G", G, n, process_ar, process_cov, model.Q[0]),
            ("J", J, m, measurement_ar, measurement_cov, model.R[0]),
        ):
            loadings.append(np.eye(rows) if loading is None else checks.as_floats(name, loading))
            if loadings[-1].ndim != 2 or len(loadings[-1]) != rows:
                raise ValueError(
                    f"{name} must be a matrix of {rows} rows; got {loadings[-1].shape}."
                )
            size = loadings[-1].shape[1]
            noises.append(
                JMLS(A=ar, Q=default if cov is None else cov, C=np.eye(size), R=np.eye(size))
            )
        mixing = block_diag(*loadings)
        F = block_diag(model.A[0], *(noise.A[0] for noise in noises), np.zeros((m, m)))
        F[:n, n:-m], F[-m:, n:-m], F[-m:, :n] = mixing[:n], mixing[n:], model.C[0]
        return cls(
            F=F,
            Q=block_diag(np.zeros((n, n)), *(noise.Q[0] for noise in noises), np.zeros((m, m))),
            n_obs=m,
            offset=np.insert(white.offset, n, np.zeros(mixing.shape[1])),
            init_mean=np.append(white.init_mean, np.zeros(mixing.shape[1])),
            init_cov=block_diag(white.init_cov, *(noise.init_cov[0] for noise in noises)),
            obs_names=model.obs_names,
        )

    def sample(self, n_samples: int, random_state: Any = None) -> Sample:
        """Simulate one sequence.

        Parameters
        ----------
        n_samples : int
            Number of rows.
        random_state : int, Generator, RandomState or None
            The seed.

        Returns
        -------
        Sample
            With ``observations`` and ``states``.
        """
        series = self._clocked(blank_series(n_samples, None, self))
        drawn = simulate(self._system(series.u), series, 0 * series.age, as_generator(random_state))
        return Sample(drawn.observations, drawn.states[:, : self.n_states].copy(), drawn.modes)

    def _clocked(self, series: Series) -> Series:
        """Give a series each row's position as its input, which is what ``_system`` reads."""
        if self.n_rows is not None and series.age.max() >= self.n_rows:
            raise ValueError(
                f"The model has matrices for {self.n_rows} rows, but a sequence has "
                f"{series.age.max() + 1}."
            )
        return Series.of(series.y, series.age[:, None] * 1.0, series.age)

    def _at(self, age: Any) -> tuple[Floats, Floats, Floats]:
        """Return F, Q and the offset for these positions, or once if they are constant."""
        d, index = self.F.shape[-1], np.ravel(age).astype(np.int64) if self.n_rows else [0]
        arrays = self.F.reshape(-1, d, d), self.Q.reshape(-1, d, d), self.offset.reshape(-1, d)
        F, Q, offset = (np.take(array, index, axis=0, mode="clip") for array in arrays)
        return F, Q, offset

    def _system(self, u: Any) -> System:
        """Return the one-mode system whose state is ``(x[t], y[t], y[t-1])``.

        The noise of ``x[t]`` is regressed on that of ``y[t-1]``, which the previous state reveals.
        So noise can reach ``y[t]`` through ``x[t]``, and the ``y`` block of ``Q`` may be zero.
        """
        n, m = self.n_states, self.n_obs
        (F, Q, offset), (F_now, Q_now, offset_now) = self._at(u - 1), self._at(u)
        x, y, y_before = np.split(np.eye(n + 2 * m), [n, n + m])
        gain = Q[:, :n, n:] @ psd.inverse(Q[:, n:, n:])
        free = np.eye(n, n + m) - gain @ np.eye(n + m)[n:]
        moved = free @ F @ np.vstack([x, y_before]) + gain @ y

        def spread(F: Floats) -> Floats:
            """Map ``x[t]`` to the whole state."""
            return x.T + y.T @ F[:, n:, :n]

        def noise(F: Floats, Q: Floats, cov: Floats) -> Floats:
            return psd.symmetric(
                spread(F) @ cov @ psd.transpose(spread(F)) + y.T @ Q[:, n:, n:] @ y
            )

        F_first, Q_first, offset_first = self._at(0)
        by_row = {
            "A": spread(F_now) @ moved + (y.T @ F_now[:, n:, n:] + y_before.T) @ y,
            "state_offset": psd.apply(spread(F_now) @ free, offset) + offset_now[:, n:] @ y,
            "Q": noise(F_now, Q_now, free @ Q @ psd.transpose(free)),
            "C": y[None],
            "transmat": np.ones((1, 1)),
        }
        return System.zeros(K=1, n=n + 2 * m, m=m, q=1)._replace(
            **{name: np.array(array[:, None], order="C") for name, array in by_row.items()},
            startprob=np.ones(1),
            init_mean=spread(F_first) @ self.init_mean + offset_first[:, n:] @ y,
            init_cov=noise(F_first, Q_first, self.init_cov)[None],
        )

    def _to_fields(self) -> dict[str, Any]:
        return self._public()

    @classmethod
    def _from_fields(cls, fields: Any) -> Self:
        fields = cls._migrated(fields)
        require_fields(fields, (*_FIELDS, "obs_names"))
        numbers = {name: require_numbers(name, fields[name]) for name in _FIELDS}
        return cls(**numbers, obs_names=fields["obs_names"])
