"""How well fitted plants simulate rows that they have not seen.

python -m benchmarks.plants [--reference FOLDER] [--search]

The folder holds pick_place.csv; see selection.py.
"""

import argparse
from pathlib import Path

import numpy as np

from skjmls import RBPSAEMIdentifier, RBPSAEMIdentifierCV

from .counts import timed
from .tools import hardware, table

GIVEN = 10


def saturating(n_rows, seed):
    """Return rows (y, u) of a second-order plant whose actuator saturates, and its true output."""
    rng, y = np.random.default_rng(seed), np.zeros(n_rows)
    u = rng.normal(scale=1.5, size=n_rows // 10).repeat(10)
    for t in range(2, n_rows):
        y[t] = 1.5 * y[t - 1] - 0.6 * y[t - 2] + 0.1 * np.clip(u[t], -1, 1)
    return np.column_stack([y + 0.05 * rng.normal(size=n_rows), u]), y


def error(fit, X):
    run = fit.forecast(X[:GIVEN], len(X) - GIVEN, X[GIVEN:, 1:]).obs_mean[:, 0]
    return np.sqrt(np.mean((run - X[GIVEN:, 0]) ** 2))


def plant(n_modes, **keywords):
    return RBPSAEMIdentifier(
        n_modes, focus="simulation", input_columns=1, random_state=0, **keywords
    )


def rows(reference, search):
    (X, _), (new, truth) = saturating(2000, 0), saturating(1000, 1)
    best = np.sqrt(np.mean((new[:, 0] - truth)[GIVEN:] ** 2))
    plant(1, n_lags=2).fit(X)  # to load the kernels
    flawed = X.copy()
    flawed[500, 0], flawed[900, 0] = np.nan, -9999
    for name, estimator, data in (
        ("one mode", plant(1, n_lags=2), X),
        ("3 modes and 2 lags", plant(3, n_lags=2, switch_on=1), X),
        ("the same with a gap, a glitch and `df=4`", plant(3, n_lags=2, switch_on=1, df=4), flawed),
        ("3 modes and 2 states", plant(3, n_states=2, switch_on=1, tied=["A", "C"]), X),
    ):
        fit, seconds = timed(estimator.fit, data)
        yield (
            f"A saturating actuator, {name}: error over the true model's",
            f"{error(fit, new) / best:.2f}",
            f"{seconds:.1f}",
        )
    if not reference:
        return
    X, new = np.split(
        np.loadtxt(reference / "pick_place.csv", delimiter=",", skiprows=1)[:, ::-1], [4800]
    )
    cases = {"one mode and 2 lags": plant(1, n_lags=2)}
    cases |= {
        f"{k} modes and 2 lags, driven by {name}": plant(k, n_lags=2, switch_on=columns)
        for k in (2, 3)
        for name, columns in {"the output": 0, "the input": 1, "both": [0, 1]}.items()
    }
    if search:
        cases["the search"] = RBPSAEMIdentifierCV(
            focus="simulation", input_columns=1, random_state=0
        )
    for name, estimator in cases.items():
        fit, seconds = timed(estimator.fit, X)
        name += f", which chose {fit.model_}" * hasattr(fit, "best_params_")
        yield (
            f"`pick_place`, {name}: fit",
            f"{1 - error(fit, new) / new[GIVEN:, 0].std():.1%}",
            f"{seconds:.1f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--search", action="store_true")
    print(hardware())
    table(("Work", "Measured", "Seconds"), rows(**vars(parser.parse_args())))
