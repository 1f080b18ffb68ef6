"""What gaps, glitches and Student's t noise cost, against the same call without them.

python -m benchmarks.gaps [gaps] [tails] [length]
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, RBPSAEMIdentifier

from .tools import hardware, ratio, seconds, table

MODES, OUTPUTS, LAGS, ROWS = 3, 5, 3, 5000


def problem(n_states=0, df=None, n_rows=ROWS):
    """Return a switching VAR, perhaps with a state, and rows drawn from it."""
    rng = np.random.default_rng(0)
    arrays = {
        "transmat": 0.02 + 0.94 * np.eye(MODES),
        "R": [variance * np.eye(OUTPUTS) for variance in np.linspace(0.5, 1.5, MODES)],
        "obs_offset": rng.normal(size=(MODES, OUTPUTS)),
        "ar": 0.1 * rng.normal(size=(MODES, LAGS, OUTPUTS, OUTPUTS)),
    }
    if n_states:
        turns = np.linalg.qr(rng.normal(size=(MODES, n_states, n_states))).Q
        arrays |= {"A": 0.9 * turns, "Q": 0.3, "C": rng.normal(size=(OUTPUTS, n_states))}
    model = JMLS(**arrays, df=df)
    return model, model.sample(n_rows, random_state=0).observations


def spoiled(X):
    """Return the rows with each kind of flaw."""
    cell, first, rows, glitch = (X.copy() for _ in range(4))
    cell[len(X) // 2, 0] = first[0] = glitch[len(X) // 2, 0] = np.nan
    rows[np.random.default_rng(1).random(len(X)) < 0.02] = np.nan
    glitch[len(X) // 3, 1] = -9999
    return {"one cell": cell, "first row": first, "2% of rows": rows, "cell and glitch": glitch}


def peak_memory(call):
    """Return the most bytes that a call holds."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def identifier(model):
    """Return the identifier with a model's structure."""
    return RBPSAEMIdentifier(MODES, model.n_states, n_lags=LAGS, df=model.df, random_state=0)


def calls(model, X):
    """Return, by name, each call with the repeats that it is worth."""
    return {
        "Smoother": (JMLSSmoother(model, random_state=0).fit(X).predict_proba, 15),
        "Filter": (JMLSFilter(model).fit(X).predict_proba, 15),
        "MAP path": (JMLSMapEstimator(model).fit(X).predict, 15),
        "Fit": (identifier(model).fit, 1),
    }


def gaps():
    """Time and memory with each flaw, over those on whole rows."""

    def rows():
        for df in (None, 4):
            model, X = problem(df=df)
            for name, (call, repeats) in calls(model, X).items():
                whole, cells = partial(call, X), []
                for flawed in (partial(call, each) for each in spoiled(X).values()):
                    cells.append(f"{ratio(flawed, whole, repeats):.1f}×")
                    if name == "Smoother":
                        cells[-1] += f" ({peak_memory(flawed) / peak_memory(whole):.1f}×)"
                usual = np.median(seconds(whole, repeats=repeats))
                yield name, df or "none", f"{1000 * usual:,.0f} ms", *cells

    table(["Call", "`df`", "Whole rows", *map(str.capitalize, spoiled(np.zeros((9, 2))))], rows())


def tails():
    """The time with ``df=4`` over that with none, each on its own model's rows."""

    def row(n_states):
        heavy, light = (
            (calls(*each), each[1]) for each in map(partial(problem, n_states), (4, None))
        )
        for name in ("Filter", "Fit"):
            both = (partial(found[name][0], X) for found, X in (heavy, light))
            yield f"{ratio(*both, heavy[0][name][1]):.1f}×"

    table(["States", "GPB2 filter", "Fit"], ([n, *row(n)] for n in (1, 2, 4)))


def length():
    """The time on ten times the rows, 2% of which are missing."""

    def row(df):
        model, X = problem(df=df, n_rows=10 * ROWS)
        X = spoiled(X)["2% of rows"]
        for call, repeats in calls(model, X).values():
            yield f"{ratio(partial(call, X), partial(call, X[:ROWS]), min(repeats, 5)):.1f}×"

    table(["`df`", *calls(*problem())], ([df or "none", *row(df)] for df in (None, 4)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    for name in sys.argv[1:] or ["gaps", "tails", "length"]:
        globals()[name]()
