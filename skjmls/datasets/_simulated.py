"""Simulated scenarios from the papers. Values that a paper does not give are our own."""

import inspect
import textwrap
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import expm
from scipy.special import softmax
from sklearn.utils import Bunch

from skjmls import models
from skjmls._core.types import Floats
from skjmls._model.checks import as_count
from skjmls._model.jmls import JMLS
from skjmls._model.simulation import as_generator

Function = TypeVar("Function")

_USAGE = """
    Parameters
    ----------
    n_samples : int
        Number of rows.{own}
    random_state : int, Generator, RandomState or None
        The seed.

    Returns
    -------
    Bunch
        ``X`` of shape (n_samples, n_obs + n_inputs) with the inputs last, their positions in
        ``input_columns``, the true ``model``, and its ``observations``, ``inputs``, ``states`` and
        ``modes``.
    """


def _generator(function: Function) -> Function:
    """Complete a docstring; whatever follows ``Also takes`` joins the parameters."""
    summary, _, own = inspect.cleandoc(function.__doc__ or "").partition("Also takes")
    function.__doc__ = summary.rstrip() + "\n" + textwrap.dedent(_USAGE).format(own=own)
    return function


def _simulate(
    model: JMLS, n_samples: int, random_state: Any, inputs: Floats | None = None
) -> Bunch:
    sample = model.sample(n_samples, inputs, random_state)
    X = sample.observations if inputs is None else np.hstack([sample.observations, inputs])
    columns = list(range(model.n_obs, X.shape[1])) or None
    return Bunch(X=X, model=model, inputs=inputs, input_columns=columns, **vars(sample))


def _maneuver() -> JMLS:
    commands = [[0.0, 0.0], [-0.05, 0.05], [0.05, -0.05]]
    return models.maneuver_commands(commands, dt=7, stay=0.9).replace(
        Q=0.01,
        C=1,
        R=3 * np.diag([400, 1, 400, 1]),
        init_mean=0,
        init_cov=np.diag([100, 1, 100, 1]),
        mode_names=["straight", "left", "right"],
    )


@_generator
def make_maneuver(n_samples: int = 400, *, random_state: Any = None) -> Bunch:
    """Simulate Doucet and Andrieu's target under three acceleration commands."""
    return _simulate(_maneuver(), n_samples, random_state)


@_generator
def make_ring(n_samples: int = 400, *, random_state: Any = None) -> Bunch:
    """Simulate the same target when the commands can only follow one another in a ring."""
    ring = 0.9 * np.eye(3) + 0.1 * np.roll(np.eye(3), 1, axis=1)
    return _simulate(_maneuver().replace(transmat=ring), n_samples, random_state)


@_generator
def make_oscillators(n_samples: int = 600, *, random_state: Any = None) -> Bunch:
    """Simulate a noisy oscillation that rarely switches between two close frequencies."""
    A = [0.99 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (0.2, 0.3)]
    model = JMLS(
        transmat=models.sticky(2, 0.995),
        A=A,
        Q=0.01,
        C=[[1, 0]],
        R=0.5,
        init_mean=0,
        init_cov=1,
        mode_names=["slow", "fast"],
    )
    return _simulate(model, n_samples, random_state)


@_generator
def make_spikes(n_samples: int = 400, *, random_state: Any = None) -> Bunch:
    """Simulate Doucet and Andrieu's Bernoulli-Gaussian impulses, through an AR(2) filter."""
    model = models.bernoulli_gaussian([1.51, -0.55], rate=0.07, impulse_std=0.37, noise_std=0.41)
    return _simulate(model.replace(init_cov=0), n_samples, random_state)


@_generator
def make_neutron(n_samples: int = 250, *, random_state: Any = None) -> Bunch:
    """Simulate Doucet, Logothetis and Krishnamurthy's neutron sensor, with mixture noise."""
    model = models.bernoulli_gaussian(
        [1.51, -0.55],
        rate=0.106,
        repeat_rate=0.05,
        impulse_std=0.3,
        background_std=0.01,
        noise_std=0.3,
    )
    # The filter starts from independent standard normal values of the signal's two lags.
    start = np.diag([1.0, 0.55**2, 0.0])
    return _simulate(model.replace(init_cov=start), n_samples, random_state)


@_generator
def make_cdma(n_samples: int = 400, *, noise_std: float = 0.5, random_state: Any = None) -> Bunch:
    """Simulate Doucet, Logothetis and Krishnamurthy's chips in narrowband interference.

    Also takes
    noise_std : float, default=0.5
        The receiver's standard deviation.
    """
    model = models.narrowband_interference(noise_std=noise_std).replace(init_mean=0, init_cov=1)
    return _simulate(model, n_samples, random_state)


@_generator
def make_scalar_jumps(n_samples: int = 100, *, random_state: Any = None) -> Bunch:
    """Simulate Petetin and Desbouvries's scalar model with three modes."""
    model = models.switching_autoregression(
        models.sticky(3, 0.8), [[1.0], [-0.9], [0.9]], std=np.sqrt([3, 10, 10]), noise_std=1
    )
    return _simulate(model.replace(init_mean=0, init_cov=1), n_samples, random_state)


@_generator
def make_turns(n_samples: int = 100, *, random_state: Any = None) -> Bunch:
    """Simulate Petetin and Desbouvries's coordinated turns, with every state measured."""
    model = models.coordinated_turn(np.radians([0, 6, -6]), dt=2, accel_std=[7, 10, 10], stay=0.8)
    model = model.replace(
        C=1, R=1, init_mean=[0, 100, 0, 100], init_cov=1, mode_names=["straight", "left", "right"]
    )
    return _simulate(model, n_samples, random_state)


