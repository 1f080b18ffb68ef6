import logging
from types import SimpleNamespace

import numpy as np

from skjmls import JMLSFilter, RBPSAEMIdentifier, datasets, metrics
from skjmls._learning.initialize.budget import Budget
from skjmls._learning.initialize.proposals import PROPOSALS
from skjmls._learning.optimize.race import LOG, Try


def test_a_move_that_found_a_new_optimum_is_tried_again():
    move = next(each for each in PROPOSALS if each.name == "split and merge")
    context = SimpleNamespace(problem=SimpleNamespace(series=range(500)))
    for gain, is_wanted in ((50.0, True), (0.0, False)):
        trace = [Try("surrogate", -500, np.inf, 0), Try(move.name, gain - 500, gain, 0)]
        race = SimpleNamespace(trace=[*trace, Try(move.name, -600, 0, 0)])
        assert Budget(context, race, False)._has_a_new_best_for(move) == is_wanted


def test_restarts_are_not_spent_on_repeats(caplog):
    X = np.random.default_rng(0).normal(size=(200, 1)) + 3 * (np.arange(200) // 20 % 2)[:, None]
    init = RBPSAEMIdentifier(2, n_states=0, random_state=0).fit(X).model_
    with caplog.at_level(logging.DEBUG, LOG.name):
        RBPSAEMIdentifier(2, n_states=0, init=init, n_init=20, random_state=0).fit(X)
    names = [message.split(" reached ")[0] for message in caplog.messages[:-1]]
    assert caplog.messages[-1] == "The search ended, settled"
    assert (len(names), names.count("given")) == (20, 1)


def test_a_slow_rhythm_is_found_in_heavy_noise():
    data = datasets.make_oscillators(1000, random_state=4)
    found = RBPSAEMIdentifier(2, 2, method="em", n_init=2, random_state=0).fit(data.X)
    assert found.score(data.X) > JMLSFilter(data.model).fit(data.X).score(data.X) - 0.01


def test_distinct_optima_that_tie_do_not_agree():
    context = SimpleNamespace(problem=SimpleNamespace(series=range(500)))
    trace = [Try(name, -500, 0, 0) for name in 3 * ["surrogate"] + 2 * ["guess"]]
    assert Budget(context, SimpleNamespace(record=-500), False)._n_agreeing(trace) == 3


def test_a_threshold_is_found_behind_slower_changes_that_a_plain_chain_prefers():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 1000))
    y = (u > 0) + 0.5 * (np.arange(1000) // 100 % 2) + 0.3 * noise
    X, sizes = np.column_stack([y, u]), {"n_states": 0, "input_columns": [1], "random_state": 0}
    found = RBPSAEMIdentifier(2, switch_on=1, **sizes).fit(X)
    assert metrics.mode_accuracy((u > 0) * 1, found.predict(X)) > 0.9
