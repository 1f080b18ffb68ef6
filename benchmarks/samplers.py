"""Effective samples per second of every sampler, and beam search against annealing.

A run's effective size is that of its worst mode probability. It comes from the spread
between independent chains, so a chain that is stuck cannot flatter itself.
"""

import time
import warnings

import numpy as np

from skjmls import JMLSMapEstimator, JMLSSmoother, datasets

from .tools import hardware, table

SCENARIOS = (
    "maneuver ring oscillators spikes neutron cdma scalar_jumps turns random_scalar random_planar"
)
SAMPLERS = {
    "`gibbs`": ("gibbs", None),
    "`data_augmentation`": ("data_augmentation", None),
    "`ancestor_sampling`": ("ancestor_sampling", 3),
    "`particle_gibbs`, K + 1": ("particle_gibbs", 1),
    "K + 3": ("particle_gibbs", 3),
    "K + 8": ("particle_gibbs", 8),
}
CHAINS, ITERATIONS, SERIES = 12, 150, 3


def effective_rate(data, method, extra_particles):
    particles = extra_particles and data.model.n_modes + extra_particles
    smoother = JMLSSmoother(data.model, method=method, n_particles=particles, n_chains=1, burn_in=0)
    smoother.set_params(input_columns=data.input_columns, n_iter=1).fit(data.X).predict_proba(
        data.X
    )
    smoother.set_params(n_iter=ITERATIONS, burn_in=15)
    start = time.perf_counter()
    runs = [
        smoother.set_params(random_state=s).fit(data.X).predict_proba(data.X) for s in range(CHAINS)
    ]
    elapsed, mean = (time.perf_counter() - start) / CHAINS, np.mean(runs, axis=0)
    size = (mean * (1 - mean) + 0.01) / (np.var(runs, axis=0, ddof=1) + 1e-12)
    return min(size.min(), ITERATIONS) / elapsed


def mixing():
    for name in SCENARIOS.split():
        make, row = getattr(datasets, f"make_{name}"), [f"`{name}`"]
        series = [make(*[1000] * name.startswith("random"), random_state=s) for s in range(SERIES)]
        for sampler in SAMPLERS.values():
            try:
                row.append(f"{np.median([effective_rate(data, *sampler) for data in series]):,.0f}")
            except ValueError:
                row.append("refused")
        yield row


def timed_objective(estimator, X):
    start = time.perf_counter()
    return estimator.fit(X).infer(X).objective, time.perf_counter() - start


def decoding(n_runs=50):
    for name in ("maneuver", "spikes", "oscillators"):
        runs = []
        for seed in range(n_runs):
            data = getattr(datasets, f"make_{name}")(random_state=seed)
            annealer = JMLSMapEstimator(data.model, method="anneal", n_iter=1000, random_state=seed)
            runs.append(
                [
                    *timed_objective(JMLSMapEstimator(data.model), data.X),
                    *timed_objective(annealer, data.X),
                ]
            )
        auto, auto_time, annealed, annealed_time = np.transpose(runs)
        wins, share = (auto >= annealed - 1e-6).sum(), np.median(auto_time / annealed_time)
        yield f"`{name}`", f"{wins} of {n_runs}", f"{np.mean(auto - annealed):.2f}", f"{share:.2f}"


def main():
    warnings.simplefilter("ignore")
    print(hardware())
    table(["Scenario", *SAMPLERS], mixing())
    table(
        ["Scenario", "`auto` matches or wins", "Mean lead in log p(r, y)", "Share of the time"],
        decoding(),
    )


if __name__ == "__main__":
    main()
