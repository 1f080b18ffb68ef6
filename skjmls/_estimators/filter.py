"""``JMLSFilter``."""

from typing import Any, ClassVar

from skjmls._inference.filtering.filter import Filter

from .base import count
from .base_causal import CausalEstimator
from .shared_docstrings import documented
from .sklearn_private import StrOptions


@documented
class JMLSFilter(CausalEstimator):
    """Estimate each row's mode and state from that row and the earlier ones.

    All three methods are approximate, unless the model has one mode or no state.

    Parameters
    ----------
    $model
    method : {"gpb2", "imm", "particle"}, default="gpb2"
        GPB2 (Kim's filter) takes ``K * K`` Kalman steps a row and IMM ``K``. The
        Rao-Blackwellised particle filter takes ``K * n_particles``, and tends to the exact
        answer as they grow.
    n_particles : int, default=100
        Mode paths that the particle filter holds.
    $input_columns
    $common
    $transform

    Attributes
    ----------
    model_ : JMLS or VaryingJMLS
        The model in use.
    $identifier
    $features

    References
    ----------
    Blom and Bar-Shalom, *The interacting multiple model algorithm for systems with Markovian
    switching coefficients*.

    Kim, *Dynamic linear models with Markov-switching*.

    Fearnhead and Clifford, *On-line inference for hidden Markov models via particle filters*.

    Examples
    --------
    >>> from skjmls import JMLS, JMLSFilter
    >>> model = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.5, Q=1, C=1, R=[0.1, 100])
    >>> X = [[0.1], [-0.3], [25.0], [-18.0]]
    >>> JMLSFilter(model).fit(X).predict(X)
    array([0, 0, 1, 1])
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **CausalEstimator._parameter_constraints,
        "method": [StrOptions({"gpb2", "imm", "particle"})],
        "n_particles": [count(1)],
    }

    def __init__(
        self,
        model: Any = None,
        *,
        method: str = "gpb2",
        n_particles: int = 100,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        features: str = "states",
    ) -> None:
        self.model = model
        self.method = method
        self.n_particles = n_particles
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.features = features

    def _filter(self) -> Filter:
        self._validate_params()
        return Filter(self.model_, self.method, self.n_particles, self._seed)
