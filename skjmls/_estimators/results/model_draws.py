"""The result of ``sample_models``."""

from dataclasses import dataclass
from typing import Any

from skjmls._core.types import Floats, Ints
from skjmls._learning.posterior.diagnostics import ModelDiagnostics

from .arviz_export import as_arviz


@dataclass(frozen=True, repr=False, eq=False)
class ModelDraws:
    """Draws of a model's parameters from their posterior.

    Attributes
    ----------
    models : list
        One model for each draw, with its modes in the order of the fit's.
    values : dict of ndarray
        The draws of each learned array or named parameter, along a leading axis.
    params : dict of ndarray or None
        The same, but only for a ``ParametricJMLS``.
    chain : ndarray of shape (n_draws,)
        The chain behind each draw.
    diagnostics : ModelDiagnostics
        R-hat and the effective sample sizes.
    """

    models: list[Any]
    values: dict[str, Floats]
    params: dict[str, Floats] | None
    chain: Ints
    diagnostics: ModelDiagnostics

    def __repr__(self) -> str:
        return (
            f"ModelDraws({len(self.models)} draws of {', '.join(self.values)}; {self.diagnostics})"
        )

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ data (needs the ``arviz`` extra).

        Returns
        -------
        arviz.InferenceData
            Its posterior holds ``values``, with every chain cut to the shortest.
        """
        return as_arviz(self.values, self.chain)
