"""The laws that an output can have besides the Gaussian: each is discrete, with no noise to learn.

Its *signal* ``eta = C x + D u + obs_offset`` is the natural parameter of an exponential family::

    log p(y | eta) = y eta - cumulant(eta) + log_base(y)

To add a family, write its class, list it in ``FAMILIES``, and give ``expected`` its case.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, gammainccinv, gammaln, log_ndtr, logit, ndtr, pdtr

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.scalars import exp, log, sqrt
from skjmls._core.types import Floats, Ints, Mask, as_ints

GAUSSIAN, POISSON, BERNOULLI = range(3)
NAMES = ("gaussian", "poisson", "bernoulli")
# A larger log rate counts as this one, so that a rate's square is finite.
_LARGEST = 200.0
# NumPy draws no count from a higher log rate.
_DRAWABLE = 43.0
# The logistic function is this mixture of normal distribution functions, to within 5e-5. See
# Monahan and Stefanski, *Normal scale mixture approximations to F*(z) and computation of the
# logistic-normal integral*.
_SHARES = (0.252201578098282, 0.585225059235736, 0.162573362665982)
_SLOPES = (0.907930837449693, 0.577787276140136, 0.364037729479770)


class Family(ABC):
    """One law. Its values are the whole numbers from 0 to ``most``."""

    most: float
    values: str  # the same in words

    def allows(self, y: Floats) -> Mask:
        """Mark the cells that are possible or missing."""
        return ~((y < 0) | (y > self.most) | (y > np.floor(y)))

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Return the signal that gives a mean."""

    @abstractmethod
    def log_base(self, y: Floats) -> Floats:
        """Return the part of the log density that has no signal in it."""

    @abstractmethod
    def draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Draw one value for each signal."""

    @abstractmethod
    def cdf(self, y: Floats, signal: Floats) -> Floats:
        """Return the probability of at most ``y``, which is below ``most``."""

    @abstractmethod
    def threshold(self, y: Floats, score: Floats) -> Floats:
        """Return the signal at which ``cdf`` is that of a standard normal at ``-score``."""


class Poisson(Family):
    """Counts, whose signal is the log rate."""

    most, values = math.inf, "whole numbers from 0 up"

    def link(self, mean: Floats) -> Floats:
        """Return the logarithm."""
        return np.log(mean)

    def log_base(self, y: Floats) -> Floats:
        """Return minus the log factorial, from a table if that is the shorter way."""
        if (top := y.max(initial=0)) < y.size:
            return -gammaln(np.arange(top + 1) + 1)[y.astype(np.intp)]
        return -gammaln(y + 1)

    def draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Draw counts."""
        if not (signal < _DRAWABLE).all():
            raise ValueError(
                f"A simulated log rate is {signal.max():.3g}, which is too high to draw a count "
                "from. Give the model a narrower init_cov, or draw fewer rows."
            )
        return rng.poisson(np.exp(signal)).astype(np.float64)

    def cdf(self, y: Floats, signal: Floats) -> Floats:
        """Return Poisson's distribution function."""
        return pdtr(y, np.exp(np.minimum(signal, _LARGEST)))

    def threshold(self, y: Floats, score: Floats) -> Floats:
        """Invert it by the gamma function."""
        return np.log(gammainccinv(y + 1, ndtr(-score)))


