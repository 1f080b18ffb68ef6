"""Print a hash of a seeded run of every estimator and method.

A change of structure must leave the output as it was, on one machine with one set of packages.
"""

import hashlib
import warnings

import numpy as np

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    ParametricJMLS,
    PMCExactFilter,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    TripletModel,
    TripletSmoother,
    VaryingJMLS,
    datasets,
)

SEEDED = {"random_state": 0}
SMOOTHERS = (
    "auto",
    "adjoint",
    "kim",
    "gibbs",
    "particle_gibbs",
    "ancestor_sampling",
    "data_augmentation",
)
DECODERS = {
    "modes": ("auto", "beam", "ascent", "anneal", "metropolis"),
    "joint": ("auto", "beam", "ascent", "anneal"),
    "states": ("auto", "ascent", "anneal"),
}


def digest(*values):
    """Hash numbers and arrays, and those inside results, dicts and lists."""
    hashed = hashlib.sha256()
    for value in values:
        fields = getattr(value, "__dict__", value)
        if isinstance(fields, dict):
            hashed.update(digest(*(fields[name] for name in sorted(fields))).encode())
        elif isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype.kind != "U":
            hashed.update(np.ascontiguousarray(value, np.float64).tobytes())
        elif isinstance(value, list | tuple):
            hashed.update(digest(*value).encode())
    return hashed.hexdigest()[:12]


def with_gaps(X, n_obs):
    X = X.copy()
    X[:, :n_obs][np.random.default_rng(0).random((len(X), n_obs)) < 0.05] = np.nan
    return X


def given_models():
    for name in ("turns", "scalar_jumps"):
        data = getattr(datasets, f"make_{name}")(120, **SEEDED)
        model, X = data.model, with_gaps(data.X, data.model.n_obs)
        causal = [JMLSFilter(model, method=m, **SEEDED) for m in ("gpb2", "imm", "particle")]
        for estimator in (*causal, PMCExactFilter(model, **SEEDED)):
            stream = estimator.fit(X).stream()
            rows = np.array([stream.update(row).state_mean for row in X])
            label = f"{name}, {getattr(estimator, 'method', 'pairwise')}"
            yield label, estimator.infer(X), estimator.forecast(X, 3), rows
        for method in SMOOTHERS:
            smoother = JMLSSmoother(model, method=method, n_iter=40, **SEEDED).fit(X)
            yield f"{name}, {method}", smoother.infer(X), smoother.sample_posterior(X, 4)
        yield f"{name}, exact", JMLSSmoother(model, method="exact").fit(X).infer(X[:7])
        for target, methods in DECODERS.items():
            for method in methods:
                decoder = JMLSMapEstimator(model, target=target, method=method, n_iter=20, **SEEDED)
                yield f"{name}, {target}, {method}", decoder.fit(X).infer(X)
    data = datasets.make_maneuver(**SEEDED)
    yield "maneuver", JMLSSmoother(data.model, n_iter=40, **SEEDED).fit(data.X).infer(data.X)
    colored = TripletModel.from_colored_noise(JMLS(A=0.9, Q=1, C=1, R=1), measurement_ar=-0.8)
    X = with_gaps(colored.sample(60, **SEEDED).observations, 1)
    for method in ("rts", "two_filter", "filter"):
        yield f"triplet, {method}", TripletSmoother(colored, method=method).fit(X).infer(X)


def fits():
    scalar, planar = (
        datasets.make_random_scalar(300, **SEEDED),
        datasets.make_random_planar(300, **SEEDED),
    )
    X, nile, driven = with_gaps(scalar.X, 1), datasets.load_nile().X, {"input_columns": [1]}
    varying = VaryingJMLS(JMLS(A=0.5, Q=1, C=1, R=1), R=lambda u: 1 + u[:, 0] ** 2)
    for label, data, keywords in [
        ("auto", X, driven),
        ("em", X, {"method": "em", "tied": ["C"], **driven}),
        ("psaem", X, {"method": "psaem", "init": scalar.model, "max_iter": 10, **driven}),
        ("from init", X, {"init": scalar.model, "fixed": ["C"], "n_init": 12, **driven}),
        ("planar", planar.X, {"n_modes": 3, "n_states": 2, "max_iter": 8, **driven}),
        ("no state", X, {"n_modes": 3, "n_states": 0, **driven}),
        ("one mode", nile, {"n_modes": 1, "n_init": 9}),
        ("varying", X, {"init": varying, "fixed": ["C", "R"], "n_init": 2, **driven}),
    ]:
        fit = RBPSAEMIdentifier(**keywords, **SEEDED).fit(data)
        yield f"fit, {label}", fit.summary(), fit.history_


