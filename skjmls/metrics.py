"""Compare estimated modes and models with true ones."""

from collections.abc import Callable, Mapping, Set
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.optimize import linear_sum_assignment

from ._core.types import Floats, Ints
from ._model.jmls import JMLS

__all__ = [
    "change_point_f1",
    "change_points",
    "covering",
    "h2_error",
    "match_labels",
    "mode_accuracy",
]


def _labels(name: str, values: ArrayLike) -> Any:
    array = np.asarray(values)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must hold one label for each row; got shape {array.shape}.")
    if array.dtype.kind == "f" and not (array == np.round(array)).all():
        raise ValueError(f"{name} must hold labels, but holds NaN or fractions.")
    return array


def _pairing(true: ArrayLike, predicted: ArrayLike) -> tuple[Any, Ints, Ints]:
    """Return the true labels, and both paths as positions among them; extra modes go beyond."""
    names, actual = np.unique(_labels("true", true), return_inverse=True)
    guessed = np.unique(_labels("predicted", predicted), return_inverse=True)[1]
    if len(actual) != len(guessed):
        raise ValueError(f"true has {len(actual)} rows, but predicted has {len(guessed)}.")
    n_guessed = int(guessed.max()) + 1
    table = np.zeros((n_guessed, max(len(names), n_guessed)))
    np.add.at(table, (guessed, actual), 1)
    return names, actual, linear_sum_assignment(table, maximize=True)[1][guessed]


def match_labels(true: ArrayLike, predicted: ArrayLike) -> Any:
    """Rename predicted modes, one to one, to agree with the true ones as often as possible.

    Parameters
    ----------
    true, predicted : array-like of shape (n_samples,)
        The two paths.

    Returns
    -------
    ndarray of shape (n_samples,)
        ``predicted`` in the labels of ``true``. A mode with no partner gets a new number.
    """
    names, _, matched = _pairing(true, predicted)
    extra = np.arange(1, matched.max() + 2 - len(names))
    extra = extra + int(names.max()) if names.dtype.kind in "iufb" else extra.astype(str)
    return (np.concatenate([names, extra]) if len(extra) else names)[matched]


def mode_accuracy(true: ArrayLike, predicted: ArrayLike) -> float:
    """Return the share of rows in the right mode, up to relabelling.

    Parameters
    ----------
    true, predicted : array-like of shape (n_samples,)
        The two paths.

    Returns
    -------
    float
        Between 0 and 1.
    """
    _, actual, matched = _pairing(true, predicted)
    return float((actual == matched).mean())


def change_points(modes: ArrayLike) -> Ints:
    """Return the rows at which a new mode begins.

    Parameters
    ----------
    modes : array-like of shape (n_samples,)
        A path.

    Returns
    -------
    ndarray of shape (n_changes,)
        Increasing row numbers.
    """
    path = _labels("modes", modes)
    return np.flatnonzero(path[1:] != path[:-1]) + 1


def _points(name: str, values: Any) -> Any:
    points = np.asarray(values, dtype=np.float64)
    if points.ndim != 1 or len(np.unique(points)) < len(points):
        raise ValueError(
            f"{name} must list distinct row numbers. For a path of modes, pass change_points(path)."
        )
    return np.sort(points)


def _by_annotator(true: Any, read: Callable[[str, Any], Any]) -> list[Any]:
    if isinstance(true, Mapping | Set) or not hasattr(true, "__len__"):
        raise TypeError(f"true must be a list, or a list of lists; got {type(true).__name__}.")
    if getattr(true, "shape", ())[1:] == (1,) and _is_a_path(true):
        raise ValueError(
            "true is a column. Pass labels as true.ravel(), and annotators' marks as true.tolist()."
        )
    several = len(true) > 0 and all(np.ndim(each) == 1 for each in true)
    return [read("true", each) for each in (true if several else [true])]


def _hits(true: Floats, predicted: Floats, margin: float) -> int:
    """Count the largest pairing within the margin; on a line, greedy pairing finds it."""
    hits, at = 0, 0
    for point in true:
        at = max(at, int(np.searchsorted(predicted, point - margin)))
        if at < len(predicted) and predicted[at] <= point + margin:
            hits, at = hits + 1, at + 1
    return hits


def change_point_f1(true: Any, predicted: ArrayLike, *, margin: float = 5) -> float:
    """Return the F1 score of detected change points.

    Parameters
    ----------
    true : array-like of shape (n_true,), or a list of them
        The rows of the true changes. With one list for each annotator, precision is taken
        against their union and recall is averaged.
    predicted : array-like of shape (n_predicted,)
        The rows of the detected changes; see ``change_points``.
    margin : float, default=5
        How many rows apart a detection may be. Each counts for one true change.

    Returns
    -------
    float
        Between 0 and 1; 1 if there is nothing to find and nothing is found.
    """
    truths, found = _by_annotator(true, _points), _points("predicted", predicted)
    union = np.unique(np.concatenate(truths))
    precision = _hits(union, found, margin) / len(found) if len(found) else 1.0
    recall = np.mean(
        [_hits(each, found, margin) / len(each) if len(each) else 1 for each in truths]
    )
    return float(2 * precision * recall / (precision + recall)) if precision + recall else 0.0


