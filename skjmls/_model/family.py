"""The ``family`` keyword, and what it rules out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from skjmls._core.table.families import GAUSSIAN, NAMES, by_family
from skjmls._core.types import Floats, Ints

# One name if all the outputs share it, and otherwise one for each.
FamilyNames = str | tuple[str, ...]
ALL_GAUSSIAN = NAMES[GAUSSIAN]


def _by_label(family: Mapping[Any, Any], labels: Sequence[Any] | None) -> list[Any]:
    if labels is None:
        raise ValueError(
            "family names columns, but the observations have no names. Pass a frame, give a model "
            "obs_names, or list one family for each observation column."
        )
    if unknown := [key for key in family if key not in labels]:
        raise ValueError(f"family names {unknown[0]!r}, but the observations are {list(labels)}.")
    return [family.get(label, ALL_GAUSSIAN) for label in labels]


def listed_family(family: Any, labels: Sequence[Any] | None) -> list[Any] | None:
    """Return one entry for each output, unless one name serves them all."""
    if isinstance(family, Mapping):
        return _by_label(family, labels)
    return list(family) if np.iterable(family) and not isinstance(family, str) else None


def checked_family(family: Any, n_obs: int, labels: Sequence[Any] | None) -> FamilyNames:
    """Check a name, a list of them, or a mapping from some of the outputs' labels."""
    names = listed_family(family, labels)
    names = [family] * n_obs if names is None else names
    if unknown := [name for name in names if not isinstance(name, str) or name not in NAMES]:
        raise ValueError(f"family has {unknown[0]!r}; choose from {', '.join(NAMES)}.")
    if len(names) != n_obs:
        raise ValueError(f"family lists {len(names)} name(s), but there are {n_obs} output(s).")
    return str(names[0]) if len(set(names)) == 1 else tuple(map(str, names))


def why_unfit(codes: Ints, n_lags: int, has_tails: bool) -> str | None:
    """Say why a model cannot have both these families and its lags or tails, if it cannot."""
    if not (len(codes) and codes.all() and (n_lags or has_tails)):
        return None
    what = "Lags act" if n_lags else "df acts"
    way_out = "Pass earlier rows as input columns, or use a state." if n_lags else "Leave it out."
    return f"{what} among the Gaussian outputs only, and family leaves none. {way_out}"


def gaussian_lags(ar: Floats, codes: Ints, is_scalar: bool) -> Floats:
    """Keep ``ar`` to the Gaussian outputs, which is how a scalar is meant."""
    kept = np.where(np.outer(codes == GAUSSIAN, codes == GAUSSIAN), ar, 0.0)
    if not is_scalar and (kept != ar).any():
        raise ValueError(
            "ar must be zero in the rows and columns of Poisson and Bernoulli outputs. To regress "
            "on their earlier rows, pass those as input columns."
        )
    return kept


def require_values(codes: Ints, y: Floats, place: Callable[[int, int], str]) -> None:
    """Refuse a cell that its column's family cannot give."""
    for family, columns in by_family(codes):
        if not (allowed := family.allows(y if len(columns) == len(codes) else y[:, columns])).all():
            row, column = np.argwhere(~allowed)[0]
            raise ValueError(
                f"The value {y[row, columns[column]]:g} in {place(row, columns[column])} is not "
                f"possible: a {type(family).__name__} output takes {family.values}. Mark a missing "
                "cell as NaN."
            )
