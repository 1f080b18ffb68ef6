"""Split R-hat and effective sample sizes of draws, on their ranks.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner, *Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC*.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.types import Floats, Ints

# Beyond these a run is reported as not converged.
MAX_R_HAT, LEAST_ESS = 1.05, 100


@dataclass(frozen=True, repr=False, eq=False)
class ModelDiagnostics:
    """How far draws of the parameters can be trusted.

    Attributes
    ----------
    r_hat : dict of ndarray
        Each parameter's split R-hat, with NaN in a fixed entry. Above 1.05 the chains disagree.
    ess : dict of ndarray
        Its effective sample size, for the bulk of the draws.
    """

    r_hat: dict[str, Floats]
    ess: dict[str, Floats]

    @property
    def max_r_hat(self) -> float:
        """The largest R-hat."""
        return float(np.nanmax(np.hstack([1.0, *map(np.ravel, self.r_hat.values())])))

    @property
    def min_ess(self) -> float:
        """The least effective sample size; zero if no parameter has moved."""
        sizes = np.hstack([*map(np.ravel, self.ess.values())])
        return float(np.nan_to_num(np.fmin.reduce(sizes)))

    @property
    def converged(self) -> bool:
        """Whether every R-hat is below 1.05, and every effective sample size at least 100."""
        return self.max_r_hat < MAX_R_HAT and self.min_ess >= LEAST_ESS

    def __repr__(self) -> str:
        return (
            f"ModelDiagnostics(converged={self.converged}, max r_hat={self.max_r_hat:.3f}, "
            f"min ess={self.min_ess:.0f})"
        )


def by_chain(values: Floats, chain: Ints) -> Floats:
    """Return draws with the leading axes (chain, draw), each chain cut to the shortest."""
    counts = np.bincount(chain)
    return values[(np.cumsum(counts) - counts)[:, None] + np.arange(counts.min())]


def _diagnose(draws: Floats) -> tuple[float, float]:
    if not np.ptp(draws) > 1e-12 * abs(draws).max():
        return np.nan, np.nan
    if (length := draws.shape[1] // 2) < 2:
        return np.inf, 1.0
    halves = np.vstack([draws[:, :length], draws[:, -length:]])
    halves = ndtri((rankdata(halves) - 3 / 8) / (halves.size + 1 / 4)).reshape(halves.shape)
    power = abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    within = covariance[0] * length / (length - 1) + NOT_ZERO
    total = covariance[0] + halves.mean(axis=1).var(ddof=1)
    pairs = (1 - (within - covariance) / total)[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1  # Geyer's initial monotone sequence
    return np.sqrt(total / within), halves.size / max(time, 1.0)


def diagnose(values: dict[str, Floats], chain: Ints) -> ModelDiagnostics:
    """Diagnose every entry of the values."""
    r_hat, ess = {}, {}
    for name, draws in values.items():
        found = [_diagnose(by_chain(each, chain)) for each in draws.reshape(len(draws), -1).T]
        r_hat[name], ess[name] = np.transpose(found).reshape(2, *draws.shape[1:])
    return ModelDiagnostics(r_hat, ess)
