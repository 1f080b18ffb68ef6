"""A small kernel whose answer is known, to try ``linking`` on a numba that no test has seen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints

from .jit import helper, inline
from .packs import load, splat, store, total


class _Arrays(NamedTuple):
    cube: Floats
    order: Ints
    out: Floats


@inline
def _scaled(value: float, factor: float = 2.0) -> float:
    return factor * value


@helper
def _add_row(out: Floats, plane: Floats, i: int) -> float:
    store(out, 0, 4, load(out, 0, 4) + splat(3.0) * load(plane, i, 0))
    return _scaled(total(load(plane, i, 4))) + _scaled(plane[i, -1], factor=-1.0)


def _kernel(arrays: _Arrays, i: int) -> float:
    """Use what the lowering rewrites: views, indices from the end, lengths, branches and loops."""
    plane, previous, current = arrays.cube[i], 0.0, 1.0
    for j in range(len(arrays.order)):
        if arrays.order[j] != 1:
            previous, current = current, previous + _add_row(arrays.out, plane, arrays.order[j])
        arrays.order[j] += plane.shape[1]
    arrays.out[-1, 1] = arrays.cube[0, i, 2] + len(plane)
    return current - previous


def is_right(compile_for: Callable[..., Any]) -> bool:
    """Say whether ``compile_for(function, arguments)`` gives code that finds the known answer."""
    cube = np.arange(48.0).reshape(2, 3, 8)
    arrays = _Arrays(cube, np.array([2, 1, 0], np.int64), np.zeros((2, 8)))
    returned = compile_for(_kernel, (arrays, -1))(arrays, -1)
    first, second = (2 * cube[1, row, 4:].sum() - cube[1, row, 7] for row in (2, 0))
    out = np.zeros((2, 8))
    out[0, 4:], out[1, 1] = 3 * (cube[1, 2, :4] + cube[1, 0, :4]), cube[0, 2, 2] + 3
    written = np.array_equal(arrays.out, out) and arrays.order.tolist() == [10, 9, 8]
    return bool(written and returned == 1 + second - first)
