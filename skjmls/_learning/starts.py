"""Starting parameters, and changes to a fit that gradients cannot make."""

import numpy as np

from .._core import psd
from .._core.jit import Floats, Ints
from .._core.pair_moments import no_moments
from .._core.series import ROWLESS, Series, System
from .._core.tabulate import build_rows
from .maximization import above_floor, with_transmat
from .problem import Problem
from .statistics import summarize
from .structure import LEARNED, Structure


def blank_system(n_modes: int, n: int, m: int, q: int) -> System:
    """Return neutral parameters for standardised data."""

    def each(matrix: Floats) -> Floats:
        return np.array(np.broadcast_to(matrix, (1, n_modes, *matrix.shape)), order="C")

    return System(
        A=each(0.5 * np.eye(n)),
        B=each(np.zeros((n, q))),
        state_offset=each(np.zeros(n)),
        Q=each(0.5 * np.eye(n)),
        C=each(np.eye(m, n)),
        D=each(np.zeros((m, q))),
        obs_offset=each(np.zeros(m)),
        R=each(0.5 * np.eye(m)),
        transmat=(0.9 * np.eye(n_modes) + 0.1 / n_modes)[None],
        startprob=np.full(n_modes, 1 / n_modes),
        init_mean=np.zeros((n_modes, n)),
        init_cov=each(10 * np.eye(n)),
    )


def conform(problem: Problem, template: System, proposal: System) -> System:
    """Take the free entries from ``proposal`` and the rest from ``template``, honouring ties."""
    structure, arrays = problem.structure, {}
    for name in LEARNED[1:]:
        new = getattr(proposal, name)
        new = new.mean(axis=1, keepdims=True) if name in structure.tied else new
        arrays[name] = np.ascontiguousarray(
            np.where(structure.free[name], new, getattr(template, name))
        )
    for equation, floor in zip(structure.equations, problem.priors.floors, strict=True):
        noise = arrays[equation.names[3]][0]
        for modes, rows in equation.blocks:
            cells = (modes[:, None, None], rows[:, None], rows)
            cov = noise[cells][0]
            if not psd.is_definite(cov):  # EM never leaves a singular covariance
                cov = cov + 1e-3 * (np.trace(cov) or 1.0) * np.eye(len(rows))
            noise[cells] = above_floor(cov, floor[rows])
    return with_transmat(template._replace(**arrays), structure, proposal.transmat[0])


def random_start(problem: Problem, template: System, rng: np.random.Generator) -> System:
    """Draw stable dynamics that the modes share, so that their bases begin aligned."""
    (n_modes, m, n), q = template.C.shape[1:], template.D.shape[3]
    basis, blank = np.linalg.qr(rng.standard_normal((n, n)))[0], blank_system(n_modes, n, m, q)
    proposal = blank._replace(
        A=np.broadcast_to(basis * rng.uniform(-0.5, 0.99, n) @ basis.T, blank.A.shape),
        B=blank.B + 0.3 * rng.standard_normal((n, q)),
        C=0 * blank.C + rng.standard_normal((m, n)) / np.sqrt(max(n, 1)),
        Q=blank.Q * 10 ** rng.uniform(-1.5, 0),
        R=blank.R * 10 ** rng.uniform(-1.5, 0),
    )
    return conform(problem, template, proposal)


def jittered_start(problem: Problem, template: System, rng: np.random.Generator) -> System:
    """Move each free entry by a share of its size, differently in each mode."""
    arrays = {name: getattr(template, name) for name in LEARNED[1:]}
    for name, array in arrays.items():
        if name in "QR":
            arrays[name] = array * np.exp(rng.standard_normal((*array.shape[:2], 1, 1)))
        elif name != "A":
            arrays[name] = array + (0.2 * abs(array) + 0.1) * rng.standard_normal(array.shape)
    return conform(problem, template, template._replace(**arrays))


