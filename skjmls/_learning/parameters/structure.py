"""Which entries are learned, and which are shared by the modes.

A model is two regressions, each with coefficients and a noise covariance, and a chain.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import (
    ARRAYS,
    GAUSSIAN,
    INITIAL,
    LEARNED,
    REGRESSIONS,
    SWITCHING,
    ByEquation,
    Regression,
    System,
)
from skjmls._core.types import Floats, Ints, Mask

from .slopes import Slopes, by_name, make_slopes, numbered, rivals_of


def side_by_side(regression: Regression, by_mode: Callable[[str], Any]) -> Any:
    """Join a regression's coefficient arrays, each given by mode, as ``(K, rows, columns)``."""
    parts = [ARRAYS[name].as_matrix(by_mode(name)) for name in regression.coefficients]
    return np.concatenate(parts, axis=-1)


class Blocks(NamedTuple):
    """The free blocks of one size in a noise covariance."""

    modes: Ints  # (blocks, the modes that share each)
    rows: Ints  # (blocks, size)

    def pick(self, by_mode: Floats) -> Floats:
        """Return each block of ``(..., K, rows, rows)``, from the first mode that has it."""
        return by_mode[..., self.modes[:, :1, None], self.rows[:, :, None], self.rows[:, None, :]]

    def pick_shared(self, matrix: Floats) -> Floats:
        """Return each block of one matrix."""
        return matrix[self.rows[:, :, None], self.rows[:, None, :]]

    def total(self, by_mode: Floats) -> Floats:
        """Return each block summed over its modes."""
        return by_mode[self._cells].sum(axis=1)

    def put(self, by_mode: Floats, values: Floats) -> None:
        """Write each block into all its modes."""
        by_mode[self._cells] = values[:, None]

    @property
    def _cells(self) -> tuple[Ints, Ints, Ints]:
        rows = self.rows[:, None]
        return self.modes[:, :, None, None], rows[..., None], rows[:, :, None, :]


@dataclass(frozen=True)
class Equation:
    """One regression."""

    arrays: Regression
    columns: dict[str, slice]  # where each array lies among the coefficients
    free: Mask  # (K, rows, columns) of the coefficients
    tied: Mask  # (columns,)
    blocks: list[tuple[Ints, Ints]]  # free blocks of the noise: modes that share it, and rows
    discrete: Mask  # (rows,) the outputs that are not Gaussian, whose noise is held at 1

    def coefficients(self, system: System) -> Floats:
        """Return ``(K, rows, columns)``."""
        return side_by_side(self.arrays, system.by_mode)

    def noise(self, system: System) -> Floats:
        """Return ``(K, rows, rows)``."""
        return system.by_mode(self.arrays.noise)

    def put(self, system: System, coefficients: Floats, noise: Floats) -> System:
        """Return the system with these values, leaving alone the arrays that vary by row."""
        values = {name: coefficients[..., columns] for name, columns in self.columns.items()}
        values[self.arrays.noise] = noise
        arrays = {}
        for name, value in values.items():
            if len(old := getattr(system, name)) == 1:
                arrays[name] = ARRAYS[name].from_matrix(value).reshape(old.shape)
        return system._replace(**arrays)

    @cached_property
    def gaussian(self) -> "Equation":
        """The same with the discrete outputs' coefficients held."""
        if not self.discrete.any():
            return self
        free = self.free & ~self.discrete[:, None]
        return replace(self, free=free, discrete=np.zeros_like(self.discrete))

    @cached_property
    def batches(self) -> list[Blocks]:
        """The blocks, gathered by size."""
        sizes = sorted({len(rows) for _, rows in self.blocks})
        alike = ([block for block in self.blocks if len(block[1]) == size] for size in sizes)
        return [Blocks(*map(np.array, zip(*each, strict=True))) for each in alike]

    @cached_property
    def index(self) -> Ints:
        """Each coefficient's number among the free ones; tied ones share it, fixed ones are -1."""
        return numbered(self.free, self.tied)

    @cached_property
    def first_entries(self) -> tuple[Ints, ...]:
        """The mode, row and column at which each free coefficient first stands."""
        numbers, places = np.unique(self.index, return_index=True)
        return np.unravel_index(places[numbers >= 0], self.index.shape)

    @cached_property
    def size(self) -> int:
        """Number of free coefficients."""
        return int(self.index.max(initial=-1)) + 1

    @cached_property
    def separable(self) -> bool:
        """Whether each mode is an ordinary regression on the same columns."""
        return not self.tied.any() and bool((self.free == self.free[:1, :1]).all())

    def gather(self, by_entry: Floats) -> Floats:
        """Sum values over the entries that share each free coefficient."""
        return np.bincount(self.index[self.free], by_entry[self.free], self.size)

    def scatter(self, values: Floats) -> Floats:
        """Spread one value for each free coefficient over the entries."""
        return np.concatenate([values, [0.0]])[self.index]