def _edges(name: str, values: Any, n_samples: int) -> Floats:
    """Return the rows at which segments begin, and the end, from change points or from labels."""
    array = np.asarray(values)
    if array.shape == (n_samples,):
        return np.concatenate([[0], change_points(_labels(name, array)), [len(array)]])
    if array.ndim == 1 and _is_a_path(array):
        raise ValueError(f"{name} has {len(array):,} labels, but n_samples={n_samples:,}.")
    points = _points(name, array)
    if len(points) and not 0 <= points[0] <= points[-1] <= n_samples:
        raise ValueError(f"{name} must list rows from 0 to {n_samples}; got {points.tolist()}.")
    return np.union1d(points, [0, n_samples])


def _cover(true: Floats, predicted: Floats) -> float:
    cuts = np.union1d(true, predicted)  # two segments overlap in one of these pieces, or not at all
    own, other = (np.searchsorted(edges, cuts[:-1], "right") - 1 for edges in (true, predicted))
    shared, best = np.diff(cuts), np.zeros(len(true) - 1)
    np.maximum.at(best, own, shared / (np.diff(true)[own] + np.diff(predicted)[other] - shared))
    return float(best @ np.diff(true) / true[-1])


def _is_a_path(values: Any) -> bool:
    """Change points never repeat, while the labels of any lasting regime do."""
    return len(set(np.asarray(values).ravel().tolist())) < np.size(values)


def covering(true: Any, predicted: ArrayLike, n_samples: int | None = None) -> float:
    """Return how well predicted segments cover the true ones.

    Each true segment counts by its length, and scores its best Jaccard overlap with a predicted
    one. Either argument may be a label for each row, or the rows at which the changes lie.

    Parameters
    ----------
    true : array-like, or a list of them
        The true labels or change points. With one list for each annotator, the scores are averaged.
    predicted : array-like
        The predicted labels or change points.
    n_samples : int, optional
        The number of rows. It is needed only if both arguments are change points.

    Returns
    -------
    float
        Between 0 and 1, which means the same segments.

    Examples
    --------
    >>> covering([0, 0, 1, 1], [0, 0, 0, 0])
    0.5
    >>> round(covering([[50], [40]], [50], n_samples=100), 2)
    0.91
    """
    if n_samples is None:
        given = [*_by_annotator(true, lambda _, each: each), predicted]
        if len(lengths := {np.size(each) for each in given if _is_a_path(each)}) != 1:
            raise ValueError(
                f"The labels must be of one length; got {sorted(lengths)}."
                if lengths
                else "covering needs the number of rows: pass n_samples, or labels_ as predicted."
            )
        n_samples = lengths.pop()
    read = partial(_edges, n_samples=n_samples)
    found = read("predicted", predicted)
    return float(np.mean([_cover(each, found) for each in _by_annotator(true, read)]))


def _h2_distance(a: Any, b: Any) -> float:
    A, B, C = block_diag(a.A, b.A), np.vstack([a.B, b.B]), np.hstack([a.C, -b.C])
    if len(A) and abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    memory = np.trace(C @ solve_discrete_lyapunov(A, B @ B.T) @ C.T) if len(A) else 0.0
    return float(np.sqrt(max(memory, 0.0) + ((a.D - b.D) ** 2).sum()))


def h2_error(true: JMLS, estimated: JMLS, *, match: bool = True) -> Floats:
    """Return the H2 norm of each mode's error in the transfer function from inputs to outputs.

    It does not depend on the basis or the size of the state.

    Parameters
    ----------
    true, estimated : JMLS
        Models with the same numbers of modes, inputs and outputs.
    match : bool, default=True
        Pair the modes so that the errors' sum is least; otherwise pair them by number.

    Returns
    -------
    ndarray of shape (n_modes,)
        In the order of ``true``; infinite where either mode is unstable.
    """
    sizes = [(model.n_modes, model.n_obs, model.n_inputs) for model in (true, estimated)]
    if sizes[0] != sizes[1] or not true.n_inputs:
        raise ValueError(
            "The H2 error needs models with inputs and equal (n_modes, n_obs, n_inputs); got "
            f"{sizes[0]} and {sizes[1]}."
        )
    ours, theirs = ([m.to_state_space(k) for k in range(m.n_modes)] for m in (true, estimated))
    errors = np.array([[_h2_distance(a, b) for b in theirs] for a in ours])
    worst = 1 + len(errors) * errors[np.isfinite(errors)].max(initial=0.0)
    return (
        errors[linear_sum_assignment(np.minimum(errors, worst))]
        if match
        else errors.diagonal().copy()
    )