def lagged(values: Floats, age: Ints, lags: range) -> Floats:
    """Put each row's earlier rows side by side, within its sequence; negative lags look ahead."""
    rows = np.arange(len(age))
    starts = rows - age
    ends = np.append(rows[age == 0][1:], len(age))[np.cumsum(age == 0) - 1] - 1
    return np.hstack([values[:, :0], *(values[np.clip(rows - lag, starts, ends)] for lag in lags)])


def filled(series: Series) -> Floats:
    """Return the observations with their gaps interpolated."""
    y, rows = series.y.copy(), np.arange(len(series))
    for column in y.T:
        seen = ~np.isnan(column)
        column[:] = np.interp(rows, rows[seen], column[seen]) if seen.any() else 0.0
    return y


def subspace_start(problem: Problem, template: System, path: Ints) -> System:
    """Regress on the features of the past that best predict the future, as if they were states."""
    series, (m, n) = problem.series, template.C.shape[2:]
    y, depth = filled(series), -(-n // m) + 1
    past = lagged(np.hstack([y, series.u]), series.age, range(depth))
    future = lagged(y, series.age, range(1 - depth, 1))
    known = np.column_stack([lagged(series.u, series.age, range(1 - depth, 0)), np.ones(len(y))])
    weights = np.linalg.lstsq(np.hstack([past, known]), future, rcond=1e-8)[0][: past.shape[1]]
    components = np.linalg.svd((past - past.mean(axis=0)) @ weights, full_matrices=False)[0]
    moments = no_moments(build_rows(template, series))
    moments.centre[:, : components.shape[1]] = components[:, :n] * np.sqrt(len(y))
    moments.weight[np.arange(len(y)), path] = 1.0
    np.add.at(moments.counts, ((series.age > 0) * 1, np.roll(path, 1), path), 1.0)
    np.add.at(moments.second, (series.slots(False).of_row, path), 0.02 * np.eye(2 * n))
    return problem.maximize(template, summarize(moments, np.zeros(1), template, series))


def has_twins(problem: Problem, system: System) -> bool:
    """Say whether two modes are alike, which is a saddle that no ascent leaves."""
    arrays = [*system._replace(**problem.varying)[:8]]
    by_mode = np.hstack([a.swapaxes(0, 1).reshape(len(system.startprob), -1) for a in arrays])
    return problem.labels is None and len({row.tobytes() for row in by_mode}) < len(by_mode)


def can_change_basis(structure: Structure) -> bool:
    """Say whether one mode's state could be redefined without breaking a constraint."""
    free, moved = structure.free, {"A", "B", "state_offset", "C", "obs_offset"}
    wholly_free = all(free[name].all() for name in ("A", "C", "transmat"))
    whole_columns = (free["B"] == free["B"][:1, :1]).all()
    return bool(wholly_free and whole_columns and not structure.tied & moved)


def change_basis(system: System, k: int, matrix: Floats, shift: Floats) -> System:
    """Give mode ``k`` the state ``matrix x + shift``.

    That keeps the mode's own behaviour, and changes how the state carries over at a switch.
    """
    A, B, offset, Q, C, _, obs_offset = (array.copy() for array in system[:7])
    inverse = np.linalg.inv(matrix)
    A[0, k], B[0, k], C[0, k] = matrix @ A[0, k] @ inverse, matrix @ B[0, k], C[0, k] @ inverse
    Q[0, k] = psd.symmetric(matrix @ Q[0, k] @ matrix.T)
    offset[0, k] = matrix @ offset[0, k] + shift - A[0, k] @ shift
    obs_offset[0, k] -= C[0, k] @ shift
    return system._replace(A=A, B=B, state_offset=offset, Q=Q, C=C, obs_offset=obs_offset)


def reorder(system: System, order: Ints) -> System:
    """Make mode ``order[k]`` mode ``k``; a mode may be repeated."""
    arrays = {k: np.take(v, order, axis=int(k not in ROWLESS)) for k, v in system._asdict().items()}
    return System(**arrays)._replace(transmat=np.take(arrays["transmat"], order, axis=2))
