"""A model's arrays, each described once.

Validation, files, masks, units and the summary are all derived from the entries of ``System``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar, get_type_hints

import numpy as np

from skjmls._core.types import Floats, Ints

Value = TypeVar("Value")
Regressor = Literal["previous_state", "state", "delayed_input", "input", "lags", "one"]


@dataclass(frozen=True)
class Array:
    """The description of one array.

    Attributes
    ----------
    axes
        Its shape within a mode, in ``n`` states, ``m`` outputs, ``q`` inputs, ``K`` modes,
        ``p`` lags, and the ``l = p * m`` cells of those lags.
    units
        For each axis, the power of that axis's unit that an entry carries.
    kind
        What makes a value valid.
    equation
        The regression that it belongs to, if any.
    regressor
        What it multiplies there, unless it is that regression's noise.
    learned
        Whether the ascent moves it. The others make up the initial distribution.
    by_row
        Whether a user's function may give it a value for each row, or only the package may.
    """

    axes: str
    units: tuple[int, ...]
    kind: Literal["numbers", "covariance", "probabilities", "log_odds"] = "numbers"
    equation: Literal["state", "obs"] | None = None
    regressor: Regressor | None = None
    learned: bool = True
    by_row: Literal["function", "internal", "never"] = "function"

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        """Return the shape with its leading mode axis."""
        return tuple(sizes[axis] for axis in "K" + self.axes)

    def as_matrix(self, array: Any) -> Any:
        """Return a coefficient as ``(..., rows, columns)``, with any lags side by side."""
        if self.regressor == "one":
            return array[..., None]
        if self.regressor != "lags":
            return array
        *leading, p, m, _ = array.shape
        return np.swapaxes(array, -3, -2).reshape(*leading, m, p * m)

    def from_matrix(self, matrix: Any) -> Any:
        """Undo ``as_matrix``, in a new C-ordered array."""
        if self.regressor == "one":
            matrix = matrix[..., 0]
        elif self.regressor == "lags":
            *leading, m, width = matrix.shape
            matrix = np.swapaxes(matrix.reshape(*leading, m, width // m, m), -3, -2)
        return np.array(matrix, order="C")

    def scaled(self, array: Floats, factors: Mapping[str, Floats], divide: bool = False) -> Floats:
        """Return the array for variables that were multiplied, or divided, by these factors."""
        above: Any = 1.0
        below: Any = 1.0
        for position, (axis, power) in enumerate(zip(self.axes, self.units, strict=True)):
            if power and axis in factors:
                factor = factors[axis].reshape(-1, *[1] * (len(self.axes) - 1 - position))
                if (power > 0) == divide:
                    below = below * factor
                else:
                    above = above * factor
        return array * above / below


def _coefficient(axes: str, equation: Any, regressor: Any) -> Array:
    """Describe a map from its last axis to its first, or an offset."""
    return Array(axes, (1, -1)[: len(axes)], equation=equation, regressor=regressor)


def _initial(axes: str, kind: Any, by_row: Any = "never") -> Array:
    return Array(axes, (1,) * len(axes), kind, learned=False, by_row=by_row)


def _switching(axis: str) -> Array:
    """Describe the effect of some columns on the log odds of each move."""
    return Array("K" + axis, (0, -1), "log_odds", by_row="never")


class System(NamedTuple):
    """A model's arrays as ``(1 or T, K, ...)``, or as ``(K, ...)`` if they never vary by row."""

    transmat: Annotated[Floats, Array("K", (0,), "probabilities")]
    startprob: Annotated[Floats, _initial("", "probabilities")]
    A: Annotated[Floats, _coefficient("nn", "state", "previous_state")]
    B: Annotated[Floats, _coefficient("nq", "state", "delayed_input")]
    state_offset: Annotated[Floats, _coefficient("n", "state", "one")]
    Q: Annotated[Floats, Array("nn", (1, 1), "covariance", "state")]
    C: Annotated[Floats, _coefficient("mn", "obs", "state")]
    D: Annotated[Floats, _coefficient("mq", "obs", "input")]
    ar: Annotated[Floats, Array("pmm", (0, 1, -1), equation="obs", regressor="lags")]
    obs_offset: Annotated[Floats, _coefficient("m", "obs", "one")]
    R: Annotated[Floats, Array("mm", (1, 1), "covariance", "obs")]
    init_mean: Annotated[Floats, _initial("n", "numbers")]
    # By row in a pairwise model, whose state holds the sensor noise.
    init_cov: Annotated[Floats, _initial("nn", "covariance", by_row="internal")]
    init_lag_mean: Annotated[Floats, _initial("l", "numbers")]
    init_lag_cov: Annotated[Floats, _initial("ll", "covariance")]
    switch_input: Annotated[Floats, _switching("q")]
    switch_obs: Annotated[Floats, _switching("m")]
    # The rest have no mode axis, and are not in ARRAYS. First come the ``DRIVER_VALUES``.
    switch_input_center: Floats
    switch_obs_center: Floats
    switch_obs_unseen: Floats
    # A float. As Any, ``_replace(**arrays)`` type-checks.
    df: Any = math.inf
    # Each output's code in ``families``, or none if all are Gaussian. No table can hold the others.
    family: Any = np.empty(0, np.int64)
    # So many last outputs stand for discrete ones. They have no lags, and no tails.
    n_readings: Any = 0

    @classmethod
    def zeros(cls, **sizes: int) -> "System":
        """Return constant arrays of zeros, for sizes named as the axes are; ``p`` is optional."""
        sizes = {"p": 0, **sizes, "l": sizes.get("p", 0) * sizes["m"]}
        return cls.constant({name: np.zeros(each.shape(sizes)) for name, each in ARRAYS.items()})

    @classmethod
    def constant(cls, by_mode: Mapping[str, Floats], df: float = math.inf) -> "System":
        """Return the system with these ``(K, ...)`` arrays in every row."""
        arrays = {k: v if k in ROWLESS else v[None] for k, v in by_mode.items()}
        zeros = {k: np.zeros(by_mode[slopes].shape[-1]) for k, slopes in DRIVER_VALUES.items()}
        return cls(**arrays, **zeros, df=df)

    def arrays(self) -> dict[str, Floats]:
        """Return the arrays by name."""
        return {name: getattr(self, name) for name in ARRAYS}

    def by_mode(self, name: str) -> Floats:
        """Return an array as ``(K, ...)``, at the first row if it varies."""
        return getattr(self, name) if name in ROWLESS else getattr(self, name)[0]

    def take(self, rows: Ints) -> "System":
        """Select rows of the arrays that vary."""
        by_row = {k: v for k, v in self.arrays().items() if k not in ROWLESS and len(v) > 1}
        return self._replace(**{name: array[rows] for name, array in by_row.items()})

    def signals(self) -> "System":
        """Return the Gaussian system that shows each discrete output's signal in its place."""
        return self._replace(family=self.family[:0])

    def last_row(self) -> "System":
        """Return the constant system of the last row."""
        return self._replace(**{k: getattr(self, k)[-1:] for k in ARRAYS if k not in ROWLESS})

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        m, p = self.n_obs, self.n_lags
        return {
            "K": self.n_modes,
            "n": self.n_states,
            "m": m,
            "q": self.n_inputs,
            "p": p,
            "l": p * m,
        }

    @property
    def n_modes(self) -> int:
        """Number of modes."""
        return len(self.startprob)

    @property
    def n_states(self) -> int:
        """Length of the state."""
        return self.A.shape[-1]

    @property
    def n_obs(self) -> int:
        """Number of outputs."""
        return self.R.shape[-1]

    @property
    def n_sensors(self) -> int:
        """Number of outputs before the readings."""
        return int(self.n_obs - self.n_readings)

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return self.D.shape[-1]

    @property
    def n_lags(self) -> int:
        """Number of lags."""
        return self.ar.shape[-3]

    @property
    def varies(self) -> bool:
        """Whether a matrix or offset, other than ``transmat``, differs by row."""
        return any(len(getattr(self, name)) > 1 for name in _TABULATED)

    @property
    def is_driven(self) -> bool:
        """Whether the transitions depend on the inputs or on the observations."""
        return bool(np.count_nonzero(self.switch_input) or np.count_nonzero(self.switch_obs))


