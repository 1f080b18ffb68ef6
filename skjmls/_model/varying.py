"""A model whose matrices differ from row to row."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.arrays import ARRAYS, COVARIANCES, VARIABLE, System
from skjmls._core.types import Floats

from . import checks
from .by_step import shared_by
from .column_labels import Names
from .frozen import Frozen
from .growth import growth_of
from .jmls import JMLS
from .simulation import Sample, as_generator, blank_series, draw_modes, simulate


def _per_row(name: str, value: Any, n_rows: int, shape: tuple[int, ...]) -> Floats:
    """Expand a function's result to ``(n_rows, *shape)``, where ``shape`` has the mode axis."""
    array, full = checks.as_floats(name, value), (n_rows, *shape)
    shared, single = (n_rows, *shape[1:]), set(shape[1:]) == {1}
    is_chain = ARRAYS[name].kind == "probabilities"
    if not is_chain and array.shape != full:
        if array.shape == (n_rows,) and len(shape) == 3:
            array = np.where(np.eye(*shape[1:]) > 0, array[:, None, None], 0.0)
        if array.shape == shared or (single and array.shape in [(n_rows,), full[:2]]):
            array = np.broadcast_to(array.reshape(n_rows, -1, *shape[1:]), full)
    if array.shape != full:
        accepted = f"{full}" if is_chain else f"{shared} or, by mode, {full}"
        raise ValueError(
            f"The function for {name} returned shape {array.shape} for {n_rows} rows; "
            f"expected {accepted}."
        )
    array = checks.require_finite(name, np.array(array, order="C"), ("row", "mode"))
    if is_chain:
        return checks.probabilities(name, array)
    return checks.covariance(name, array, ("row", "mode")) if name in COVARIANCES else array


class Delegating:
    """Takes its sizes and names from the ``JMLS`` in the attribute that ``_held`` names."""

    _held: str

    @property
    def save(self) -> Any:
        """Absent, since a model file cannot hold functions; pickle the model instead."""
        raise AttributeError(
            f"A {type(self).__name__} has no save, since a model file cannot hold functions. "
            "Pickle it instead, with its functions at the top level of a module."
        )

    @property
    def n_modes(self) -> int:
        """Number of modes."""
        return getattr(self, self._held).n_modes

    @property
    def n_states(self) -> int:
        """Length of the continuous state."""
        return getattr(self, self._held).n_states

    @property
    def n_obs(self) -> int:
        """Number of outputs."""
        return getattr(self, self._held).n_obs

    @property
    def n_lags(self) -> int:
        """Number of lags."""
        return getattr(self, self._held).n_lags

    @property
    def df(self) -> float | None:
        """The sensor noise's degrees of freedom, or None if it is Gaussian."""
        return getattr(self, self._held).df

    @property
    def family(self) -> Any:
        """The outputs' family, or one for each."""
        return getattr(self, self._held).family

    @property
    def input_delay(self) -> int:
        """Rows between an input and its effect through ``B``."""
        return getattr(self, self._held).input_delay

    @property
    def mode_names(self) -> tuple[str, ...] | None:
        """The modes' names, if they have any."""
        return getattr(self, self._held).mode_names

    @property
    def obs_names(self) -> Names | None:
        """The labels of the observation columns, if they are known."""
        return getattr(self, self._held).obs_names

    @property
    def input_names(self) -> Names | None:
        """The labels of the input columns, if they are known."""
        return getattr(self, self._held).input_names


