"""As many distinct colours as a plot needs: light ones for modes, and dark inks for lines."""

from functools import cache
from itertools import product

import numpy as np

from skjmls._core.types import Floats

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_MODES = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#F0E442", "#999999")
_INKS = ("#222222", "#332288", "#882255", "#117733", "#777777")
# Later colours come from these ranges of lightness. They do not meet, so no ink is a mode's.
_MODE_LIGHTNESS, _INK_LIGHTNESS = (0.58, 0.88), (0.35, 0.58)

# The two matrices that define the Oklab colour space.
_CONES_FROM_RGB = np.array(
    [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
)
_OKLAB_FROM_CONES = np.array(
    [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)


def mode_color(mode: int) -> str:
    """Return a mode's colour. The first eight stay distinct under colour blindness.

    Parameters
    ----------
    mode : int
        The mode's number.

    Returns
    -------
    str
        A hexadecimal colour.
    """
    return _pick(mode, _MODES, _MODE_LIGHTNESS)


def ink(number: int) -> str:
    """Return the colour of a column's, state's or chain's line."""
    return _pick(number, _INKS, _INK_LIGHTNESS)


def _pick(number: int, first: tuple[str, ...], lightness: tuple[float, float]) -> str:
    palette = first if number < len(first) else _extended(first, lightness)
    return palette[number % len(palette)]


def _oklab(colors: tuple[str, ...]) -> Floats:
    """Return coordinates, lightness first, in which distance follows what the eye sees."""
    rgb = np.array([list(bytes.fromhex(color.lstrip("#"))) for color in colors]) / 255
    return np.cbrt(rgb**2.2 @ _CONES_FROM_RGB.T) @ _OKLAB_FROM_CONES.T


@cache
def _extended(first: tuple[str, ...], lightness: tuple[float, float]) -> tuple[str, ...]:
    """Continue a palette, each time with the colour farthest from all before it."""
    levels = [digit * 2 for digit in "0123456789ABCDEF"]
    grid = tuple("#" + "".join(rgb) for rgb in product(levels, repeat=3))
    (darkest, lightest), points = lightness, _oklab(grid)
    allowed = (darkest <= points[:, 0]) & (points[:, 0] < lightest)
    colors, points = np.array(grid)[allowed], points[allowed]
    gaps = np.linalg.norm(points[:, None] - _oklab(first), axis=2).min(axis=1)
    palette = list(first)
    while gaps.max() > 0:
        farthest = gaps.argmax()
        palette.append(str(colors[farthest]))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[farthest], axis=1))
    return tuple(palette)
