"""Identification of random systems: from a cold start, and from the paper's start.

python -m benchmarks.identification [cold | paper] [--first-seed N] [--scenario NAME]
"""

import argparse
import time
import warnings

import numpy as np

from skjmls import JMLSFilter, RBPSAEMIdentifier, datasets, metrics

# name: generator, rows, systems, allowed shortfall per row, spread of the paper's start
SCENARIOS = {
    "random_scalar": (datasets.make_random_scalar, 3000, 20, 0.03, 0.5),
    "random_planar": (datasets.make_random_planar, 8000, 10, 0.05, 0.4),
}
ITERATIONS = (1, 3, 10, 30, 100, 300)


def cold_start(name, first_seed):
    make, n_rows, n_systems, allowed, _ = SCENARIOS[name]
    shortfalls, seconds = [], []
    for seed in range(first_seed, first_seed + n_systems):
        data = make(2 * n_rows, random_state=seed)
        train, test, truth = data.X[:n_rows], data.X[n_rows:], data.model
        identifier = RBPSAEMIdentifier(
            truth.n_modes, truth.n_states, input_columns=[1], random_state=seed
        )
        start = time.perf_counter()
        identifier.fit(train)
        seconds.append(time.perf_counter() - start)
        best = JMLSFilter(truth, input_columns=[1]).fit(test).score(test)
        shortfalls.append(best - identifier.score(test))
        print(
            f"  seed {seed}: short by {shortfalls[-1]:.3f} in {seconds[-1]:.1f} s",
            flush=True,
        )
    print(
        f"{name}: {np.sum(np.array(shortfalls) <= allowed)} of {n_systems} within {allowed} per "
        f"row; median shortfall {np.median(shortfalls):.3f}; median {np.median(seconds):.1f} s"
    )


def near(model, spread, rng):
    """Multiply each parameter by its own factor around 1."""

    def scaled(array, shape=None):
        return array * rng.uniform(1 - spread, 1 + spread, shape or array.shape)

    transmat, by_mode = scaled(model.transmat), (model.n_modes, 1, 1)
    return model.replace(
        transmat=transmat / transmat.sum(axis=1, keepdims=True),
        **{name: scaled(getattr(model, name)) for name in "ABC"},
        **{name: scaled(getattr(model, name), by_mode) for name in "QR"},
    )


def papers_start(name, first_seed, n_systems=7, iterations=ITERATIONS):
    """Return each system's mean H2 error at the start and after each number of iterations."""
    make, n_rows, _, _, spread = SCENARIOS[name]
    errors = []
    for seed in range(first_seed, first_seed + n_systems):
        data = make(n_rows, random_state=seed)
        init = near(data.model, spread, np.random.default_rng(seed))
        identifier = RBPSAEMIdentifier(
            method="psaem", init=init, input_columns=[1], random_state=seed
        )
        identifier.set_params(fixed=["D", "state_offset", "obs_offset"])
        fitted = [identifier.set_params(max_iter=n).fit(data.X).model_ for n in iterations]
        errors.append([metrics.h2_error(data.model, model).mean() for model in (init, *fitted)])
    return np.array(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", nargs="?", choices=["cold", "paper"])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--scenario", choices=SCENARIOS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    RBPSAEMIdentifier().fit(datasets.load_nile().X)  # compile
    for name in [arguments.scenario] if arguments.scenario else SCENARIOS:
        if arguments.start != "paper":
            cold_start(name, arguments.first_seed)
        if arguments.start != "cold":
            medians = np.median(papers_start(name, arguments.first_seed), axis=0)
            steps = zip((0, *ITERATIONS), medians, strict=True)
            print(
                f"{name}: median H2 error by iteration:",
                *(f"{n}: {e:.3g}" for n, e in steps),
                sep="  ",
            )


if __name__ == "__main__":
    main()