class VaryingJMLS(Frozen, Delegating):
    """A ``JMLS`` with some matrices replaced by functions of each row's inputs.

    Row ``t``'s dynamics and ``transmat`` govern the move into row ``t``, so they are unused at
    a sequence's first row.

    Parameters
    ----------
    base : JMLS or VaryingJMLS
        Gives the shapes, the constant matrices and the initial distribution. It need not
        have ``B`` or ``D``; if it does, they span all the input columns. A ``VaryingJMLS`` also
        gives the functions that are not replaced.
    **functions : callable
        For any of ``A``, ``B``, ``state_offset``, ``Q``, ``C``, ``D``, ``ar``, ``obs_offset``,
        ``R`` and ``transmat``: a function from the input columns, ``(T, n_inputs)``, to one value
        per row, ``(T, ...)`` or by mode ``(T, K, ...)``. A ``(T,)`` result for a matrix scales the
        identity. Each row's value must depend on that row alone, because the function is called
        on any selection of rows. ``ar`` is ``(T, p, m, m)`` or by mode, with the base's ``p``.

    Examples
    --------
    >>> from skjmls import JMLS, VaryingJMLS
    >>> model = VaryingJMLS(JMLS(A=1, Q=1, C=1, R=1), R=lambda u: u[:, 0] ** 2)
    >>> model.sample(2, inputs=[[0.1], [3.0]], random_state=0).observations.shape
    (2, 1)
    """

    base: JMLS
    _held = "base"
    _functions: dict[str, Callable[[Floats], ArrayLike]]
    _has_other_readers = False  # of the inputs, as inside a nonlinear model

    def __init__(self, base: "Model", **functions: Callable[[Floats], ArrayLike]) -> None:
        if isinstance(base, VaryingJMLS):
            functions, base = base._functions | functions, base.base
        if not isinstance(base, JMLS):
            raise TypeError(f"base must be a JMLS; got {type(base).__name__}.")
        for name, function in functions.items():
            if name not in VARIABLE:
                raise ValueError(f"{name} cannot vary by row; choose from {', '.join(VARIABLE)}.")
            if not callable(function):
                raise TypeError(f"{name} must be a function of the inputs; constants go in base.")
        if "ar" in functions and not base.n_lags:
            raise ValueError("For ar to vary by row, base needs an ar with as many lags.")
        self._freeze(base=base, _functions=functions)

    @property
    def functions(self) -> Mapping[str, Callable[[Floats], ArrayLike]]:
        """The functions, by the name of what they replace."""
        return MappingProxyType(self._functions)

    @property
    def n_inputs(self) -> int | None:
        """Number of inputs, or None if only the functions know it."""
        return self.base.n_inputs or (None if self._functions else 0)

    @property
    def growth_rate(self) -> float:
        """That of the base. It raises a ``ValueError`` if the functions would change it."""
        return growth_of(self.base, self._functions)

    def __repr__(self) -> str:
        return f"VaryingJMLS({self.base!r}, varying={list(self._functions)})"

    def _public(self) -> dict[str, Any]:
        return {"base": self.base, **self._functions}

    def replace(self, **changes: Any) -> "VaryingJMLS":
        """Return a changed copy.

        Parameters
        ----------
        **changes
            A function makes that matrix vary. Anything else goes to the base's ``replace``,
            and makes that matrix constant.

        Returns
        -------
        VaryingJMLS
            The new model.
        """
        constants = {name: value for name, value in changes.items() if not callable(value)}
        functions = {k: f for k, f in {**self._functions, **changes}.items() if k not in constants}
        return VaryingJMLS(self.base.replace(**constants), **functions)

    def sample(
        self, n_samples: int, inputs: ArrayLike | None = None, random_state: Any = None
    ) -> Sample:
        """Simulate one sequence.

        Parameters
        ----------
        n_samples : int
            Number of rows.
        inputs : array-like of shape (n_samples, n_inputs)
            The columns that the functions read. A frame is matched to ``input_names``.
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

    def _system(self, u: Floats) -> System:
        system, values = self.base._system(u), {}
        size = len(u) * sum(getattr(system, name).size for name in self._functions)
        require_memory(2 * size, f"Matrices for {len(u):,} rows", "Pass fewer rows at a time")
        ready_made = shared_by(self._functions)
        if ready_made and not (self.base.n_inputs or self._has_other_readers):
            ready_made.require_width(u.shape[1])
        for name, function in self._functions.items():
            if ready_made:  # whose values need no checks
                values[name] = ready_made.of_inputs(name, u)
                continue
            try:
                value = function(u.copy())
            except IndexError as error:
                raise ValueError(
                    f"The function for {name} failed on inputs of shape {u.shape}: {error}. "
                    "Check input_columns."
                ) from error
            values[name] = _per_row(name, value, len(u), getattr(system, name).shape[1:])
        return system._replace(**values)

    def _row_writer(self, example: Floats) -> Callable[[Floats], System]:
        """Return a function like ``_system`` for one row, which may overwrite its last result."""
        system, ready_made = self._system(example), shared_by(self._functions)
        return ready_made.writer(system, list(self._functions)) if ready_made else self._system


Model = JMLS | VaryingJMLS


def linear_part(model: Any) -> Any:
    """Return a nonlinear model's linear arrays as a model, and any other model as it is."""
    return getattr(model, "_linear", model)


def base_of(model: Any) -> JMLS:
    """Return the constant part of a model."""
    model = linear_part(model)
    return model.base if isinstance(model, VaryingJMLS) else model
