"""Learn, filter, smooth and decode jump Markov linear systems, in the style of scikit-learn."""

from . import _old_paths, datasets, metrics, models
from ._estimators.classifier import JMLSClassifier
from ._estimators.filter import JMLSFilter
from ._estimators.identifier import RBPSAEMIdentifier
from ._estimators.identifier_cv import RBPSAEMIdentifierCV
from ._estimators.map_estimator import JMLSMapEstimator
from ._estimators.pmc_filter import PMCExactFilter
from ._estimators.results.class_stream import ClassStream, ClassUpdate
from ._estimators.results.draws import PosteriorDraws
from ._estimators.results.forecast import Forecast
from ._estimators.results.model_draws import ModelDraws
from ._estimators.results.one_step import OneStep
from ._estimators.results.paths import Paths
from ._estimators.results.per_row import InferenceResult, MapResult, TripletResult
from ._estimators.results.segments import Segment
from ._estimators.results.summary import Summary
from ._estimators.segmenter import JMLSSegmenter
from ._estimators.smoother import JMLSSmoother
from ._estimators.triplet_smoother import TripletSmoother
from ._inference.sampling.diagnostics import Diagnostics
from ._inference.streaming.results import Prediction, Update
from ._inference.streaming.stream import Stream
from ._learning.posterior.diagnostics import ModelDiagnostics
from ._model.jmls import JMLS
from ._model.nonlinear import NonlinearJMLS
from ._model.pairwise import PairwiseJMLS, PathEstimate
from ._model.parametric import ParametricJMLS
from ._model.simulation import Sample
from ._model.triplet import TripletModel
from ._model.varying import VaryingJMLS

_old_paths.register()

__version__ = "0.3.0"

__all__ = [
    "JMLS",
    "ClassStream",
    "ClassUpdate",
    "Diagnostics",
    "Forecast",
    "InferenceResult",
    "JMLSClassifier",
    "JMLSFilter",
    "JMLSMapEstimator",
    "JMLSSegmenter",
    "JMLSSmoother",
    "MapResult",
    "ModelDiagnostics",
    "ModelDraws",
    "NonlinearJMLS",
    "OneStep",
    "PMCExactFilter",
    "PairwiseJMLS",
    "ParametricJMLS",
    "PathEstimate",
    "Paths",
    "PosteriorDraws",
    "Prediction",
    "RBPSAEMIdentifier",
    "RBPSAEMIdentifierCV",
    "Sample",
    "Segment",
    "Stream",
    "Summary",
    "TripletModel",
    "TripletResult",
    "TripletSmoother",
    "Update",
    "VaryingJMLS",
    "datasets",
    "metrics",
    "models",
]
