"""Simulate a system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.samplers.driven_walk import at_the_start, law_of, walk
from skjmls._core.samplers.simulation import walk_lags, walk_modes, walk_states
from skjmls._core.table.arrays import System
from skjmls._core.table.families import draw_discrete, with_noise
from skjmls._core.table.lags import by_depth
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints

from .checks import as_count, as_floats, refuse_durations, require_finite
from .column_labels import take_columns


@dataclass(frozen=True)
class Sample:
    """A simulated series.

    Attributes
    ----------
    observations : ndarray of shape (n_samples, n_obs)
        What the sensors show.
    states : ndarray of shape (n_samples, n_states)
        The continuous states.
    modes : ndarray of shape (n_samples,)
        The modes; all zero for a model without any.
    """

    observations: Floats
    states: Floats
    modes: Ints


def as_generator(random_state: Any) -> np.random.Generator:
    """Accept None, an integer, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    return np.random.default_rng(random_state)


def as_inputs(inputs: Any, n_rows: int, n_inputs: int | None) -> Floats:
    """Check inputs given apart from X; ``n_inputs=None`` accepts any width."""
    if inputs is None and n_inputs == 0:
        return np.zeros((n_rows, 0))
    expected = f"({n_rows}, {'n_inputs' if n_inputs is None else n_inputs})"
    if inputs is None:
        raise ValueError(f"The model has inputs: pass inputs of shape {expected}.")
    refuse_durations("inputs", inputs)
    array = as_floats("inputs", inputs)
    columns = array[:, None] if array.ndim == 1 else array
    if columns.ndim != 2 or len(columns) != n_rows or n_inputs not in (None, columns.shape[1]):
        raise ValueError(f"inputs has shape {array.shape}, but the model needs {expected}.")
    return require_finite("inputs", columns, ("row", "column"))


def model_inputs(inputs: Any, n_rows: int, model: Any) -> Floats:
    """Check inputs for a model, matching a frame to its labels."""
    if model.n_inputs != 0:
        inputs = take_columns("inputs", inputs, model.input_names)
    return as_inputs(inputs, n_rows, model.n_inputs)


def blank_series(n_samples: int, inputs: Any, model: Any) -> Series:
    """Check the arguments of ``sample``, and return a series with inputs alone."""
    n_rows = as_count("n_samples", n_samples, 1)
    size = 4 * (model.n_states + model.n_obs)
    require_memory(n_rows * size, f"Simulating {n_rows:,} rows", "Ask for fewer")
    u = model_inputs(inputs, n_rows, model)
    return Series.of(np.zeros((n_rows, 0)), u, delay=model.input_delay)


def along(
    array: Floats, path: Ints, vectors: Floats | None = None, version: Ints | None = None
) -> Floats:
    """Pick each row's entry of a ``System`` array, times that row's vector if given."""
    if len(array) > 1 or vectors is None:
        picked = array[(np.arange(len(path)) if version is None else version) % len(array), path]
        return picked if vectors is None else psd.apply(picked, vectors)
    out = np.empty((len(path), array.shape[2]))
    for k in np.unique(path):
        out[path == k] = vectors[path == k] @ array[0, k].T
    return out


def draw_modes(system: System, n_rows: int, rng: np.random.Generator) -> Ints | None:
    """Draw the Markov chain, or return None if it has drivers and must be drawn with the rows."""
    if system.is_driven:
        return None
    path = np.empty(n_rows, np.int64)
    walk_modes(path, system.startprob, system.transmat, rng.random(n_rows))
    return path


def _simulate_driven(system: System, series: Series, rng: np.random.Generator) -> Sample:
    walked = walk(at_the_start(system), system, law_of(system, series), range(len(series)), rng)
    if not (np.isfinite(walked.states).all() and np.isfinite(walked.observations).all()):
        raise ValueError("The simulated rows overflowed: the model is explosive. Draw fewer rows.")
    return Sample(walked.observations[:, 0], walked.states[:, 0], walked.modes[:, 0])


def simulate(system: System, series: Series, path: Ints | None, rng: np.random.Generator) -> Sample:
    """Draw states and observations along a mode path, or the path too if there is none."""
    if path is None:
        return _simulate_driven(system, series, rng)
    m, n = system.C.shape[2:]
    shocks, errors = rng.standard_normal((len(path), n)), rng.standard_normal((len(path), m))
    states = along(psd.factor(system.Q), path, shocks) + along(system.state_offset, path)
    states += along(system.B, path, series.u_state)
    states[0] = system.init_mean[path[0]] + psd.factor(system.init_cov[0, path[0]]) @ shocks[0]
    walk_states(states, system.A, path)
    if not np.isfinite(states).all():
        raise ValueError("The simulated state overflowed: the model is explosive. Draw fewer rows.")
    if has_tails(system):
        errors /= np.sqrt(rng.gamma(system.df / 2, 2 / system.df, (len(path), 1)))
    sensors, version = by_depth(system, np.minimum(series.age, system.n_lags))
    noise = along(psd.factor(with_noise(sensors.R, system.family, 0.0)), path, errors, version)
    observations = along(system.C, path, states) + noise
    observations += along(system.D, path, series.u) + along(sensors.obs_offset, path, None, version)
    if system.n_lags:
        walk_lags(observations, sensors.ar, version, path)
        if not np.isfinite(observations).all():
            raise ValueError("The simulated rows overflowed: ar is explosive. Draw fewer rows.")
    draw_discrete(system.family, observations, rng)
    return Sample(observations, states, path)