def features():
    """Yield models with lags, tails and drivers, each with rows that have gaps and a glitch."""
    chain = {"transmat": [[0.95, 0.05], [0.1, 0.9]], "obs_offset": [[0, 0], [2, 1]]}
    chain["R"] = [0.5 * np.eye(2), np.eye(2)]
    lags = {"ar": [[[[0.6, 0.1], [0, 0.3]]], [[[-0.3, 0], [0.2, 0.5]]]]}
    state = {"A": [0.9, 0.5], "Q": 0.3, "C": [[1], [0.5]]}
    drivers = {"switch_obs": [[[0, 0], [0.8, 0]], [[0, -0.5], [0, 0]]]}
    for name, arrays in {
        "lags": lags,
        "lags and tails": lags | {"df": 4},
        "state and tails": state | {"df": 4},
        "state and lags": state | lags,
        "drivers": drivers,
        "everything": state | lags | drivers | {"df": 4},
    }.items():
        model = JMLS(**chain, **arrays)
        X = with_gaps(model.sample(150, **SEEDED).observations, 2)
        X[0], X[-1, 0] = np.nan, 1e4 if model.df else 0.0
        yield name, model, X


def given_features():
    for name, model, X in features():
        for method in ("gpb2", "imm", "particle"):
            tracker = JMLSFilter(model, method=method, n_particles=10, **SEEDED).fit(X)
            stream = tracker.stream()
            scores = [stream.update(row).log_likelihood for row in X]
            yield f"{name}, {method}", tracker.infer(X), tracker.one_step(X), scores
        ahead = tracker.forecast(X[:-1], 3)
        yield f"{name}, forecast", ahead.obs_mean, ahead.obs_cov, ahead.interval(0.9)
        for method in ("auto", "adjoint", "kim"):
            smoother = JMLSSmoother(model, method=method, n_iter=8, n_chains=2, **SEEDED)
            yield f"{name}, {method}", smoother.fit(X).infer(X)
        yield f"{name}, path", JMLSMapEstimator(model, **SEEDED).fit(X).infer(X)


def fits_of_features():
    for name, model, X in features():
        sizes = {"n_states": model.n_states, "n_lags": model.n_lags, "df": model.df and "learn"}
        switch_on = [0, 1] if model.switch_obs.any() else None
        fit = RBPSAEMIdentifier(**sizes, switch_on=switch_on, max_iter=15, **SEEDED).fit(X)
        yield f"fit, {name}", fit.summary(), fit.history_
    _, model, X = next(features())
    labels = np.where(np.arange(len(X)) % 3, -1, model.sample(len(X), **SEEDED).modes)
    for name, keywords, modes in [("labels", {}, labels), ("shrinkage", {"shrinkage": 10}, None)]:
        fit = RBPSAEMIdentifier(n_lags=1, **keywords, **SEEDED).fit(X, modes=modes)
        yield f"fit, {name}", fit.summary(), fit.history_
    search = RBPSAEMIdentifierCV(n_modes=[1, 2], n_states=[0, 1], n_lags=[0, 1], **SEEDED).fit(X)
    yield "search", search.model_, search.cv_results_["mean_test_score"]


def named_fits():
    def build(pole, noise):
        return JMLS(transmat=[[0.9, 0.1], [0.2, 0.8]], A=pole, Q=[0.1, 2], C=1, R=noise)

    X = with_gaps(build(0.8, 0.5).sample(200, **SEEDED).observations, 1)
    family = ParametricJMLS(build, {"pole": 0.5, "noise": 1.0})
    for df in (None, "learn"):
        fit = RBPSAEMIdentifier(init=family, df=df, **SEEDED).fit(X)
        yield f"fit, named, df={df}", fit.summary(), fit.history_


def main():
    warnings.simplefilter("ignore")
    for runs in (given_models, given_features, fits, fits_of_features, named_fits):
        for label, *results in runs():
            print(digest(*results), label)


if __name__ == "__main__":
    main()
