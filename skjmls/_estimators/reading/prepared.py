"""All that an identifier reads before it learns."""

from typing import NamedTuple

from skjmls._core.types import Ints
from skjmls._learning.options import Options

from .data import Data
from .numeric_columns import Cells


class Prepared(NamedTuple):
    """The parameters and the rows, both checked."""

    options: Options
    data: Data
    labels: Ints | None  # the known modes
    mode_names: tuple[str, ...] | None
    cells: Cells
