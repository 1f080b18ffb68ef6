"""Speed and memory beside the peers, through the public methods.

python -m benchmarks.speed [filters | smoothers | no_state | scaling | memory | start_up ...]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSSmoother,
    PMCExactFilter,
    RBPSAEMIdentifier,
    datasets,
    models,
)

from . import peers
from .tools import hardware, ratio, seconds, table

ROWS = 10_000


def inferring(estimator, X):
    estimator.fit(X)
    return lambda: estimator.infer(X)


def gibbs(model, X, n_iter, **keywords):
    keywords = {"method": "gibbs", "n_chains": 1, "burn_in": 0, "random_state": 0, **keywords}
    return inferring(JMLSSmoother(model, n_iter=n_iter, **keywords), X)


def streaming(estimator, X):
    def run():
        stream = estimator.stream()
        return [stream.update(row) for row in X]

    return run


def filters():
    data = datasets.make_turns(ROWS, random_state=0)
    estimator, pmc = (
        JMLSFilter(data.model, method="imm"),
        inferring(PMCExactFilter(data.model), data.X),
    )
    imm, particles = (
        inferring(estimator, data.X),
        inferring(JMLSFilter(data.model, method="particle", n_particles=33), data.X),
    )
    peer = peers.filterpy_imm(data.model, data.X)
    times = seconds(peer.run, streaming(estimator, data.X), repeats=3)
    yield (
        "IMM on `turns`: speed over filterpy's",
        f"{np.median(times[:, 0]) / np.median(seconds(imm, repeats=31)):.0f}×",
    )
    yield "A streamed IMM update: the same", f"{np.median(times[:, 0] / times[:, 1]):.0f}×"
    yield "`PMCExactFilter`: speed over our IMM's", f"{ratio(imm, pmc, 31):.2f}×"
    yield (
        "The same, over our filter's with 33 particles (100 Kalman steps a row)",
        f"{ratio(particles, pmc):.0f}×",
    )


def one_mode(n, m):
    rng = np.random.default_rng(0)
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    return JMLS(A=A, Q=1, C=rng.normal(size=(m, n)), R=1)


def smoothers():
    turns = datasets.make_turns().model
    single = JMLS(A=turns.A[1], Q=turns.Q[1], C=1, R=1, init_cov=1)
    for name, model, n_rows in [
        ("Smoothing with one mode: time in passes", single, ROWS),
        ("The same, 32 states and 4 outputs", one_mode(32, 4), ROWS),
        ("The same, 4 states and 200 outputs (2,000 rows)", one_mode(4, 200), 2000),
    ]:
        X = model.sample(n_rows, random_state=0).observations
        peer = peers.one_pass(model, X)
        share = ratio(inferring(JMLSSmoother(model), X), peer.run, 5)
        yield name, f"{share:.3f} ({peer.setting})"
    for name in ("turns", "maneuver"):
        data = getattr(datasets, f"make_{name}")(ROWS, random_state=0)
        peer = peers.one_pass(data.model, data.X)
        share = ratio(gibbs(data.model, data.X, 200), peer.run) / 200
        yield (
            f"One Gibbs iteration with state estimates, `{name}`: time in passes",
            f"{share:.3f} ({peer.setting})",
        )
    data = datasets.make_maneuver(random_state=0)
    default = np.median(
        seconds(inferring(JMLSSmoother(data.model, random_state=0), data.X), repeats=3)
    )
    yield "The default smoother on `maneuver` (400 rows)", f"{default:.1f} s"


def no_state():
    model = JMLS(transmat=models.sticky(2, 0.95), D=[1, -0.5], obs_offset=[0, 1], R=[0.5, 1.5])
    u = np.random.default_rng(0).normal(size=(ROWS, 1))
    X = np.hstack([model.sample(ROWS, u, 0).observations, u])
    ours = RBPSAEMIdentifier(2, 0, input_columns=[1], random_state=0)
    peer = peers.markov_regression(X[:, 0], u, ours.fit(X).score(X) * ROWS)
    yield (
        "No state: a switching regression's fit: speed over statsmodels'",
        f"{ratio(peer.run, lambda: ours.fit(X), 3):.1f}× ({peer.setting})",
    )
    hidden = JMLS(transmat=models.sticky(3, 0.9), obs_offset=np.eye(3, 2), R=1)
    X = hidden.sample(ROWS, random_state=0).observations
    smoother = JMLSSmoother(hidden).fit(X)
    peer = peers.hmmlearn_proba(hidden, X)
    speed = ratio(peer.run, lambda: smoother.predict_proba(X), 31)
    yield "No state: `predict_proba`: speed over hmmlearn's", f"{speed:.2f}× ({peer.setting})"


def scaling():
    data = datasets.make_turns(ROWS, random_state=0)
    both, one = (gibbs(data.model, data.X, 50, n_chains=4, n_jobs=n) for n in (2, 1))
    yield "Four chains on two cores: time over that on one", f"{ratio(both, one, 5):.2f}"
    for name in ("turns", "maneuver"):
        make = getattr(datasets, f"make_{name}")
        data, rng = make(200_000, random_state=0), np.random.default_rng(0)
        short = np.vstack(
            [data.model.sample(20, random_state=rng).observations for _ in range(10_000)]
        )
        many = np.c_[short, np.arange(200_000) // 20]
        shares = [
            ratio(
                inferring(JMLSFilter(data.model, sequence_column=4), many),
                inferring(JMLSFilter(data.model), data.X),
                3,
            ),
            ratio(gibbs(data.model, many, 10, sequence_column=4), gibbs(data.model, data.X, 10), 3),
        ]
        yield (
            f"10,000 sequences of 20 rows, `{name}`: time over one sequence's, GPB2 and Gibbs",
            "{:.2f}, {:.2f}".format(*shares),
        )
    data = datasets.make_maneuver(10**6, random_state=0)
    times = np.median(
        seconds(*(gibbs(data.model, data.X[: 10**p], 20) for p in (4, 5, 6)), repeats=3), axis=0
    )
    yield (
        "Ten times the rows, to 100,000 and to a million: time",
        "{:.1f}×, {:.1f}×".format(*times[1:] / times[:-1]),
    )


def in_a_new_process(code, **environment):
    start = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", f"from skjmls import *; {code}"]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return done.stdout, time.perf_counter() - start


def megabytes(field):
    """Read this process's memory, as Linux reports it."""
    line = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if field in line
    )
    return int(line.split()[1]) * 1024 / 1e6


