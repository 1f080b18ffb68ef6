"""The docstring entries that the estimators share."""

import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_ENTRIES = {
    "model": """model : JMLS, VaryingJMLS, NonlinearJMLS or an identifier, optional
    The model, or an identifier that ``fit`` clones and fits; None is the default identifier.""",
    "input_columns": """input_columns : list of str or int, optional
    The columns of ``X`` that hold the inputs, by name or position.""",
    "common": """sequence_column : str or int, optional
    The column of ``X``, or the named level of its index, whose ids tell independent
    sequences apart.
n_jobs : int, optional
    Workers for joblib; threads unless a backend is set. Results do not depend on it.
random_state : int, Generator, RandomState or None, default=None
    The seed. Calls on one fitted estimator agree even with None.
verbose : bool, default=False
    Whether to show a progress bar.""",
    "transform": """features : {"states", "modes", "both"}, default="states"
    What ``transform`` returns: the states' means, the mode probabilities, or the first followed
    by the second. A model with no state has only the probabilities to give.""",
    "identifier": """identifier_ : RBPSAEMIdentifier or RBPSAEMIdentifierCV
    The fitted identifier, if the model was learned.""",
    "features": """n_features_in_ : int
    Number of columns in ``X``.
feature_names_in_ : ndarray of shape (n_columns,)
    Their names, if ``X`` had any.""",
}


def documented(cls: Class) -> Class:
    """Replace each line ``$name`` of a class's docstring by the shared entry."""
    lines = []
    for line in (cls.__doc__ or "").split("\n"):
        indent, _, name = line.partition("$")
        lines.append(textwrap.indent(_ENTRIES[name], indent) if name in _ENTRIES else line)
    cls.__doc__ = "\n".join(lines)
    return cls
