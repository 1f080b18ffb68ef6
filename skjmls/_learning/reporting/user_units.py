"""Return a fit to the units and the input columns of the user's data."""

from typing import Any

import numpy as np

from skjmls._core.table.arrays import ARRAYS, ON_INPUTS, System
from skjmls._core.table.switching import slopes_of
from skjmls._learning.options import Options
from skjmls._learning.parameters.redundant_inputs import widen
from skjmls._learning.setup import Setup
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, VaryingJMLS, base_of

# A smaller probability is about to underflow.
_LEAST = 1e-290


def _require_representable(setup: Setup, raw: System) -> None:
    """Refuse a fit whose ``transmat``, which holds with the drivers at zero, has underflowed."""
    centre, free = setup.units.driver_mean, setup.problem.structure.free["transmat"]
    if centre is None or not (raw.transmat[0][free] < _LEAST).any():
        return
    columns = [f"input column {i}" for i in np.flatnonzero(setup.acting)]
    columns += [f"observation column {i}" for i in range(raw.n_obs)]
    worst = abs(slopes_of(raw) * centre).max(axis=(0, 1)).argmax()
    raise ValueError(
        f"The switching is too sharp in {columns[worst]} for values so far from zero: transmat is "
        "the matrix with the drivers at zero, and floating point cannot hold its entries. "
        f"Subtract about {centre[worst]:.6g} from that column."
    )


def as_model(options: Options, setup: Setup, system: System) -> Model:
    """Convert to the data's units, taking the fixed entries straight from their source."""
    structure = setup.problem.structure
    system = structure.slopes.referenced(system) if structure.slopes else system
    raw, free = setup.units.inverse().system(system), structure.free
    _require_representable(setup, raw)
    arrays: dict[str, Any] = {
        k: np.where(free[k], raw.by_mode(k), setup.raw.by_mode(k)) for k in ARRAYS
    }
    arrays = widen(arrays, setup.acting) | {"df": system.df}
    if options.init is None:
        return JMLS(**arrays, input_delay=options.input_delay)
    base = base_of(options.init)
    if not (base.n_inputs or free["switch_input"].any()):
        arrays |= {name: getattr(base, name) for name in ON_INPUTS}
    model = JMLS(**arrays, input_delay=options.input_delay, mode_names=base.mode_names)
    functions = getattr(options.init, "functions", None)
    return model if functions is None else VaryingJMLS(model, **functions)
