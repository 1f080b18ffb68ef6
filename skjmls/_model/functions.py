"""A nonlinear model's functions: what a ready-made one can tell, and how any is called."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.linearize.functions import Formula, evaluate_all
from skjmls._core.types import Floats, Ints

from .checks import as_floats

Function = Callable[[Floats, Floats], ArrayLike]


class ReadyMade(ABC):
    """A function that the compiled filter can evaluate by itself."""

    @property
    @abstractmethod
    def formula(self) -> Formula:
        """What the kernels need."""

    @property
    @abstractmethod
    def periods(self) -> Floats:
        """For each output, the period after which it wraps, or 0."""

    @property
    def columns(self) -> dict[int, str]:
        """What each input that it reads holds."""
        return {}

    @property
    def reads(self) -> list[int]:
        """The inputs that it depends on."""
        return list(self.columns)

    @abstractmethod
    def diffuse_prior(self, mean: Floats, cov: Floats, R: Floats) -> tuple[Floats, Floats]:
        """Adapt the default diffuse prior, which was scaled to the linear model's arrays."""

    def locate(self, y: Floats, u: Floats) -> Floats | None:
        """Return the position that one row shows, if it shows one."""
        return None

    def require_a_start(self) -> None:
        """Refuse to go without initial moments, if no row can show a position."""
        return

    def __call__(self, x: Any, u: Any = None) -> Floats:
        """Map states ``(N, n)`` and inputs ``(N, n_inputs)`` to ``(N, outputs)``."""
        x, formula = as_floats("x", x), self.formula
        u = np.empty((len(x), 0)) if u is None else as_floats("u", u)
        n_states = len(self.periods) if formula.x == formula.y else formula.y + 1
        n_inputs = max(self.columns, default=-1) + 1
        if (
            x.ndim != 2
            or u.ndim != 2
            or len(u) != len(x)
            or x.shape[1] < n_states
            or u.shape[1] < n_inputs
        ):
            raise ValueError(
                f"{self!r} needs states of shape (N, {n_states} or more) and inputs of shape "
                f"(N, {n_inputs} or more); got {x.shape} and {u.shape}."
            )
        out = np.empty((len(x), 1, len(self.periods)))
        evaluate_all(formula, x.reshape(len(x), 1, -1), u, out)
        return out[:, 0]


class Named(NamedTuple):
    """A function with the modes that use it, and what an error should call it."""

    name: str
    function: Function
    modes: list[int]
    size: int  # of its result

    def __call__(self, states: Floats, u: Floats, rows: Ints) -> Floats:
        """Evaluate it on states ``(N, points, n)``, whose N rows have these inputs and numbers."""
        n_rows, n_points, n = states.shape
        shape = n_rows * n_points, self.size
        try:
            found = self.function(states.reshape(-1, n).copy(), u.repeat(n_points, axis=0))
        except IndexError as error:
            raise ValueError(
                f"{self._at(rows[0])} failed on states of shape {(shape[0], n)} and inputs of "
                f"shape {(shape[0], u.shape[1])}: {error}. Check input_columns."
            ) from error
        if type(found) is not np.ndarray or found.dtype != np.float64:
            found = as_floats(f"The result of {self._at(rows[0])}", found)
        if found.shape != shape and (found.shape, self.size) != (shape[:1], 1):
            raise ValueError(
                f"{self._at(rows[0])} returned shape {found.shape} for {shape[0]} states, but the "
                f"model needs {shape}: one row for each state."
                + " The number of outputs is the size of R."
                * self.name.startswith("observe")
            )
        if not (is_finite := np.isfinite(values := found.reshape(n_rows, n_points, -1))).all():
            row, point, _ = np.argwhere(~is_finite)[0]
            raise ValueError(
                f"{self._at(rows[row])} returned NaN or infinity for the state "
                f"{states[row, point]}. It must be finite wherever the state may lie. If that "
                "state is far-fetched, give the model an init_mean and an init_cov."
            )
        return values

    def require_row_by_row(self, states: Floats, u: Floats, rows: Ints, values: Floats) -> None:
        """Refuse a function whose values for the last of several rows depend on the others."""
        if len(rows) == 1 or isinstance(self.function, ReadyMade):
            return
        alone = self(states[-1:], u[-1:], rows[-1:])
        if abs(alone - values[-1:]).max() > 1e-6 * abs(alone).max():
            raise ValueError(
                f"{self._at(rows[-1])} gave other values beside other rows than alone. Row i of "
                "its result may depend only on row i of x and of u: write u[:, 0], not u[0]."
            )

    def _at(self, row: int) -> str:
        own = getattr(self.function, "__name__", type(self.function).__name__)
        return f"{self.name} ({own}), at row {row} of its sequence,"


def by_mode(role: str, given: Any, n_modes: int, size: int) -> list[Named]:
    """Check one function or a list of them, in which None leaves a mode linear."""
    if given is None or callable(given):
        return [] if given is None else [Named(role, given, list(range(n_modes)), size)]
    if not isinstance(given, list | tuple) or not all(f is None or callable(f) for f in given):
        raise TypeError(
            f"{role} must be a function of the states and the inputs, or a list of them; got "
            f"{given!r}."
        )
    if len(given) != n_modes:
        raise ValueError(f"{role} lists {len(given)} function(s), but base has {n_modes} mode(s).")
    return [Named(f"{role}[{k}]", f, [k], size) for k, f in enumerate(given) if f is not None]
