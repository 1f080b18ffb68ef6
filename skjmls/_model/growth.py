"""How fast a model's second moments grow."""

from collections.abc import Collection
from typing import Any

from .lags import companion
from .stationary import growth_rate
from .switching import drivers_of


def growth_of(base: Any, varying: Collection[str] = ()) -> float:
    """Return the rate of a ``JMLS``, unless it depends on drivers or on the ``varying`` arrays.

    The lags never act on the state, so the rate is the larger of the state's and the lags' own.
    """
    sizes = {"A": base.n_states, "ar": base.n_lags}
    lags = slice(base.n_states, base.n_states + base.n_lags * base.n_obs)
    dynamics = base.A, companion(vars(base), base.ar)[0][:, lags, lags]
    causes = [name for name in varying if sizes.get(name)]
    if any((each != each[0]).any() for each in dynamics):  # otherwise the chain does not matter
        causes += [name for name in varying if name == "transmat"] + drivers_of(base)
    if causes:
        raise ValueError(
            f"growth_rate is undefined, because through {' and '.join(causes)} the dynamics depend "
            "on the data. Use an estimator's simulate to see whether paths stay bounded."
        )
    return max(growth_rate(base.transmat, base.startprob, each) for each in dynamics)
