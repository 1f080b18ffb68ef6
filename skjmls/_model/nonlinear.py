"""A model whose sensors or motion are nonlinear functions of the state."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.types import Floats

from .by_step import require_columns, shared_by
from .checks import as_floats, refuse_discrete
from .frozen import Frozen
from .functions import Function, Named, ReadyMade, by_mode
from .jmls import JMLS
from .nonlinear_walk import walk
from .simulation import Sample, as_generator, blank_series
from .stationary import noise_scale
from .varying import Delegating, Model, VaryingJMLS, base_of

Functions = Function | Sequence[Function | None] | None
_OWN = ("observe", "move", "R", "angles", "obs_names")
# A function is linearised over at least this share of the variance that the noise gives a state.
_LEAST_SPREAD = 1e-10


def _check_base(base: Any) -> None:
    if not isinstance(base, JMLS | VaryingJMLS):
        raise TypeError(f"base must be a JMLS or a VaryingJMLS; got {type(base).__name__}.")
    if not base.n_states:
        raise ValueError("base has no state for the functions to act on. Give it A, Q and C.")
    refuse_discrete(base, "A NonlinearJMLS", "the base model as it is")
    if base.n_lags or base_of(base).switch_obs.any():
        raise ValueError(
            "A NonlinearJMLS cannot have ar or switch_obs. Put the earlier observations in input "
            "columns, which the functions and switch_input can read."
        )


def _n_outputs(base: JMLS, observe: list[Named], R: Any) -> int:
    """A matrix says how many there are. Beside a mere number, ask the function."""
    if R is None:
        return base.n_obs
    if not callable(R) and (typed := as_floats("R", R)).ndim > 1:
        return typed.shape[-1]
    for each in observe:
        for n_inputs in (base.n_inputs, 32):  # it may read inputs that the base does not
            with suppress(Exception), np.errstate(all="ignore"):
                if size := np.size(each.function(base.init_mean[:1] + 1, np.ones((1, n_inputs)))):
                    return size
    return base.n_obs


def _checked_angles(angles: Any, n_obs: int) -> tuple[int, ...]:
    listed = [angles] if isinstance(angles, Integral) else () if angles is None else angles
    if not np.iterable(listed) or not all(
        isinstance(i, Integral) and not isinstance(i, bool) and -n_obs <= int(i) < n_obs
        for i in listed
    ):
        raise ValueError(f"angles must list positions among the {n_obs} output(s); got {angles!r}.")
    return tuple(sorted({int(i) % n_obs for i in listed}))


def _ready_made(equations: Iterable[list[Named]]) -> list[ReadyMade]:
    return [f.function for each in equations for f in each if isinstance(f.function, ReadyMade)]


def _columns_of(functions: list[ReadyMade], columns: dict[int, str]) -> list[str]:
    """Say what each input holds, up to the last that is read."""
    for each in functions:
        columns = columns | each.columns
    return [columns.get(i, "any column") for i in range(max(columns, default=-1) + 1)]


def _linear_arrays(
    base: Model, functions: ByEquation[list[Named]], R: Any, n_obs: int, obs_names: Any
) -> Model:
    """Return the base with the new noise, and with nothing left of what the functions replace."""
    old, varying = base_of(base), dict(getattr(base, "functions", {}))
    changes: dict[str, Any] = {"init_mean": old.init_mean, "init_cov": old.init_cov}
    if sum(len(each.modes) for each in functions.obs) == old.n_modes:
        changes |= {"C": np.zeros((n_obs, old.n_states)), "D": np.zeros((n_obs, old.n_inputs))}
        changes |= {"obs_offset": None, "switch_obs_center": None, "switch_obs_unseen": None}
        varying = {name: f for name, f in varying.items() if name not in changes}
    elif n_obs != old.n_obs:
        raise ValueError(
            f"R has size {n_obs}, but a mode without observe has the {old.n_obs} output(s) of base."
        )
    if R is not None:
        varying.pop("R", None)
        changes["R"], varying = (1.0, varying | {"R": R}) if callable(R) else (R, varying)
    if obs_names is not None or n_obs != old.n_obs:
        changes["obs_names"] = obs_names
    if functions.obs and R is not None and not callable(R) and not _is_regular(R):
        raise ValueError("With observe, R must be positive definite: each output needs some noise.")
    new = old.replace(**changes)
    if old._diffuse:
        mean, cov = new.init_mean, new.init_cov
        for each in _ready_made(functions):
            mean, cov = each.diffuse_prior(mean, cov, new.R)
        new = new.replace(
            init_mean=mean if "init_mean" in old._defaults else old.init_mean, init_cov=cov
        )
        new._freeze(_diffuse=True)
    if not varying:
        return new
    model = VaryingJMLS(new, **varying)
    model._freeze(_has_other_readers=True)
    return model


def _is_regular(R: Any) -> bool:
    typed = as_floats("R", R)
    if typed.ndim < 2 or typed.shape[-1] != typed.shape[-2] or not np.isfinite(typed).all():
        return bool(typed.all()) or typed.ndim > 1  # JMLS names the other faults
    return psd.is_definite(typed) or bool(
        (np.linalg.eigvalsh(typed) < -1e-12 * abs(typed).max()).any()
    )


class NonlinearJMLS(Frozen, Delegating):
    """A jump Markov system whose sensors or motion are any functions of the state.

    With mode ``k = r[t]``::

        x[t] = move[k](x[t-1], u[t - input_delay]) + N(0, Q[k])
        y[t] = observe[k](x[t], u[t])              + N(0, R[k])

    The filters, the smoother, the MAP path of modes and ``ParametricJMLS`` take it. They linearise
    the functions about their own estimates, so all their results are approximate. For radars,
    bearings, latitude and longitude, and turns at an unknown rate, see ``skjmls.models``.

    Parameters
    ----------
    base : JMLS, VaryingJMLS or NonlinearJMLS
        Gives the modes, the noise, the initial distribution, and whatever no function replaces. It
        cannot have ``ar`` or ``switch_obs``.
    observe : callable or list of callable, optional
        Replaces ``C x + D u + obs_offset``. It maps states ``(N, n)`` and inputs ``(N, n_inputs)``
        to ``(N, m)``, in plain NumPy, and each row of its result must depend on that row alone. A
        list has one function for each mode, or None to leave that mode linear.
    move : callable or list of callable, optional
        Replaces ``A x + B u + state_offset`` in the same way, and returns ``(N, n)``.
    R : array-like of shape (K, m, m) or callable, optional
        Replaces the base's, in any form that ``JMLS`` or ``VaryingJMLS`` takes. It may have another
        size.
    angles : list of int, optional
        The outputs that are angles in radians, so that a whole turn makes no difference.
    obs_names : sequence of labels, optional
        The labels of the observation columns, as in ``JMLS``.

    References
    ----------
    García-Fernández, Svensson and Särkkä, *Iterated posterior linearization smoother*.

    Examples
    --------
    >>> import numpy as np
    >>> from skjmls import JMLS, JMLSFilter, NonlinearJMLS
    >>> level = JMLS(A=1, Q=0.001, C=1, R=1, init_mean=2, init_cov=0.1)
    >>> model = NonlinearJMLS(level, observe=lambda x, u: x**2, R=0.01)
    >>> JMLSFilter(model).fit_transform(np.full((20, 1), 9.0))[-1].round(2)
    array([3.])
    """

    base: Model
    observe: Functions
    move: Functions
    R: Any
    angles: tuple[int, ...]
    _held = "_linear"
    _linear: Model
    _obs_names: Any
    _functions: ByEquation[list[Named]]
    _periods: Floats  # after which each output wraps, or 0
    _columns: list[str] | None  # what each input holds, if only ready-made functions read them
    _least_inputs: int
    _least_variance: Floats  # of each state, over which a function is linearised

    def __init__(
        self,
        base: "Model | NonlinearJMLS",
        *,
        observe: Functions = None,
        move: Functions = None,
        R: ArrayLike | Any = None,
        angles: Iterable[int] | None = None,
        obs_names: Iterable[Hashable] | None = None,
    ) -> None:
        if isinstance(base, NonlinearJMLS):
            move, R = base.move if move is None else move, base.R if R is None else R
            if observe is None:
                observe, angles = base.observe, base.angles if angles is None else angles
            base = base.base
        _check_base(base)
        n_modes, old = base.n_modes, base_of(base)
        n_obs = _n_outputs(old, by_mode("observe", observe, n_modes, 0), R)
        observe, move = (tuple(f) if isinstance(f, list) else f for f in (observe, move))
        self._freeze(base=base, observe=observe, move=move, angles=_checked_angles(angles, n_obs))
        linear = _linear_arrays(base, self._named(n_obs), R, n_obs, obs_names)
        R = R if R is None or callable(R) else base_of(linear).R
        self._freeze(
            R=R, _linear=linear, _obs_names=None if obs_names is None else linear.obs_names
        )
        self._derive()

    def _named(self, n_obs: int) -> ByEquation[list[Named]]:
        n_modes, n_states = self.base.n_modes, self.base.n_states
        return ByEquation(
            by_mode("move", self.move, n_modes, n_states),
            by_mode("observe", self.observe, n_modes, n_obs),
        )

    def _derive(self) -> None:
        """Work out what every call needs, and check the ready-made, as no kernel checks indices."""
        functions, by_step = self._named(self.n_obs), shared_by(self.functions)
        ready_made, every = _ready_made(functions), [*functions.state, *functions.obs]
        periods = 2 * math.pi * np.isin(np.arange(self.n_obs), self.angles)
        for each in (each for each in every if isinstance(each.function, ReadyMade)):
            each(
                np.zeros((1, 1, self.n_states)),
                np.ones((1, len(_columns_of(ready_made, {})))),
                np.zeros(1, np.int64),
            )
        for sensor in _ready_made([functions.obs]):
            periods = np.maximum(periods, sensor.periods)
        is_known = len(ready_made) == len(every) and (by_step or not self.functions)
        scale = noise_scale(*(getattr(base_of(self.base), name) for name in "AQCR"))
        self._freeze(
            _functions=functions,
            _periods=periods,
            _columns=_columns_of(ready_made, dict(enumerate(by_step.columns if by_step else ())))
            if is_known
            else None,
            _least_inputs=len(_columns_of(ready_made, {})),
            _least_variance=_LEAST_SPREAD * scale,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._public(), "_linear", "_obs_names")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derive()

    @property
    def functions(self) -> Mapping[str, Any]:
        """The functions of the inputs alone, as in ``VaryingJMLS``."""
        return getattr(self._linear, "functions", {})

    @property
    def n_inputs(self) -> int | None:
        """Number of inputs, or None if only the functions know it."""
        return self.base.n_inputs or (0 if self._columns == [] else None)

    def _linear_system(self, u: Floats) -> System:
        """Return the linear arrays for rows with these inputs."""
        if self._columns is not None and not self.base.n_inputs:
            require_columns(self._columns, u.shape[1])
        elif u.shape[1] < self._least_inputs:
            require_columns(_columns_of(_ready_made(self._functions), {}), u.shape[1])
        return self._linear._system(u)

    def __repr__(self) -> str:
        replaced = [name for name in ("move", "observe") if getattr(self, name) is not None]
        return f"NonlinearJMLS({self._linear!r}, nonlinear={replaced})"

    def replace(self, **changes: Any) -> "NonlinearJMLS":
        """Return a changed copy.

        Parameters
        ----------
        **changes
            Keywords of ``NonlinearJMLS``. Any other, such as ``init_mean``, goes to the base's
            ``replace``.

        Returns
        -------
        NonlinearJMLS
            The new model.
        """
        if self.observe is not None and (idle := changes.keys() & {"C", "D", "obs_offset"}):
            raise ValueError(
                f"observe takes the place of {min(idle)}. To add a bias, pass a function such as "
                "observe=lambda x, u: model.observe(x, u) + bias."
            )
        own = {name: getattr(self, name) for name in _OWN} | {"obs_names": self._obs_names}
        own |= {name: changes.pop(name) for name in _OWN if name in changes}
        base = changes.pop("base", self.base)
        return NonlinearJMLS(base.replace(**changes) if changes else base, **own)

    def sample(
        self, n_samples: int, inputs: ArrayLike | None = None, random_state: Any = None
    ) -> Sample:
        """Simulate one sequence through the functions themselves.

        Parameters
        ----------
        n_samples : int
            Number of rows.
        inputs : array-like of shape (n_samples, n_inputs), optional
            Any columns that the model reads. A frame is matched to ``input_names``.
        random_state : int, Generator, RandomState or None
            The seed.

        Returns
        -------
        Sample
            With ``observations``, ``states`` and ``modes``. Angles lie within half a turn of zero.
        """
        may_read_none = inputs is None and self._columns is None
        series = blank_series(n_samples, inputs, self._linear if may_read_none else self)
        system, rng = self._linear_system(series.u), as_generator(random_state)
        mode = rng.choice(self.n_modes, 1, p=system.startprob)
        root = psd.factor(system.init_cov[0, mode])
        state = system.init_mean[mode] + psd.apply(root, rng.standard_normal(self.n_states))
        drawn = walk(self._functions, self._periods, system, series, mode, state, rng)
        return Sample(*(each[0] for each in drawn))


def refuse_nonlinear(model: Any, what: str, way_out: str) -> None:
    """Refuse a ``NonlinearJMLS``."""
    if isinstance(model, NonlinearJMLS):
        raise ValueError(f"{what} cannot take a NonlinearJMLS. Use {way_out}.")
