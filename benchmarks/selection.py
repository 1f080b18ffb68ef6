"""``RBPSAEMIdentifierCV()`` with no help: on real series beside the peers, and on simulated ones.

python -m benchmarks.selection [real | simulated] [--only NAME ...] [--reference FOLDER]

Without the folder, whose files reference_series.py and recordings.py list, only the series that
ship with the package are used. It also holds coincident.csv (Kim and Nelson's four indicators) and
pick_place.csv (u, y: Juloski et al.'s placement machine).
"""

import argparse
import logging
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from hmmlearn.hmm import GaussianHMM
from scipy import stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, RBPSAEMIdentifierCV, datasets, models

from .recordings import SEQUENCE, read_mocap
from .reference_series import read
from .tools import hardware, table

TRAINING_SHARE = 0.7
MOST_LAGS = 4  # of a peer; no row is scored that has fewer before it


class Recording(NamedTuple):
    y: np.ndarray
    u: np.ndarray | None = None
    known: dict | None = None  # the best structure from the literature, if there is one
    held: np.ndarray | None = None  # by default the last rows
    ids: np.ndarray | None = None

    def complete(self):
        rows = np.arange(len(self.y))
        return self._replace(
            y=self.y.reshape(len(rows), -1),
            u=np.empty((len(rows), 0)) if self.u is None else self.u.reshape(len(rows), -1),
            held=rows >= TRAINING_SHARE * len(rows) if self.held is None else self.held,
            ids=0 * rows if self.ids is None else self.ids,
        )

    @property
    def usable(self):
        return (self.ids == np.roll(self.ids, MOST_LAGS)) & (np.arange(len(self.y)) >= MOST_LAGS)

    def regressors(self, n_lags):
        return np.hstack([self.u, *(np.roll(self.y, lag + 1, axis=0) for lag in range(n_lags))])


def bundled():
    level = {"n_modes": 2, "n_lags": 4, "tied": ["ar", "R"]}
    yield "us_gnp", Recording(datasets.load_us_gnp().X, known=level)
    X = datasets.load_us_production().X
    filardo = level | {"switch_on": [1], "fixed": ["D"]}
    yield "us_production", Recording(X[:, 0], X[:, 1], filardo)
    X = datasets.load_fed_funds().X[4:]
    yield "fed_funds", Recording(X[:, 0], X[:, 1:], {"n_modes": 3, "n_lags": 1, "tied": ["R"]})
    yield "nile", Recording(datasets.load_nile().X, known={"n_modes": 1, "n_states": 1})
    macro = datasets.load_us_macro(as_frame=True).X[["realgdp", "realcons", "realinv"]]
    yield "us_macro", Recording(100 * np.diff(np.log(macro.to_numpy()), axis=0))


def from_files(folder):
    def columns(name, *wanted):
        data = read(folder / f"{name}.csv")
        return np.column_stack([data[each] for each in wanted])

    yield "lam_gnp", Recording(columns("lam_gnp", "growth")[1:], known={"n_modes": 2})
    X = columns("kim_tvp_money", "m1", "dint", "inf", "surp", "m1lag")
    yield "kim_tvp_money", Recording(X[:, 0], X[:, 1:])
    yield "well_log", Recording(columns("well_log", "response")[::6], known={"n_modes": 3})
    yield "run_log", Recording(columns("run_log", "pace"), known={"n_modes": 2, "n_states": 0})
    only_noise = {"n_modes": 2, "n_lags": 3, "tied": ["ar", "obs_offset"]}
    yield "monetary", Recording(columns("monetary", "q", "pi", "c", "s", "r"), known=only_noise)
    growth = 100 * np.diff(np.log(columns("coincident", "ip", "gmyxpq", "mtq", "lpnag")), axis=0)
    yield "coincident", Recording(growth, known={"n_states": 2, "tied": ["A", "Q", "C", "R"]})
    y, u = columns("pick_place", "y", "u").T
    yield "pick_place", Recording(y, u, {"n_states": 2}, np.arange(len(y)) >= 4800)
    X = read_mocap(folder)[0]
    ids, behaviours = X[:, SEQUENCE], {"n_modes": 12, "n_lags": 1}
    yield "mocap6", Recording(X[:, :SEQUENCE], None, behaviours, np.isin(ids, [2, 5]), ids)


def ours(kind, data, **structure):
    """Fit to the training rows; return the estimator, and every row's score given the earlier."""
    X, n_obs = np.column_stack([data.y, data.u, data.ids]), data.y.shape[1]
    roles = {"input_columns": list(range(n_obs, X.shape[1] - 1)), "sequence_column": -1}
    fit = kind(**roles, **structure, random_state=0).fit(X[~data.held])
    return fit, fit.score_samples(X)


def hidden_markov(data):
    """Yield hmmlearn's scores for each number of modes, from the best of three starts."""
    train, scale = ~data.held, data.y.std(axis=0)
    y, lengths = data.y / scale, np.unique(data.ids[train], return_counts=True)[1]
    for n_modes in (2, 3, 4, 8):
        starts = (GaussianHMM(n_modes, "full", n_iter=100, random_state=i) for i in range(3))
        fit = max((s.fit(y[train], lengths) for s in starts), key=lambda s: s.monitor_.history[-1])
        moves = fit.transmat_ + 1e-9
        moves /= moves.sum(axis=1, keepdims=True)
        covs = fit.covars_ + 1e-9 * np.eye(y.shape[1])  # a mode can collapse
        model = JMLS(transmat=moves, obs_offset=fit.means_, R=covs)
        X = np.column_stack([y, data.ids])
        yield JMLSFilter(model, sequence_column=-1).fit(X).score_samples(X) - np.log(scale).sum()


