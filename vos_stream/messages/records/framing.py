"""Schema Registry's wire format: which schema wrote a message, and where its payload starts."""

from collections.abc import Callable
from uuid import UUID

from vos_stream.messages.events import BadMessageError, Headers
from vos_stream.messages.records.reasons import rejected

GetHeaders = Callable[[], Headers | None]

_ID_SIZES = {b"\x00": 5, b"\x01": 17}  # the magic byte, then a number or a GUID
_MAX_INDEXES = 32
_FIRST_MESSAGE = (0,)


def header_frame(headers: GetHeaders, side: str = "value") -> bytes | None:
    """The frame of a message that carries it in a header. The last header of the name wins."""
    frame, wanted = None, f"__{side}_schema_id"
    for name, value in headers() or ():
        if name == wanted:
            frame = value.encode() if isinstance(value, str) else value
    return frame


def schema_key(frame: bytes) -> bytes | None:
    """The magic byte and the id at the start of `frame`, if they are there in full."""
    size = _ID_SIZES.get(frame[:1])
    return frame[:size] if size and len(frame) >= size else None


def schema_id(key: bytes) -> int | UUID:
    return UUID(bytes=key[1:]) if key[0] else int.from_bytes(key[1:])


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint and the position after it. Raises IndexError if it is cut or overlong."""
    value = 0
    for shift in range(0, 70, 7):
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), at
    raise IndexError("a varint of over ten bytes")


def message_indexes(frame: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """The path to a Protobuf message type within its file, and the position after it."""
    if frame[at : at + 1] == b"\x00":
        return _FIRST_MESSAGE, at + 1
    try:
        count, at = read_long(frame, at)
        if not 0 < count <= _MAX_INDEXES:
            raise bad_indexes()
        indexes = []
        for _ in range(count):
            index, at = read_long(frame, at)
            indexes.append(index)
    except IndexError:
        raise bad_indexes() from None
    return tuple(indexes), at


def bad_indexes() -> BadMessageError:
    return rejected(
        "bad_framing",
        "The bytes after the schema id name no message type of that schema. "
        "Produce with a Schema Registry Protobuf serialiser.",
    )
