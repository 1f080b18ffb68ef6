"""The posterior of named parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._learning.named.fit import Request, set_up
from skjmls._learning.objectives.adjoint.outer_product import outer_product
from skjmls._learning.parameters.priors import log_df_prior, log_weak_prior
from skjmls._model.varying import Model

from .posterior import Posterior

# A fit can end at a bound, from where no step could be seen to matter. The sampler starts within
# this many units of the logarithm or the logit from the user's start.
_FURTHEST = 5.0


class NamedPosterior(Posterior):
    """A value between two bounds is uniform. Any other has the weak prior about its bound or start.

    Its unit is the largest of the start, the estimate, and the error that one row would leave.
    """

    def __init__(
        self, request: Request, series: Series, labels: Ints | None, estimates: Mapping[str, Any]
    ) -> None:
        likelihood, given = set_up(request, series, labels)
        coordinates = likelihood.coordinates
        fit = coordinates.point(estimates)
        self._likelihood = likelihood.linearized_at(fit).held_at(fit)
        self._is_scale, self._is_plain = coordinates.is_scale, ~coordinates.bounded
        self._is_df = np.arange(len(fit)) >= len(fit) - request.learns_df
        self._is_between = coordinates.bounded & ~self._is_scale & ~self._is_df
        information = np.diag(
            outer_product(self._likelihood, self._likelihood.run(fit)).information
        )
        one_row = np.nan_to_num(np.sqrt(len(series) / information), posinf=0.0)
        unit = np.maximum.reduce([abs(given), abs(fit), one_row])
        self._centre, self._log_unit = given, np.maximum(given, fit)
        self._unit = np.where(unit > 0, unit, 1.0)
        self.start = np.where(self._is_between, fit.clip(-_FURTHEST, _FURTHEST), fit)
        self.start = np.where(self._is_scale, np.maximum(fit, given - _FURTHEST), self.start)

    def log_density(self, points: Floats) -> Floats:
        """Return that of each row."""
        logs, logits = (points - self._log_unit)[:, self._is_scale], points[:, self._is_between]
        log_prior = log_weak_prior(((points - self._centre) / self._unit)[:, self._is_plain])
        log_prior += log_weak_prior(np.exp(logs)) + logs.sum(axis=1)
        log_prior += (logits - 2 * np.logaddexp(0, logits)).sum(axis=1)
        if (logit := points[:, self._is_df]).size:  # of its place between 1 and its upper bound
            log_span = np.log(self._likelihood.coordinates.high[-1] - 1)
            log_rest = -np.logaddexp(0, logit)
            log_prior += log_df_prior(log_span + logit + log_rest) + log_rest[:, 0]
        return log_prior + [self._likelihood.value(each) for each in points]

    def draw(self, point: Floats) -> tuple[Model, dict[str, Floats]]:
        """The modes keep the order of ``build``."""
        return self._likelihood.model(point), self._likelihood.coordinates.values(point)
