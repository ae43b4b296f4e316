"""Growing the arrays that hold a sketch, and checking those that come from a file."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from vos_stream.errors import VosError

Arrays = Mapping[str, NDArray[Any]]
_Array = TypeVar("_Array", bound=NDArray[Any])


class DamagedError(VosError, ValueError):
    """A file that is not, or is no longer, a whole sketch."""


def require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise DamagedError(problem)


def fetch(arrays: Arrays, name: str, dtype: type, length: int | None = None) -> NDArray[Any]:
    require(name in arrays and arrays[name].dtype == dtype, f"it lacks the array {name}")
    require(length in (None, len(arrays[name])), f"its array {name} has the wrong length")
    return arrays[name]


def with_room(array: _Array, rows: int) -> _Array:
    """The array, or a zero-extended copy with at least `rows` rows.

    It grows by a fifth, not twofold: slack counts against the bytes that a user costs.
    """
    if rows <= len(array):
        return array
    grown = np.zeros_like(array, shape=(max(rows, len(array) * 6 // 5 + 256), *array.shape[1:]))
    grown[: len(array)] = array
    return cast(_Array, grown)
