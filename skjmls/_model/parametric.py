"""A family of models, written as a function of named parameters."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.types import Floats

from . import checks
from .frozen import Frozen
from .jmls import JMLS
from .nonlinear import NonlinearJMLS
from .varying import Delegating, Model, VaryingJMLS

Values = dict[str, Any]  # a float or an array for each name
Bounds = dict[str, tuple[Floats, Floats]]

# What every member of a family has in common.
_FORM = ("n_modes", "n_states", "n_obs", "n_inputs", "n_lags", "input_delay")


class Refused(Exception):
    """A point at which there is no model, or no likelihood."""


def describe(values: Mapping[str, Any]) -> str:
    """Write values as keywords, on one line."""
    with np.printoptions(precision=6, threshold=8, edgeitems=2):
        cells = (f"{k}={v}" if np.ndim(v) else f"{k}={v:.6g}" for k, v in values.items())
        return " ".join(", ".join(cells).split())


def _checked_start(start: Any) -> dict[str, Floats]:
    if not isinstance(start, Mapping) or not start or not all(isinstance(k, str) for k in start):
        raise ValueError(
            f"start must map each parameter's name to a number or an array; got {start!r}."
        )
    arrays = {name: checks.as_floats(f"start[{name!r}]", value) for name, value in start.items()}
    for name, array in arrays.items():
        if not (array.size and np.isfinite(array).all()):
            raise ValueError(f"start[{name!r}] must hold finite numbers; got {start[name]!r}.")
        array.flags.writeable = False
    return arrays


def _checked_pair(name: str, pair: Any, start: Floats) -> tuple[Floats, Floats]:
    try:
        low, high = (
            np.broadcast_to(np.array(none if end is None else end, np.float64), start.shape)
            for end, none in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be a pair (low, high), each of them None, a number or an "
            f"array of shape {start.shape}; got {pair!r}."
        ) from None
    if not (low < high).all():
        raise ValueError(
            f"bounds[{name!r}] must have low < high; got {pair!r}. To hold a value fixed, write "
            "it in build and leave it out of start."
        )
    if not ((low < start) & (start < high)).all():
        raise ValueError(
            f"The start {describe({name: start})} is not strictly inside its bounds {pair!r}. "
            "Bounds are open."
        )
    return low, high


def _checked_bounds(bounds: Any, start: dict[str, Floats]) -> Bounds:
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must map names to pairs (low, high); got {bounds!r}.")
    if unknown := [name for name in bounds if name not in start]:
        raise ValueError(f"bounds names {unknown[0]!r}, but start has only {list(start)}.")
    return {k: _checked_pair(k, bounds.get(k, (None, None)), start[k]) for k in start}


def _form(model: Model) -> dict[str, Any]:
    varying = sorted(getattr(model, "functions", ()))
    return {name: getattr(model, name) for name in _FORM} | {
        "functions": varying,
        "class": type(model).__name__,
    }


class ParametricJMLS(Frozen, Delegating):
    """A family of models, whose named parameters ``RBPSAEMIdentifier(init=family)`` learns.

    Parameters
    ----------
    build : callable
        Takes the parameters as keywords and returns a ``JMLS``, a ``VaryingJMLS`` or a
        ``NonlinearJMLS``, always of the same sizes. It should be smooth in them. A point at which
        it raises is one that the fit avoids. To be pickled, it must be defined at the top level of
        a module.
    start : dict
        For each name, a number or an array to start from.
    bounds : dict, optional
        For any name, an open interval ``(low, high)``. Each end is None, a number, or an array
        with one end for each entry.

    Attributes
    ----------
    start_model : JMLS or VaryingJMLS
        The model at the start.

    Examples
    --------
    >>> from skjmls import JMLS, ParametricJMLS, RBPSAEMIdentifier
    >>> from skjmls.datasets import load_nile
    >>> def level(drift, noise):
    ...     return JMLS(A=1, Q=drift**2, C=1, R=noise**2, init_cov=1e10)
    >>> positive = dict(drift=(0, None), noise=(0, None))
    >>> family = ParametricJMLS(level, start=dict(drift=10, noise=100), bounds=positive)
    >>> fit = RBPSAEMIdentifier(init=family).fit(load_nile().X)
    >>> {name: round(value) for name, value in fit.params_.items()}
    {'drift': 38, 'noise': 123}
    """

    build: Callable[..., Model]
    start_model: Model
    _held = "start_model"
    _start: dict[str, Floats]
    _bounds: Bounds

    def __init__(
        self,
        build: Callable[..., Model],
        start: Mapping[str, ArrayLike],
        bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    ) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function of the parameters; got {build!r}.")
        arrays = _checked_start(start)
        limits = _checked_bounds({} if bounds is None else bounds, arrays)
        self._freeze(build=build, _start=arrays, _bounds=limits)
        try:
            self._freeze(start_model=self._built(arrays))
        except Refused as refusal:
            message = f"At the start, {describe(arrays)}, {refusal}"
            raise ValueError(message) from refusal.__cause__

    @property
    def start(self) -> Mapping[str, Any]:
        """The starting values by name: floats, or arrays."""
        return MappingProxyType(as_keywords(self._start))

    @property
    def bounds(self) -> Mapping[str, tuple[Floats, Floats]]:
        """Every name's ``(low, high)`` in the shape of its value, infinite where there is none."""
        return MappingProxyType(self._bounds)

    @property
    def n_inputs(self) -> int | None:
        """Number of inputs, or None if only the model's functions know it."""
        return self.start_model.n_inputs

    def __repr__(self) -> str:
        name = getattr(self.build, "__name__", type(self.build).__name__)
        return f"ParametricJMLS({name}, {describe(self._start)})"

    def _public(self) -> dict[str, Any]:
        numbers = {
            f"{k} and its bounds": np.array([v, *self._bounds[k]]) for k, v in self._start.items()
        }
        return {"build": self.build, **numbers}

    def replace(self, **start: ArrayLike) -> "ParametricJMLS":
        """Return the same family with another start.

        Parameters
        ----------
        **start
            New starting values for any of the names, as in ``family.replace(**fit.params_)``.

        Returns
        -------
        ParametricJMLS
            The new family.
        """
        if unknown := [name for name in start if name not in self._start]:
            raise ValueError(f"No parameter {unknown[0]!r}: the names are {list(self._start)}.")
        return ParametricJMLS(self.build, {**self._start, **start}, self._bounds)

    def _built(self, values: Mapping[str, Floats]) -> Model:
        try:
            model = self.build(**as_keywords(values))
        except MemoryError:
            raise
        except Exception as error:
            raise Refused(f"build raised {type(error).__name__}: {error}") from error
        if not isinstance(model, JMLS | VaryingJMLS | NonlinearJMLS):
            raise TypeError(
                f"build must return a JMLS, a VaryingJMLS or a NonlinearJMLS, but at "
                f"{describe(values)} it returned {type(model).__name__}."
            )
        return model

    def _member(self, values: Mapping[str, Floats]) -> Model:
        """Return the model at these values, or raise ``Refused``."""
        model = self._built(values)
        found, expected = _form(model), _form(self.start_model)
        if changed := [name for name in found if found[name] != expected[name]]:
            name = changed[0]
            raise ValueError(
                f"build must always return a model of the same shape, but it has {name}="
                f"{expected[name]} at the start and {name}={found[name]} at {describe(values)}."
            )
        return model


def as_keywords(values: Mapping[str, Floats]) -> Values:
    """Return floats, and arrays that their receiver may change."""
    return {name: value.copy() if value.ndim else float(value) for name, value in values.items()}