# One value for each column of an array of slopes: where ``transmat`` holds, and what an output
# counts as until it is first seen.
DRIVER_VALUES = {
    "switch_input_center": "switch_input",
    "switch_obs_center": "switch_obs",
    "switch_obs_unseen": "switch_obs",
}
ARRAYS: dict[str, Array] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(System, include_extras=True).items()
    if name not in ("df", "family", "n_readings", *DRIVER_VALUES)
}
LEARNED = tuple(name for name, each in ARRAYS.items() if each.learned)
INITIAL = tuple(name for name, each in ARRAYS.items() if not each.learned)
VARIABLE = tuple(name for name, each in ARRAYS.items() if each.by_row == "function")
ROWLESS = tuple(name for name, each in ARRAYS.items() if each.by_row == "never")
COVARIANCES = tuple(name for name, each in ARRAYS.items() if each.kind == "covariance")
GAUSSIAN = tuple(name for name, each in ARRAYS.items() if each.kind in ("numbers", "covariance"))
SWITCHING = tuple(name for name, each in ARRAYS.items() if each.kind == "log_odds")
IN_EQUATIONS = tuple(name for name, each in ARRAYS.items() if each.equation)
ON_INPUTS = tuple(name for name, each in ARRAYS.items() if "q" in each.axes)
ON_LAGS = tuple(name for name, each in ARRAYS.items() if {"p", "l"} & set(each.axes))
_TABULATED = tuple(name for name in GAUSSIAN if name not in ROWLESS)


class ByEquation(NamedTuple, Generic[Value]):
    """One value for the state's regression, and one for the observations'."""

    state: Value
    obs: Value


class Regression(NamedTuple):
    """The names of one equation's arrays."""

    name: str
    coefficients: tuple[str, ...]  # in the order of their regressors, with the offset last
    slope: str  # the coefficient of the inputs
    offset: str
    noise: str


def _regression(equation: str) -> Regression:
    names = [name for name, each in ARRAYS.items() if each.equation == equation]
    (slope,) = (name for name in names if name in ON_INPUTS)
    (offset,) = (name for name in names if ARRAYS[name].regressor == "one")
    (noise,) = (name for name in names if name in COVARIANCES)
    others = [name for name in names if name not in (offset, noise)]
    return Regression(equation, (*others, offset), slope, offset, noise)


REGRESSIONS = ByEquation(_regression("state"), _regression("obs"))
