"""Where released pickles look for the classes that have since moved.

A pickle names a class by its module, and opening one imports ``skjmls`` first. So the package
only has to answer to the old names. Whoever moves a class that users can store adds it here.
"""

import sys
from types import ModuleType
from typing import Any

from ._estimators.reading.data import Layout
from ._estimators.results.draws import PosteriorDraws
from ._estimators.results.forecast import Forecast
from ._estimators.results.labelled import Labels
from ._estimators.results.per_row import InferenceResult, MapResult, TripletResult
from ._estimators.results.summary import Summary
from ._inference.filtering.filter import Filter
from ._inference.filtering.pmc_filtering import PairwiseFilter
from ._inference.forecasting.forecast import ByMode
from ._inference.sampling.diagnostics import Diagnostics
from ._inference.streaming.results import Update
from ._inference.streaming.stream import Stream
from .models._released import _at_the_steps, _coasting, _faded, _gathered_noise, _pushed, _turning

MOVED: dict[str, list[Any]] = {
    "skjmls._estimators.data": [Layout],
    "skjmls._estimators.results": [
        Forecast,
        InferenceResult,
        Labels,
        MapResult,
        PosteriorDraws,
        TripletResult,
    ],
    "skjmls._estimators.summary": [Summary],
    "skjmls._inference.diagnostics": [Diagnostics],
    "skjmls._inference.filtering": [Filter],
    "skjmls._inference.filtering.stream": [Stream, Update],
    "skjmls._inference.forecast": [ByMode],
    "skjmls._inference.pairwise": [PairwiseFilter],
    "skjmls._inference.pmc_filtering": [PairwiseFilter],
    "skjmls._inference.stream": [Stream, Update],
    "skjmls.models._chains": [_faded],
    "skjmls.models._tracking": [_at_the_steps, _coasting, _gathered_noise, _pushed, _turning],
}


def register() -> None:
    """Make every old path importable."""
    for path, classes in MOVED.items():
        module = sys.modules.setdefault(path, ModuleType(path))
        for moved in classes:
            setattr(module, moved.__name__, moved)
