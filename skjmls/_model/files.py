"""Models as JSON files.

A file is one object: ``"format"`` is ``"skjmls"``, ``"version"`` an integer, ``"class"`` the
model's class, and ``"model"`` its fields, with arrays as nested lists. Floats are written
with the digits that read back to the same bits.

Version 2 added lags, drivers, ``df`` and the column labels, in which a list stands for a tuple. A
file that lacks them, as every file of version 1 does, has no lags or drivers and takes the rest
from ``_added``. Version 3 added the drivers' centres and ``switch_obs_unseen``, which are zero in a
file that lacks them, and ``family``.
"""

import json
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Self

import numpy as np

from .frozen import Frozen
from .writing import write_text

VERSION = 3


def _render(value: Any, indent: str = "") -> str:
    """Write JSON with one matrix row on each line."""
    value, inner = value.tolist() if isinstance(value, np.ndarray) else value, indent + "  "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key)}: {_render(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + _render(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if repeated := sorted({key for key in keys if keys.count(key) > 1}):
        raise ValueError(f"{repeated[0]!r} is given twice.")
    return dict(pairs)


def _parse(content: bytes) -> Any:
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"it is truncated, or is not UTF-8 or UTF-16 text ({error}). Save it as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        cut = error.doc.count("{") != error.doc.count("}") or not error.doc.strip()
        cause = "it is truncated" if cut else "it is not valid JSON"
        raise ValueError(f"{cause} (line {error.lineno}: {error.msg}).") from None


def _fields_in(document: Any, kind: str) -> Any:
    if not isinstance(document, dict) or document.get("format") != "skjmls":
        raise ValueError('it is not a skjmls model: it lacks "format": "skjmls".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version must be a positive integer; got {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, newer than the {VERSION} that this release reads. "
            "Upgrade skjmls."
        )
    require_fields(document, ("format", "version", "class", "model"))
    if document["class"] != kind:
        raise ValueError(f"it holds a {document['class']}, not a {kind}.")
    return document["model"]


def require_fields(fields: Any, names: Collection[str]) -> None:
    """Refuse an object whose fields are not exactly these."""
    if not isinstance(fields, dict):
        raise ValueError(f"expected an object with the fields {', '.join(names)}.")
    if unknown := [name for name in fields if name not in names]:
        raise ValueError(f"unknown field {unknown[0]!r}; the fields are {', '.join(names)}.")
    if absent := [name for name in names if name not in fields]:
        raise ValueError(f"the field {absent[0]!r} is missing.")


def require_numbers(name: str, value: Any) -> Any:
    """Refuse text, null or booleans where a file should have numbers."""
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, list):
            require_numbers(name, item)
        elif type(item) not in (int, float):
            raise ValueError(f"{name} must hold numbers, but holds {json.dumps(item)}.")
    return value


class Saved(Frozen):
    """A model that can be written to a file; subclasses say what its fields are."""

    _to_fields: Callable[[], dict[str, Any]]
    _from_fields: Callable[[Any], Self]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, exact to the bit.

        Parameters
        ----------
        path : path-like
            The file. A failed save leaves an existing one as it was, and a read-only one is
            refused.
        """
        header = {"format": "skjmls", "version": VERSION, "class": type(self).__name__}
        text = _render({**header, "model": self._to_fields()}) + "\n"
        write_text(Path(path), text)

    @classmethod
    def _migrated(cls, fields: Any) -> Any:
        return cls._added | fields if isinstance(fields, dict) else fields

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that ``save`` wrote. No code in the file is run.

        Parameters
        ----------
        path : path-like
            The file, in UTF-8 or UTF-16, with or without a byte-order mark.

        Returns
        -------
        model
            The model, validated as if it had been typed in.
        """
        content = Path(path).read_bytes()
        try:
            return cls._from_fields(_fields_in(_parse(content), cls.__name__))
        except (ValueError, OverflowError, RecursionError) as error:
            too_deep = isinstance(error, RecursionError)
            cause = "it is nested too deeply to be a model." if too_deep else error
            raise ValueError(f"Cannot load {os.fspath(path)}: {cause}") from None
