"""What an input can act on, which says where it may be missing.

An effect on the state, on the modes or on a lagged output is taken to last for the rest of its
sequence, and a function of a ``VaryingJMLS`` is taken to read every input.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.arrays import ARRAYS, ON_INPUTS
from skjmls._core.types import Mask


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
        cls, acts: Mapping[str, Any], functions: Collection[str], delay: int, has_lags: bool
    ) -> "Reach":
        """Take, for each of ``ON_INPUTS``, the entries by mode that need not be zero."""
        B, D, slopes = (acts[name] != 0 for name in ("B", "D", "switch_input"))
        equations, has_state = {ARRAYS[name].equation for name in functions}, B.shape[1] > 0
        return cls(
            outputs=D.any(axis=0) | ("obs" in equations),
            delayed=B.any(axis=(0, 1)) | (has_state and "B" in functions),
            state=np.full(B.shape[2], has_state and "state" in equations),
            modes=(slopes.any(axis=(0, 1)) | ("transmat" in functions)) & (len(slopes) > 1),
            delay=delay,
            has_lags=has_lags,
        )

    @classmethod
    def of(cls, model: Any, n_inputs: int, pairwise: bool = False) -> "Reach":
        """Return that of a model, in a ``pairwise`` chain or not."""
        model = getattr(model, "model", model)
        system = getattr(model, "base", model)._system(np.empty((0, n_inputs)))
        acts, functions = {k: system.by_mode(k) for k in ON_INPUTS}, getattr(model, "functions", ())
        reach = cls.of_entries(acts, functions, model.input_delay, model.n_lags > 0)
        return reach._replace(couples_rows=pairwise and bool(functions))

    def ends_with_row(self, seen: Mask, is_first: bool) -> Mask:
        """Say which inputs of a row act on none of its ``seen`` outputs, and on no later row."""
        lasts = (self.state | self.modes) & (not is_first) | self.couples_rows
        lasts |= self.delayed & (self.delay > 0 or not is_first)
        return np.asarray(~(lasts | self.outputs[seen | self.has_lags].any(axis=0)))
