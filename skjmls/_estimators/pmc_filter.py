"""``PMCExactFilter``."""

from typing import Any, ClassVar

import numpy as np

from skjmls._core.table.series import Series
from skjmls._inference.filtering.pmc_filtering import PairwiseFilter
from skjmls._model import noise_coupling
from skjmls._model.checks import refuse_lags_and_tails
from skjmls._model.nonlinear import refuse_nonlinear
from skjmls._model.pairwise import PairwiseJMLS
from skjmls._model.stationary import stationary_distribution
from skjmls._model.switching import refuse_drivers
from skjmls._model.varying import VaryingJMLS

from .base_causal import CausalEstimator
from .base_given_model import Identifier
from .identifier import RBPSAEMIdentifier
from .shared_docstrings import documented
from .sklearn_private import StrOptions


@documented
class PMCExactFilter(CausalEstimator):
    """Filter exactly in a pairwise Markov chain with the dynamics and sensors of a JMLS.

    This is Petetin and Desbouvries's filter. For data from the JMLS itself it is an
    approximation, which is good when the sensor noise is small beside the process noise;
    ``kl_divergence_`` says how good. The sensors must see every state that moves the next
    observation, which rules out position-only tracking. Across missing cells the filter
    matches moments, so from a sequence's first gap on it is approximate.

    Parameters
    ----------
    model : JMLS, VaryingJMLS, PairwiseJMLS, RBPSAEMIdentifier or RBPSAEMIdentifierCV, optional
        The model, or an identifier that ``fit`` clones and fits. A ``PairwiseJMLS`` must have
        ``H2 C = C A``. None learns two modes and one state, with ``C`` and ``R`` tied and ``A``
        held within [-1, 1] if need be, which the filter always admits.
    coupling : "optimal" or array-like of shape (K, K, n_states, n_obs), default="optimal"
        The paper's F², in any form that ``PairwiseJMLS`` takes. The optimal one minimises the
        KL divergence from the JMLS.
    $input_columns
    $common
    $transform

    Attributes
    ----------
    model_ : JMLS, VaryingJMLS or PairwiseJMLS
        The model that was given or learned.
    pairwise_model_ : PairwiseJMLS or None
        The model in which the filter is exact; None if it varies by row.
    kl_divergence_ : float
        Its expected KL divergence from the JMLS, in nats per row.
    $identifier
    $features

    References
    ----------
    Petetin and Desbouvries, *A class of fast exact Bayesian filters in dynamical models with
    jumps*.

    Examples
    --------
    >>> from skjmls import PMCExactFilter
    >>> from skjmls.datasets import make_scalar_jumps
    >>> data = make_scalar_jumps(random_state=0)
    >>> pmc = PMCExactFilter(data.model).fit(data.X)
    >>> pmc.transform(data.X).shape, round(pmc.kl_divergence_, 3)
    ((100, 1), 0.073)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **CausalEstimator._parameter_constraints,
        "model": [PairwiseJMLS, *CausalEstimator._parameter_constraints["model"]],
        "coupling": [StrOptions({"optimal"}), "array-like", float, int],
    }
    _usable: ClassVar[dict[str, Any]] = {"n_lags": 0, "df": None, "tied": ["C", "R"]}

    _is_pairwise = True

    def __init__(
        self,
        model: Any = None,
        *,
        coupling: Any = "optimal",
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        features: str = "states",
    ) -> None:
        self.model = model
        self.coupling = coupling
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.features = features

    def _default_identifier(self) -> RBPSAEMIdentifier:
        return RBPSAEMIdentifier(tied=["C", "R"])

    def _learn(self, identifier: Identifier, X: Any, modes: Any) -> Any:
        model = super()._learn(identifier, X, modes)
        if self.model is not None or abs(model.A).max() <= 1:
            return model
        try:
            _stand_in(model, None)
        except ValueError:  # only an explosive mode can carry more noise than a row has
            init = model.replace(A=np.clip(model.A, -0.999, 0.999))
            return super()._learn(identifier.set_params(init=init, fixed=["A"]), X, modes)
        return model

    def _accept(self, model: Any, series: Series) -> Any:
        F2, base = None, getattr(model, "model", model)
        refuse_nonlinear(model, "PMCExactFilter", "JMLSFilter")
        refuse_lags_and_tails(model, "PMCExactFilter", "JMLSFilter")
        refuse_drivers(model, "PMCExactFilter", "JMLSFilter")
        if not isinstance(self.coupling, str):
            if isinstance(model, PairwiseJMLS):
                raise ValueError("A PairwiseJMLS has its own F2, so leave coupling at 'optimal'.")
            F2 = noise_coupling.by_pair(
                "coupling", self.coupling, model.n_modes, (model.n_states, model.n_obs)
            )
        self.pairwise_model_ = None
        if isinstance(model, PairwiseJMLS):
            noise_coupling.require_exactness(
                model._plain(), model.H2[None], base.transmat[None] > 0
            )
            self.pairwise_model_, F2 = model, model.F2
        elif not isinstance(model, VaryingJMLS):
            self.pairwise_model_ = _stand_in(model, F2)
        self._pairwise_filter = PairwiseFilter(base, pairwise=self.pairwise_model_, F2=F2)
        self.kl_divergence_ = self._divergence(series)
        return model

    def _divergence(self, series: Series) -> float:
        if self.pairwise_model_ is not None:
            return self.pairwise_model_.kl_divergence()
        system = self._pairwise_filter.model._system(series.u)
        by_pair = noise_coupling.divergence(self._pairwise_filter.noise(system, series.age))
        weights = stationary_distribution(system.transmat.mean(axis=0))[:, None] * system.transmat
        total = (np.where(weights > 0, by_pair, 0.0) * weights).sum()
        return float(total / max((series.age > 0).sum(), 1))

    def _filter(self) -> PairwiseFilter:
        return self._pairwise_filter

    def _is_exact(self, method: str, series: Series) -> bool:
        """Exact for the given model: a pairwise one, with no gaps or no modes to merge."""
        whole = self.model_.n_modes == 1 or not np.isnan(series.y).any()
        return not self.model_.n_states or (isinstance(self.model_, PairwiseJMLS) and whole)


def _stand_in(model: Any, F2: Any) -> PairwiseJMLS:
    system = model._system(np.zeros((1, model.n_inputs)))
    coupling = noise_coupling.solve_coupling(system, F2, system.transmat > 0)
    return PairwiseJMLS(model, coupling.F2[0], coupling.H2[0])
