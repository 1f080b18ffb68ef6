"""The base of every model: immutable, compared by value, rebuilt from its keywords."""

from typing import Any, ClassVar, Self

import numpy as np

# These say how to read a frame, not what the model is, so a fit on a frame equals one on its array.
_NOT_COMPARED = ("obs_names", "input_names")


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return type(a) is type(b) and bool(a == b)


class Frozen:
    """Holds the attributes that ``_freeze`` was given, and nothing else."""

    # The attributes that older pickles and files lack, with the values that they then take.
    _added: ClassVar[dict[str, Any]] = {}

    def _freeze(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A {type(self).__name__} is immutable, so {name} cannot be set. Build a changed "
            "copy instead, for example with replace()."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._freeze(**(self._added | state))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _public(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _compared(self) -> dict[str, Any]:
        return {name: value for name, value in self._public().items() if name not in _NOT_COMPARED}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or type(other) is not type(self):
            return NotImplemented
        mine, theirs = self._compared(), other._compared()
        return mine.keys() == theirs.keys() and all(_equal(mine[k], theirs[k]) for k in mine)

    def __hash__(self) -> int:
        arrays = (v for _, v in sorted(self._public().items()) if isinstance(v, np.ndarray))
        return hash((type(self), *((array + 0.0).tobytes() for array in arrays)))
