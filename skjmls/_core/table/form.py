"""The modes and states of a whole table, which lags and tails can make more than the model's."""

from typing import Any, NamedTuple

from skjmls._core.types import Floats, Ints

from . import scale_mixture
from .series import Series
from .tails import has_tails


class Form(NamedTuple):
    """The table's sizes, and the way back to the model's modes and states."""

    n_modes: int
    n_states: int
    n_scales: int  # table modes for each of the model's
    n_own_states: int  # the model's, which come first

    @property
    def is_closed(self) -> bool:
        """Whether exact inference takes a single pass."""
        return self.n_modes == 1 or self.n_states == 0

    def own_modes(self, path: Ints) -> Ints:
        """Forget the components of a path."""
        return path // self.n_scales

    def over_scales(self, by_mode: Floats) -> Floats:
        """Sum ``(T, table modes, ...)`` into the model's modes."""
        return over_variants(by_mode, self.n_modes // self.n_scales)

    def own_states(self, states: Floats) -> Floats:
        """Drop the held cells from the last axis."""
        n = self.n_own_states
        return states if n == self.n_states else states[..., :n].copy()


def over_variants(by_mode: Floats, n_modes: int) -> Floats:
    """Sum ``(T, table modes, ...)`` into the model's modes, each of which has as many variants."""
    if by_mode.shape[1] == n_modes:
        return by_mode
    shape = len(by_mode), n_modes, by_mode.shape[1] // n_modes, *by_mode.shape[2:]
    return by_mode.reshape(shape).sum(axis=2)


def form_of(model: Any, series: Series) -> Form:
    """Return the form of the table that a model, or a ``System``, has on a series."""
    n_states = model.n_states + series.most_held
    n_scales = scale_mixture.n_scales(model.n_obs) if n_states and has_tails(model) else 1
    return Form(model.n_modes * n_scales, n_states, n_scales, model.n_states)
