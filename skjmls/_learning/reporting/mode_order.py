"""Number the modes of a fit, so that seeds agree."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.options import Options
from skjmls._learning.segmenting.rough_columns import filled
from skjmls._learning.setup import Setup


def mode_order(options: Options, setup: Setup, system: System) -> Ints:
    """Follow the labels or the init; otherwise sort by the mean of the first column that varies."""
    problem, template = setup.problem, setup.template
    if (
        problem.labels is not None
        or problem.varying
        or not problem.structure.is_symmetric(template)
    ):
        return np.arange(options.n_modes)
    proba = problem.probabilities(system)
    if options.init is not None or options.resumed is not None:
        overlap = problem.probabilities(setup.start).T @ proba + 1e-9 * np.eye(options.n_modes)
        return np.asarray(linear_sum_assignment(overlap, maximize=True)[1])
    counts = proba.sum(axis=0)
    y = filled(problem.series)
    means = y[:, np.argmax(np.ptp(y, axis=0) > 0)] @ proba / np.maximum(counts, 1e-300)
    return np.argsort(np.where(counts > 0.5, means, np.inf), kind="stable")
