"""``JMLSClassifier`` with its defaults, beside a random forest on window statistics.

--reference names a folder with mocap6.csv. Times are processor seconds. In the log loss, a
probability counts as at least 0.001, since a forest can give 0.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.ensemble import RandomForestClassifier

from skjmls import JMLSClassifier

from .tools import hardware, table, timed

# The forest gets whichever of these windows, in rows, does best on the held-out rows themselves.
WINDOWS = (5, 11, 21, 41)


def window_statistics(X, window):
    frame = pd.DataFrame(X[:, :-1])
    parts = [frame, frame.groupby(X[:, -1]).diff().fillna(0).abs()]
    rolling = [each.groupby(X[:, -1]).rolling(window, 1, center=True) for each in parts]
    return np.hstack([frame, *(each.mean() for each in rolling), rolling[0].std()])


def left_out_in_turn(classifier, X, y, sequences, is_labelled=True):
    """Return the rows right, the log loss and the median time, on the classes seen in training."""
    right, losses, times = [], [], []
    for sequence in np.unique(sequences):
        test, marked = sequences == sequence, np.where(is_labelled, y, -1)
        times.append(timed(classifier.fit, X[~test], marked[~test])[1])
        is_true = classifier.classes_ == y[test, None]
        seen, proba = is_true.any(axis=1), classifier.predict_proba(X[test])
        right += (classifier.classes_[proba.argmax(axis=1)] == y[test])[seen].tolist()
        losses += (-np.log(proba[is_true].clip(1e-3))).tolist()
    return f"{np.mean(right):.3f}", f"{np.mean(losses):.3f}", f"{np.median(times):.1f}"


def mocap6(folder):
    rows = np.loadtxt(folder / "mocap6.csv", delimiter=",", skiprows=1)
    X, y, sequences = rows[:, :13], rows[:, 13].astype(int), rows[:, 12]
    tenth = np.random.default_rng(0).random(len(y)) < 0.1
    for name, keywords, is_labelled in (
        ("The defaults", {}, True),
        ("A random tenth of the rows labelled", {}, tenth),
        ("`causal=True`", {"causal": True}, True),
        ("`n_modes=1, n_lags=1`", {"n_modes": 1, "n_lags": 1}, True),
    ):
        classifier = JMLSClassifier(sequence_column=12, unknown=-1, **keywords)
        yield name, *left_out_in_turn(classifier, X, y, sequences, is_labelled)
    forest = RandomForestClassifier(200, random_state=0)
    results = [left_out_in_turn(forest, window_statistics(X, k), y, sequences) for k in WINDOWS]
    yield "The forest", *max(results)


def rhythms(n_rows, rng):
    """Seven classes of six noisy columns, which ring at their own frequencies."""
    y, noise = rng.integers(7, size=n_rows // 100).repeat(100), rng.normal(size=(2, n_rows, 6))
    rings = [lfilter([1], [1, -np.cos(f), 0.3], noise[0], axis=0) for f in np.linspace(0.4, 2.7, 7)]
    return np.array(rings)[y, np.arange(n_rows)] + noise[1], y


def cost(rng):
    fresh = rhythms(10_000, rng)
    for n_rows, is_flawed in ((6_000, False), (6_000, True), (60_000, False)):
        X, y = rhythms(n_rows, np.random.default_rng(n_rows))
        if is_flawed:
            X[1000, 0], X[2000, 1] = np.nan, -9999
        fitted, seconds = timed(JMLSClassifier().fit, X, y)
        work = f"{n_rows:,} rows" + ", with a gap and a glitch" * is_flawed
        yield work, f"{fitted.score(*fresh):.3f}", f"{seconds:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    arguments = parser.parse_args()
    print(hardware())
    if arguments.reference:
        table(["Classifier", "Rows right", "Log loss", "Seconds"], mocap6(arguments.reference))
    table(["Training rows", "Fresh rows right", "Seconds"], cost(np.random.default_rng(0)))
