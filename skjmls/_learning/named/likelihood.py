"""The GPB2 log-likelihood of a family, as a function of a point.

With lags it is conditional on each sequence's first rows, as in every fit. Their own density would
mislead: under a diffuse presample it has a tall, narrow peak where the last lag's coefficient is 0.
The state's default diffuse prior is held too. It is a multiple of the noise, so if it moved, the
first rows would reward a smaller noise for nothing.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.types import Floats, Ints, Mask
from skjmls._inference.linearizing.equations import Beliefs, linearize_about
from skjmls._inference.linearizing.forward import forward
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.objectives.adjoint.groups import Grouped
from skjmls._learning.objectives.adjoint.likelihood import Likelihood
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.parametric import ParametricJMLS, Refused
from skjmls._model.varying import Model, base_of

from .coordinates import NamedCoordinates


@dataclass(frozen=True)
class NamedLikelihood(Likelihood):
    """A ``ParametricJMLS`` on a series.

    ``df`` replaces that of ``build``. With ``learns_df`` it is the last of the coordinates.
    """

    family: ParametricJMLS
    coordinates: NamedCoordinates
    data: Grouped
    labels: Ints | None = None
    df: float | None = None
    learns_df: bool = False
    diffuse: Floats | None = None  # in place of a default ``init_cov`` that is diffuse
    workers: Workers = field(default_factory=Workers)
    about: ByEquation[Beliefs] | None = (
        None  # the beliefs about which a nonlinear model is linearised
    )

    @property
    def is_logarithm(self) -> Mask:
        """Whether each entry has a bound."""
        return self.coordinates.bounded

    @cached_property
    def _presample(self) -> dict[str, Floats]:
        """A law for the rows taken as given, which no mode and no parameter changes."""
        y, n_modes, n_lags = self.data.series.y, self.family.n_modes, self.family.n_lags
        cells = np.ma.masked_invalid(y)
        mean, variance = cells.mean(axis=0).filled(0.0), cells.var(axis=0).filled(0.0)
        cov = np.diag(np.tile(np.where(variance > 0, variance, 1.0), n_lags))
        return {
            "init_lag_mean": np.tile(mean, (n_modes, n_lags)),
            "init_lag_cov": np.tile(cov, (n_modes, 1, 1)),
        }

    def _member(self, point: Floats) -> tuple[Model, float | None]:
        """Return what ``build`` gives, and the ``df`` to use."""
        values = self.coordinates.values(point)
        df = float(values.pop("df")) if self.learns_df else self.df
        model = self.family._member(values)
        if df is not None and model.df != self.family.df:
            raise ValueError(
                "build sets df from its parameters, so the identifier cannot set it too. Leave "
                "the identifier's df out."
            )
        return model, df or model.df

    def model(self, point: Floats) -> Model:
        """Return the model."""
        model, df = self._member(point)
        return model if df == model.df else model.replace(df=df)

    def linearized_at(self, point: Floats) -> "NamedLikelihood":
        """Hold the filter's beliefs at a point, if the model is nonlinear."""
        if not isinstance(model := self.model(point), NonlinearJMLS):
            return self
        return replace(self, about=forward(model, self.data.series, keep=True).about)

    def held_at(self, point: Floats) -> "NamedLikelihood":
        """Hold the diffuse prior of the model at a point, unless the one held is much like it."""
        base = base_of(self._member(point)[0])
        if not base._diffuse:
            return self
        if self.diffuse is not None:
            ratios = np.diag(base.init_cov[0]) / np.diag(self.diffuse[0, 0])
            if (abs(np.log10(ratios)) < 2).all():
                return self
        return replace(self, diffuse=np.array(base.init_cov[None]))

    def system(self, point: Floats) -> System:
        """Return the model's arrays, with one row for each group."""
        model, df = self._member(point)
        try:
            if isinstance(model, NonlinearJMLS) and self.about:
                system = linearize_about(model, self.data.series, self.about)
            else:
                system = model._system(self.data.series.u[self.data.examples])
        except (ValueError, ArithmeticError) as error:
            raise Refused(f"the model's functions failed: {error}") from error
        if self.diffuse is not None and base_of(model)._diffuse:
            system = system._replace(init_cov=self.diffuse)
        return system._replace(df=df or math.inf, **self._presample)
