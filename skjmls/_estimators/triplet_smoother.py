"""``TripletSmoother``."""

from typing import Any, ClassVar

from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.moments.estimates import concatenate
from skjmls._inference.parallel.workers import blocks
from skjmls._inference.smoothing.triplet import TripletEstimates, run_triplet
from skjmls._model.jmls import JMLS
from skjmls._model.nonlinear import NonlinearJMLS, refuse_nonlinear
from skjmls._model.triplet import TripletModel

from .base_given_model import GivenModel, Identifier
from .identifier import RBPSAEMIdentifier
from .identifier_cv import RBPSAEMIdentifierCV
from .results.per_row import TripletResult
from .shared_docstrings import documented
from .sklearn_private import StrOptions


@documented
class TripletSmoother(GivenModel):
    """Estimate the hidden state of a linear Gaussian triplet Markov chain, exactly.

    These are the algorithms of Ait-El-Fquih and Desbouvries. There are no modes, so
    ``predict`` gives the states.

    Parameters
    ----------
    model : TripletModel, JMLS, RBPSAEMIdentifier or RBPSAEMIdentifierCV, optional
        The model. A ``JMLS``, or the identifier that learns one, must have one mode and no
        inputs. None learns a model with one state.
    method : {"rts", "two_filter", "filter"}, default="two_filter"
        The two smoothers agree, but the two-filter one inverts no covariance and so keeps
        more digits on nearly deterministic dynamics. ``"filter"`` uses no later row.
    input_columns : None
        Triplet chains have no inputs; give a ``TripletModel`` an ``offset`` by row.
    $common

    Attributes
    ----------
    model_ : TripletModel
        The model in use.
    $identifier
    $features

    References
    ----------
    Ait-El-Fquih and Desbouvries, *Bayesian smoothing algorithms in pairwise and triplet Markov
    chains*.

    Examples
    --------
    >>> from skjmls import JMLS, TripletModel, TripletSmoother
    >>> white = JMLS(A=0.9, Q=1, C=1, R=1)
    >>> model = TripletModel.from_colored_noise(white, measurement_ar=-0.8)
    >>> X = model.sample(50, random_state=0).observations
    >>> TripletSmoother(model).fit(X).predict(X).shape
    (50, 3)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **GivenModel._parameter_constraints,
        "model": [TripletModel, JMLS, NonlinearJMLS, RBPSAEMIdentifier, RBPSAEMIdentifierCV, None],
        "method": [StrOptions({"rts", "two_filter", "filter"})],
    }
    _usable: ClassVar[dict[str, Any]] = {
        "n_modes": 1,
        "n_states": [1, 2, 3, 4],
        "n_lags": 0,
        "df": None,
    }

    def __init__(
        self,
        model: Any = None,
        *,
        method: str = "two_filter",
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.model = model
        self.method = method
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _learn(self, identifier: Identifier, X: Any, modes: Any) -> Any:
        if isinstance(identifier, RBPSAEMIdentifierCV):
            return super()._learn(identifier, X, modes)
        if identifier.init is None and identifier.n_modes is None:
            identifier.set_params(n_modes=1)
        if identifier.n_lags or identifier.df:
            raise ValueError("A triplet chain has no n_lags or df. Use JMLSSmoother.")
        has_state = identifier._size("n_states", 1) > 0
        if identifier._size("n_modes", 1) > 1 or not has_state or self._layout.inputs:
            raise ValueError("A triplet chain is learned with one mode, a state and no inputs.")
        return super()._learn(identifier, X, modes)

    def _accept(self, model: Any, series: Series) -> TripletModel:
        refuse_nonlinear(model, "TripletSmoother", "JMLSSmoother")
        triplet = model if isinstance(model, TripletModel) else TripletModel.from_jmls(model)
        triplet._clocked(series)
        return triplet

    def _run(self, series: Series, method: str) -> TripletEstimates:
        self._validate_params()
        tasks = [(self.model_, series.take(rows), method) for rows in blocks(series)]
        with self._workers() as workers:
            return concatenate(workers.map(run_triplet, tasks, steps=1))

    def _score_rows(self, series: Series) -> Floats:
        return self._run(series, "filter").log_likelihood

    def infer(self, X: Any) -> TripletResult:
        """Return everything from one run.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        TripletResult
            With ``state_mean``, ``state_cov``, ``obs_mean`` and ``log_likelihood``.
        """
        data = self._read(X)
        found = self._run(data.series, self.method)
        return TripletResult(
            state_mean=data.restore(found.mean),
            state_cov=data.restore(found.cov),
            obs_mean=data.restore(found.obs_mean),
            obs_var=data.restore(found.obs_var),
            log_likelihood=float(found.log_likelihood.sum()),
            labels=self._labels(data),
        )

    def transform(self, X: Any) -> Floats:
        """Return the estimated states.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_states)
            The posterior means.
        """
        return self.infer(X).state_mean

    def predict(self, X: Any) -> Floats:
        """Return the estimated states, always as an array.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_states)
            The posterior means.
        """
        return self.infer(X).state_mean
