"""The measurements that ``against_release`` has each version make, in a process of its own.

They take and return plain arrays, which both versions read. Times are of the processor.
"""

import pickle
import sys
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

import skjmls
from skjmls import JMLS, JMLSFilter, JMLSSmoother, RBPSAEMIdentifier

from . import reference_series
from .tools import timed


def ratio(first, second, repeats):
    """Return the median of the first call's time over the second's, after a warm-up."""
    times = np.array([[timed(call)[1] for call in (first, second)] for _ in range(repeats + 1)])
    return np.median(times[1:, 0] / times[1:, 1])


def model_of(problem):
    if "reference" in problem:
        return reference_series.flight(problem["reference"], outliers=problem["outliers"]).model
    return JMLS(**problem["arrays"])


def fitted(kind, problem, **keywords):
    estimator = kind(model_of(problem), input_columns=problem["input_columns"], **keywords)
    return estimator.fit(problem["X"])


def state_means(problems, method):
    """Return each problem's states by a smoother's method, or by the filter for ``"gpb2"``."""
    kind = JMLSFilter if method == "gpb2" else JMLSSmoother
    return [
        fitted(kind, each, method=method, random_state=0).transform(each["X"]) for each in problems
    ]


def filter_passes(problem):
    """Return the adjoint smoother's time over the GPB2 filter's."""
    X, smoother = problem["X"], fitted(JMLSSmoother, problem, method="adjoint")
    gpb2 = fitted(JMLSFilter, problem)
    return ratio(lambda: smoother.infer(X), lambda: gpb2.infer(X), 15)


def compile_smoother(problem):
    """Reach the kernels for this model, and those that the default keeps for long series."""
    fitted(JMLSSmoother, problem, n_iter=2, burn_in=0).infer(problem["X"][:50])
    easy = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.5, Q=1, C=1, R=1, obs_offset=[0, 50])
    X = easy.sample(1000, random_state=0).observations
    JMLSSmoother(easy, n_chains=1, random_state=0).fit(X).infer(X)


def default_smoother(problem, n_seeds):
    """Return the mean time, and the Monte Carlo errors that the spread between seeds shows."""
    X, runs = problem["X"], []
    compile_smoother(problem)
    for seed in range(n_seeds):
        smoother = fitted(JMLSSmoother, problem, random_state=seed)
        runs.append(timed(lambda smoother=smoother: smoother.infer(X)))
    results, times = zip(*runs, strict=True)
    variance = np.einsum("tii->ti", np.mean([each.state_cov for each in results], axis=0))
    modes = np.var([each.mode_proba for each in results], axis=0, ddof=1)
    states = np.var([each.state_mean for each in results], axis=0, ddof=1)
    return {
        "seconds": np.mean(times),
        "mode_error": np.sqrt(modes.mean()),
        "state_error": np.sqrt(np.mean(states[variance > 0] / variance[variance > 0])),
        "converged": all(each.exact or each.diagnostics.converged for each in results),
    }


def default_fits(problems, keywords):
    """Fit each problem's first half; return the times, and the shortfalls on the second half."""
    RBPSAEMIdentifier(random_state=0).fit(skjmls.datasets.load_nile().X)  # compile
    times, shortfalls = [], []
    for seed, problem in enumerate(problems):
        truth, (train, test) = fitted(JMLSFilter, problem), np.split(problem["X"], 2)
        identifier = RBPSAEMIdentifier(
            truth.model_.n_modes,
            truth.model_.n_states,
            input_columns=problem["input_columns"],
            random_state=seed,
            **keywords,
        )
        times.append(timed(lambda fit=identifier.fit, train=train: fit(train))[1])
        shortfalls.append(truth.score(test) - identifier.score(test))
    return {"seconds": np.array(times), "shortfalls": np.array(shortfalls)}


def times_hmmlearn(problem):
    """Return how many times as fast as hmmlearn ``predict_proba`` is."""
    from . import peers  # only two jobs need the peers installed

    X, smoother = problem["X"], fitted(JMLSSmoother, problem)
    return ratio(
        peers.hmmlearn_proba(smoother.model_, X).run, lambda: smoother.predict_proba(X), 31
    )


def gibbs_share(problem, n_iter=200):
    """Return the time of a Gibbs iteration with state estimates over a statsmodels pass."""
    from . import peers

    X, one_chain = problem["X"], {"n_iter": n_iter, "n_chains": 1, "burn_in": 0, "random_state": 0}
    smoother = fitted(JMLSSmoother, problem, method="gibbs", **one_chain)
    return ratio(lambda: smoother.infer(X), peers.one_pass(smoother.model_, X).run, 7) / n_iter


@contextmanager
def short_rounds():
    """Cut the default smoother to its burn-in and two rounds, of four iterations each.

    Its memory does not grow with the iterations. The release has no such rounds.
    """
    from skjmls._inference.sampling import mcmc

    run = mcmc._Chains.run

    def briefly(chains, burn_in, n_iter, states):
        return run(chains, burn_in, 4, states)

    with patch.object(mcmc._Chains, "run", briefly), patch.object(mcmc, "_MOST_FOCUSED", 8):
        yield


def peak_gigabytes(problem, n_iter):
    """Run the default smoother briefly, and return the peak memory as Linux reports it."""
    keywords = {"n_iter": n_iter, "burn_in": 0} if n_iter else {}
    with nullcontext() if n_iter else short_rounds():
        fitted(JMLSSmoother, problem, random_state=0, **keywords).infer(problem["X"])
    status = Path("/proc/self/status").read_text().splitlines()
    return int(next(line for line in status if "VmHWM" in line).split()[1]) * 1024 / 1e9


def main():
    """Replace the request in a file by its answer."""
    warnings.simplefilter("ignore")
    root, path = map(Path, sys.argv[1:])
    if Path(skjmls.__file__).resolve().parents[1] != root.resolve():
        raise RuntimeError(f"Wanted the skjmls in {root}, but imported {skjmls.__file__}.")
    name, arguments = pickle.loads(path.read_bytes())
    path.write_bytes(pickle.dumps(globals()[name](*arguments)))


if __name__ == "__main__":
    main()
