"""One message into events: decode its records, then read each as an event or as a change."""

import re
from collections.abc import Set
from typing import TYPE_CHECKING, Any

import msgspec

from vos_stream.errors import VosError
from vos_stream.messages.events import TOMBSTONE, BadMessageError, Context, Event
from vos_stream.messages.records.debezium import ChangeRecords
from vos_stream.messages.records.fields import Record
from vos_stream.messages.records.json_text import JsonDecoder, is_too_deep, without_prefix
from vos_stream.messages.records.plain import EventRecords
from vos_stream.messages.records.reasons import rejected, unmarked_delete
from vos_stream.messages.records.settings import FormatSettings

if TYPE_CHECKING:
    from vos_stream.messages.records.framed import FramedDecoder

_STRUCT_COLUMN = re.compile(r"(?:^Struct\{|,)([^=,]+)=([^,}]*)")  # as StringConverter writes a key


class Reader:
    """For one thread. Making it does not contact the registry.

    Under row tracking a message gives at most one event: a follow of its row's edge, or `NO_EDGE`.
    """

    def __init__(self, settings: FormatSettings, topic: str, repeats: str) -> None:
        self._is_change_stream = settings.is_change_stream
        self._tracks_rows = repeats == "rows"
        self._shape = (
            ChangeRecords(settings, repeats, topic, self._key_columns)
            if settings.is_change_stream
            else EventRecords(settings, repeats)
        )
        self.watch = self._shape.watch
        roots = self.watch.inside.keys()
        self.framed = _framed(settings, topic, roots, "value")
        self._decoder = self.framed or JsonDecoder(self.watch, settings.format)
        self._keys = _framed(settings, topic, roots, "key") if settings.is_change_stream else None

    def read(self, value: bytes, context: Context) -> list[Event]:
        """All of the message's events or, on any of the three errors, none."""
        if value[:1] != b"{" and value.strip() == b"null":  # a converter's word for no row
            if self._tracks_rows:
                context.kind = TOMBSTONE
                return []
            if self._is_change_stream:
                raise unmarked_delete()
        records = self._decoder.records(value, context.headers)
        if len(records) == 1:
            return self._shape.events(records[0], context)
        if self._tracks_rows:
            raise rejected(
                "wrong_type",
                f"The message holds {len(records)} records, and under --repeats rows its key "
                "names one row. Send each record in a message of its own.",
            )
        events: list[Event] = []
        for number, record in enumerate(records, start=1):
            try:
                events += self._shape.events(record, context)
            except BadMessageError as error:
                where = f"Record {number} of {len(records)}"
                raise rejected(error.reason, f"{where}: {error.detail}") from None
        return events

    def _key_columns(self, context: Context) -> Record | None:
        """The primary key in a Debezium message's key, if that can be read."""
        context.typical = False
        if not (key := context.key()):
            return None
        if key.startswith(b"Struct{"):
            return dict(_STRUCT_COLUMN.findall(key.decode(errors="replace")))
        columns: Any
        try:
            if self._keys and not key.startswith(b"{"):
                (columns,) = self._keys.records(key, context.headers)
            else:
                columns = None if is_too_deep(key) else msgspec.json.decode(without_prefix(key))
        except (BadMessageError, ValueError):
            return None
        if type(columns) is dict and columns.keys() == {"schema", "payload"}:
            columns = columns["payload"]
        return columns if type(columns) is dict else None


def _framed(
    settings: FormatSettings, topic: str, roots: Set[str], side: str
) -> "FramedDecoder | None":
    if settings.schema_registry is None:
        return None
    try:
        from vos_stream.messages.records.framed import FramedDecoder
    except ImportError as error:
        raise VosError(
            f"--schema-registry needs the `registry` extra ({error}). "
            "In a clone of vos-stream, run: pip install '.[registry]'"
        ) from None
    return FramedDecoder(settings, topic, roots, side)
