"""The jump Markov linear system."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.table.arrays import (
    ARRAYS,
    COVARIANCES,
    DRIVER_VALUES,
    INITIAL,
    ON_INPUTS,
    ON_LAGS,
    SWITCHING,
    System,
)
from skjmls._core.table.families import codes_of, with_noise
from skjmls._core.types import Floats

from . import checks, state_space
from .column_labels import Names, checked_names
from .family import (
    ALL_GAUSSIAN,
    FamilyNames,
    checked_family,
    listed_family,
    why_unfit,
)
from .files import Saved, require_fields, require_numbers
from .growth import growth_of
from .impulse import impulse_response
from .keywords import checked_chain, checked_df, checked_mode_names, lag_arrays, mode_shapes
from .simulation import Sample, as_generator, blank_series, draw_modes, simulate
from .stationary import DIFFUSE, noise_scale, stationary_moments
from .switching import driver_defaults, driver_values, matrices_at, switch_arrays

_SETTINGS = ("df", "family", "input_delay", "mode_names", "obs_names", "input_names")
_SIZES = {"K": "n_modes", "n": "n_states", "m": "n_obs", "q": "n_inputs", "p": "n_lags"}


class JMLS(Saved):
    """A linear state-space model whose matrices switch with a hidden Markov chain.

    With mode ``k = r[t]``::

        x[t] = A[k] x[t-1] + B[k] u[t - input_delay] + state_offset[k] + N(0, Q[k])
        y[t] = C[k] x[t]   + D[k] u[t]               + obs_offset[k]   + N(0, R[k])
               + ar[k, 0] y[t-1] + ... + ar[k, p-1] y[t-p]

    The move from mode ``j`` to ``k`` has a probability proportional to::

        transmat[j, k] exp(switch_input[j, k] . (u[t]   - switch_input_center)
                           + switch_obs[j, k] . (y[t-1] - switch_obs_center))

    A 2-D matrix is shared by the modes and a 3-D one is per mode. A scalar means that
    multiple of the identity, or that value in every entry of a vector. A 1-D value for a
    1-by-1 matrix or a vector of length 1 is one number per mode. The attributes have the
    keywords' names, are read-only, and have the full shapes given below.

    Parameters
    ----------
    transmat : array-like of shape (K, K), optional
        ``transmat[i, j]`` is the probability of moving from mode ``i`` to ``j``. Zeros forbid
        a move. Left out, there is one mode.
    A, Q : array-like of shape (K, n, n), optional
        The dynamics and their noise covariance. Both may be singular. Without ``A``, ``Q`` and
        ``C`` there is no continuous state.
    C : array-like of shape (K, m, n), optional
        The sensors.
    R : array-like of shape (K, m, m)
        The sensor noise covariance; it may be singular if ``C Q C' + R`` is not. It is set to zero
        for the outputs that are not Gaussian, and can be left out if none is.
    startprob : array-like of shape (K,), optional
        The first row's mode probabilities; by default the stationary ones.
    B : array-like of shape (K, n, n_inputs), optional
        The inputs' effect on the state.
    D : array-like of shape (K, m, n_inputs), optional
        The inputs' effect on the outputs.
    state_offset : array-like of shape (K, n), optional
        Added to the state.
    obs_offset : array-like of shape (K, m), optional
        Added to the outputs.
    init_mean : array-like of shape (K, n), optional
        The state's mean at the first row; by default the stationary mean with the inputs
        at zero, or zero if the state is not stationary.
    init_cov : array-like of shape (K, n, n), optional
        Its covariance; by default the stationary one, or else a diffuse diagonal of 1e7
        times each state's noise variance.
    ar : array-like of shape (K, p, m, m), optional
        The effect of the last ``p`` rows, which sets ``n_lags``. A 3-D value is shared by the
        modes, and a scalar is one lag. With one output, ``(p,)`` and ``(K, p)`` also serve.
    init_lag_mean : array-like of shape (K, p * m), optional
        The mean of ``(y[t-1], ..., y[t-p])`` for a row too early to have them all. Each such
        row draws those that it lacks from its mode's law, given those that it has. By default
        the stationary mean with the inputs at zero, or zero if the outputs are not stationary.
    init_lag_cov : array-like of shape (K, p * m, p * m), optional
        Their covariance; by default the stationary one under Gaussian noise, or else a diffuse
        diagonal of 1e7 times each output's noise variance.
    df : float, optional
        Above 1. The sensor noise is then Student's t with scale matrix ``R``, and one scale is
        drawn for each row. With a state, or just after a gap in a model with lags, inference
        is approximate, and still discounts a glitch of any size.
    input_delay : int, default=0
        Rows between an input and its effect on the state. Inputs from before a sequence's
        first row count as zero.
    mode_names : sequence of str, optional
        Names for frames and plots.
    obs_names, input_names : sequence of labels, optional
        The labels of the observation and input columns, which the identifier takes from a
        frame. Estimators refuse a frame that has them in another order. Text, numbers and
        tuples are kept as they are, and other labels as text. ``==`` ignores them. A model
        without ``B`` and ``D`` may name the inputs that a ``VaryingJMLS`` built on it reads.
    switch_input : array-like of shape (K, K, n_inputs), optional
        The effect of a row's inputs on the log odds of each move into that row, whatever
        ``input_delay`` is. ``(K, n_inputs)`` is the same from every mode, and with one input
        so is ``(K,)``. ``transmat`` is then the matrix with the drivers at their centres, and the
        defaults of the initial distribution are worked out from that.
    switch_obs : array-like of shape (K, K, m), optional
        The same for the previous row's observations. A missing one counts as the last value
        seen in its sequence, or as ``switch_obs_unseen`` if there is none.
    switch_input_center : array-like of shape (n_inputs,), optional
        The inputs at which ``transmat`` holds; zero by default. It has no part in ``B`` and ``D``.
    switch_obs_center : array-like of shape (m,), optional
        The same for the previous row's observations.
    switch_obs_unseen : array-like of shape (m,), optional
        What an observation counts as under ``switch_obs`` until its sequence first shows it; by
        default its centre.
    family : str, list of str or dict, default="gaussian"
        ``"gaussian"``, ``"poisson"`` or ``"bernoulli"``: one for all the outputs, one for each, or
        a mapping from some of ``obs_names``. For the last two, ``C x + D u + obs_offset`` is the
        log rate or the log odds. Lags and ``df`` act among the Gaussian outputs only. The attribute
        is one name if the outputs share it.

    Examples
    --------
    >>> from skjmls import JMLS
    >>> model = JMLS(transmat=[[0.9, 0.1], [0.2, 0.8]], A=[0.9, 0.2], Q=1, C=1, R=0.1)
    >>> model.A.shape
    (2, 1, 1)
    >>> model.sample(100, random_state=0).observations.shape
    (100, 1)
    """

    transmat: Floats
    startprob: Floats
    A: Floats
    B: Floats
    state_offset: Floats
    Q: Floats
    C: Floats
    D: Floats
    obs_offset: Floats
    R: Floats
    init_mean: Floats
    init_cov: Floats
    ar: Floats
    init_lag_mean: Floats
    init_lag_cov: Floats
    switch_input: Floats
    switch_obs: Floats
    switch_input_center: Floats
    switch_obs_center: Floats
    switch_obs_unseen: Floats
    df: float | None
    family: FamilyNames
    input_delay: int
    mode_names: tuple[str, ...] | None
    obs_names: Names | None
    input_names: Names | None
    _added: ClassVar[dict[str, Any]] = {
        "obs_names": None,
        "input_names": None,
        "df": None,
        "family": ALL_GAUSSIAN,
    }
    _defaults: tuple[str, ...]  # the arrays that were left out, which replace() works out anew
    _diffuse: bool

    def __init__(
        self,
        *,
        transmat: ArrayLike | None = None,
        A: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        C: ArrayLike | None = None,
        R: ArrayLike | None = None,
        startprob: ArrayLike | None = None,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        init_mean: ArrayLike | None = None,
        init_cov: ArrayLike | None = None,
        ar: ArrayLike | None = None,
        init_lag_mean: ArrayLike | None = None,
        init_lag_cov: ArrayLike | None = None,
        df: float | None = None,
        input_delay: int = 0,
        mode_names: Sequence[str] | None = None,
        obs_names: Iterable[Hashable] | None = None,
        input_names: Iterable[Hashable] | None = None,
        switch_input: ArrayLike | None = None,
        switch_obs: ArrayLike | None = None,
        switch_input_center: ArrayLike | None = None,
        switch_obs_center: ArrayLike | None = None,
        switch_obs_unseen: ArrayLike | None = None,
        family: Any = "gaussian",
    ) -> None:
        typed = locals()
        given = {k: checks.as_floats(k, typed[k]) for k in ARRAYS if typed[k] is not None}
        family = ALL_GAUSSIAN if family is None else family
        labels = checked_names("obs_names", obs_names, None)
        listed = listed_family(family, labels)
        if "R" not in given and ALL_GAUSSIAN in (listed or [family]):
            raise ValueError("R is required. For sensors without noise pass R=0.")
        chain, start = checked_chain(given.get("transmat"), given.get("startprob"))
        arrays = {
            name: checks.per_mode(name, given.get(name, np.zeros(())), len(chain), shape)
            for name, shape in mode_shapes(given, len(chain), len(listed or ())).items()
        }
        family = checked_family(listed or family, arrays["R"].shape[1], labels)
        codes = codes_of(family, arrays["R"].shape[1])
        # The defaults below take a count to resolve its signal to about 1.
        arrays["R"] = with_noise(arrays["R"], codes, 1.0)
        for name in (name for name in COVARIANCES if name in arrays):
            arrays[name] = checks.covariance(name, arrays[name])
        checks.require_noisy_outputs(arrays["C"], arrays["Q"], arrays["R"], ("mode",))
        diffuse = False
        if arrays["A"].size and (init_mean is None or init_cov is None):
            scale = noise_scale(*(arrays[name] for name in "AQCR"))
            moments = stationary_moments(
                chain, arrays["A"], arrays["Q"], arrays["state_offset"], scale
            )
            diffuse = moments is None and init_cov is None
            wide = np.tile(np.diag(DIFFUSE * scale), (len(chain), 1, 1))
            defaults = zip(
                ("init_mean", "init_cov"), moments or (arrays["init_mean"], wide), strict=True
            )
            arrays.update({name: value for name, value in defaults if name not in given})
        arrays |= lag_arrays(given, chain, arrays, codes)
        arrays["R"], df = with_noise(arrays["R"], codes, 0.0), checked_df(df)
        if cause := why_unfit(codes, arrays["ar"].shape[1], df is not None):
            raise ValueError(cause)
        given = {k: v for k, v in given.items() if k not in ON_LAGS or arrays["ar"].size}
        _, n_obs, n_inputs = arrays["D"].shape
        arrays |= switch_arrays(given, {"K": len(chain), "m": n_obs, "q": n_inputs})
        # Zeros are the default, unless they alone say how many inputs there are.
        sets_width = {"switch_input": n_inputs and not given.keys() & {"B", "D"}}
        given = {
            k: v for k, v in given.items() if k not in SWITCHING or v.any() or sets_width.get(k)
        }
        self._freeze(
            transmat=chain,
            startprob=start,
            **arrays,
            **driver_values(typed, arrays),
            df=df,
            family=family,
            input_delay=checks.as_count("input_delay", input_delay, 0),
            mode_names=checked_mode_names(mode_names, len(chain)),
            obs_names=checked_names("obs_names", labels, n_obs),
            input_names=checked_names("input_names", input_names, n_inputs or None),
            _defaults=tuple(name for name in ARRAYS if name not in given),
            _diffuse=diffuse,
        )

    @property
    def n_modes(self) -> int:
        """Number of modes, K."""
        return len(self.transmat)

    @property
    def n_states(self) -> int:
        """Length of the continuous state, n."""
        return self.A.shape[1]

    @property
    def n_obs(self) -> int:
        """Number of outputs, m."""
        return self.R.shape[1]

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return self.D.shape[2]

    @property
    def n_lags(self) -> int:
        """Number of lags, p."""
        return self.ar.shape[1]

    @property
    def growth_rate(self) -> float:
        """The factor by which the second moments of the state and the lags grow, in the long run.

        It is the spectral radius of their recursion, over the modes that the chain can reach.
        Below 1 the model is mean-square stable, even if a mode alone is not. With one mode it is
        the square of the largest root. For a large model it is approximate, by the power method.
        Under drivers it raises a ``ValueError``, unless the modes share ``A`` and ``ar``.
        """
        return growth_of(self)

    def __repr__(self) -> str:
        shown = ["n_modes", "n_states", "n_obs", "n_inputs"]
        shown += [name for name in ("n_lags", "df") if getattr(self, name)]
        sizes = [f"{name}={round(getattr(self, name), 3)}" for name in shown]
        family = [f"family={self.family!r}"] * (self.family != ALL_GAUSSIAN)
        return f"JMLS({', '.join(sizes + family)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "ar" not in state:  # pickled before there were lags
            none = System.zeros(K=len(state["R"]), n=0, m=state["R"].shape[1], q=0)
            lags = {name: none.by_mode(name) for name in ON_LAGS}
            state = state | lags | {"_defaults": (*state["_defaults"], *ON_LAGS)}
        if "switch_obs" not in state:  # or drivers
            n_modes, n_obs, n_inputs = state["D"].shape
            slopes = switch_arrays({}, {"K": n_modes, "m": n_obs, "q": n_inputs})
            state = state | slopes | {"_defaults": (*state["_defaults"], *SWITCHING)}
        super().__setstate__(driver_values({}, state) | state)  # or the drivers' centres

    def replace(self, **changes: Any) -> "JMLS":
        """Return a changed copy.

        Parameters
        ----------
        **changes
            Keywords of ``JMLS``; ``None`` restores a default. Whatever was left to its default
            is worked out anew, so a new ``transmat`` brings its own stationary ``startprob``.
            Column labels are kept, unless the number of those columns changes.

        Returns
        -------
        JMLS
            The new model, validated.
        """
        anew = [*self._defaults, *driver_defaults(vars(self))]
        anew += [k for k, slopes in DRIVER_VALUES.items() if changes.get(slopes, 0) is None]
        kept = {k: v for k, v in self._public().items() if k not in anew}
        if "ar" in changes and changes["ar"] is None:
            kept = {name: value for name, value in kept.items() if name not in ON_LAGS}
        model = JMLS(**{**kept, "obs_names": None, "input_names": None, **changes})
        for name, size in (("obs_names", "n_obs"), ("input_names", "n_inputs")):
            labels = getattr(self, name) or ()
            if name not in changes and getattr(model, size) in (getattr(self, size), len(labels)):
                model._freeze(**{name: labels or None})
        return model

    def sample(
        self, n_samples: int, inputs: ArrayLike | None = None, random_state: Any = None
    ) -> Sample:
        """Simulate one sequence.

        Parameters
        ----------
        n_samples : int
            Number of rows.
        inputs : array-like of shape (n_samples, n_inputs), optional
            Required if the model has inputs. A frame is matched to ``input_names``.
        random_state : int, Generator, RandomState or None
            The seed.

        Returns
        -------
        Sample
            With ``observations``, ``states`` and ``modes``.
        """
        series, rng = blank_series(n_samples, inputs, self), as_generator(random_state)
        system = self._system(series.u)
        return simulate(system, series, draw_modes(system, len(series), rng), rng)

    def _mode_number(self, mode: int | str) -> int:
        names = list(self.mode_names or ())
        k = names.index(mode) if mode in names else mode
        if isinstance(k, str) or not 0 <= k < self.n_modes:
            raise ValueError(f"No mode {mode!r}: the modes are {names or [*range(self.n_modes)]}.")
        return k

    def impulse_response(
        self, horizon: int, mode: int | str = 0, *, stay: bool = False, orthogonal: bool = True
    ) -> Floats:
        """Return the mean effect on each output of each shock.

        Inputs that drive the switching are held at ``switch_input_center``, usually zero. For a
        Poisson or Bernoulli output the effect is on the log rate or the log odds.

        Parameters
        ----------
        horizon : int
            The rows after the shock.
        mode : int or str, default=0
            The mode in the row of the shock, by number or name.
        stay : bool, default=False
            Whether that mode is held. Otherwise the effect is averaged over the modes to come,
            which a model with ``switch_obs`` refuses.
        orthogonal : bool, default=True
            Whether the shocks are the columns of the Cholesky factors of that mode's ``R`` and
            ``Q``, so that each is one deviation and their order matters. Otherwise each is one
            unit.

        Returns
        -------
        ndarray of shape (horizon + 1, n_obs, n_obs + n_states)
            By rows since the shock, output and shock. The outputs' shocks come before the states'.
        """
        horizon = checks.as_count("horizon", horizon, 0)
        return impulse_response(self, horizon, self._mode_number(mode), stay, orthogonal)

    def transition_matrix(
        self, inputs: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> Floats:
        """Return the transition probabilities at given values of the drivers.

        Parameters
        ----------
        inputs : array-like of shape (n_inputs,) or (n_samples, n_inputs), optional
            The row's inputs; by default ``switch_input_center``, which after a fit is usually zero
            and not their means. A frame or a labelled row is matched to ``input_names``.
        previous : array-like of shape (n_obs,) or (n_samples, n_obs), optional
            The same for the previous row's observations.

        Returns
        -------
        ndarray of shape (K, K) or (n_samples, K, K)
            By the mode that is left, and the mode that is entered.
        """
        return matrices_at(self, inputs, previous)

    def to_state_space(self, mode: int | str = 0, dt: float = 1.0) -> Any:
        """Return one mode's map from inputs to outputs as a ``scipy.signal.StateSpace``.

        Parameters
        ----------
        mode : int or str, default=0
            The mode's number or name.
        dt : float, default=1.0
            The sampling period.

        Returns
        -------
        scipy.signal.StateSpace
            It has the mode's transfer function; noise and offsets are left out. With
            ``input_delay=1`` and no lags it has the mode's own matrices. Lags add states.
        """
        k = self._mode_number(mode)
        matrices = self.A[k], self.B[k], self.C[k], self.D[k]
        return state_space.export(*matrices, self.ar[k], self.input_delay, dt)

    @classmethod
    def from_state_space(cls, systems: Any, **keywords: Any) -> "JMLS":
        """Build a model from discrete-time ``scipy.signal`` systems, one for each mode.

        Parameters
        ----------
        systems : scipy.signal.StateSpace or sequence of them
            They share one state, so their bases must agree.
        **keywords
            The rest of the model: ``Q``, ``R``, and ``transmat`` for several modes.

        Returns
        -------
        JMLS
            With ``input_delay=1``, which is SciPy's convention.
        """
        return cls(**state_space.matrices(systems), input_delay=1, **keywords)

    def _system(self, u: Floats) -> System:
        """Return the arrays for rows with these inputs; an unused input gets zero columns."""
        arrays = {name: np.array(getattr(self, name), order="C") for name in ARRAYS}
        if not self.n_inputs:
            arrays.update({k: np.zeros((*arrays[k].shape[:-1], u.shape[1])) for k in ON_INPUTS})
        values = {k: getattr(self, k).copy() for k in DRIVER_VALUES if getattr(self, k).size}
        values["family"] = codes_of(self.family, self.n_obs)
        return System.constant(arrays, self.df or math.inf)._replace(**values)

    def _to_fields(self) -> dict[str, Any]:
        sizes = {k: getattr(self, k) for k in _SIZES.values()}
        return {**sizes, **self._public(), "defaults": self._defaults}

    @classmethod
    def _from_fields(cls, fields: Any) -> Self:
        fields = cls._migrated(fields)
        if isinstance(fields, dict) and not fields.keys() & {"n_lags", *ON_LAGS}:
            fields |= {"n_lags": 0} | {name: [] for name in ON_LAGS}
        undriven = isinstance(fields, dict) and not fields.keys() & set(SWITCHING)
        stored = [name for name in ARRAYS if not (undriven and name in SWITCHING)]
        centred = isinstance(fields, dict) and fields.keys() & DRIVER_VALUES.keys()
        values = list(DRIVER_VALUES) if centred else []
        require_fields(fields, (*_SIZES.values(), *stored, *values, *_SETTINGS, "defaults"))
        sizes = {axis: checks.as_count(name, fields[name], 0) for axis, name in _SIZES.items()}
        sizes["l"], labels = sizes["p"] * sizes["m"], _SIZES | {"l": "n_lags * n_obs"}
        arrays = {k: checks.as_floats(k, require_numbers(k, fields[k])) for k in stored}
        for name, array in arrays.items():
            axes, shape = "K" + ARRAYS[name].axes, ARRAYS[name].shape(sizes)
            if array.shape != shape and (array.size or 0 not in shape):
                raise ValueError(
                    f"it is inconsistent: {name} has shape {array.shape}, but "
                    f"{', '.join(labels[a] for a in axes)} are {shape}."
                )
            arrays[name] = array.reshape(shape)
        defaults = fields["defaults"]
        if not isinstance(defaults, list) or any(name not in list(ARRAYS) for name in defaults):
            raise ValueError(f"defaults must list names of arrays; got {defaults!r}.")
        keywords: dict[str, Any] = arrays | {name: fields[name] for name in _SETTINGS}
        model = cls(**keywords, **{name: require_numbers(name, fields[name]) for name in values})
        model._recover_defaults([*defaults, *(SWITCHING if undriven else ())])
        return model

    def _recover_defaults(self, names: list[str]) -> None:
        """Mark arrays as defaults again, unless an edit to the file has made them differ."""
        zeros = [k for k in names if k not in INITIAL and not getattr(self, k).any()]
        zeros += ["transmat"] * ("transmat" in names and self.n_modes == 1)
        zeros = [k for k in zeros if k != "R" and not (k in ("A", "Q", "C") and self.n_states)]
        zeros = [k for k in zeros if k != "ar"] + ([] if self.n_lags else list(ON_LAGS))
        if self.n_inputs and set(ON_INPUTS) <= set(zeros):
            zeros.remove("D")
        fresh = self.replace(**{name: None for name in names if name in INITIAL})
        same = [
            name
            for name in INITIAL
            if name in names and np.allclose(getattr(fresh, name), getattr(self, name), 1e-9, 0)
        ]
        defaults = tuple(name for name in ARRAYS if name in zeros + same)
        self._freeze(_defaults=defaults, _diffuse=fresh._diffuse and "init_cov" in same)
