"""Warnings that point at the user's own line, and come once for each of the user's calls."""

import inspect
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_LIBRARIES = ("skjmls", "sklearn", "joblib")
_already_said: ContextVar[set[str] | None] = ContextVar("already_said", default=None)


def warn(message: str) -> None:
    """Give a ``UserWarning`` at the nearest line outside skjmls and scikit-learn."""
    said = _already_said.get()
    if said is not None:
        if message in said:
            return
        said.add(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warns_once(method: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Keep ``warn`` from repeating itself in a method that reads its data more than once."""

    @wraps(method)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        said = _already_said.get()
        token = _already_said.set(set() if said is None else said)
        try:
            return method(*args, **keywords)
        finally:
            _already_said.reset(token)

    return wrapper
