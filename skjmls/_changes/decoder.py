"""What a segmentation keeps, to label other rows with its regimes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints

from .paths import cheapest_path, placed, segment_firsts, without_short_stays
from .recording import Recording
from .windows import Laws, Windows


class Decoder(NamedTuple):
    """Each regime's law, and what a switch costs in nats."""

    moments: Floats
    laws: Laws
    n_lags: int
    penalty: float
    min_rows: int

    def __call__(self, recording: Recording) -> Ints:
        """Return each row's regime."""
        windows, age = Windows(recording, self.n_lags), recording.age
        path = cheapest_path(partial(self.laws.of_rows, windows), age, self.penalty)
        path = without_short_stays(path, age, self.min_rows)
        regimes = path[firsts := segment_firsts(path, age)]
        firsts = placed(windows, firsts, self.moments[regimes], self.n_lags, self.min_rows)
        return regimes.repeat(np.diff(firsts, append=len(age)))
