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
    PMCExactFilter,
    RBPSAEMIdentifier,
    TripletModel,
    TripletSmoother,
    VaryingJMLS,
    datasets,
)

SEEDED = {"random_state": 0}
SMOOTHERS = ("auto", "kim", "gibbs", "particle_gibbs", "ancestor_sampling", "data_augmentation")
DECODERS = {
    "modes": ("auto", "beam", "ascent", "anneal", "metropolis"),
    "joint": ("auto", "beam", "ascent", "anneal"),
    "states": ("auto", "ascent", "anneal"),
}


def digest(*values):
    """Hash numbers and arrays, and those inside results and dicts."""
    hashed = hashlib.sha256()
    for value in values:
        fields = getattr(value, "__dict__", value)
        if isinstance(fields, dict):
            hashed.update(digest(*(fields[name] for name in sorted(fields))).encode())
        elif isinstance(value, np.ndarray | float | int):
            hashed.update(np.ascontiguousarray(value, np.float64).tobytes())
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
        for estimator in (*causal, PMCExactFilter(model)):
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


def main():
    warnings.simplefilter("ignore")
    for label, *results in (*given_models(), *fits()):
        print(digest(*results), label)


if __name__ == "__main__":
    main()
