"""Other joblib backends, with a real Dask cluster on the loopback interface."""

import os
import pickle
import signal
import warnings

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from joblib import parallel_config
from numpy.testing import assert_array_equal

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    models,
)
from skjmls._inference.parallel import blocks_on_workers
from skjmls._inference.parallel.workers import Workers
from tests.system import PATIENCE

MODEL = JMLS(transmat=models.sticky(2, 0.9), A=[0.9, 0.2], Q=1, C=1, R=0.3, obs_offset=[0, 5])
X = np.c_[MODEL.sample(40_000, random_state=0).observations, np.arange(40_000) // 20]


def everything(n_jobs):
    common = {"sequence_column": 1, "random_state": 0, "n_jobs": n_jobs}
    with warnings.catch_warnings(action="ignore"):
        return [
            JMLSSmoother(MODEL, n_iter=3, burn_in=1, n_chains=2, **common).fit_transform(X),
            JMLSFilter(MODEL, method="particle", n_particles=3, **common).fit_transform(X),
            JMLSMapEstimator(MODEL, method="anneal", n_iter=3, n_init=2, **common).fit_transform(X),
            RBPSAEMIdentifier(max_iter=2, n_init=2, tied=["C"], **common).fit(X).model_.A,
            RBPSAEMIdentifierCV(1, 0, n_lags=[0, 1], df=None, **common).fit(X[:400]).model_.R,
        ]


@pytest.fixture(autouse=True)
def deadline():
    """Fail, where joblib would wait for ever for a worker that does not come back."""
    previous = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("The workers did not answer."))
    signal.alarm(5 * PATIENCE)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, previous)


@pytest.fixture(scope="module")
def serial():
    return everything(1)


class DieOnce(WorkerPlugin):
    """Kills whichever worker first starts a third task."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **details):
        self.started += finish == "executing"
        if self.started == 3 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)


def test_dask_gives_the_serial_results_although_a_worker_is_killed(serial, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        client.register_plugin(DieOnce(tmp_path / "died"))
        with parallel_config(backend="dask"):
            results = everything(-1)
        assert any(client.run(lambda: bool(blocks_on_workers._held)).values())
    assert (tmp_path / "died").exists()
    for result, expected in zip(results, serial, strict=True):
        assert_array_equal(result, expected)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_local_backends_give_the_serial_results(serial, backend):
    with parallel_config(backend=backend):
        for result, expected in zip(everything(2), serial, strict=True):
            assert_array_equal(result, expected)


def test_blocks_travel_only_to_workers_that_lack_them(monkeypatch):
    sent = []

    def remote(self, function, tasks):
        sent.extend(map(pickle.dumps, tasks))
        return [function(*pickle.loads(task)) for task in sent[len(sent) - len(tasks) :]]

    monkeypatch.setattr(Workers, "map", remote)
    monkeypatch.setattr(blocks_on_workers, "_held", {})
    blocks = blocks_on_workers.Resident([[1.0] * 10_000, [2.0] * 10_000])
    for restarted in (True, False, False, True):
        blocks_on_workers._held.clear() if restarted else None
        sent.clear()
        assert blocks.map(Workers(), sum, [(5,), (0,)]) == [10_005, 20_000]
        assert (sum(map(len, sent)) > 10_000) == restarted
