"""From the identifier's parameters and the data to a ``Problem``, refusing what cannot be done."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.recursions import hmm
from skjmls._core.table.arrays import ON_INPUTS, REGRESSIONS, SWITCHING, ByEquation, System
from skjmls._core.table.families import codes_of, is_discrete
from skjmls._core.table.piecewise import SPLIT_VARIANTS
from skjmls._core.table.rows import moves
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints, Mask
from skjmls._inference.parallel.workers import Workers
from skjmls._model.checks import refuse_discrete
from skjmls._model.input_reach import Reach
from skjmls._model.stationary import noise_scale
from skjmls._model.varying import base_of
from skjmls._segmentation.columns import without_sentinels
from skjmls._segmentation.stays import Stays

from .em.constraints import conform
from .em.problem import Problem
from .initialize.starting_values import blank_system, with_typical_lags
from .options import Options
from .parameters.discrete_outputs import mean_signals, with_family
from .parameters.priors import STAY_WEIGHT, Priors
from .parameters.redundant_inputs import (
    acting_inputs,
    narrow,
    narrow_series,
    narrow_system,
    redundant_inputs,
)
from .parameters.resolution import Dependency, is_constant, rounding_step, rounding_variance
from .parameters.sizes import require_magnitudes, require_rows
from .parameters.structure import fixed_masks, make_structure
from .parameters.units import FLOOR, Units, typical_change, visibility

# What fixing means without an init to take the values from: zero.
_ZERO_BY_DEFAULT = (*ON_INPUTS, "switch_obs", "ar", *(each.offset for each in REGRESSIONS))
# The rows from which to take floors that only a search reads.
_ROWS_FOR_ROUGH_FLOORS = 2000


class Setup(NamedTuple):
    """A problem in standard units, where it starts, and the way back."""

    problem: Problem
    template: System
    start: System  # the template, or the fit that is resumed
    units: Units
    raw: System  # in the data's units; the source of the fixed entries
    acting: Mask  # the inputs that the problem has kept
    redundant: dict[str, list[Dependency]]  # by array, the inputs that say nothing new
    rounding: Floats  # each output's rounding step, where that sets its variance floor, or 0
    not_learned: list[str]  # what varies by row, and was not declared fixed

    def standardized(self, series: Series) -> Series:
        """Put further rows in the problem's terms."""
        return self.units.series(narrow_series(series, self.acting))


def _constant_part(
    options: Options, series: Series
) -> tuple[System, dict[str, Floats], dict[str, Mask]]:
    """Return the given values, the arrays that vary by row, and the masks of what is fixed."""
    family = codes_of(options.family, series.y.shape[1])
    if options.init is None:
        sizes = {"K": options.n_modes, "n": options.n_states, "p": options.n_lags}
        raw = blank_system(**sizes, m=series.y.shape[1], q=series.u.shape[1])
        fixed = fixed_masks(options.fixed, raw)
        if unknown := [k for k, mask in fixed.items() if mask.any() and k not in _ZERO_BY_DEFAULT]:
            raise ValueError(
                f"{unknown[0]} is fixed, but there is no init to take its value from. Without "
                f"init, only {', '.join(_ZERO_BY_DEFAULT)} can be fixed, at zero."
            )
        return with_family(raw, fixed, family), {}, fixed
    base, whole = base_of(options.init), options.init._system(series.u)
    raw, varying = base._system(series.u), list(getattr(options.init, "functions", ()))
    fixed = fixed_masks(options.fixed, raw)
    # A default start in absorbing modes alone would leave the others nothing to learn from.
    absorbed = (np.diag(base.transmat)[base.startprob > 0] == 1).all()
    if absorbed and "startprob" in base._defaults and not fixed["startprob"].any():
        raw = raw._replace(startprob=np.full(base.n_modes, 1 / base.n_modes))
    for name in [*varying, *(each.slope for each in REGRESSIONS if not base.n_inputs)]:
        fixed[name][...] = True
    for name in [each.noise for each in REGRESSIONS if options.diagonal]:
        kept = fixed[name] | np.eye(fixed[name].shape[1], dtype=bool)
        raw = raw._replace(**{name: np.where(kept, getattr(raw, name), 0.0)})
    return with_family(raw, fixed, family), {name: getattr(whole, name) for name in varying}, fixed


