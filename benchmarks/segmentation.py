"""``JMLSSegmenter`` with its defaults, beside claspy and ruptures.

--data names a folder with the subfolders tssb, utsa, skab, tcpd and mocap. Each series is a .npz
file with X, and either change_points and labels, or annotators: a row of marks for each person,
padded with -1. published.csv there has the columns benchmark, series, method, metric and score.
--reference names a folder with mocap6.csv, well_log.csv and well_log_annotations.csv.

claspy pins older versions of numba and NumPy, but runs on ours. Install it with --no-deps, and its
other requirements by hand. Without it, its rows are left out. Times are processor seconds.
"""

import argparse
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import ruptures
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from skjmls import JMLS, JMLSSegmenter, metrics, models

from .tools import hardware, table, timed

NOISES = {
    "white": lambda rng, n: rng.normal(size=n),
    "t(2.5)": lambda rng, n: rng.standard_t(2.5, n),
    "AR(0.9)": lambda rng, n: lfilter([1], [1, -0.9], rng.normal(size=n)),
    "seasonal": lambda rng, n: (
        rng.uniform(1, 4) * np.sin(np.arange(n) / rng.uniform(1, 30)) + rng.normal(size=n)
    ),
}
# ruptures gets whichever of these costs and penalties, in BICs, does best on each benchmark.
COSTS, PENALTIES = ("l2", "normal"), 2.0 ** np.arange(9)


def f1(marks, found, margin):
    """Row 0 counts as a change, as in the published scores."""
    marks = [np.union1d(0, each) for each in marks]
    return metrics.change_point_f1(marks, np.union1d(0, found), margin=margin)


def by_ruptures(X):
    standard, n_rows = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-12), len(X)
    for cost in COSTS:
        search = ruptures.Binseg(cost, min_size=5, jump=max(1, n_rows // 100)).fit(standard)
        yield from (search.predict(pen=k * X.shape[1] * np.log(n_rows))[:-1] for k in PENALTIES)


def public(folder):
    published = pd.read_csv(folder / "published.csv").query("metric == 'covering'")
    for name in ("tssb", "utsa", "skab", "tcpd", "mocap"):
        ours, theirs, paths = [], [], sorted((folder / name).glob("*.npz"))
        for data in map(np.load, paths):
            X = data["X"].astype(float)
            marks = (
                [row[row >= 0] for row in data["annotators"]]
                if name == "tcpd"
                else [data["change_points"]]
            )
            found, margin = JMLSSegmenter().fit(X), 5 if name == "tcpd" else len(X) / 100
            rand = np.nan if name == "tcpd" else adjusted_rand_score(data["labels"], found.labels_)
            ours.append(
                [
                    metrics.covering(marks, found.labels_),
                    f1(marks, found.change_points_, margin),
                    rand,
                ]
            )
            theirs.append([metrics.covering(marks, each, len(X)) for each in by_ruptures(X)])
        own = published[
            (published["benchmark"] == name) & published["series"].isin([p.stem for p in paths])
        ]
        others = own.groupby("method")["score"].mean()
        scores = (
            *np.mean(ours, axis=0),
            np.mean(theirs, axis=0).max(),
            others.get("CLaP", np.nan),
            others.max(),
        )
        yield name, len(paths), *("" if np.isnan(each) else f"{each:.3f}" for each in scores)


def references(folder):
    data = np.loadtxt(folder / "mocap6.csv", delimiter=",", skiprows=1)
    labels = JMLSSegmenter(sequence_column=-1).fit_predict(data[:, :-1])
    yield "`mocap6`: rows right", f"{metrics.mode_accuracy(data[:, -1], labels):.0%}"
    X = pd.read_csv(folder / "well_log.csv")[["response"]].to_numpy()[::6]
    marks = [
        own["index"]
        for _, own in pd.read_csv(folder / "well_log_annotations.csv").groupby("annotator")
    ]
    yield (
        "`well_log`, every sixth row: F1",
        f"{f1(marks, JMLSSegmenter().fit(X).change_points_, 5):.3f}",
    )


def simulated(rng):
    for name, draw in NOISES.items():
        fits = [JMLSSegmenter().fit(draw(rng, n)[:, None]) for n in 20 * [1000, 2000, 5000]]
        yield (
            f"Steady {name} noise: series split",
            f"{sum(f.n_modes_ > 1 for f in fits)} of {len(fits)}",
        )
    for stay in (30, 100, 400):
        model = JMLS(transmat=models.sticky(2, 1 - 1 / stay), obs_offset=[0, 3], R=1)
        samples = [model.sample(4000, random_state=rng) for _ in range(10)]
        scores = [
            adjusted_rand_score(s.modes, JMLSSegmenter().fit_predict(s.observations))
            for s in samples
        ]
        yield f"Two levels, stays of {stay} rows: adjusted Rand index", f"{np.mean(scores):.2f}"


def rhythms(rng, n_rows, n_columns, n_segments):
    regimes, noise = (
        np.arange(n_rows) * n_segments // n_rows % 3,
        rng.normal(size=(n_rows, n_columns)),
    )
    rings = [lfilter([1], [1, -1.8 * np.cos(f), 0.81], noise, axis=0) for f in (0.5, 1.3, 2.2)]
    return np.choose(regimes[:, None], rings), regimes


def cost(rng):
    X = rhythms(rng, 10_000, 1, 4)[0]
    ours = np.median([timed(JMLSSegmenter().fit, X)[1] for _ in range(5)])
    yield "10,000 rows of one column: time", f"{ours:.2f} s"
    X[5000], X[7000] = np.nan, -9999
    yield "The same with a gap and a glitch", f"{timed(JMLSSegmenter().fit, X)[1]:.2f} s"
    if find_spec("claspy"):
        np.trapz = np.trapezoid  # noqa: NPY201, by which name claspy calls it
        from claspy.state_detection import AgglomerativeCLaPDetection as CLaP

        X = rhythms(rng, 10_000, 1, 4)[0][:, 0]
        CLaP(n_jobs=1).fit(X[::5].copy())  # which compiles
        theirs = timed(CLaP(n_jobs=1).fit, X)[1]
        yield "claspy's CLaP on the same", f"{theirs:.1f} s, {theirs / ours:.0f} times as long"
    for n_rows, n_segments in ((10**5, 5), (10**6, 5), (10**5, 50), (10**6, 500)):
        X, regimes = rhythms(rng, n_rows, 3, n_segments)
        found, seconds = timed(JMLSSegmenter().fit, X)
        tracemalloc.start()
        JMLSSegmenter().fit(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rand = adjusted_rand_score(regimes, found.labels_)
        work = f"{n_rows:,} rows of 3 columns in {n_segments} segments"
        result = f"{seconds:.1f} s, {peak / 1e6:.0f} MB, {rand:.3f}"
        yield f"{work}: time, memory, adjusted Rand index", result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--reference", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware("ruptures"))
    if arguments.data:
        header = ["Benchmark", "Series", "Covering", "F1", "Adjusted Rand index"]
        table([*header, "ruptures", "CLaP", "Best published"], public(arguments.data))
    rng = np.random.default_rng(0)
    table(["Work", "Result"], [*(references(arguments.reference) if arguments.reference else ())])
    table(["Work", "Result"], simulated(rng))
    table(["Work", "Result"], cost(rng))
