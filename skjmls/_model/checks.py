"""Turn what users type into full, checked arrays."""

from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.families import is_discrete
from skjmls._core.types import Floats

# Asymmetry or a negative eigenvalue above this, on the scale of correlations, is a mistake.
_SLOPPY = 1e-8

DURATIONS = timedelta, np.timedelta64
IN_SECONDS = (
    "Turn durations into seconds: column.dt.total_seconds() in pandas or polars, or "
    "column / numpy.timedelta64(1, 's')."
)


def as_floats(name: str, value: Any) -> Floats:
    """Copy a value into a finite float array."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        if "sequence" in str(error):
            raise ValueError(
                f"{name} has entries of different sizes. Every mode needs the same numbers of "
                "states and outputs: pad the smaller mode with a zero row and column in A and Q "
                "and a zero column in C."
            ) from None
        raise ValueError(f"{name} must hold real numbers ({error}).") from None
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.is_masked(value) else array


def refuse_durations(name: str, value: Any) -> None:
    """Refuse time spans, which NumPy would read as counts of whatever unit they are stored in."""
    if hasattr(value, "columns") and not hasattr(value, "iloc"):  # polars casts them to numbers
        value = value.head(1).rows()
    try:
        cells = np.asarray(value)
    except ValueError:  # ragged, which as_floats explains
        return
    if cells.dtype.kind in "mO" and any(isinstance(cell, DURATIONS) for cell in cells.flat):
        raise ValueError(f"{name} must hold numbers, but holds a timedelta. {IN_SECONDS}")


def as_count(name: str, value: Any, least: int) -> int:
    """Check a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def require_room_for_delay(model: Any, n_sequences: int, n_inputs: int) -> None:
    """Refuse an ``input_delay`` for which the inputs under way could not be kept."""
    size = 3 * n_sequences * model.input_delay * (n_inputs + 1)
    require_memory(size, f"Keeping inputs for input_delay={model.input_delay:,} rows", "Lower it")


def locate(bad: Any, axes: tuple[str, ...]) -> str:
    """Describe the first true entry, as in ``" in row 3, mode 1"``."""
    index = np.argwhere(bad)[0]
    return " in " + ", ".join(f"{a} {i}" for a, i in zip(axes, index, strict=False)) if axes else ""


def require_finite(name: str, array: Floats, axes: tuple[str, ...] = ("mode",)) -> Floats:
    """Refuse NaN and infinity."""
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite{locate(~np.isfinite(array), axes)}.")
    return array


def per_mode(name: str, array: Floats, n_modes: int, shape: tuple[int, ...]) -> Floats:
    """Expand a matrix or vector to ``(n_modes, *shape)``."""
    full = (n_modes, *shape)
    if array.ndim == 0 and len(shape) == 2:
        if shape[0] != shape[1] and array != 0:
            raise ValueError(
                f"{name} is a scalar, which stands for a multiple of the identity, but it must "
                f"have shape {shape}. Write the matrix out."
            )
        array = np.where(np.eye(*shape) > 0, array, 0.0)
    elif array.shape == (n_modes,) and set(shape) == {1}:
        array = array.reshape(full)
    if array.shape not in (shape, full) and array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}, but with {n_modes} mode(s) it must be {shape} "
            f"(shared by the modes), {full} (one for each) or a scalar."
            + (" For a diagonal matrix use numpy.diag." if array.ndim < len(shape) else "")
        )
    return require_finite(name, np.array(np.broadcast_to(array, full), order="C"))


def covariance(name: str, array: Floats, axes: tuple[str, ...] = ("mode",)) -> Floats:
    """Check that matrices are symmetric and positive semidefinite; make the symmetry exact."""
    scale = psd.deviations(array)
    lopsided = abs(array - psd.transpose(array)) > _SLOPPY * scale[..., None] * scale[..., None, :]
    if lopsided.any():
        raise ValueError(f"{name} is not symmetric{locate(lopsided, axes)}.")
    array = psd.symmetric(array)
    variances = np.diagonal(array, axis1=-2, axis2=-1)
    largest = variances.max(axis=-1, keepdims=True, initial=0.0)
    leaking = (variances == 0) & (abs(array).max(axis=-1, initial=0.0) > 1e-15 * largest)
    negative = (psd.spectrum(array)[1] < -_SLOPPY) | leaking
    if negative.any():
        raise ValueError(
            f"{name} is not positive semidefinite{locate(negative, axes)}: it has a negative "
            "eigenvalue, so it is no covariance matrix."
        )
    return array


def probabilities(name: str, array: Floats) -> Floats:
    """Check distributions along the last axis, and normalise away typed rounding."""
    require_finite(name, array, ())
    if (array < 0).any():
        raise ValueError(f"{name} has a negative entry, {array.min():g}.")
    sums, slack = array.sum(axis=-1, keepdims=True), min(0.004 * array.shape[-1], 0.02)
    wrong = abs(sums - 1) > slack
    if wrong.any():
        if array.ndim == 1:
            raise ValueError(f"{name} must sum to 1, but sums to {sums[0]:g}.")
        hint = ""
        if (abs(array.sum(axis=-2) - 1) <= slack).all():
            hint = " Its columns do, so it looks transposed: entry [i, j] is P(i -> j)."
        where = locate(wrong, ("time step", "row")[3 - array.ndim :])
        raise ValueError(
            f"Each row of {name} must sum to 1, but the sum is {sums[wrong][0]:g}{where}.{hint}"
        )
    return np.where(abs(sums - 1) > 1e-13, array / sums, array)


def refuse_discrete(model: Any, what: str, way_out: str) -> None:
    """Refuse a model with a Poisson or Bernoulli output."""
    if is_discrete(model):
        raise ValueError(
            f"{what} needs Gaussian outputs, but family={model.family!r}. Use {way_out}."
        )


def refuse_lags_and_tails(model: Any, what: str, way_out: str) -> None:
    """Refuse a model with ``ar`` or ``df``."""
    refuse_discrete(model, what, way_out)
    if model.n_lags or model.df:
        part = "lags (ar)" if model.n_lags else "Student's t noise (df)"
        raise ValueError(f"{what} cannot take a model with {part}. Use {way_out}.")


def require_noisy_outputs(C: Floats, Q: Floats, R: Floats, axes: tuple[str, ...]) -> None:
    """Refuse a model under which some output is an exact function of the previous state."""
    m = R.shape[-1]
    spread = C @ Q @ psd.transpose(C) + R
    exact = (psd.rank(R) < m) & (psd.rank(spread) < m)
    if exact.any():
        raise ValueError(
            f"C Q C' + R is not positive definite{locate(exact, axes)}, so an output has no "
            "noise at all and the data have no density. Add noise to R or Q."
        )


def as_level(level: float) -> float:
    """Check the probability inside an interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
    return float(level)
