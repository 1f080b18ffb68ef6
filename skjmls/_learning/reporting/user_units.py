"""Return a fit to the units and the input columns of the user's data."""

from typing import Any

import numpy as np

from skjmls._core.table.arrays import ARRAYS, ON_INPUTS, System
from skjmls._learning.options import Options
from skjmls._learning.parameters.redundant_inputs import widen
from skjmls._learning.setup import Setup
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, VaryingJMLS, base_of


def as_model(options: Options, setup: Setup, system: System) -> Model:
    """Convert to the data's units, taking the fixed entries straight from their source."""
    raw, free = setup.units.inverse().system(system), setup.problem.structure.free
    arrays: dict[str, Any] = {
        k: np.where(free[k], raw.by_mode(k), setup.raw.by_mode(k)) for k in ARRAYS
    }
    arrays = widen(arrays, setup.acting) | {"df": system.df}
    if options.init is None:
        return JMLS(**arrays, input_delay=options.input_delay)
    base = base_of(options.init)
    arrays.update({} if base.n_inputs else {name: getattr(base, name) for name in ON_INPUTS})
    model = JMLS(**arrays, input_delay=options.input_delay, mode_names=base.mode_names)
    functions = getattr(options.init, "functions", None)
    return model if functions is None else VaryingJMLS(model, **functions)
