"""Why a message becomes a dead letter, and the limits behind some of those reasons."""

from collections.abc import Mapping
from types import MappingProxyType

from vos_stream.errors import printable
from vos_stream.messages.events import BadMessageError

# Objects and arrays inside one another; an event on its own is one level.
MAX_DEPTH = 64
MAX_DETAIL = 400

REBUILD = "rebuild, with an empty --state-dir"

# The codes are metric labels and header values: add to them, rename none.
REASONS: Mapping[str, str] = MappingProxyType(
    {
        "empty_message": "The value has no bytes, or only white space.",
        "bad_json": "The value is not well-formed JSON.",
        "bad_utf8": "The text is not valid UTF-8.",
        "too_deep": "Values are nested beyond the limit.",
        "missing_field": "The user, the item or the operation is absent.",
        "wrong_type": "An event is not an object, or one of its fields has an unusable type.",
        "unknown_op": "The operation is neither a follow nor an unfollow.",
        "empty_id": "An id is the empty string.",
        "id_too_long": "An id is over 1,024 bytes long.",
        "wrong_format": "The value is in another format than the one that the worker reads.",
        "replica_identity": "A Debezium delete or update does not show the row's old ids.",
        "unmarked_delete": "A flattened delete is only a null, and names no edge.",
        "no_key": "Under row tracking, the message has no key.",
        "bad_framing": "The schema id, or Protobuf's message index, is absent or malformed.",
        "unknown_schema": "The registry answers, and has no such schema.",
        "unsupported_schema": "The schema is invalid, or its data is encrypted.",
        "bad_avro": "The bytes do not match their Avro schema.",
        "bad_protobuf": "The bytes do not match their Protobuf schema.",
        "too_many_values": "An Avro message holds more values than the limit.",
    }
)


def rejected(reason: str, detail: str) -> BadMessageError:
    """The error for a dead letter, with a detail that is safe in a header and on a terminal."""
    detail = printable(detail[: MAX_DETAIL + 1])
    if len(detail) > MAX_DETAIL:
        detail = detail[: MAX_DETAIL - 3] + "..."
    return BadMessageError(reason, detail)


def unmarked_delete() -> BadMessageError:
    return rejected(
        "unmarked_delete",
        f"This delete is only a null, and names no edge. Run with --repeats rows and {REBUILD}. "
        "Or set the flattening transform's delete.tombstone.handling.mode to rewrite, and rebuild "
        "from a snapshot in a new topic. Until then the old edge stays.",
    )


def no_key() -> BadMessageError:
    return rejected(
        "no_key",
        "The message has no key, and under --repeats rows the key names its row. Key each message "
        "by its row; for Debezium, give the table a primary key or set message.key.columns.",
    )


def too_deep(limit: int = MAX_DEPTH) -> BadMessageError:
    return rejected("too_deep", f"Values are nested more than {limit} levels deep. Flatten them.")
