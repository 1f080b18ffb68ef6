"""A ``Learner`` as plain numbers, arrays and containers, which is how an estimator keeps it.

A pickle then names no class of this package's inside, so it opens in any later release.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from skjmls._core.table.arrays import ByEquation
from skjmls._core.table.series import Series
from skjmls._inference.filtering.resuming import Belief
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.e_step import Statistics
from skjmls._learning.em.problem import Problem
from skjmls._learning.options import Options
from skjmls._learning.parameters.redundant_inputs import narrow_system
from skjmls._learning.parameters.structure import fixed_masks, make_structure, tied_names
from skjmls._learning.parameters.units import Units
from skjmls._learning.setup import Setup, priors_of
from skjmls._model.jmls import JMLS

from .arrivals import Arrivals, Place
from .learn import Counts, Learner
from .running import End, Running

Stored = dict[str, Any]


def _constraints(options: Options, model: JMLS, n_inputs: int) -> dict[str, Any]:
    """Return the parameters that must stay as they were, by the identifier's names."""
    fixed = fixed_masks(options.fixed, model._system(np.empty((0, n_inputs))))
    return {
        "fixed": {name: mask.tolist() for name, mask in fixed.items() if mask.any()},
        "tied": sorted(tied_names(options.tied)),
        "noise": options.diagonal,
        "df": "learn" if options.learns_df else options.df,
        "input_delay": options.input_delay,
    }


def store(learner: Learner, model: JMLS) -> Stored:
    """Keep all but the parameters, which the model has."""
    running = learner.running
    assert running is not None and running.statistics is not None
    setup, units = running.setup, running.setup.units
    sequences = {place.sequence for place in learner.places.values()}
    return {
        "constraints": _constraints(learner.options, model, len(setup.acting)),
        "units": (units.y_mean, units.y_scale, tuple(units.u_mean), units.u_scale),
        "floors": tuple(setup.problem.priors.floors),
        "acting": setup.acting,
        "free": setup.problem.structure.free,
        "statistics": running.statistics._asdict(),
        "ends": {
            k: (tuple(end.rows), tuple(end.belief))
            for k, end in running.ends.items()
            if k in sequences
        },
        "sample": None if learner.sample is None else tuple(learner.sample),
        "places": {key: tuple(place) for key, place in learner.places.items()},
        "counts": asdict(learner.counts),
    }


def _setup(stored: Stored, options: Options, model: JMLS, workers: Workers) -> Setup:
    acting, (y_mean, y_scale, u_mean, u_scale) = stored["acting"], stored["units"]
    units = Units(y_mean, y_scale, ByEquation(*u_mean), u_scale)
    raw = narrow_system(model._system(np.empty((0, len(acting)))), acting)
    fixed = fixed_masks(None, raw) | {name: ~free for name, free in stored["free"].items()}
    structure = make_structure(raw, fixed, options.tied, options.diagonal)
    problem = Problem(
        Series.of(np.empty((0, raw.n_obs)), np.empty((0, raw.n_inputs))),
        replace(structure, learns_df=options.learns_df),
        priors_of(options, stored["counts"]["weight"], ByEquation(*stored["floors"])),
        workers=workers,
    )
    system = units.system(raw)
    return Setup(problem, system, system, units, raw, acting, {}, np.zeros(raw.n_obs), [])


def restore(
    stored: Stored, model: JMLS, options: Options, half_life: float | None, workers: Workers
) -> Learner:
    """Undo ``store``, unless the constraints have changed since."""
    for name, value in _constraints(options, model, len(stored["acting"])).items():
        if value != stored["constraints"][name]:
            raise ValueError(
                f"partial_fit cannot go on, because {name} has changed since the last call. Set "
                "it back, or clone the estimator to start afresh."
            )
    setup = _setup(stored, options, model, workers)
    ends = {
        k: End(Arrivals(*rows), Belief(*belief)) for k, (rows, belief) in stored["ends"].items()
    }
    return Learner(
        options,
        half_life,
        workers,
        Running(options, setup, setup.start, Statistics(**stored["statistics"]), ends),
        None if stored["sample"] is None else Arrivals(*stored["sample"]),
        {key: Place(*place) for key, place in stored["places"].items()},
        Counts(**stored["counts"]),
    )