def _names(parameter: str, value: Any, allowed: tuple[str, ...]) -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else list(value)
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"{parameter} has {unknown[0]!r}; choose from {', '.join(allowed)}.")
    return names


def _mask(name: str, value: Any, shape: tuple[int, ...]) -> Mask:
    mask = np.asarray(value)
    if mask.shape == shape[:1] and set(shape[1:]) == {1} and name != "ar":
        mask = mask.reshape(shape)
    if name == "ar" and mask.ndim in (1, 2) and shape[-1] == 1:  # as typed for one output
        mask = mask[..., None, None]
    if mask.dtype != bool or mask.shape not in (
        (),
        shape,
        shape if name == "transmat" else shape[1:],
    ):
        raise ValueError(
            f"fixed[{name!r}] must be a boolean mask of shape {shape}, or one that the modes "
            f"share; got {mask.dtype} of shape {mask.shape}. The values come from init."
        )
    if name in INITIAL and mask.any() != mask.all():
        raise ValueError(f"{name} can only be fixed as a whole.")
    return np.array(np.broadcast_to(mask, shape))


def fixed_masks(fixed: Iterable[str] | Mapping[str, Any] | None, system: System) -> dict[str, Mask]:
    """Return, for every array, which entries ``fixed`` names."""
    given = dict.fromkeys(_names("fixed", fixed, tuple(ARRAYS)), True)
    given.update(fixed if isinstance(fixed, Mapping) else {})
    shapes = {name: system.by_mode(name).shape for name in ARRAYS}
    return {name: _mask(name, given.get(name, False), shape) for name, shape in shapes.items()}


def _noise_blocks(name: str, free: Mask, value: Floats, tied: bool) -> list[tuple[Ints, Ints]]:
    blocks = []
    for modes in [np.arange(len(free))] if tied else np.arange(len(free))[:, None]:
        mask = free[modes[0]]
        for row in map(np.array, sorted({tuple(row) for row in mask.tolist() if any(row)})):
            if not (mask[row] == row).all() or value[modes[0]][row][:, ~row].any():
                raise ValueError(
                    f"The mask for {name} cannot be honoured: its free entries must form whole "
                    "blocks on the diagonal, with the entries beside each block fixed at zero."
                )
            blocks.append((modes, np.flatnonzero(row)))
        if (mask != mask.T).any():
            raise ValueError(f"The mask for {name} must be symmetric.")
    return blocks


class InitialState(Enum):
    """How an optimisation treats the state's initial moments."""

    HELD = auto()
    TYPICAL = auto()  # each M-step makes them those of a typical row
    RENEWED = auto()  # each quasi-Newton cycle chooses them as the finished fit will
    STATIONARY = auto()  # they follow the dynamics of the one mode