def memory():
    if not Path("/proc/self/status").exists():
        return
    code = (
        "d = datasets.make_maneuver(10**6, random_state=0); "
        "JMLSSmoother(d.model, n_iter={}, burn_in=0).fit(d.X).infer(d.X); "
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    peaks = [int(in_a_new_process(code.format(n_iter))[0]) * 1024 / 1e9 for n_iter in (8, 12)]
    yield (
        "Peak memory at a million rows of `maneuver`, 8 and 12 iterations",
        "{:.2f} GB, {:.2f} GB".format(*peaks),
    )
    data = datasets.make_turns(1000, random_state=0)
    stream, held = JMLSFilter(data.model, method="imm").fit(data.X).stream(), []
    for _ in range(1000):
        for row in data.X:
            stream.update(row)
        held.append(megabytes("VmRSS"))
    yield "Memory gained by a stream over a million updates", f"{held[-1] - held[0]:.1f} MB"


def start_up():
    for name, call in [
        ("`JMLSFilter`", "JMLSFilter(d.model).fit(d.X).infer(d.X)"),
        ("`JMLSSmoother`", "JMLSSmoother(d.model).fit(d.X).infer(d.X)"),
        ("`JMLSMapEstimator`", "JMLSMapEstimator(d.model).fit(d.X).infer(d.X)"),
        ("`RBPSAEMIdentifier`", "RBPSAEMIdentifier().fit(datasets.load_nile().X)"),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            code = f"d = datasets.make_maneuver(random_state=0); {call}"
            cold, warm = (in_a_new_process(code, NUMBA_CACHE_DIR=cache)[1] for _ in range(2))
        yield (
            f"First result of {name}: after install, in a later process",
            f"{cold:.0f} s, {warm:.1f} s",
        )


def main():
    groups = {
        each.__name__: each for each in (filters, smoothers, no_state, scaling, memory, start_up)
    }
    warnings.simplefilter("ignore")
    print(hardware("filterpy", "statsmodels", "hmmlearn"))
    table(
        ["Work", "Measured"],
        (row for name in sys.argv[1:] or groups for row in groups[name]()),
    )


if __name__ == "__main__":
    main()
