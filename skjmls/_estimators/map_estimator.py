"""``JMLSMapEstimator``."""

import warnings
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.decoding.best_path import BestPath, best_path
from skjmls._inference.decoding.map_targets import TARGETS, Modes, require_defined
from skjmls._inference.decoding.schedules import SCHEDULES, temperatures
from skjmls._inference.decoding.search import Plan
from skjmls._model.checks import refuse_discrete
from skjmls._model.nonlinear import refuse_nonlinear
from skjmls._model.varying import linear_part

from .base import MOST_RUNS, count
from .base_given_model import GivenModel
from .reading.data import Data
from .results.per_row import MapResult
from .shared_docstrings import documented
from .sklearn_private import Interval, StrOptions

_POSITIVE = Interval(Real, 0, np.inf, closed="neither")


@documented
class JMLSMapEstimator(GivenModel):
    """Find the most probable path, which never holds a forbidden move.

    The problem is NP-hard, so the path is the best one found. ``score`` is the objective per
    row, with all its constants, so a grid search can rank settings without labels;
    ``score_samples`` gives each row's term of it.

    With a state and ``df``, ``"modes"`` and ``"joint"`` also choose each row's noise scale from a
    few values, and their objectives include it. A gap in a model with lags needs ``"modes"``.

    Parameters
    ----------
    $model
    target : {"modes", "joint", "states"}, default="modes"
        Maximise log p(r, y), log p(x, r, y) or log p(x, y). ``"joint"`` needs a regular ``R``
        and states that cannot reveal the modes. ``"states"`` needs regular ``Q``, ``R`` and
        ``init_cov``, and its modes are the best ones for those states.
    method : str, default="auto"
        One of:

        - ``"auto"``: beam searches that merge paths at different depths, spliced together.
          For ``"states"``, the smoothed states of the other two targets' paths, which only
          ``polish`` takes to a maximum.
        - ``"beam"``: one beam search, merging paths whose last 20 modes agree, or fewer with
          more than 8 modes. Not for ``"states"``.
        - ``"ascent"``: Doucet and Andrieu's coordinate ascent, one row's mode or state at a
          time; for ``"joint"``, the best states and modes in turn. On ``"states"`` it crawls
          when ``Q`` is small: it hands over to ``polish`` after 100 sweeps, and without that
          warns if it stalls short of a maximum or is still rising after 5,000.
        - ``"anneal"``: tempered collapsed Gibbs for ``"modes"``, tempered data augmentation for
          ``"joint"``, and accept-reject Metropolis for ``"states"``.
        - ``"metropolis"``: annealing with proposals from data augmentation; ``"modes"`` only.
    schedule : str or callable, default="exponential"
        How the temperature ``T`` falls with the iteration ``i``: ``"linear"`` (``1 / T`` is linear
        in ``i``), ``"exponential"``, ``"polynomial"`` (a power of ``i + 1``) or ``"logarithmic"``
        (``1 / T`` is linear in ``log(i + 1)``). A callable takes ``i``, from 0, or ``(i, n_iter)``,
        and returns the temperature.
    start_temperature : float, default=1.5
        The first temperature.
    end_temperature : float, default=0.1
        The last.
    n_iter : int, default=200
        Annealing steps.
    n_init : int, default=1
        Independent runs of ascent or annealing, each from a rough draw of the posterior.
    beam_width : int, default=112
        Paths that a beam search holds.
    polish : bool, default=True
        Climb from the best path seen to a local maximum: by single changes of mode for
        ``"modes"``; by those and the best states and modes in turn for ``"joint"``; by
        coordinate sweeps and EM steps of the whole path for ``"states"``. Without it, the
        result is the best path seen, which need not be the last.
    $input_columns
    $common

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

    Examples
    --------
    >>> from skjmls import JMLSMapEstimator
    >>> from skjmls.models import level_shifts
    >>> X = [[0.1], [-0.4], [9.0], [0.3], [0.0], [12.2], [11.8], [12.1]]
    >>> JMLSMapEstimator(level_shifts()).fit(X).predict(X)
    array([0, 0, 2, 0, 0, 1, 0, 0])
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **GivenModel._parameter_constraints,
        "target": [StrOptions(set(TARGETS))],
        "method": [StrOptions(set(Modes.methods))],
        "schedule": [StrOptions(set(SCHEDULES)), callable],
        "start_temperature": [_POSITIVE],
        "end_temperature": [_POSITIVE],
        "n_iter": [count(1)],
        "n_init": [count(1, MOST_RUNS)],
        "beam_width": [count(1)],
        "polish": ["boolean"],
    }

    def __init__(
        self,
        model: Any = None,
        *,
        target: str = "modes",
        method: str = "auto",
        schedule: Any = "exponential",
        start_temperature: float = 1.5,
        end_temperature: float = 0.1,
        n_iter: int = 200,
        n_init: int = 1,
        beam_width: int = 112,
        polish: bool = True,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.model = model
        self.target = target
        self.method = method
        self.schedule = schedule
        self.start_temperature = start_temperature
        self.end_temperature = end_temperature
        self.n_iter = n_iter
        self.n_init = n_init
        self.beam_width = beam_width
        self.polish = polish
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _plan(self, model: Any, series: Series) -> Plan:
        self._validate_params()
        if self.target != "modes":
            refuse_nonlinear(model, f"target={self.target!r}", "target='modes', or JMLSSmoother")
            refuse_discrete(model, f"target={self.target!r}", "target='modes', or JMLSSmoother")
        require_defined(linear_part(model)._system(series.u), series, self.target, self.method)
        require_memory(4 * self.n_iter, f"Annealing for {self.n_iter:,} steps", "Lower n_iter")
        ends = self.start_temperature, self.end_temperature
        cooling = temperatures(self.schedule, *ends, self.n_iter)
        sizes = self.n_init, self.beam_width
        return Plan(self.target, self.method, cooling, *sizes, self.polish, self._seed)

    def _with_unknown(self, data: Data, model: Any) -> Data:
        data = super()._with_unknown(data, model)
        if data.unknown:
            data.unknown.require_states()
        return data

    def _accept(self, model: Any, series: Series) -> Any:
        self._plan(model, series)
        return model

    def _decode(self, series: Series) -> BestPath:
        plan = self._plan(self.model_, series)
        with self._workers() as workers:
            found = best_path(self.model_, series, plan, workers)
        if not found.converged:
            message = "The ascent was still rising when it stopped, so this is no local maximum."
            advice = "" if self.polish else " Set polish=True to finish it."
            warnings.warn(message + advice, ConvergenceWarning, stacklevel=3)
        return found

    def _score_rows(self, series: Series) -> Floats:
        return self._decode(series).terms

    def predict(self, X: Any) -> Ints:
        """Return the best path's modes.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples,)
            The mode of each row.
        """
        data = self._read(X)
        return data.restore(self._decode(data.series).modes)

    def transform(self, X: Any) -> Floats:
        """Return the best path's states; for ``target="modes"``, their mean given the modes.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_states)
            The state of each row.
        """
        data = self._read(X)
        return data.restore(self._decode(data.series).states)

    def infer(self, X: Any) -> MapResult:
        """Return everything from one search.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        MapResult
            With ``modes``, ``state_mean``, ``objective`` and ``trace``.
        """
        data = self._read(X)
        found = self._decode(data.series)
        along = found.estimates()
        result = MapResult(
            modes=data.restore(found.modes),
            state_mean=data.restore(found.states),
            obs_mean=data.restore(along.obs_mean),
            obs_weight=data.restore(along.obs_weight),
            objective=float(found.terms.sum()),
            trace=found.trace,
            exact=found.is_exact,
            obs_var=data.restore(along.obs_var),
            labels=self._labels(data),
        )
        return data.blanked(result)
