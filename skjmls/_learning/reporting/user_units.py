"""Return a fit to the units and the input columns of the user's data."""

from typing import Any

import numpy as np

from skjmls._core.table.arrays import ARRAYS, DRIVER_VALUES, ON_INPUTS, System
from skjmls._core.table.switching import slopes_of
from skjmls._core.types import Floats, Mask
from skjmls._learning.options import Options
from skjmls._learning.parameters.redundant_inputs import widen
from skjmls._learning.setup import Setup
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, VaryingJMLS, base_of

# A smaller probability is about to underflow.
_LEAST = 1e-290


def with_storable_center(setup: Setup, system: System) -> Setup:
    """Report ``transmat`` at the drivers' means if it would underflow at the centre given."""
    units, free = setup.units, setup.problem.structure.free["transmat"]
    if units.drivers is None or (units.inverse().system(system).transmat[0][free] >= _LEAST).all():
        return setup
    center = np.where(_driving(system), units.drivers.mean, units.drivers.center)
    return setup._replace(units=units._replace(drivers=units.drivers._replace(center=center)))


def _driving(system: System) -> Mask:
    return np.asarray(slopes_of(system).any(axis=(0, 1)))


def _driver_values(options: Options, setup: Setup, system: System) -> dict[str, Floats]:
    """Return the ``DRIVER_VALUES``; a column that drives nothing keeps those of ``init``."""
    inputs, raw, n_acting = np.zeros(len(setup.acting)), setup.raw, system.n_inputs
    if options.init is not None and base_of(options.init).n_inputs:
        inputs[:] = base_of(options.init).switch_input_center
    outputs, unseen = raw.switch_obs_center, raw.switch_obs_unseen
    if drivers := setup.units.drivers:
        inputs[setup.acting], outputs = np.split(drivers.center, [n_acting])
        unseen = np.where(_driving(system)[n_acting:], drivers.unseen[n_acting:], unseen)
    return dict(zip(DRIVER_VALUES, (inputs, outputs, unseen), strict=True))


def as_model(options: Options, setup: Setup, system: System) -> Model:
    """Convert to the data's units, taking the fixed entries straight from their source."""
    structure = setup.problem.structure
    system = structure.slopes.referenced(system) if structure.slopes else system
    raw, free = setup.units.inverse().system(system), structure.free
    arrays: dict[str, Any] = {
        k: np.where(free[k], raw.by_mode(k), setup.raw.by_mode(k)) for k in ARRAYS
    }
    arrays = (
        widen(arrays, setup.acting) | _driver_values(options, setup, system) | {"df": system.df}
    )
    arrays["family"] = options.family
    if options.init is None:
        return JMLS(**arrays, input_delay=options.input_delay)
    base = base_of(options.init)
    if not (base.n_inputs or free["switch_input"].any()):
        arrays |= {name: getattr(base, name) for name in (*ON_INPUTS, "switch_input_center")}
    model = JMLS(**arrays, input_delay=options.input_delay, mode_names=base.mode_names)
    functions = getattr(options.init, "functions", None)
    return model if functions is None else VaryingJMLS(model, **functions)