class Bernoulli(Family):
    """Choices, whose signal is the log odds of a 1."""

    most, values = 1, "0 and 1"

    def link(self, mean: Floats) -> Floats:
        """Return the log odds."""
        return logit(mean)

    def log_base(self, y: Floats) -> Floats:
        """Return zeros."""
        return np.zeros(y.shape)

    def draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Draw choices."""
        return (rng.random(signal.shape) < expit(signal)).astype(np.float64)

    def cdf(self, y: Floats, signal: Floats) -> Floats:
        """Return the probability of a 0."""
        return expit(0 * y - signal)

    def threshold(self, y: Floats, score: Floats) -> Floats:
        """Invert it."""
        return 0 * y + log_ndtr(score) - log_ndtr(-score)


FAMILIES: dict[int, Family] = {POISSON: Poisson(), BERNOULLI: Bernoulli()}


@inline
def expected(code: int, mean: float, variance: float) -> tuple[float, float, float, float]:
    """Return the means of the cumulant and its first three derivatives, for a normal signal."""
    if code == POISSON:
        rate = exp(min(mean + variance / 2, _LARGEST))
        return rate, rate, rate, rate
    if variance == 0.0:
        odds = exp(-abs(mean))
        p, spread = (1.0 if mean > 0 else odds) / (1 + odds), odds / (1 + odds) ** 2
        return max(mean, 0.0) + log(1 + odds), p, spread, spread * (1 - 2 * p)
    cumulant = first = second = third = 0.0
    for i in range(len(_SHARES)):
        width = sqrt(_SLOPES[i] ** -2 + variance)
        z = mean / width
        below = _SHARES[i] * math.erfc(-z / math.sqrt(2.0)) / 2
        height = _SHARES[i] * exp(-z * z / 2) / math.sqrt(2 * math.pi)
        cumulant += mean * below + width * height
        first += below
        second += height / width
        third -= z * height / width**2
    return cumulant, first, second, third


class Expected(NamedTuple):
    """What ``expected`` gives, with the outputs along the last axis."""

    cumulant: Floats
    mean: Floats
    variance: Floats  # given the signal


def expectations(codes: Ints, mean: Floats, variance: Floats | None = None) -> Expected:
    """Apply ``expected`` to arrays; with no ``variance`` the signals are known."""
    flat = np.array(mean, np.float64, order="C").reshape(-1, len(codes))
    spread = np.zeros((1, len(codes))) if variance is None else np.array(variance, order="C")
    out = np.empty((len(Expected._fields), *flat.shape))
    _expect_all(out, as_ints(codes), flat, spread.reshape(-1, len(codes)))
    return Expected(*out.reshape(len(out), *mean.shape))


@kernel
def _expect_all(out: Floats, codes: Ints, mean: Floats, variance: Floats) -> None:
    for t in range(len(mean)):
        spread = variance[t if len(variance) > 1 else 0]
        for j in range(len(codes)):
            out[0, t, j], out[1, t, j], out[2, t, j], _ = expected(codes[j], mean[t, j], spread[j])


def codes_of(family: str | tuple[str, ...], n_obs: int) -> Ints:
    """Return each output's code, or none at all if every one is Gaussian."""
    names = [family] * n_obs if isinstance(family, str) else family
    codes = np.array([NAMES.index(name) for name in names], np.int64)
    return codes if codes.any() else codes[:0]


def is_discrete(model: Any) -> bool:
    """Say whether a model or a ``System`` has any output that is not Gaussian."""
    family = getattr(model, "family", NAMES[GAUSSIAN])
    return family != NAMES[GAUSSIAN] if isinstance(family, str) else len(family) > 0


def by_family(codes: Ints) -> Iterator[tuple[Family, Ints]]:
    """Yield each discrete family that is present, with its columns."""
    for code, family in FAMILIES.items():
        if len(columns := np.flatnonzero(codes == code)):
            yield family, columns


def draw_discrete(codes: Ints, rows: Floats, rng: np.random.Generator) -> None:
    """Replace the discrete outputs' signals by draws."""
    for family, columns in by_family(codes):
        rows[..., columns] = family.draw(rows[..., columns], rng)


def with_noise(R: Floats, codes: Ints, variance: float) -> Floats:
    """Return covariances in which each discrete output is apart, and has this variance."""
    if not len(codes):
        return R
    is_gaussian = codes == GAUSSIAN
    return np.where(np.outer(is_gaussian, is_gaussian), R, variance * np.eye(len(codes)))
