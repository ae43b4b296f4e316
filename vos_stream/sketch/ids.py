"""What counts as a user or item id."""

from collections.abc import Iterable
from numbers import Integral
from typing import SupportsIndex
from uuid import UUID

from vos_stream.errors import quoted

MAX_ID_BYTES = 1024
_TOO_MANY_DIGITS = 10**MAX_ID_BYTES

Id = str | int  # as on the wire
IdLike = str | SupportsIndex | UUID  # what a caller may pass: numpy's integers too
IdType = type[str] | type[int]


class InvalidIdError(ValueError, TypeError):
    """A value that cannot be an id. `reason` is `wrong_type`, `empty_id`, `id_too_long` or
    `bad_utf8`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def id_text(value: object, role: str = "id") -> str:
    """The one spelling of an id: 42 and "42" are the same, "042" is another. A UUID is its
    usual text, in lower case with hyphens."""
    if isinstance(value, str):
        text = value
    elif isinstance(value, int | Integral) and not isinstance(value, bool):
        if abs(int(value)) >= _TOO_MANY_DIGITS:
            raise InvalidIdError("id_too_long", f"{role} has over {MAX_ID_BYTES} digits")
        text = str(int(value))
    elif isinstance(value, UUID):
        text = str(value)
    else:
        kind = "null" if value is None else type(value).__name__
        raise InvalidIdError("wrong_type", f"{role} must be a string or an integer, not {kind}")
    try:
        size = len(text) if text.isascii() else len(text.encode())
    except UnicodeEncodeError:
        raise InvalidIdError("bad_utf8", f"{role} {quoted(text)} is not valid Unicode") from None
    if size == 0:
        raise InvalidIdError("empty_id", f"{role} is empty")
    if size > MAX_ID_BYTES:
        raise InvalidIdError(
            "id_too_long", f"{role} is {size} bytes long; the limit is {MAX_ID_BYTES}"
        )
    return text


def typed(names: Iterable[str], id_type: IdType) -> list[Id]:
    """Ids that a sketch holds as text, in the type that the caller asked for."""
    if id_type is not str and id_type is not int:
        raise TypeError(f"id_type must be str or int, not {quoted(id_type)}")
    return list(names) if id_type is str else [_integer(name) for name in names]


def _integer(name: str) -> int:
    try:
        if str(number := int(name)) == name:  # "007" is not the id 7
            return number
    except ValueError:
        pass
    raise ValueError(f"the id {quoted(name)} is not an integer; leave out id_type=int to get text")
