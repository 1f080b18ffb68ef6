"""The benchmarks that replace private functions, and so can break when those change."""

import numpy as np
import pytest

from benchmarks import ablation, as_published
from benchmarks.fit_problems import FAMILIES
from skjmls import RBPSAEMIdentifier, datasets

AT_WORK_IN = {
    "particle SAEM": "short_scalar",
    "realignment": "short_scalar",
    "split and merge in the surrogate": "booms",
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_papers_saem_takes_the_place_of_ours():
    data = datasets.make_random_scalar(200, random_state=0)
    identifier = RBPSAEMIdentifier(
        method="psaem", init=data.model, max_iter=3, input_columns=[1], random_state=0
    )
    ours = identifier.fit(data.X).history_
    with as_published.particle_saem():
        theirs = identifier.fit(data.X).history_
    assert len(theirs) == 3
    assert not np.array_equal(ours, theirs)


@pytest.mark.parametrize("stage", ablation.STAGES)
def test_each_stage_can_be_taken_out(stage):
    case = FAMILIES[AT_WORK_IN.get(stage, "levels_in_turn")][0](np.random.default_rng(0))
    result = ablation.fit(case, without=stage)
    assert stage in result.stages
    assert np.isfinite(result.log_likelihood)
