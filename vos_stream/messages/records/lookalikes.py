"""Recognising bytes of another format, so that a dead letter can name the option to use."""

import re

from vos_stream.messages.events import BadMessageError
from vos_stream.messages.records.framing import GetHeaders, header_frame, schema_key
from vos_stream.messages.records.reasons import rejected

_FILES = {
    b"\x1f\x8b": "gzip data",
    b"\x28\xb5\x2f\xfd": "zstd data",
    b"Obj\x01": "an Avro container file",
    b"PAR1": "a Parquet file",
}
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|[{\[]\x00|\x00[{\[]\x00|\x00\x00\x00[{\[]\x00\x00\x00")
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*["}]')


def empty_message() -> BadMessageError:
    return rejected("empty_message", "The value is empty. Send an event, or a null value.")


def instead_of_json(value: bytes, headers: GetHeaders, format: str) -> BadMessageError | None:
    """What a value that failed as JSON seems to be, if anything."""
    framed_in_header = header_frame(headers) is not None and not _JSON_START.match(value)
    if not framed_in_header and _WIDE_TEXT.match(value):
        return rejected("bad_utf8", "This looks like UTF-16 or UTF-32 text. Send UTF-8.")
    if framed_in_header or schema_key(value):
        option = "Keep --format debezium" if format == "debezium" else "Use --format avro"
        other = "" if format == "debezium" else " or --format protobuf"
        return rejected(
            "wrong_format",
            "This looks like Avro or Protobuf from a Schema Registry serialiser. "
            f"{option}{other}, and add --schema-registry URL.",
        )
    return _whole_file(value)


def instead_of_framed(value: bytes, format: str) -> BadMessageError:
    """Why a value has no schema id."""
    if not value.strip():
        return empty_message()
    if _JSON_START.match(value):
        return json_not_binary("This looks like JSON", format)
    return _whole_file(value) or rejected(
        "bad_framing",
        "The message has no schema id, before its value or in a header. "
        "Produce with a Schema Registry serialiser, or check --format.",
    )


def json_not_binary(cause: str, format: str) -> BadMessageError:
    option = "--format debezium" if format == "debezium" else "--format json or --format debezium"
    return rejected("wrong_format", f"{cause}. Use {option}, without --schema-registry.")


def _whole_file(value: bytes) -> BadMessageError | None:
    for magic, kind in _FILES.items():
        if value.startswith(magic):
            return rejected(
                "wrong_format",
                f"This looks like {kind}. Send events in the worker's --format, leave compression "
                "to the producer's compression.type, and publish edge files with `vos load`.",
            )
    return None
