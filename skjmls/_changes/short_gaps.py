"""Fill short gaps with values that look like the rows around them.

An interpolated cell is smoother than a reading, so a stretch with more gaps would pass for another
regime. Each is drawn instead given its neighbours, by Gibbs sampling under one Gaussian law of
windows, with the error of a whole window nearby as its noise.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skjmls._core.types import Floats, Mask

# A window reaches this many rows each way, or fewer to hold about this many numbers.
_REACH, _WIDTH = 4, 32
# The law needs this many whole windows for each number in one, and takes a sample of this size.
_ENOUGH, _SAMPLED = 4, 5000
# The noise comes from one of this many whole windows on each side.
_DONORS = 15
_SWEEPS, _BATCH = 4, 2**12


def redrawn(interpolated: Floats, missing: Mask, rng: np.random.Generator) -> Floats:
    """Draw the ``missing`` cells of standardised rows, unless too few windows are whole."""
    n_rows, m = interpolated.shape
    reach = int(np.clip(_WIDTH // (2 * m), 1, _REACH))
    length, has_gap = 2 * reach + 1, missing.any(axis=1)
    is_spoilt = np.pad(has_gap, reach, constant_values=True)
    whole = np.flatnonzero(~sliding_window_view(is_spoilt, length).any(axis=1))
    if not has_gap.any() or len(whole) < _ENOUGH * length * m:
        return interpolated
    padded = np.pad(interpolated, ((reach, reach), (0, 0)), "reflect")
    values = padded[reach : reach + n_rows]
    windows = sliding_window_view(padded, length, axis=0).swapaxes(1, 2)
    sample = windows[whole[:: 1 + len(whole) // _SAMPLED]].reshape(-1, length * m)
    middle = slice(reach * m, (reach + 1) * m)
    precision = np.linalg.inv(np.cov(sample.T) + 1e-6 * np.eye(length * m))[middle]
    gaps = np.flatnonzero(has_gap)
    apart = [gaps[gaps % (reach + 1) == phase] for phase in range(reach + 1)]
    batches = [rows for each in apart for rows in np.array_split(each, 1 + len(each) // _BATCH)]
    for rows in batches * _SWEEPS:
        near = np.searchsorted(whole, rows).clip(_DONORS, max(len(whole) - _DONORS, _DONORS))
        donors = whole[(near + rng.integers(-_DONORS, _DONORS, len(rows))) % len(whole)]
        pull = (windows[donors] - windows[rows]).reshape(len(rows), length * m) @ precision.T
        own = missing[rows]
        block = np.where(own[:, :, None] & own[:, None, :], precision[:, middle], np.eye(m))
        values[rows] += np.linalg.solve(block, (pull * own)[..., None])[..., 0]
    return values
