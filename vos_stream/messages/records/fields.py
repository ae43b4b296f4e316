"""Finding the user, the item and the operation in a decoded record, whatever its encoding."""

from collections.abc import Sequence
from typing import Any

from vos_stream.errors import quoted
from vos_stream.messages.events import BadMessageError, Event
from vos_stream.messages.records.reasons import rejected
from vos_stream.messages.records.settings import FormatSettings
from vos_stream.sketch.ids import MAX_ID_BYTES, InvalidIdError, id_text

Record = dict[str, Any]

ABSENT: Any = object()

# Fields whose mere presence shows that the user chose the wrong format.
TELLTALES = ("before", "after", "payload", "__op", "__deleted")

_SURELY_SHORT = MAX_ID_BYTES // 4  # characters, at four bytes each
_new_event = tuple.__new__  # skips the Python-level constructor of a named tuple


class Symbol(str):
    """An enum's name, with the other spellings by which it may stand for an operation."""

    aliases: Sequence[str] = ()


class Field:
    """A dotted path into a record, and the option that named it."""

    def __init__(self, path: str, option: str) -> None:
        self.path = path
        self.option = option
        self._steps = path.split(".")
        self._role = f"The field {quoted(path)}"

    @property
    def roots(self) -> set[str]:
        """The top-level fields that `find` looks at."""
        return {self.path, self._steps[0]}

    def find(self, record: Record) -> Any:
        """The value or `ABSENT`. A name that holds the dots itself, as flattening leaves, wins."""
        if self.path in record:
            return record[self.path]
        value: Any = record
        for step in self._steps:
            if type(value) is not dict:
                return ABSENT
            value = value.get(step, ABSENT)
        return value

    def id(self, record: Record) -> str:
        value = record.get(self.path, ABSENT)
        # Decoders give only valid Unicode, so a short string needs no further check.
        if type(value) is str and 0 < len(value) <= _SURELY_SHORT:
            return value
        if type(value) is int and value.bit_length() <= 64:
            return str(value)
        if value is ABSENT and (value := self.find(record)) is ABSENT:
            raise self.missing()
        try:
            return str(id_text(value, self._role))
        except InvalidIdError as error:
            remedy = ""
            if type(value) is dict:
                remedy = f" Name a field inside it with {self.option}."
            elif type(value) is bytes:
                remedy = " For a decimal column, set Debezium's decimal.handling.mode to string."
            raise rejected(error.reason, f"{error}.{remedy}") from None

    def missing(self) -> BadMessageError:
        return rejected(
            "missing_field", f"{self._role} is missing. If it has another name, set {self.option}."
        )


class Operation(Field):
    """The field that tells a follow from an unfollow."""

    def __init__(self, settings: FormatSettings) -> None:
        super().__init__(settings.op_field, "--op-field")
        self._table = settings.operations

    def is_follow(self, record: Record) -> bool:
        value = self.find(record)
        if isinstance(value, str) and (follow := self._table.get(value.lower())) is not None:
            return follow
        if value is ABSENT:
            raise self.missing()
        if not isinstance(value, str | int):
            kind = "null" if value is None else type(value).__name__
            raise rejected(
                "wrong_type", f"{self._role} must be a string, an integer or a boolean, not {kind}."
            )
        for spelling in (str(value), *getattr(value, "aliases", ())):
            if (follow := self._table.get(spelling.lower())) is not None:
                return follow
        raise rejected(
            "unknown_op",
            f"The operation {quoted(value)} is not one of {quoted(', '.join(self._table), 120)}. "
            "Name other values with --follow-value and --unfollow-value.",
        )


class EventRecords:
    """Records that are each one event."""

    def __init__(self, settings: FormatSettings) -> None:
        self._user = Field(settings.user_field, "--user-field")
        self._item = Field(settings.item_field, "--item-field")
        self._op = Operation(settings)
        self._has_registry = settings.schema_registry is not None
        self.roots = self._user.roots | self._item.roots | self._op.roots

    def events(self, record: Record) -> list[Event]:
        try:
            parts = self._user.id(record), self._item.id(record), self._op.is_follow(record)
        except BadMessageError as error:
            if error.reason == "missing_field" and (advice := self._advice(record)):
                raise rejected("wrong_format", advice) from None
            raise
        return [_new_event(Event, parts)]

    def _advice(self, record: Record) -> str | None:
        telltales = {name for name in TELLTALES if name in record}
        if telltales & self.roots:  # the user knows the shape, and points into it
            return None
        option = "--format debezium" + (" with --schema-registry" if self._has_registry else "")
        if telltales & {"__op", "__deleted"}:
            return f"This looks like a flattened Debezium row. Use {option}."
        if telltales & {"before", "after"} and self._user.find(record) is ABSENT:
            return f"This looks like a Debezium change event. Use {option}."
        if telltales == record.keys() == {"payload"}:
            return (
                f"The record lies inside 'payload'. For a Debezium change event use {option}; "
                "otherwise start --user-field, --item-field and --op-field with 'payload.'."
            )
        return None
