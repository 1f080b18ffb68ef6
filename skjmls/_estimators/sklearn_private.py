"""The private names of scikit-learn that we use, gathered so that a change breaks one file."""

from sklearn.base import _fit_context
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import _check_feature_names_in

__all__ = ["Interval", "StrOptions", "_check_feature_names_in", "_fit_context"]
