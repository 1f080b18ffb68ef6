"""How well fitted plants simulate rows that they have not seen.

python -m benchmarks.plants [--reference FOLDER] [--search]

The folder holds pick_place.csv; see selection.py.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from skjmls import RBPSAEMIdentifier, RBPSAEMIdentifierCV

from .tools import hardware, table, timed

GIVEN = 10


def saturating(n_rows, seed):
    """Return rows (y, u) of a second-order plant whose actuator saturates, and its true output."""
    rng, y = np.random.default_rng(seed), np.zeros(n_rows)
    u = rng.normal(scale=1.5, size=n_rows // 10).repeat(10)
    for t in range(2, n_rows):
        y[t] = 1.5 * y[t - 1] - 0.6 * y[t - 2] + 0.1 * np.clip(u[t], -1, 1)
    return np.column_stack([y + 0.05 * rng.normal(size=n_rows), u]), y


def tanks(n_rows, seed):
    """Return rows (y, u) of a pump that fills a tank, which drains into another; both spill."""
    rng, cycles = np.random.default_rng(seed), np.arange(1, 60) / 1024
    phases = 2 * np.pi * (np.outer(np.arange(200 + n_rows), cycles) + rng.random(len(cycles)))
    u = np.cos(phases) @ (1 / (1 + cycles / 0.015))
    u, upper, lower, y = (3.2 + u / u.std()).clip(0), 4.0, 4.0, []
    for pumped in u:
        y.append(lower + 0.02 * rng.normal())
        drained = 0.18 * np.sqrt(upper)
        upper += 0.16 * pumped - drained
        inflow, upper = drained + max(upper - 10, 0) / 2, np.clip(upper, 0, 10)
        lower = np.clip(lower + 1.4 * inflow - 0.25 * np.sqrt(lower), 0, 10)
    return np.column_stack([y, u])[200:]


def error(fit, X):
    run = fit.forecast(X[:GIVEN], len(X) - GIVEN, X[GIVEN:, 1:]).obs_mean[:, 0]
    return np.sqrt(np.mean((run - X[GIVEN:, 0]) ** 2))


def plant(n_modes, **keywords):
    return RBPSAEMIdentifier(
        n_modes, focus="simulation", input_columns=1, random_state=0, **keywords
    )


def share_fitted(fit, X):
    return 1 - error(fit, X) / X[GIVEN:, 0].std()


def searching():
    return RBPSAEMIdentifierCV(focus="simulation", input_columns=1, random_state=0)


def actuator_rows():
    (X, _), (new, truth) = saturating(2000, 0), saturating(1000, 1)
    best = np.sqrt(np.mean((new[:, 0] - truth)[GIVEN:] ** 2))
    plant(2, n_lags=2, switch_on=0).fit(X[:200])  # to load the kernels
    flawed, lagged = X.copy(), partial(plant, 3, n_lags=2, switch_on=1)
    flawed[500, 0], flawed[900, 0] = np.nan, -9999
    for name, estimator, data in (
        ("one mode", plant(1, n_lags=2), X),
        ("3 modes and 2 lags", lagged(), X),
        ("the same with a gap, a glitch and `df=4`", lagged(df=4), flawed),
        ("the same from 20,000 whole rows", lagged(), saturating(20_000, 0)[0]),
        ("3 modes and 2 states", plant(3, n_states=2, switch_on=1, tied=["A", "C"]), X),
    ):
        fit, seconds = timed(estimator.fit, data)
        ratio = error(fit, new) / best
        yield f"The actuator, {name}: error over the true model's", f"{ratio:.2f}", f"{seconds:.1f}"


def tank_rows(search):
    cases = {
        "one mode and 2 lags": plant(1, n_lags=2),
        "3 modes and 2 lags, driven by the output": plant(3, n_lags=2, switch_on=0),
        "3 modes and 2 states, driven by the output": plant(3, n_states=2, switch_on=0),
    } | ({"the search": searching()} if search else {})
    for name, estimator in cases.items():
        fits, seconds = [], []
        for seed in range(0, 10, 2):
            fit, spent = timed(estimator.fit, tanks(1024, seed))
            fits.append(100 * share_fitted(fit, tanks(1024, seed + 1)))
            seconds.append(spent)
        measured = f"{np.median(fits):.1f}% ({min(fits):.1f} to {max(fits):.1f})"
        yield f"The tanks, {name}: fit", measured, f"{np.median(seconds):.1f}"


def pick_place_rows(reference, search):
    rows = np.loadtxt(reference / "pick_place.csv", delimiter=",", skiprows=1)[:, ::-1]
    cases = {"one mode and 2 lags": plant(1, n_lags=2)}
    cases |= {
        f"{k} modes and 2 lags, driven by {name}": plant(k, n_lags=2, switch_on=columns)
        for k in (2, 3)
        for name, columns in {"the output": 0, "the input": 1, "both": [0, 1]}.items()
    } | ({"the search": searching()} if search else {})
    for name, estimator in cases.items():
        fit, seconds = timed(estimator.fit, rows[:4800])
        name += f", which chose {fit.model_}" * hasattr(fit, "best_params_")
        yield (
            f"`pick_place`, {name}: fit",
            f"{share_fitted(fit, rows[4800:]):.1%}",
            f"{seconds:.1f}",
        )


def rows(reference, search):
    yield from actuator_rows()
    yield from tank_rows(search)
    if reference:
        yield from pick_place_rows(reference, search)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--search", action="store_true")
    print(hardware())
    table(("Work", "Measured", "Seconds"), rows(**vars(parser.parse_args())))
