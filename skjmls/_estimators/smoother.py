"""``JMLSSmoother``."""

from numbers import Real
from typing import Any, ClassVar

from skjmls._core.table.series import Series
from skjmls._inference.sampling.mcmc import Settings
from skjmls._inference.smoothing.choose_smoother import choose_method

from .base import MOST_ITERATIONS, MOST_RUNS, count
from .base_given_model import GivenModel
from .base_smoothing import SMOOTHERS, SmoothingEstimator
from .shared_docstrings import documented
from .sklearn_private import Interval


@documented
class JMLSSmoother(GivenModel, SmoothingEstimator):
    """Estimate each row's mode and state from all the rows.

    Scores come from the GPB2 filter, except that ``method="exact"`` scores exactly.

    Parameters
    ----------
    $model
    method : str, default="auto"
        One of:

        - ``"auto"``: exact with one mode, no state or few paths; else ``"particle_gibbs"``.
          With no state, lags and gaps too long for an exact sum, it is ``"adjoint"``.
          From 1,000 rows it adds cheaper moves and spends its effort on the rows in doubt, unless
          ``n_iter``, ``burn_in`` or ``n_particles`` is set or ``rao_blackwell`` is off.
        - ``"particle_gibbs"``: particle Gibbs on the discrete particle filter with backward
          sampling, each pass followed by a collapsed sweep.
        - ``"gibbs"``: the collapsed sweep alone. It is slow to mix when modes are sticky.
        - ``"ancestor_sampling"``: the conditional particle filter with ancestor sampling, in
          which a particle draws its ancestor and its mode given the new row.
        - ``"data_augmentation"``: states and modes in turn. It is refused when the states
          reveal the modes.
        - ``"adjoint"``: the GPB2 filter differentiated in reverse. It is approximate and
          deterministic, costs a few filter passes, and is usually as accurate as the samplers.
        - ``"kim"``: Kim's approximation, in one pass each way.
        - ``"exact"``: every mode path, up to about 20 rows of two modes. With no state, every path
          through the rows after each gap.
    n_iter : int, optional
        Iterations kept in each chain. By default 64 to 1,000, more for shorter series,
        then doubled a few times while a probability's Monte Carlo error exceeds 0.04. Where
        ``"auto"`` shares out the effort, 32 or more, each of which draws a doubtful row many times.
    burn_in : int, optional
        Iterations discarded first; by default a tenth as many, from 10 to 100.
    n_chains : int, default=4
        Independent chains.
    n_particles : int, optional
        For the two particle methods; by default three more than the number of modes, or one
        more beyond 250,000 rows. If ``n_iter`` is not set either, particle Gibbs takes more when
        its chains are stuck.
    tol : float, optional
        Stop early once the chains agree and no probability has a larger Monte Carlo error.
        This is checked after 32 iterations and each time the run is lengthened. A mode that was
        never visited has an error too, so it takes at least about ``1 / tol`` effective draws.
    rao_blackwell : bool, default=True
        Average conditional probabilities and means (the mixture estimator), not the draws
        themselves (the empirical estimator).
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
    Doucet and Andrieu, *Iterative Algorithms for State Estimation of Jump Markov Linear Systems*.

    Doucet, Logothetis and Krishnamurthy, *Stochastic Sampling Algorithms for State Estimation of
    Jump Markov Linear Systems*.

    Whiteley, Andrieu and Doucet, *Efficient Bayesian inference for switching state-space models
    using discrete particle Markov chain Monte Carlo methods*.

    Kim, *Dynamic linear models with Markov-switching*.

    Examples
    --------
    >>> from skjmls import JMLSSmoother
    >>> from skjmls.datasets import make_oscillators
    >>> data = make_oscillators(200, random_state=0)
    >>> result = JMLSSmoother(data.model, random_state=0).fit(data.X).infer(data.X)
    >>> result.mode_proba.shape, result.diagnostics.converged
    ((200, 2), True)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **GivenModel._parameter_constraints,
        **SmoothingEstimator._parameter_constraints,
        "method": [SMOOTHERS],
        "n_iter": [count(1, MOST_ITERATIONS), None],
        "burn_in": [count(0, MOST_ITERATIONS), None],
        "n_chains": [count(1, MOST_RUNS)],
        "n_particles": [count(2), None],
        "tol": [Interval(Real, 0, None, closed="left"), None],
        "rao_blackwell": ["boolean"],
    }

    def __init__(
        self,
        model: Any = None,
        *,
        method: str = "auto",
        n_iter: int | None = None,
        burn_in: int | None = None,
        n_chains: int = 4,
        n_particles: int | None = None,
        tol: float | None = None,
        rao_blackwell: bool = True,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        features: str = "states",
    ) -> None:
        self.model = model
        self.method = method
        self.n_iter = n_iter
        self.burn_in = burn_in
        self.n_chains = n_chains
        self.n_particles = n_particles
        self.tol = tol
        self.rao_blackwell = rao_blackwell
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.features = features

    def _accept(self, model: Any, series: Series) -> Any:
        if self.method == "data_augmentation":
            choose_method(model, series, self.method)
        return model

    def _score_method(self) -> str:
        return self._settings().method

    def _settings(self) -> Settings:
        self._validate_params()
        return Settings(
            self.method,
            self.n_iter,
            self.burn_in,
            self.n_chains,
            self.n_particles,
            self.tol or None,
            self.rao_blackwell,
            self._seed,
        )
