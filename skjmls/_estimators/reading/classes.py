"""Check a classifier's ``y``, and number its classes."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from skjmls._core.types import Ints, Mask
from skjmls._model.caller import warn

from .data import Data
from .known_modes import as_list, is_unknown, require_order_of_x


def labels_in(y: Any, unknown: Any) -> tuple[Any, Mask]:
    """Return the labels that are known, and which rows have one."""
    if y is None:
        raise ValueError("JMLSClassifier requires y to be passed, but the target y is None.")
    is_array = hasattr(y, "dtype") or hasattr(y, "__array__")
    cells = column_or_1d(np.asarray(y, dtype=None if is_array else object), warn=True)
    is_missing = np.array([is_unknown(each) for each in as_list(cells)], dtype=bool)
    (unknown,) = as_list([unknown])
    is_marked = is_missing if is_unknown(unknown) else cells.astype(object, copy=True) == unknown
    if is_missing.any() and (
        not is_unknown(unknown) or (unknown is None and cells.dtype != object)
    ):
        raise ValueError(
            f"Input y contains NaN or None, first in row {is_missing.argmax()}. If that marks an "
            "unlabelled row, set unknown=float('nan')."
        )
    known = cells[~is_marked]
    if known.dtype == object and len({isinstance(each, str) for each in known}) > 1:
        raise ValueError("y mixes text with other labels. If some mark no label, set unknown.")
    return (known if is_array and not is_marked.any() else np.array(known.tolist())), ~is_marked


def _warn_of_a_lost_marker(classes: Any, unknown: Any) -> None:
    """No row was marked. Say so if the marker could never have matched such labels."""
    is_lost = classes.dtype.kind in "iu" and (isinstance(unknown, str) or is_unknown(unknown))
    if unknown is not None and (is_lost or str(unknown) in classes.tolist()):
        warn(
            f"unknown={unknown!r} marks no row, since the labels are {classes.tolist()}, so all "
            "are learned as classes. Give it the labels' own type. Note that cross_val_predict "
            "renumbers the labels unless method='predict'."
        )


def _for_whole_sequences(numbers: Ints, classes: Any, data: Data) -> Ints:
    series = data.series
    own = np.maximum.reduceat(numbers, series.starts).repeat(series.lengths)
    if (differs := (numbers >= 0) & (numbers != own)).any():
        row = int(differs.argmax())
        which = "X, which has no sequence_column,"
        if data.ids is not None:
            which = f"sequence {np.repeat(data.ids, series.lengths)[row]}"
        raise ValueError(
            f"unit='sequence' needs one class for each sequence, but {which} has both "
            f"{classes[numbers[row]]} and {classes[own[row]]}. Use unit='row'."
        )
    return own


def read_classes(y: Any, unknown: Any, data: Data, by_sequence: bool) -> tuple[Any, Ints]:
    """Return the sorted classes, and the number of each row of the series, or -1."""
    known, is_known = labels_in(y, unknown)
    if len(is_known) != len(data.series):
        raise ValueError(
            f"y has {len(is_known):,} labels, but X has {len(data.series):,} rows. Give one for "
            "each row, and repeat a sequence's class on all its rows."
        )
    require_order_of_x("y", y, data)
    if known.dtype.kind == "f" and np.isinf(known).any():
        raise ValueError("Input y contains infinity, which is no class.")
    check_classification_targets(known)
    numbers = np.full(len(is_known), -1)
    classes, numbers[is_known] = np.unique(known, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"y needs labels of at least 2 classes; got {len(classes)} class.")
    if is_known.all():
        _warn_of_a_lost_marker(classes, unknown)
    numbers = numbers if data.order is None else numbers[data.order]
    return classes, _for_whole_sequences(numbers, classes, data) if by_sequence else numbers
