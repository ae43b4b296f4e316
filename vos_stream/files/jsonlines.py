"""Events from JSON Lines: an object, or an array of objects, on each line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import msgspec

from vos_stream.errors import quoted
from vos_stream.files.cells import COMMENT_MARKS
from vos_stream.files.columns import Columns, choose_columns, plain_name
from vos_stream.files.problems import BadFileError, BadRowError, Report, Tell
from vos_stream.files.text import MAX_LINE, UNDECODABLE, Line, undecodable
from vos_stream.files.values import Values
from vos_stream.messages.events import Event

# Not every brace: `{0A1B-...}` is a GUID, and `[deleted]` a user name.
_JSON_START = re.compile(r"""[\s\x1e]*(\{\s*(["'}]|\w+\s*:|$)|\[\s*(["'{\[\]]|[0-9]+\s*,|$))""")
_ONE_A_LINE = "Each line must be a whole JSON object; `jq -c '.[]'` makes them from an array"


def looks_like_json(sample: Sequence[Line]) -> bool:
    content = [text for _, text in sample if text.strip() == "[" or not _is_filler(text)]
    starts = [_JSON_START.match(text) is not None for text in content]
    return bool(starts) and (starts[0] or sum(starts) * 2 >= len(starts))


def _is_filler(text: str) -> bool:
    """Blank lines, comments, and the brackets of an array that has an object on each line."""
    text = text.strip()
    return text in ("", "[", "]") or text.startswith((*COMMENT_MARKS, "//", "```"))


def json_events(
    lines: Iterable[Line], values: Values, report: Report
) -> Iterator[tuple[int, Event]]:
    records = _Records(values, report.announce)
    for number, text in lines:
        if _is_filler(text):
            continue
        try:
            value = _decode(text)
            # As on the topic, an array is taken whole or not at all.
            found = value if type(value) is list else (value,)
            events = [event for record in found for event in records.events(record)]
        except BadRowError as error:
            report.reject(number, error)
        else:
            for event in events:
                yield number, event


def _decode(text: str) -> Any:
    if len(text) > MAX_LINE:
        raise BadRowError(f"it is longer than {MAX_LINE:,} characters. {_ONE_A_LINE}")
    if UNDECODABLE in text:
        raise undecodable()
    try:
        return msgspec.json.decode(text.strip().removesuffix(","))
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadRowError(f"it is not valid JSON ({error}). {_ONE_A_LINE}") from None
    except RecursionError:
        raise BadRowError("its JSON is nested too deeply") from None


class _Records:
    """Reads records by the field names of the first good one, in whatever order they come."""

    def __init__(self, values: Values, announce: Tell) -> None:
        self._options = options = values.options
        if any(isinstance(column, int) for column in options.columns):
            raise BadFileError("the fields of JSON have no order. Give each column as a name")
        self._announce = announce
        self._values = values
        self._paths = [name for name in options.column_names if "." in name]
        self._columns = lru_cache(maxsize=64)(self._choose)
        self._roles: tuple[str, str] | None = None
        self._needs_op = False

    def events(self, record: object) -> list[Event]:
        if not isinstance(record, dict):
            raise BadRowError('an event must be a JSON object, such as {"user": 1, "item": 2}')
        for path in self._paths:
            _lift(record, path)
        if isinstance(deleted := self._options.deleted_column, str):
            record.setdefault(next((n for n in record if _same(n, deleted)), deleted), None)
        names, fields = tuple(record), tuple(record.values())
        user, item, op = columns = self._columns(names)
        if op is None and self._needs_op:
            raise BadRowError("it has no operation, though the first record has one")
        unread = [pair for index, pair in enumerate(record.items()) if index not in columns]
        word = None if op is None else "null" if fields[op] is None else fields[op]
        events = self._values.events(
            fields[user], fields[item], word, unread, self._values.typed_id
        )
        if self._roles is None:
            self._roles, self._needs_op = (names[user], names[item]), op is not None
            self._announce(f"JSON Lines; {columns.describe(names, self._options)}")
        elif self._roles != (names[user], names[item]):
            # A record that lacks its "item" must not fall back on its "topic".
            for expected, index in zip(self._roles, (user, item), strict=True):
                if not _same(names[index], expected):
                    raise BadRowError(f"it lacks the first record's field {quoted(expected)}")
        return events

    def _choose(self, names: tuple[str, ...]) -> Columns:
        try:
            return choose_columns(names, len(names), self._options, ordered=False)
        except BadFileError as error:
            raise BadRowError(str(error)) from None


def _same(name: str, other: str) -> bool:
    return plain_name(name) == plain_name(other)


def _lift(record: dict[str, Any], path: str) -> None:
    """Copy the value at a dotted path to the top level, under the path as its name."""
    value: Any = record
    for step in path.split("."):
        if not isinstance(value, dict) or step not in value:
            return
        value = value[step]
    record.setdefault(path, value)
