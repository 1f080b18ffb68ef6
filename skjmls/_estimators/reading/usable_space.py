"""Narrow a search to the structures that can do without the inputs that are missing."""

from collections.abc import Callable

from skjmls._learning.options import Options
from skjmls._learning.parameters.sizes import size_error
from skjmls._learning.selecting.candidates import Candidate, Space
from skjmls._learning.setup import reach_of_fit
from skjmls._model.caller import warn

from .data import Data


def usable_space(space: Space, data: Data, options_of: Callable[[Candidate], Options]) -> Space:
    """Leave out the lags or the state if they would carry such an input to an observation.

    If even the smallest candidate would, the data are refused.
    """

    def check(**sizes: int) -> None:
        n_modes = next((k for k in space.values["n_modes"] if k > 1), 1)  # so that drivers count
        options = options_of(space.first(n_modes=n_modes, **sizes))
        if size_error(options, data.series) is None:  # else the candidate fails by itself
            data.under(reach_of_fit(options, data.series))

    check()
    narrower, causes = {}, []
    for name in ("n_lags", "n_states"):
        least, *others = space.values[name]
        try:
            check(**{name: others[0]} if others else {})
        except ValueError as error:
            narrower[name] = (least,)
            causes.append(error)
    if narrower:
        kept = " and ".join(f"{name}={values[0]}" for name, values in narrower.items())
        warn(f"The search keeps to {kept}, since larger models need every input. {causes[0]}")
    return space.within(**narrower)