@_generator
def make_no_jumps(n_samples: int = 100, *, Q: float = 1.0, random_state: Any = None) -> Bunch:
    """Simulate a random walk in unit noise.

    Also takes
    Q : float, default=1.0
        The variance of a step.
    """
    return _simulate(JMLS(A=1, Q=Q, C=1, R=1, init_mean=0, init_cov=1), n_samples, random_state)


def _random_system(n_modes: int, n: int, n_samples: int, random_state: Any) -> Bunch:
    from scipy.signal import lfilter  # slow to import

    rng = as_generator(random_state)
    basis, triangle = np.linalg.qr(rng.standard_normal((n_modes, n, n)))
    basis = basis * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
    model = JMLS(
        transmat=models.sticky(n_modes, 0.95),
        A=basis * rng.uniform(-1, 1, (n_modes, 1, n)) @ basis.transpose(0, 2, 1),
        B=rng.uniform(-5, 5, (n_modes, n, 1)),
        C=rng.uniform(-5, 5, (n_modes, 1, n)),
        Q=rng.uniform(0.01, 0.1, (n_modes, 1, 1)) * np.eye(n),
        R=rng.uniform(0.01, 0.1, n_modes),
        init_mean=0,
        init_cov=1,
    )
    white = rng.standard_normal((as_count("n_samples", n_samples, 1), 1))
    return _simulate(model, n_samples, rng, lfilter([0.6], [1, -0.8], white, axis=0))


@_generator
def make_random_scalar(n_samples: int = 3000, *, random_state: Any = None) -> Bunch:
    """Draw and simulate a system of Svensson, Schön and Lindsten: 2 modes, 1 state, 1 input."""
    return _random_system(2, 1, n_samples, random_state)


@_generator
def make_random_planar(n_samples: int = 8000, *, random_state: Any = None) -> Bunch:
    """Draw and simulate a system of Svensson, Schön and Lindsten: 3 modes, 2 states, 1 input."""
    return _random_system(3, 2, n_samples, random_state)


def _rotating_system(n_modes: int, n: int, m: int, n_samples: int, random_state: Any) -> Bunch:
    rng = as_generator(random_state)
    G = rng.standard_normal((n_modes, n, n))
    model = JMLS(
        transmat=models.sticky(n_modes, 0.98),
        A=0.97 * expm(0.25 * (G - G.transpose(0, 2, 1)) / np.sqrt(n)),
        Q=0.05,
        state_offset=rng.normal(0, 0.1, (n_modes, n)),
        C=rng.standard_normal((m, n)),
        R=0.5,
        init_mean=0,
        init_cov=1,
    )
    return _simulate(model, n_samples, rng)


@_generator
def make_wide(n_samples: int = 3000, *, random_state: Any = None) -> Bunch:
    """Draw and simulate 3 modes that rotate 3 states, which 10 shared sensors see."""
    return _rotating_system(3, 3, 10, n_samples, random_state)


@_generator
def make_large(n_samples: int = 5000, *, random_state: Any = None) -> Bunch:
    """Draw and simulate 5 modes that rotate 6 states, which 30 shared sensors see."""
    return _rotating_system(5, 6, 30, n_samples, random_state)


@_generator
def make_oval(n_samples: int = 3000, *, random_state: Any = None) -> Bunch:
    """Simulate laps of an oval track, after Linderman et al.: 4 modes, 2 states, 10 sensors.

    Two modes are the bends and two the straights, and the previous state decides between them.
    No ``JMLS`` can switch on its state, so ``model`` has the true dynamics and sensors, and
    switches on the position that the previous observation shows.
    """
    n_samples, rng = as_count("n_samples", n_samples, 1), as_generator(random_state)
    A = expm(np.pi * np.array([1 / 24, 1 / 48, 0, 0])[:, None, None] * [[0, 1], [-1, 0]])
    offset = np.array([[2, 0], [-2, 0], [0.1, 0], [-0.25, 0]])
    offset[:2] -= A[:2, :, 0] * offset[:2, :1]  # the bends turn about those two points
    slopes, odds = np.array([[100, 0], [-100, 0], [0, 10], [0, -10]]), np.array([-200, -200, 0, 0])
    C = np.linalg.qr(rng.standard_normal((10, 2))).Q
    states, modes = np.tile([0.0, 1.0], (n_samples, 1)), np.full(n_samples, 2)
    shocks, ties = rng.normal(0, 0.01, states.shape), rng.gumbel(size=(n_samples, 4))
    for t in range(1, n_samples):
        k = modes[t] = np.argmax(odds + slopes @ states[t - 1] + ties[t])
        states[t] = A[k] @ states[t - 1] + offset[k] + shocks[t]
    X = states @ C.T + rng.normal(0, 0.1, (n_samples, 10))
    model = JMLS(
        transmat=np.tile(softmax(odds), (4, 1)),
        startprob=[0, 0, 1, 0],
        switch_obs=slopes @ C.T,
        A=A,
        state_offset=offset,
        Q=1e-4,
        C=C,
        R=0.01,
        init_mean=[0, 1],
        init_cov=1e-4,
        mode_names=["right bend", "left bend", "top", "bottom"],
    )
    truth = {"observations": X, "states": states, "modes": modes}
    return Bunch(X=X, model=model, inputs=None, input_columns=None, **truth)
