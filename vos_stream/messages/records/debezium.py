"""Debezium's change events: a row of the follows table is an edge."""

import re
from dataclasses import replace

from vos_stream.errors import quoted
from vos_stream.messages.events import BadMessageError, Event, StreamBrokenError
from vos_stream.messages.records.fields import ABSENT, TELLTALES, Field, Operation, Record
from vos_stream.messages.records.reasons import rejected
from vos_stream.messages.records.settings import FormatSettings

_Edge = tuple[str, str]

_OPS = ("c", "r", "u", "d", "t", "m")
_ROW_PREFIX = re.compile(r"^(payload\.)?(after|before)\.")
_UNAVAILABLE = "__debezium_unavailable_value"
_NOT_LOGGED = (ABSENT, None, "", _UNAVAILABLE)
# What stands in for a NOT NULL column that Postgres did not log, and could also be a real id.
_ZEROS = (0, "00000000-0000-0000-0000-000000000000")
_LOG_WHOLE_ROWS = (
    "Set the table's replica identity: ALTER TABLE ... REPLICA IDENTITY FULL on PostgreSQL, "
    "binlog_row_image=FULL on MySQL."
)


class ChangeRecords:
    """Envelopes, and rows flattened by ExtractNewRecordState. The field options name columns."""

    def __init__(self, settings: FormatSettings, topic: str) -> None:
        user, item, op = (_ROW_PREFIX.sub("", path) for path in settings.fields)
        self._topic = topic
        self._user = Field(user, "--user-field")
        self._item = Field(item, "--item-field")
        # A column that switches a row on and off, for tables that delete softly.
        self._state = Operation(replace(settings, op_field=op)) if settings.has_own_op else None
        self.roots = {"op", "source", *TELLTALES} | self._user.roots | self._item.roots
        self.roots |= self._state.roots if self._state else set()

    def events(self, record: Record) -> list[Event]:
        if len(record) == 1 and "payload" in record:  # the decoder has skipped `schema`
            record = record["payload"]
            if record is None:  # a tombstone, as older JSON converters write it
                return []
            if type(record) is not dict:
                raise rejected("wrong_type", "The field 'payload' must be an object.")
        if "op" in record and ("after" in record or "before" in record):
            return self._envelope(record)
        has_state = self._state is not None and self._state.find(record) is not ABSENT
        if has_state or "__deleted" in record or "__op" in record:
            return self._flattened(record)
        if record.get("op") in _OPS:
            return self._envelope(record)
        if "op" not in record and ("after" in record or "before" in record):
            raise rejected("missing_field", "The change event has no 'op'.")
        raise rejected(
            "wrong_format",
            "This is not a Debezium change event. For plain events use --format json, avro or "
            "protobuf. Flattened rows need '__deleted': set the transform's "
            "delete.tombstone.handling.mode to rewrite.",
        )

    def _envelope(self, change: Record) -> list[Event]:
        op = change["op"]
        if op == "c" or op == "r":
            old, new = None, self._new_edge(change)
        elif op == "d":
            old, new = self._old_edge(change, "delete"), None
        elif op == "u":
            old, new = self._old_edge(change, "update"), self._new_edge(change)
        elif op == "m":  # a logical decoding message concerns no row
            return []
        elif op == "t":
            raise self._truncated()
        else:
            raise _unknown(op)
        if old == new:
            return []
        events = [Event(old[0], old[1], False)] if old else []
        if new:
            events.append(Event(new[0], new[1], True))
        return events

    def _flattened(self, row: Record) -> list[Event]:
        op = row.get("__op")
        if op == "t":
            raise self._truncated()
        if op == "m":
            return []
        if op is not None and op not in _OPS:
            raise _unknown(op)
        deleted = row.get("__deleted")
        if deleted not in (None, True, False, "true", "false"):
            raise rejected("unknown_op", f"'__deleted' is {quoted(deleted)}, not true or false.")
        if op == "d" or deleted in (True, "true"):
            self._require_old_ids(row, "delete", change=None)
            follow = False
        else:
            follow = self._state is None or self._state.is_follow(row)
        return [Event(self._user.id(row), self._item.id(row), follow)]

    def _new_edge(self, change: Record) -> _Edge | None:
        row = _row(change, "after")
        if row is None:
            raise rejected("missing_field", "The change event has no row in 'after'.")
        edge = self._edge(row)
        if edge and _UNAVAILABLE in edge:
            raise _not_logged("The new row has a placeholder for an id")
        return edge

    def _old_edge(self, change: Record, action: str) -> _Edge | None:
        row = _row(change, "before")
        if row is None:
            raise _not_logged(f"The {action} has no old row in 'before'")
        self._require_old_ids(row, action, change)
        if self._state and self._state.find(row) in _NOT_LOGGED:
            raise _not_logged(f"The {action} lacks the old value of {quoted(self._state.path)}")
        return self._edge(row)

    def _edge(self, row: Record) -> _Edge | None:
        edge = self._user.id(row), self._item.id(row)
        return edge if self._state is None or self._state.is_follow(row) else None

    def _require_old_ids(self, row: Record, action: str, change: Record | None) -> None:
        user, item = self._user.find(row), self._item.find(row)
        if user in _NOT_LOGGED or item in _NOT_LOGGED:
            column = self._user if user in _NOT_LOGGED else self._item
            raise _not_logged(
                f"The {action} lacks the old value of {quoted(column.path)} ({column.option})"
            )
        if user in _ZEROS and item in _ZEROS and not (change and _zeros_are_real(change)):
            raise _not_logged(f"The {action} has zero, a placeholder, for both old ids")

    def _truncated(self) -> StreamBrokenError:
        return StreamBrokenError(
            f"The table behind the topic {self._topic} was truncated, and a truncate does not say "
            "which follows it removed. Have Debezium snapshot the table into a new topic, and "
            "start the workers on that topic with an empty --state-dir."
        )


def _row(change: Record, name: str) -> Record | None:
    row = change.get(name)
    if row is None or type(row) is dict:
        return row
    raise rejected("wrong_type", f"The field '{name}' must be a row, not {type(row).__name__}.")


def _zeros_are_real(change: Record) -> bool:
    source = change.get("source")
    if type(source) is dict and source.get("connector") not in (None, "postgresql"):
        return True
    # The primary key is always logged. With no other column filled in, the zeros are that key.
    return all(value in _ZEROS or value in _NOT_LOGGED for value in change["before"].values())


def _unknown(op: object) -> BadMessageError:
    return rejected(
        "unknown_op", f"The operation {quoted(op)} is not one of Debezium's: {', '.join(_OPS)}."
    )


def _not_logged(cause: str) -> BadMessageError:
    return rejected("replica_identity", f"{cause}. {_LOG_WHOLE_ROWS}")
