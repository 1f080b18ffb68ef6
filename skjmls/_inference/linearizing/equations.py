"""A nonlinear model's two equations on some rows, linearised about given beliefs."""

from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.linearize import cubature
from skjmls._core.linearize.cubature import Line
from skjmls._core.linearize.functions import LINEAR, PYTHON, Formula
from skjmls._core.linearize.row import Equation, adopt_all, align_all
from skjmls._core.table.arrays import REGRESSIONS, ByEquation, Regression, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, as_ints
from skjmls._model.functions import Named, ReadyMade
from skjmls._model.nonlinear import NonlinearJMLS

# A function is evaluated about this many beliefs at a time.
_CHUNK = 4096


class Beliefs(NamedTuple):
    """Gaussians by row and mode; the modes may share one."""

    mean: Floats  # (T, K or 1, n)
    cov: Floats


def linearize(
    function: Named, about: Beliefs, u: Floats, rows: Ints, floor: Floats, periods: Floats
) -> Line:
    """Regress a function on the cubature points of ``N`` Gaussians; ``rows`` are for an error."""
    points, line = cubature.allocate(len(u), floor, periods)
    cubature.place_all(points, np.array(about.mean, order="C"), np.array(about.cov, order="C"))
    points.values[:] = function(points.at, u, rows)
    function.require_row_by_row(points.at, u, rows, points.values)
    cubature.regress_all(line, points)
    return line


def _kinds(functions: list[Named], n_modes: int) -> tuple[Ints, Formula]:
    """The kernels can evaluate one ready-made function for each equation."""
    kinds, compiled = np.full(n_modes, LINEAR, np.int64), None
    for each in functions:
        if compiled is None and isinstance(each.function, ReadyMade):
            compiled = each.function
        kinds[each.modes] = (
            compiled.formula.kind if compiled and compiled == each.function else PYTHON
        )
    return kinds, Formula() if compiled is None else compiled.formula


def _equation(
    names: Regression,
    functions: list[Named],
    system: System,
    inputs: Floats,
    work: tuple[Floats, Floats],
    n_kept: int,
    is_rewritten: bool,
) -> Equation:
    (floor, periods), n_modes, n = work, system.n_modes, system.n_states
    kinds, formula = _kinds(functions, n_modes)

    varies = any(len(getattr(system, name)) > 1 for name in (*names.coefficients, names.noise))
    n_rows = len(inputs) if functions or varies or is_rewritten else 1

    def own(name: str) -> Floats:
        return getattr(system, name).repeat(n_rows // len(getattr(system, name)), axis=0)

    points, line = cubature.allocate(n_modes, floor, periods)
    return Equation(
        kind=kinds,
        formula=formula,
        inputs=inputs,
        on_inputs=getattr(system, names.slope) * (kinds == LINEAR)[:, None, None],
        given_noise=np.array(getattr(system, names.noise), order="C"),
        slope=own(names.coefficients[0]),
        offset=own(names.offset),
        noise=own(names.noise),
        about_mean=np.zeros((n_kept, n_modes, n)),
        about_cov=np.zeros((n_kept, n_modes, n, n)),
        points=points,
        line=line,
    )


def functions_of(model: NonlinearJMLS | None) -> ByEquation[list[Named]]:
    """Return a model's functions; with no model, every mode is linear."""
    return model._functions if model else ByEquation([], [])


def equations_of(
    model: NonlinearJMLS | None, linear: System, series: Series, keep: bool
) -> ByEquation[Equation]:
    """Allocate, with the linear arrays in place; ``keep`` every row's beliefs, or the last's.

    With no model, the sensor's last outputs stand for discrete ones.
    """
    n, m, n_kept = linear.n_states, linear.n_obs, len(series) if keep else 1
    size = len(series) * linear.n_modes * (n + m) * (2 + 2 * keep) * (n + m)
    require_memory(size, f"The matrices of {len(series):,} rows", series.way_out)
    (move, observe), (state, obs) = functions_of(model), REGRESSIONS
    floor, periods = (
        (model._least_variance, model._periods) if model else (np.zeros(n), np.zeros(m))
    )
    is_rewritten = model is None or periods.any()
    return ByEquation(
        _equation(state, move, linear, series.u_state, (floor, np.zeros(n)), n_kept, False),
        _equation(obs, observe, linear, series.u, (floor, periods), n_kept, bool(is_rewritten)),
    )


def system_of(equations: ByEquation[Equation], linear: System) -> System:
    """Return the system that reads the equations' arrays."""
    for names, each in zip(REGRESSIONS, equations, strict=True):
        arrays = {names.coefficients[0]: each.slope, names.slope: each.on_inputs}
        linear = linear._replace(**arrays, **{names.offset: each.offset, names.noise: each.noise})
    return linear


def relinearize(equation: Equation, function: Named, about: Beliefs, rows: Ints, age: Ints) -> Line:
    """Linearise a function in some rows, about one belief for each, which its modes share."""
    work = equation.points.floor, equation.points.periods
    line = linearize(function, about, equation.inputs[rows], age[rows], *work)
    for k in function.modes:
        adopt_all(equation, line, as_ints(rows), k)
    return line


def linearize_about(model: NonlinearJMLS, series: Series, about: ByEquation[Beliefs]) -> System:
    """Return the linear system about beliefs: of the state before each row, and of that in it."""
    linear = model._linear_system(series.u)
    equations = equations_of(model, linear, series, keep=True)
    later, every = np.flatnonzero(series.age > 0), np.arange(len(series))
    for equation, functions, beliefs, wanted in zip(
        equations, model._functions, about, (later, every), strict=True
    ):
        equation.about_mean[:] = beliefs.mean
        if beliefs.mean.shape[1] > 1:
            functions = [each._replace(modes=[k]) for each in functions for k in each.modes]
        for each in functions:
            k = each.modes[0] % beliefs.mean.shape[1]
            for first in range(0, len(wanted), _CHUNK):
                rows = wanted[first : first + _CHUNK]
                relinearize(
                    equation, each, Beliefs(*(b[rows, k] for b in beliefs)), rows, series.age
                )
    align_all(equations.obs, series.y)
    return system_of(equations, linear)
