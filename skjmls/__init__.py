"""Learn, filter, smooth and decode jump Markov linear systems, in the style of scikit-learn."""

from . import datasets, metrics, models
from ._estimators.filter import JMLSFilter
from ._estimators.identifier import RBPSAEMIdentifier
from ._estimators.summary import Summary
from ._estimators.map_estimator import JMLSMapEstimator
from ._estimators.results import Forecast, InferenceResult, MapResult, PosteriorDraws
from ._estimators.smoother import JMLSSmoother
from ._inference.diagnostics import Diagnostics
from ._inference.stream import Stream, Update
from ._model.jmls import JMLS
from ._model.simulation import Sample
from ._model.varying import VaryingJMLS

__version__ = "0.1.0"

__all__ = [
    "JMLS",
    "Diagnostics",
    "Forecast",
    "InferenceResult",
    "JMLSFilter",
    "JMLSSmoother",
    "PosteriorDraws",
    "RBPSAEMIdentifier",
    "Summary",
    "metrics",
    "JMLSMapEstimator",
    "MapResult",
    "Sample",
    "Stream",
    "Update",
    "VaryingJMLS",
    "datasets",
    "models",
]