@dataclass(frozen=True)
class Structure:
    """The free entries of every array."""

    free: dict[str, Mask]
    tied: frozenset[str]
    equations: ByEquation[Equation]
    stationary_start: bool  # startprob follows transmat
    initial_state: InitialState = InitialState.HELD
    learns_df: bool = False
    slopes: Slopes | None = None  # if the transitions have drivers

    @property
    def start_is_free(self) -> bool:
        """Whether the state's initial moments are both learned."""
        return bool(self.free["init_mean"].all() and self.free["init_cov"].all())

    @cached_property
    def n_free(self) -> int:
        """Number of free parameters."""
        sizes = [len(rows) for each in self.equations for _, rows in each.blocks]
        moves = self.free["transmat"][: 1 if "transmat" in self.tied else None].sum(axis=1)
        in_noise, in_chain = sum(n * (n + 1) // 2 for n in sizes), np.maximum(moves - 1, 0).sum()
        in_chain += self.slopes.size if self.slopes else 0
        return sum(each.size for each in self.equations) + in_noise + int(in_chain) + self.learns_df

    def only(self, names: Iterable[str], system: System, tied: frozenset[str]) -> "Structure":
        """Hold every array but these and the initial law, and tie the arrays in ``tied``."""
        held = set(LEARNED) - set(names)
        free = self.free | {name: np.zeros_like(self.free[name]) for name in held}
        return replace(
            self,
            free=free,
            tied=tied - held,
            equations=equations_of(system, free, tied - held),
            stationary_start=self.stationary_start and "transmat" not in held,
            slopes=None,
        )

    def can_absorb(self, regression: Regression, slope: str | None = None) -> bool:
        """Say whether an offset is free to stand in for a constant input's effect, or a lag's."""
        offset, slope = regression.offset, slope or regression.slope
        alike = offset not in self.tied or slope in self.tied or len(self.free[offset]) == 1
        return bool(alike and self.free[offset].all())

    def can_centre(self, slope: str, system: System) -> bool:
        """Say whether ``transmat`` is free to stand in for a constant driver's effect."""
        alike = "transmat" not in self.tied or slope in self.tied
        return bool(alike and (self.free["transmat"] == (system.transmat[0] > 0)).all())

    def is_symmetric(self, system: System) -> bool:
        """Say whether renumbering the modes would keep every fixed entry."""
        if not (self.free["startprob"].all() and self.free["transmat"].all()):
            return system.n_modes == 1
        if self.slopes and not self.slopes.is_symmetric(system):
            return False
        held = [np.where(self.free[name], np.inf, system.by_mode(name)) for name in GAUSSIAN]
        return all((array == array[:1]).all() for array in held)

    def has_m_step(self, system: System) -> bool:
        """Say whether EM can move every free entry, which takes noise in its row."""
        if system.varies or len(system.transmat) > 1:
            return False
        for equation in self.equations:
            noise = equation.noise(system)
            noisy = np.diagonal(noise, axis1=1, axis2=2) > 0
            singular = psd.rank(noise) < noisy.sum(axis=1)
            if equation.free[~noisy].any() or equation.free[singular].any():
                return False
        return True


def _equation(
    arrays: Regression, system: System, free: dict[str, Mask], tied: frozenset[str]
) -> Equation:
    columns, start = {}, 0
    for name in arrays.coefficients:
        columns[name] = slice(start, start + ARRAYS[name].as_matrix(free[name]).shape[-1])
        start = columns[name].stop
    shared = side_by_side(arrays, lambda name: np.full(free[name].shape, name in tied))
    noise = arrays.noise
    blocks = _noise_blocks(noise, free[noise], system.by_mode(noise), noise in tied)
    entries = side_by_side(arrays, free.__getitem__)
    has_family = arrays is REGRESSIONS.obs and len(system.family)
    discrete = system.family > 0 if has_family else np.zeros(entries.shape[1], bool)
    return Equation(arrays, columns, entries, shared.any(axis=(0, 1)), blocks, discrete)


def equations_of(
    system: System, free: dict[str, Mask], tied: frozenset[str]
) -> ByEquation[Equation]:
    """Return the two regressions."""
    return ByEquation(*(_equation(each, system, free, tied) for each in REGRESSIONS))


def tied_names(tied: Any) -> frozenset[str]:
    """Check the names of the arrays to tie."""
    return frozenset(_names("tied", tied, LEARNED))


def make_structure(
    system: System, fixed: dict[str, Mask], tied: Any = None, diagonal: bool = False
) -> Structure:
    """Combine the constraints, refusing any that contradict each other."""
    tied, free = tied_names(tied), {k: ~v for k, v in fixed.items()}
    free["transmat"] &= system.transmat[0] > 0
    free["startprob"] &= system.startprob > 0
    for each in REGRESSIONS if diagonal else ():
        free[each.noise] &= np.eye(free[each.noise].shape[1], dtype=bool)
    driven = system.is_driven or any(free[name].any() for name in SWITCHING)
    for name in SWITCHING if driven else ():
        free[name] &= rivals_of(system, name in tied)
    for name in sorted(tied):
        held = np.where(free[name], np.inf, system.by_mode(name))
        if (held != held[:1]).any():
            raise ValueError(
                f"{name} is tied, but its fixed entries (or forbidden moves) differ between the "
                "modes. Make them agree in init, or do not tie it."
            )
    equations = equations_of(system, free, tied)
    if driven:  # a chain with drivers has no stationary law for startprob to follow
        slopes = make_slopes(system, free, tied)
        free |= by_name(slopes.free, system.n_inputs)
        return Structure(free, tied, equations, False, slopes=slopes)
    allowed = system.transmat[0] > 0
    connected = allowed.all() or connected_components(allowed, connection="strong")[0] == 1
    follows = connected and free["startprob"].all() and free["transmat"].any()
    return Structure(free, tied, equations, bool(follows))