def autoregressions(data):
    train = ~data.held & data.usable
    for n_lags in range(MOST_LAGS + 1):
        design = np.column_stack([data.regressors(n_lags), np.ones(len(data.y))])
        residuals = data.y - design @ np.linalg.lstsq(design[train], data.y[train])[0]
        cov = residuals[train].T @ residuals[train] / train.sum()
        yield stats.multivariate_normal.logpdf(residuals, cov=cov)


def switching_regressions(data):
    scale, train = data.y.std(), ~data.held & data.usable
    for n_lags in (0, 1, 2) if data.y.shape[1] == 1 else ():
        y, x = data.y / scale, data.regressors(n_lags)
        x = x / x.std(axis=0)
        for noise_switches in (False, True):

            def model(rows, y=y, x=x, noise_switches=noise_switches):
                exog = x[rows] if x.size else None
                return MarkovRegression(y[rows], 2, exog=exog, switching_variance=noise_switches)

            try:
                params = model(train).fit(cov_type="none").params
            except (np.linalg.LinAlgError, RuntimeError):
                continue
            yield model(slice(None)).loglikeobs(params) - np.log(scale)


def in_words(params):
    sizes = "{n_modes}, {n_states}, {n_lags}".format(**params)
    return sizes + ", t" * bool(params["df"]) + ", tied" * bool(params["tied"])


def real_row(name, data):
    """A peer gets whichever of its settings does best on the held-out rows themselves."""
    rows, start = data.held & data.usable, time.process_time()
    search, scores = ours(RBPSAEMIdentifierCV, data)
    cells = [in_words(search.best_params_), f"{time.process_time() - start:.0f} s"]
    known = [ours(RBPSAEMIdentifier, data, **data.known)[1]] if data.known else []
    cells.append(f"{scores[rows].mean():.2f}")
    for peer in (hidden_markov(data), autoregressions(data), switching_regressions(data), known):
        leads = [(scores - each)[rows] for each in peer if np.isfinite(each[rows]).all()]
        lead = min(leads, key=np.mean) if leads else None
        cells.append("" if lead is None else f"{lead.mean():+.2f} ± {stats.sem(lead):.2f}")
    return f"`{name}`", *cells


def white_noise(rng):
    return JMLS(R=np.eye(2), obs_offset=rng.normal(size=2))


def one_mode_ar(rng):
    first, second = rng.uniform(0.5, 0.9), rng.uniform(-0.7, -0.3)
    return JMLS(ar=[first + second, -first * second], R=1)


def hmm(rng):
    corners = 4 * np.eye(3, 2) @ np.linalg.qr(rng.normal(size=(2, 2))).Q
    return JMLS(transmat=models.sticky(3, 0.95), obs_offset=corners, R=np.eye(2))


def switching_var(rng):
    ar = 0.8 * np.linalg.qr(rng.normal(size=(2, 1, 4, 4))).Q
    return JMLS(transmat=models.sticky(2, 0.95), ar=ar, R=np.eye(4))


def random_scalar(rng):
    return datasets.make_random_scalar(10, random_state=rng).model


TRUTHS = (white_noise, one_mode_ar, hmm, switching_var, random_scalar)


def simulated_row(make, df, seeds, n_rows=1000):
    right, shortfalls, times = [], [], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        truth = make(rng).replace(df=df)
        u = datasets.make_random_scalar(5 * n_rows, random_state=rng).X[:, 1 : 1 + truth.n_inputs]
        X = np.hstack([truth.sample(len(u), u if u.size else None, rng).observations, u])
        roles, start = {"input_columns": [1] * truth.n_inputs}, time.process_time()
        search = RBPSAEMIdentifierCV(**roles, random_state=seed).fit(X[:n_rows])
        times.append(time.process_time() - start)
        right.append(search.model_.n_modes == truth.n_modes)
        test = X[n_rows:]
        shortfalls.append(JMLSFilter(truth, **roles).fit(test).score(test) - search.score(test))
    return (
        make.__name__.replace("_", " ") + f", t({df})" * bool(df),
        f"{sum(right)} of {len(right)}",
        f"{np.median(shortfalls):.3f}, {max(shortfalls):.3f}",
        f"{np.median(times):.0f} s",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=["real", "simulated"])
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print(hardware("statsmodels", "hmmlearn"))
    RBPSAEMIdentifier(df=4, n_init=1, max_iter=2).fit(datasets.load_nile().X)  # compile

    def wanted(name):
        return not arguments.only or name in arguments.only

    if arguments.kind != "simulated":
        series = [*bundled(), *(from_files(arguments.reference) if arguments.reference else ())]
        header = ["Series", "Modes, states, lags", "Time", "Score"]
        table(
            [*header, "hmmlearn", "VAR", "statsmodels", "Known structure"],
            (real_row(name, data.complete()) for name, data in series if wanted(name)),
        )
    if arguments.kind != "real":
        truths, seeds = [each for each in TRUTHS if wanted(each.__name__)], range(arguments.runs)
        table(
            ["Truth", "Right number of modes", "Shortfall a row: median, worst", "Time"],
            (simulated_row(make, df, seeds) for make in truths for df in (None, 4)),
        )


if __name__ == "__main__":
    main()
