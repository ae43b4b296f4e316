"""One message into events: decode its records, then read each as an event or as a change."""

from collections.abc import Callable, Set

from vos_stream.errors import VosError
from vos_stream.messages.events import BadMessageError, Event, Reader
from vos_stream.messages.records.debezium import ChangeRecords
from vos_stream.messages.records.fields import EventRecords, Record
from vos_stream.messages.records.framing import GetHeaders
from vos_stream.messages.records.json_text import JsonDecoder
from vos_stream.messages.records.reasons import rejected
from vos_stream.messages.records.settings import FormatSettings


def make_reader(settings: FormatSettings, topic: str) -> Reader:
    """A reader for one thread. Making it does not contact the registry."""
    shape = ChangeRecords(settings, topic) if settings.is_change_stream else EventRecords(settings)
    records_of = _decoder(settings, topic, shape.roots)
    events_of = shape.events

    def read(value: bytes, headers: GetHeaders) -> list[Event]:
        records = records_of(value, headers)
        if len(records) == 1:
            return events_of(records[0])
        events: list[Event] = []
        for number, record in enumerate(records, start=1):
            try:
                events += events_of(record)
            except BadMessageError as error:
                where = f"Record {number} of {len(records)}"
                raise rejected(error.reason, f"{where}: {error.detail}") from None
        return events

    return read


def _decoder(
    settings: FormatSettings, topic: str, roots: Set[str]
) -> Callable[[bytes, GetHeaders], list[Record]]:
    if settings.schema_registry is None:
        return JsonDecoder(roots, settings.format).records
    try:
        from vos_stream.messages.records.framed import FramedDecoder
    except ImportError as error:
        raise VosError(
            f"--schema-registry needs the `registry` extra ({error}). "
            "In a clone of vos-stream, run: pip install '.[registry]'"
        ) from None
    return FramedDecoder(settings, topic, roots).records
