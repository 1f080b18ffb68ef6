"""What an input can act on, which says where it may be missing.

An effect on the state, on the modes or on a lagged output is taken to last for the rest of its
sequence, and a user's function is taken to read every input.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.arrays import ON_INPUTS, REGRESSIONS
from skjmls._core.types import Mask

from .nonlinear import NonlinearJMLS
from .varying import base_of


def _read_by(functions: list[Any], n_inputs: int) -> Mask:
    every = range(n_inputs)
    return np.isin(every, [i for each in functions for i in getattr(each, "reads", every)])


class Reach(NamedTuple):
    """Masks whose last axis is the inputs."""

    outputs: Mask  # (m, q) of its own row
    delayed: Mask  # the state, ``delay`` rows later
    state: Mask  # the move of the state into its own row
    modes: Mask  # the move of the mode into its own row
    delay: int
    has_lags: bool
    couples_rows: bool = False  # a row's matrices also shape the next row's noise

    @classmethod
    def of_entries(
        cls, acts: Mapping[str, Any], functions: Mapping[str, Any], delay: int, has_lags: bool
    ) -> "Reach":
        """Take, for each of ``ON_INPUTS``, the entries by mode that need not be zero."""
        B, D, slopes = (acts[name] != 0 for name in ("B", "D", "switch_input"))
        has_state, n_inputs = B.shape[1] > 0, B.shape[2]

        def read_by(*names: str) -> Mask:
            return _read_by([functions[k] for k in names if k in functions], n_inputs)

        state, obs = ((*each.coefficients, each.noise) for each in REGRESSIONS)
        return cls(
            outputs=D.any(axis=0) | read_by(*obs),
            delayed=B.any(axis=(0, 1)) | (has_state & read_by("B")),
            state=has_state & read_by(*state),
            modes=(slopes.any(axis=(0, 1)) | read_by("transmat")) & (len(slopes) > 1),
            delay=delay,
            has_lags=has_lags,
        )

    @classmethod
    def of(cls, model: Any, n_inputs: int, pairwise: bool = False) -> "Reach":
        """Return that of a model, in a ``pairwise`` chain or not."""
        model = getattr(model, "model", model)
        system = base_of(model)._system(np.empty((0, n_inputs)))
        acts, functions = {k: system.by_mode(k) for k in ON_INPUTS}, getattr(model, "functions", {})
        reach = cls.of_entries(acts, functions, model.input_delay, model.n_lags > 0)
        if isinstance(model, NonlinearJMLS):
            move, observe = (
                _read_by([f.function for f in each], n_inputs) for each in model._functions
            )
            reach = reach._replace(delayed=reach.delayed | move, outputs=reach.outputs | observe)
        return reach._replace(couples_rows=pairwise and bool(functions))

    def ends_with_row(self, seen: Mask, is_first: bool) -> Mask:
        """Say which inputs of a row act on none of its ``seen`` outputs, and on no later row."""
        lasts = (self.state | self.modes) & (not is_first) | self.couples_rows
        lasts |= self.delayed & (self.delay > 0 or not is_first)
        return np.asarray(~(lasts | self.outputs[seen | self.has_lags].any(axis=0)))
