"""The base of the estimators that use all the rows, and their warnings."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.sampling.diagnostics import MAX_R_HAT, Diagnostics
from skjmls._inference.sampling.mcmc import Settings
from skjmls._inference.sampling.samplers import SAMPLERS
from skjmls._inference.smoothing import choose_smoother
from skjmls._model.checks import as_count

from .base_posterior import PosteriorEstimator
from .results.draws import PosteriorDraws
from .sklearn_private import StrOptions

SMOOTHERS = StrOptions({"auto", *choose_smoother.ONE_PASS, *SAMPLERS})


def _warn_unconverged(diagnostics: Diagnostics | None, settings: Settings) -> None:
    if diagnostics is None or diagnostics.converged:
        return
    worst, error = diagnostics.r_hat.max(axis=1), diagnostics.mcse.max()
    finding = f"The Monte Carlo error is {error:.3g}, above tol={settings.tol}"
    if worst.max() > MAX_R_HAT:
        finding = (
            f"The chains disagree on {(worst > MAX_R_HAT).sum()} row(s) (largest split R-hat "
            f"{worst.max():.2f}, Monte Carlo error {error:.2f})"
        )
    advice = "raise n_iter or n_particles"
    if settings.method not in ("auto", "particle_gibbs"):
        advice = "use method='auto', which mixes better, or raise n_iter"
    warnings.warn(
        f"{finding} after {diagnostics.n_iter} iterations. In JMLSSmoother, {advice}.",
        ConvergenceWarning,
        stacklevel=5,
    )


class SmoothingEstimator(PosteriorEstimator):
    """Smooths with ``_settings``, which but for the method are those of ``JMLSSmoother()``."""

    _method_parameter = "method"

    def _settings(self) -> Settings:
        self._validate_params()
        method = getattr(self, self._method_parameter)
        return Settings(method, None, None, 4, None, None, True, self._seed)

    def _score_method(self) -> str:
        """Return ``"exact"`` to score by enumeration; any other method scores by GPB2."""
        return "auto"

    def _checked_settings(self, series: Series) -> Settings:
        settings, name = self._settings(), self._method_parameter
        if choose_smoother.may_be_trapped(self.model_, series, settings.method):
            warnings.warn(
                f"{name}='gibbs' changes one row at a time, and with zeros in transmat it may "
                f"never reach some paths, so its answer can be wrong. Use {name}='auto'.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return settings

    def _estimate(self, series: Series, states: bool) -> choose_smoother.Smoothed:
        settings = self._checked_settings(series)
        with self._workers() as workers:
            result = choose_smoother.smooth(self.model_, series, settings, workers, states)
        _warn_unconverged(result.diagnostics, settings)
        if settings.method == "exact" and self._score_method() != "exact":
            return result._replace(scores=None)
        return result

    def _score_rows(self, series: Series) -> Floats:
        with self._workers() as workers:
            return choose_smoother.score_rows(self.model_, series, self._score_method(), workers)

    def sample_posterior(self, X: Any, n_draws: int = 100) -> PosteriorDraws:
        """Draw mode paths and states from their joint posterior.

        Draws are spread evenly over the chains and their iterations, which are raised
        if there are too few. ``"adjoint"`` and ``"kim"`` have no draws, so ``"auto"`` stands in.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        n_draws : int, default=100
            Number of draws in all.

        Returns
        -------
        PosteriorDraws
            With ``modes``, ``states`` and ``to_arviz()``.
        """
        data, n_draws = self._read(X), as_count("n_draws", n_draws, 1)
        settings = self._checked_settings(data.series)
        if data.unknown:
            data.unknown.require_modes()
        with self._workers() as workers:
            drawn = choose_smoother.draw(self.model_, data.series, settings, workers, n_draws)
        modes, states, diagnostics = drawn
        _warn_unconverged(diagnostics, settings)
        chain: Ints = np.repeat(np.arange(len(modes)), [len(part) for part in modes])
        draws = PosteriorDraws(
            data.restore(np.concatenate(modes), axis=1),
            data.restore(np.concatenate(states), axis=1),
            chain,
            data.restore_diagnostics(diagnostics),
            labels=self._labels(data),
        )
        return data.blanked(draws)