def _hold_idle_slopes(
    options: Options, series: Series, raw: System, fixed: dict[str, Mask]
) -> None:
    """Fix, in place, the slopes of the columns that nothing names, or that never change."""
    for name in SWITCHING:
        driving = getattr(raw, name).any(axis=(0, 1))
        driving[list(getattr(options.drivers, name))] = True
        fixed[name][..., ~driving | (raw.n_modes == 1)] = True
    for column in np.flatnonzero(~fixed["switch_obs"].all(axis=(0, 1))):
        values = series.y[:, column]
        fixed["switch_obs"][..., column] |= np.isnan(values).all() or is_constant(values)


def reach_of_fit(options: Options, series: Series) -> Reach:
    """Return what the inputs can act on in any model that the fit may try."""
    raw, varying, fixed = _constant_part(options, series)
    _hold_idle_slopes(options, series, raw, fixed)
    acts = {name: (raw.by_mode(name) != 0) | ~fixed[name] for name in ON_INPUTS}
    return Reach.of_entries(acts, varying, options.input_delay, options.n_lags > 0)


def has_running_statistics(options: Options, series: Series) -> bool:
    """Say whether sums of a fixed size are all that the M-step needs."""
    raw, varying, fixed = _constant_part(options, series)
    _hold_idle_slopes(options, series, raw, fixed)
    structure = make_structure(raw, fixed, options.tied, options.diagonal)
    if options.is_for_simulation:
        return False
    return not (varying or structure.slopes or is_discrete(raw)) and structure.has_m_step(raw)


def _check_labels(labels: Ints, system: System, series: Series) -> None:
    possible = (labels[:, None] < 0) | (labels[:, None] == np.arange(system.n_modes))
    chain = hmm.Chain(*moves(system, series.age))
    scores = hmm.forward(chain, np.where(possible, 0.0, -np.inf)).log_likelihood
    if not np.isfinite(scores).all():
        row = int(np.argmin(np.isfinite(scores)))
        raise ValueError(
            f"modes cannot be honoured: row {series.age[row]} of its sequence is in mode "
            f"{labels[row]}, which init's transmat and startprob forbid there."
        )


def _check_size(options: Options, series: Series) -> None:
    require_rows(series, series.n_lags, series.depth)
    n_modes, n, lengths = options.n_modes, options.n_states, series.lengths
    K = n_modes * (SPLIT_VARIANTS if n and has_tails(options) else 1)
    states = n + series.n_held  # in each row; the longest block of sequences must fit
    by_row = K * (K + (states + 4) * (states + 9)).mean()
    width = K * (n + series.y.shape[1] + series.u.shape[1])
    size = max(lengths.max(), min(len(series), 2**14)) * by_row + width**2
    advice = series.way_out if series.most_held > n else "Use fewer, or split the series"
    require_memory(size, f"Learning {n_modes} modes and {n} states", advice)


def _hold_redundant_inputs(
    options: Options, series: Series, raw: System, fixed: dict[str, Mask]
) -> dict[str, list[Dependency]]:
    """Fix, in place, the coefficients of the inputs that say nothing new; return those inputs."""
    structure = make_structure(raw, fixed, options.tied, options.diagonal)
    redundant = redundant_inputs(series, structure, options.input_delay, raw)
    for slope, found in redundant.items():
        held, values = [each.column for each in found if each.exact], raw.by_mode(slope)
        fixed[slope][..., held] = True
        if slope in structure.tied:
            values[..., held] = values[:1, :, held]
    return redundant


