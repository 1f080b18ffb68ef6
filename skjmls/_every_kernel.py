"""Small runs that together call every kernel, for ``python -m skjmls compile`` and the tests."""

import importlib
import pkgutil
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted

from . import _core, models
from ._core.algebra.pivots import pivots
from ._core.smoothers.running_moments import make_tally, moments
from ._core.table.series import Series
from ._core.types import Floats
from ._estimators.filter import JMLSFilter
from ._estimators.identifier import RBPSAEMIdentifier
from ._estimators.map_estimator import JMLSMapEstimator
from ._estimators.pmc_filter import PMCExactFilter
from ._estimators.smoother import JMLSSmoother
from ._inference.forecasting.free_run import FreeRun
from ._inference.sampling.block import Block
from ._inference.sampling.focus import first_focus
from ._inference.sampling.focused_sampler import FocusedSampler
from ._model.jmls import JMLS
from ._model.parametric import ParametricJMLS

# A mode that is never left and a start that is certain give logarithms of zero.
MODEL = JMLS(
    transmat=[[0.8, 0.2], [0.0, 1.0]],
    startprob=[1, 0],
    A=[[[0.9, 0.1], [0, 0.5]], [[0.2, 0], [0.3, 0.4]]],
    Q=1,
    C=np.eye(2),
    R=0.3,
    obs_offset=[[0, 0], [3, 1]],
)
SHARED = MODEL.replace(A=MODEL.A[0], init_cov=1)  # modes that differ only in their offsets
DRIVEN = MODEL.replace(switch_obs=[[0, 0], [1, -1]])
HELD = ["transmat", "A", "C", "Q", "R"]


def estimators() -> Iterator[Any]:
    """Yield an estimator for each method."""
    seeded: dict[str, Any] = {"random_state": 0}
    short: dict[str, Any] = {"n_iter": 3, "random_state": 0}
    for method in ("gpb2", "imm", "particle"):
        yield JMLSFilter(MODEL, method=method, n_particles=3, **seeded)
    for method in ("gibbs", "data_augmentation", "particle_gibbs", "ancestor_sampling", "kim"):
        yield JMLSSmoother(MODEL, method=method, burn_in=1, n_chains=1, **short)
    yield JMLSSmoother(SHARED, method="gibbs", burn_in=1, n_chains=1, **short)
    for method in ("exact", "adjoint"):
        yield JMLSSmoother(MODEL, method=method)
    for method in ("beam", "metropolis"):
        yield JMLSMapEstimator(MODEL, method=method, **short)
    for target in ("modes", "joint", "states"):
        yield JMLSMapEstimator(MODEL, method="anneal", target=target, n_init=1, **short)
    for method in ("em", "psaem"):
        yield RBPSAEMIdentifier(init=MODEL, method=method, fixed=HELD, max_iter=2, **seeded)
    family = ParametricJMLS(lambda noise: MODEL.replace(R=noise), {"noise": 0.3})
    yield RBPSAEMIdentifier(init=family, max_iter=2, **seeded)


def focused_states(X: Floats) -> Floats:
    """Run the sampler that the default smoother keeps for long series."""
    block = Block(MODEL, Series.of(X, X[:, :0], np.arange(len(X))))
    sampler = FocusedSampler(block.system(), block.series, 3, None, first_focus(block))
    rng, tally = np.random.default_rng(0), make_tally(len(X), MODEL.n_modes, MODEL.n_states)
    sampler.advance(sampler.start(rng), rng, np.zeros_like(tally.weight), tally)
    return moments(tally).mean


def with_lags_and_tails(X: Floats) -> dict[str, Floats]:
    """Run the kernels that go through a series in pieces, and those of Student's step."""
    model, found = MODEL.replace(ar=0.3, df=4, transmat=[[0.8, 0.2], [0.3, 0.7]]), {}
    for method in ("gpb2", "imm", "particle"):
        tracker = JMLSFilter(model, method=method, n_particles=3, random_state=0)
        found[f"tails {method}"] = tracker.fit_transform(X)
    found["tails adjoint"] = JMLSSmoother(model, method="adjoint").fit_transform(X)
    stateless = JMLS(transmat=model.transmat, ar=0.3, R=0.3, obs_offset=model.obs_offset, df=4)
    found["tails path"] = JMLSMapEstimator(stateless).fit(X).score_samples(X)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        learner = RBPSAEMIdentifier(init=model, method="em", fixed=HELD, max_iter=1).fit(X)
    return found | {"tails em": learner.history_}


def with_a_radar() -> dict[str, Floats]:
    """Run the kernels that linearise."""
    model = models.range_bearing(models.free_turn(), at=(0, 0), range_std=1, bearing_std=0.01)
    model = model.replace(init_mean=[88, 2, 48, 2, 0], init_cov=1)
    X = np.array([[100.0, 0.5], [103, 0.51], [np.nan, np.nan], [108, 0.54]])
    return {"radar": JMLSSmoother(model, method="adjoint").fit_transform(X)}


def with_counts() -> dict[str, Floats]:
    """Run the kernels of the discrete outputs."""
    model = MODEL.replace(family=["poisson", "bernoulli"])
    X = np.array([[3.0, 0], [np.nan, 1], [0, 1]])
    fitted, mixed = JMLSFilter(model).fit(X), model.replace(family=["poisson", "gaussian"], df=4)
    return {
        "counts": fitted.infer(X).obs_mean,
        "one count": fitted.stream().update(X[0]).state_mean,
        **{f"counts {k}": JMLSFilter(mixed, method=k).fit_transform(X) for k in ("gpb2", "imm")},
    }


def results() -> dict[str, Floats]:
    """Make every run, and return what each gave."""
    complete = MODEL.sample(8, random_state=1).observations
    X = complete.copy()
    X[2, 0] = X[5] = np.nan
    found = {"sample": complete, "pairwise": PMCExactFilter(MODEL).fit_transform(complete)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of runs this short
        for number, estimator in enumerate(estimators()):
            found[f"{number} {estimator.method}"] = estimator.fit_transform(X)
    found["lags"] = MODEL.replace(ar=0.3).sample(4, random_state=1).observations
    found["drivers"] = JMLSFilter(DRIVEN).fit_transform(
        DRIVEN.sample(4, random_state=1).observations
    )
    found |= with_lags_and_tails(X) | with_a_radar() | with_counts()
    runs, system = FreeRun(Series.of(X, X[:, :0]), 2), DRIVEN._system(X[:, :0])
    found["free run"] = runs.mean(system, runs.start(system))[2:]
    found["pivots"] = pivots(MODEL.Q, MODEL.R[0] + 0.1, 2)
    found["focused"] = focused_states(X)
    tracker = JMLSFilter(MODEL).fit(X)
    stream = tracker.stream()
    found["stream"] = np.array([stream.update(row).state_mean for row in X])
    found["forecast"] = tracker.forecast(X, 2).obs_mean
    found["interval"] = np.array(tracker.forecast(X, 2).interval())
    return found


def kernels() -> list[Any]:
    """Return every kernel, whether or not it has run."""
    names = [each.name for each in pkgutil.walk_packages(_core.__path__, f"{_core.__name__}.")]
    things = [thing for name in names for thing in vars(importlib.import_module(name)).values()]
    return list(dict.fromkeys(filter(is_jitted, things)))
