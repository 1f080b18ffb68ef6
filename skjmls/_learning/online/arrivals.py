"""Rows in the order in which they arrived, each with its place in its sequence."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask
from skjmls._learning.options import Options
from skjmls._segmentation.columns import ages

# So many sequences can be absent from a piece, and still go on in a later one.
_REMEMBERED = 256
# A sample of the rows keeps or drops stretches of this length.
_STRETCH = 100


class Place(NamedTuple):
    """Where a sequence's next row belongs."""

    sequence: int  # sequences are numbered as they appear
    age: int


class Arrivals(NamedTuple):
    """Rows in the data's units."""

    y: Floats
    u: Floats
    labels: Ints  # known modes, or -1
    sequence: Ints
    age: Ints

    @property
    def n_rows(self) -> int:
        """Number of rows."""
        return len(self.age)

    def take(self, rows: slice | Ints | Mask) -> "Arrivals":
        """Copy some rows, so that they keep no others alive."""
        return Arrivals(*(each[rows].copy() for each in self))  # type: ignore[arg-type]

    def followed_by(self, later: "Arrivals") -> "Arrivals":
        """Lay two sets of rows end to end."""
        return Arrivals(*map(np.concatenate, zip(self, later, strict=True)))

    def by_sequence(self) -> "Arrivals":
        """Bring each sequence's rows together."""
        return self.take(np.argsort(self.sequence, kind="stable"))

    def series(self, options: Options) -> Series:
        """Lay out rows that are already by sequence; one starts afresh wherever rows are absent."""
        goes_on = (np.diff(self.sequence) == 0) & (np.diff(self.age) == 1)
        age = ages(np.append(True, ~goes_on))
        return Series.of(self.y, self.u, age, options.input_delay).with_lags(options.n_lags)

    @property
    def known_modes(self) -> Ints | None:
        """The labels, if there are any."""
        return self.labels if (self.labels >= 0).any() else None

    def thinned(self, stride: int) -> "Arrivals":
        """Keep one stretch in every ``stride``, which spreads evenly over rows and sequences."""
        return self.take((self.age // _STRETCH + self.sequence) % stride == 0)


def placed(
    places: dict[Hashable, Place], ids: Sequence[Hashable], series: Series, labels: Ints | None
) -> tuple[Arrivals, dict[Hashable, Place]]:
    """Append each of a piece's sequences to the earlier one of that id; return the new places."""
    unused = max((each.sequence for each in places.values()), default=-1) + 1
    own = {key: places.get(key, Place(unused + i, 0)) for i, key in enumerate(ids)}
    sequence, first_age = np.repeat(list(own.values()), series.lengths, axis=0).T
    labels = np.full(len(series), -1) if labels is None else labels
    absent = [(key, place) for key, place in places.items() if key not in own]
    after = {
        key: place._replace(age=place.age + length)
        for (key, place), length in zip(own.items(), series.lengths.tolist(), strict=True)
    }
    arrivals = Arrivals(series.y, series.u, labels, sequence, first_age + series.age)
    return arrivals, dict(absent[-_REMEMBERED:]) | after