def _floors(template: System, series: Series, units: Units) -> tuple[ByEquation[Floats], Floats]:
    """Return the variance floors, and each output's rounding step where that sets its floor."""
    if is_discrete(template) and template.family.all():  # then only a search reads these
        series = series.take(slice(_ROWS_FOR_ROUGH_FLOORS))
    changes = typical_change(units.series(series))
    seen = visibility(template.C[0], changes)
    fallback = noise_scale(template.A[0], template.Q[0], template.C[0], template.R[0])
    state_unit = np.minimum(fallback, 1 / np.maximum(seen, NOT_ZERO))
    steps = np.array([rounding_step(column) for column in series.y.T])
    rounded = rounding_variance(steps / units.y_scale, template.n_modes)
    floors = ByEquation(state=FLOOR * state_unit, obs=np.maximum(FLOOR * changes, rounded))
    return floors, np.where(rounded > FLOOR * changes, steps, 0.0)


def priors_of(options: Options, n_rows: float, floors: ByEquation[Floats]) -> Priors:
    """Return the priors for so many rows."""
    stays = Stays()
    if options.expected_duration is not None and options.n_modes > 1:
        stays = Stays(STAY_WEIGHT * n_rows / options.n_modes, options.expected_duration)
    weak = options.noise_prior, options.transition_prior, options.stickiness
    return Priors(*weak, floors, stays, options.shrinkage)


def set_up(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Setup:
    """Check everything that can be checked before the work starts."""
    _check_size(options, series)
    require_magnitudes(series)
    raw, varying, fixed = _constant_part(options, series)
    _hold_idle_slopes(options, series, raw, fixed)
    declared = fixed_masks(options.fixed, raw)
    not_learned = [k for k in varying if declared[k].size and not declared[k].all()]
    redundant = _hold_redundant_inputs(options, series, raw, fixed)
    acting = acting_inputs(raw, fixed, varying)
    raw, fixed = narrow_system(raw, acting)._replace(df=options.df), narrow(fixed, acting)
    series = narrow_series(series, acting)
    usual = without_sentinels(series) if has_tails(options) else series
    structure = make_structure(raw, fixed, options.tied, options.diagonal)
    structure = replace(structure, learns_df=options.learns_df)
    raw = structure.slopes.referenced(raw) if structure.slopes else raw
    units = Units.of(usual, structure, raw)
    template = units.system(raw)
    if options.init is None:  # the blank values are meant in standard units, but zeros are zeros
        zeros = {k: np.where(fixed[k], getattr(template, k), 0.0) for k in _ZERO_BY_DEFAULT}
        if is_discrete(raw):
            zeros["obs_offset"] += ~fixed["obs_offset"] * mean_signals(raw.family, series.y)
        template = raw._replace(**zeros)
    if varying:
        whole = units.system(raw._replace(**varying))
        varying = {name: np.ascontiguousarray(getattr(whole, name)) for name in varying}
    data = units.series(series)
    if structure.slopes:
        structure = replace(structure, slopes=structure.slopes.measured(data.drivers))
    template = with_typical_lags(template, data)
    floors, rounding = _floors(template, usual, units)
    problem = Problem(
        data, structure, priors_of(options, len(series), floors), labels, varying, workers=workers
    )
    template = conform(problem, template, template)
    if labels is not None:
        _check_labels(labels, template._replace(**varying), data)
    if options.method == "psaem":
        refuse_discrete(options, "method='psaem'", "'auto' or 'em'")
    if options.method == "psaem" and not problem.has_m_step(template):
        raise ValueError(
            "method='psaem' needs a closed-form M-step, and there is none when matrices vary by "
            "row or a free entry lies in an equation without noise. Use 'auto' or 'em'."
        )
    if options.shrinkage and not problem.has_m_step(template):
        raise ValueError(
            "shrinkage needs a closed-form M-step, and there is none when matrices vary by row "
            "or a free entry lies in an equation without noise. Tie the coefficients instead."
        )
    problem.scores(template)  # raises if the data can have no density
    start = template
    if options.resumed is not None:
        earlier = narrow_system(options.resumed._system(np.empty((0, len(acting)))), acting)
        earlier_fit = units.system(earlier._replace(df=raw.df))
        start = conform(problem, template, earlier_fit)._replace(
            **{
                k: np.where(fixed[k], getattr(template, k), getattr(earlier_fit, k))
                for k in ("init_mean", "init_cov")
            }
        )
    return Setup(problem, template, start, units, raw, acting, redundant, rounding, not_learned)
