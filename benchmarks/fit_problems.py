"""Problems on which to judge the search: families that a seed draws from, and real series."""

from typing import NamedTuple

import numpy as np

from skjmls import JMLS, datasets, models

from .reference_series import read


class Case(NamedTuple):
    """Rows, with any inputs last, and the identifier's keywords that give the structure."""

    X: np.ndarray
    keywords: dict
    truth: JMLS | None = None


def _drawn(truth, n_rows, rng, **keywords):
    u = rng.normal(size=(n_rows, truth.n_inputs))
    X = np.hstack([truth.sample(n_rows, u, rng).observations, u])
    return _case(X, truth, **keywords)


def _case(X, truth, **keywords):
    sizes = {name: getattr(truth, name) for name in ("n_modes", "n_states", "n_lags")}
    inputs = list(range(truth.n_obs, X.shape[1])) or None
    return Case(X, {**sizes, "input_columns": inputs, **keywords}, truth)


def _two_modes(rng):
    leave = rng.uniform(0.03, 0.3, 2)
    return [[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]


def booms(rng):
    """Booms and slumps with a shared lag, on 120 rows."""
    truth = JMLS(transmat=[[0.75, 0.25], [0.07, 0.93]], ar=0.2, obs_offset=[-0.8, 0.8], R=0.49)
    return _drawn(truth, 120, rng, tied=["ar", "R"])


def short_pairs(rng):
    """Two modes with no state, on 80 to 200 rows; a random few of their arrays switch."""
    draws = {
        "obs_offset": [0, rng.uniform(1.5, 3)],
        "R": [1, rng.uniform(3, 8)][:: rng.choice([-1, 1])],
        "ar": rng.uniform(-0.5, 0.9, (2, 1, 1, 1)),
        "D": rng.normal(size=2),
    }
    present = ["obs_offset", "R", *(name for name in ("ar", "D") if rng.random() < 0.6)]
    tied = [name for name in rng.permutation(present)[1:].tolist() if rng.random() < 0.5]
    arrays = {name: draws[name][0] if name in tied else draws[name] for name in present}
    return _drawn(JMLS(transmat=_two_modes(rng), **arrays), rng.integers(80, 200), rng, tied=tied)


def hmm(rng):
    """Three to six levels in one to three columns."""
    n_modes, n_obs = rng.integers(3, 7), rng.integers(1, 4)
    levels = rng.normal(size=(n_modes, n_obs)) * 2 * n_modes ** (1 / n_obs)
    noise = rng.uniform(0.5, 2, (n_modes, 1, 1)) * np.eye(n_obs)
    chain = models.sticky(n_modes, rng.choice([0.6, 0.9, 0.98]))
    return _drawn(JMLS(transmat=chain, obs_offset=levels, R=noise), 1000, rng)


def levels_in_turn(rng):
    """Sixteen levels 30 deviations apart, visited in turn for 1, 5 or 50 rows each."""
    stay, levels = rng.choice([1, 1, 5, 50]), 30.0 * rng.permutation(16)
    X = levels[np.arange(800) // stay % 16, None] + rng.normal(size=(800, 1))
    return _case(X, JMLS(transmat=models.sticky(16, 0.5), obs_offset=levels, R=1))


def hidden_levels(rng):
    """Two or three levels in one of 12 to 20 columns, of which each row takes one at random."""
    n_modes, n_obs = rng.integers(2, 4), rng.integers(12, 21)
    levels = np.zeros((n_modes, n_obs))
    levels[:, rng.integers(n_obs)] = 6.0 * np.arange(n_modes)
    chain = np.full((n_modes, n_modes), 1 / n_modes)
    return _drawn(JMLS(transmat=chain, obs_offset=levels, R=np.eye(n_obs)), 2000, rng)


def fast_regression(rng):
    """Two to four regressions, of which each row takes one at random."""
    n_modes = rng.integers(2, 5)
    slopes, offsets = rng.normal(size=(n_modes, 1, rng.integers(1, 4))), rng.normal(size=n_modes)
    chain = np.full((n_modes, n_modes), 1 / n_modes)
    return _drawn(JMLS(transmat=chain, D=slopes, obs_offset=offsets, R=0.05), 600, rng)


def _rotations(rng, n_modes, n_obs):
    turns = np.linalg.qr(np.eye(n_obs) + 0.4 * rng.normal(size=(n_modes, 1, n_obs, n_obs))).Q
    return JMLS(transmat=models.sticky(n_modes, 0.98), ar=0.9 * turns, R=np.eye(n_obs))


def var(rng):
    """A switching VAR of three to eight modes and three to six columns."""
    truth = _rotations(rng, rng.integers(3, 9), rng.integers(3, 7))
    return _drawn(truth, rng.choice([900, 2000, 6000]), rng)


def flawed_var(rng):
    """A switching VAR with t noise, a glitch, and 2% of its rows missing."""
    case = _drawn(_rotations(rng, 3, 3).replace(df=4), 1500, rng, df="learn")
    case.X[rng.random(1500) < 0.02], case.X[-1, 0] = np.nan, -9999
    return case


def threshold(rng):
    """Two autoregressions, between which the last row decides."""
    slope = rng.choice([3, 10])
    arrays = {"ar": rng.uniform(-0.8, 0.8, (2, 1, 1, 1)), "obs_offset": rng.normal(size=2), "R": 1}
    truth = JMLS(transmat=np.full((2, 2), 0.5), switch_obs=[[[0], [slope]]] * 2, **arrays)
    return _drawn(truth, 500, rng, switch_on=0)


def one_mode(rng):
    """One mode with one to three states."""
    n_states, n_obs = rng.integers(1, 4), rng.integers(1, 3)
    basis = np.linalg.qr(rng.normal(size=(n_states, n_states))).Q
    A = basis * rng.uniform(-0.9, 0.98, n_states) @ basis.T
    truth = JMLS(A=A, Q=1, C=rng.normal(size=(n_obs, n_states)), R=rng.uniform(0.1, 2))
    return _drawn(truth, rng.choice([150, 1000]), rng)


def shared_state(rng):
    """A state that two or three modes share, while its level or its noise switches."""
    n_modes, name = rng.integers(2, 4), rng.choice(["obs_offset", "Q", "R"])
    switching = 5.0 * np.arange(n_modes) if name == "obs_offset" else 0.1 * 8 ** np.arange(n_modes)
    arrays = {"A": 0.9, "Q": 0.5, "C": 1, "R": 0.5, "obs_offset": 0, "state_offset": 0}
    truth = JMLS(transmat=models.sticky(n_modes, 0.96), **arrays | {name: switching})
    return _drawn(truth, rng.choice([300, 1000]), rng, tied=[k for k in arrays if k != name])


def _scenario(make, n_rows, **keywords):
    def draw(rng):
        data = make(n_rows, random_state=rng)
        return _case(data.X, data.model, **keywords)

    return draw


# Each family, with how many problems a run draws from it.
FAMILIES = {
    "booms": (booms, 60),
    "short_pairs": (short_pairs, 80),
    "hmm": (hmm, 24),
    "levels_in_turn": (levels_in_turn, 6),
    "hidden_levels": (hidden_levels, 6),
    "fast_regression": (fast_regression, 12),
    "var": (var, 16),
    "flawed_var": (flawed_var, 6),
    "threshold": (threshold, 10),
    "one_mode": (one_mode, 12),
    "shared_state": (shared_state, 16),
    "short_scalar": (_scenario(datasets.make_random_scalar, 300), 24),
    "random_scalar": (_scenario(datasets.make_random_scalar, 3000), 12),
    "short_planar": (_scenario(datasets.make_random_planar, 1500), 10),
    "random_planar": (_scenario(datasets.make_random_planar, 8000), 24),
    "oscillators": (_scenario(datasets.make_oscillators, 1000), 10),
    "wide": (_scenario(datasets.make_wide, 3000), 3),
    "oval": (
        _scenario(datasets.make_oval, 3000, tied=["C", "R", "obs_offset"], switch_on=range(10)),
        3,
    ),
}


def _sizes(n_modes, n_states=0, n_lags=0, **keywords):
    return {"n_modes": n_modes, "n_states": n_states, "n_lags": n_lags, **keywords}


def real_series(folder):
    """Return cases by name; the folder's files are listed in ``selection.py``."""
    gnp, rates = datasets.load_us_gnp().X, datasets.load_fed_funds().X[4:]
    cases = {
        "us_gnp": Case(gnp, _sizes(2, n_lags=4, tied=["ar", "R"])),
        "us_gnp with a state": Case(gnp, _sizes(2, 1)),
        "nile": Case(datasets.load_nile().X, _sizes(2, 1)),
        "fed_funds": Case(rates, _sizes(3, n_lags=1, tied=["R"], input_columns=[1, 2])),
        "us_production": Case(datasets.load_us_production().X[:, :1], _sizes(3, n_lags=2)),
    }
    if folder is None:
        return cases

    def columns(name, *wanted):
        data = read(folder / f"{name}.csv")
        return np.column_stack([data[each] for each in wanted])

    growth = 100 * np.diff(np.log(columns("coincident", "ip", "gmyxpq", "mtq", "lpnag")), axis=0)
    money, plant = columns("monetary", "q", "pi", "c", "s", "r"), columns("pick_place", "y", "u")
    mocap = np.loadtxt(folder / "mocap6.csv", delimiter=",", skiprows=1)[:, :-1]
    return cases | {
        "well_log": Case(columns("well_log", "response")[::6], _sizes(5)),
        "run_log": Case(columns("run_log", "pace"), _sizes(3, n_lags=1)),
        "monetary": Case(money, _sizes(2, n_lags=3, tied=["ar", "obs_offset"])),
        "coincident": Case(growth, _sizes(2, 2, tied=["A", "Q", "C", "R"])),
        "pick_place": Case(plant[:4800], _sizes(4, n_lags=2, input_columns=[1])),
        "pick_place with a state": Case(plant[:4800], _sizes(2, 2, input_columns=[1])),
        "mocap6": Case(mocap, _sizes(12, n_lags=1, sequence_column=-1)),
    }
