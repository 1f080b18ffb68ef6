"""Column labels of any type: how they are kept, compared, and found in a frame or a row.

A label is kept as text, a number, None or a tuple of those, all of which a model file can hold.
Any other, such as a timestamp, is kept as its spelling. Labels are compared by their text, so
101 is still recognised when a CSV file has turned it into ``"101"``.
"""

import datetime
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .caller import warn

Names = tuple[Hashable, ...]

# What namedtuple, and so itertuples, calls a field whose label is no identifier.
_PLACEHOLDER = re.compile(r"_\d+")


def _spelling(label: Any) -> str:
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        return str(label.astimezone(datetime.UTC))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    if isinstance(label, frozenset):  # its own order differs from one process to the next
        return str(sorted(map(_spelling, label)))
    return str(label)


def _as_label(label: Any) -> Hashable:
    if label is None or type(label) is str:
        return label
    if isinstance(label, tuple | list):
        return as_labels(label)
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, Integral) and not isinstance(label, np.timedelta64):
        return int(label)
    if isinstance(label, float | np.floating) and math.isfinite(label):
        return float(label)
    return _spelling(label)


def as_labels(labels: Iterable[Any]) -> Names:
    """Return labels in the form in which they are kept."""
    return tuple(map(_as_label, labels))


def checked_names(name: str, given: Any, size: int | None) -> Names | None:
    """Check a model's keyword; ``size=None`` accepts any number of labels."""
    if given is None:
        return None
    listed = np.iterable(given) and not isinstance(given, Mapping | set)
    labels = [given] if isinstance(given, str) else list(given) if listed else None
    if labels is None or not all(isinstance(label, Hashable | list) for label in labels):
        raise ValueError(f"{name} must be a list of column labels; got {given!r}.")
    if size not in (None, len(labels)):
        raise ValueError(f"{name} must list {size} label(s), one for each column; got {given!r}.")
    return as_labels(labels) or None


def are_positions(labels: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2 and so on, which pandas gives to columns without labels."""
    return tuple(labels) == tuple(range(len(labels)))


def _text(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_text, label))
    is_whole = isinstance(label, float) and label.is_integer()
    return unicodedata.normalize("NFC", f"{label:.0f}" if is_whole else str(label))


def locate(wanted: Names, found: Names) -> list[int | None]:
    """Return where each wanted label is found, or None; repeats are paired in order."""
    if all(len(set(map(_text, each))) == len(set(each)) for each in (wanted, found)):
        wanted, found = tuple(map(_text, wanted)), tuple(map(_text, found))
    places: dict[Hashable, list[int]] = {}
    for position, label in enumerate(found):
        places.setdefault(label, []).append(position)
    return [places[label].pop(0) if places.get(label) else None for label in wanted]


def are_reordered(wanted: Names, found: Names) -> bool:
    """Whether the labels that the two share come in different orders."""
    shared = [position for position in locate(wanted, found) if position is not None]
    return shared != sorted(shared)


def are_renamed(wanted: Names, found: Names) -> bool:
    """Whether some wanted label is absent, where both sides have labels of their own."""
    unlabelled = are_positions(found) or set(wanted) == set(range(len(wanted)))
    return not unlabelled and None in locate(wanted, found)


def _positions(name: str, wanted: Names, found: Names, strict: bool) -> list[int]:
    """Find the wanted columns. Unless ``strict``, columns with other labels go by position."""
    located = locate(wanted, found)
    if None not in located:
        return [position for position in located if position is not None]
    moved = any(position not in (None, own) for own, position in enumerate(located))
    if strict or (not are_positions(found) and (moved or len(found) != len(wanted))):
        absent = wanted[located.index(None)]
        raise ValueError(f"{name} lacks the column {absent!r}; it needs {list(wanted)}.")
    named = [label for label in found if not _PLACEHOLDER.fullmatch(str(label))]
    if are_renamed(wanted, found) and None in locate(tuple(named), wanted):
        warn(
            f"{name} has the labels {list(found)} in place of {list(wanted)}, so it is read by "
            "position. If that is right, rename its columns or pass an array."
        )
    return list(range(len(found)))


def take_columns(name: str, frame: Any, wanted: Names | None, strict: bool = False) -> Any:
    """Return the wanted columns of a pandas or polars frame, and anything else as it is."""
    if not wanted or not hasattr(frame, "columns"):
        return frame
    positions = _positions(name, wanted, as_labels(frame.columns), strict)
    return frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[:, positions]


def row_labels(row: Any) -> Names | None:
    """Return the labels of a frame, a mapping, a pandas row, a named tuple or a record."""
    if fields := getattr(getattr(row, "dtype", None), "names", None):
        return as_labels(fields)
    if hasattr(row, "keys"):
        return as_labels(row.keys())
    if isinstance(row, tuple) or not hasattr(row, "columns"):
        return as_labels(row._fields) if hasattr(row, "_fields") else None
    return as_labels(row.columns)


def _row_cells(name: str, row: Any) -> list[Any]:
    if isinstance(row, Mapping):
        return list(row.values())
    is_record = isinstance(row, np.ndarray | np.void)
    if not is_record and getattr(row, "shape", ())[1:] == ():
        return list(row)
    if (n_rows := row.size if is_record else row.shape[0]) != 1:
        raise ValueError(f"{name} has {n_rows} rows, in shape {row.shape}; give one at a time.")
    if is_record:
        return [np.ravel(row[field])[0] for field in row.dtype.names]
    return list(row.to_numpy(object)[0] if hasattr(row, "iloc") else row.row(0))


def take_cells(name: str, row: Any, wanted: Names | None, strict: bool = False) -> Any:
    """Return the wanted cells of a row with labels, and any other row as it is."""
    found = row_labels(row)
    if found is None:
        return row
    cells, is_mapping = _row_cells(name, row), isinstance(row, Mapping)
    if wanted:
        return [cells[i] for i in _positions(name, wanted, found, strict or is_mapping)]
    if is_mapping and cells:
        raise ValueError(
            f"{name} is a mapping, but no column labels are known. Pass a list, fit on a frame, "
            "or give the model obs_names and input_names."
        )
    return cells
