"""A batch of Kafka messages into columns of events."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import msgspec
import numpy as np

from vos_stream.messages import plain_json
from vos_stream.messages.events import BadMessageError, Event, Headers
from vos_stream.messages.records import FormatSettings, make_reader
from vos_stream.sketch.columns import Texts, padded, texts
from vos_stream.sketch.jit import I64, U8, Bools, kernel

Values = list[bytes | None]
_pack = msgspec.msgpack.Encoder().encode


@dataclass(slots=True)
class Batch:
    """The events in order, and what became of the messages that gave none."""

    users: Texts
    items: Texts
    follows: Bools
    messages: I64  # the message that each event came from
    rejected: list[tuple[int, BadMessageError]] = field(default_factory=list)
    tombstones: int = 0
    rows: Texts | None = None  # under row tracking, each event's key
    seen: int = 0  # what the partition's next batch must know of this and earlier ones

    def keyed_by_user(self, keys: Values) -> Bools:
        """For each event, whether its message's key is its user's id."""
        spans, users = _laid_out(keys), self.users
        same = np.empty(len(users), np.bool_)
        starts, ends = spans.starts[self.messages], spans.ends[self.messages]
        _equal(users.data, users.starts, users.ends, spans.data, starts, ends, same)
        return same

    def keyed(self, keys: Values) -> Bools:
        """For each event, whether its message has any key."""
        spans = _laid_out(keys)
        return (spans.ends > spans.starts)[self.messages]


class BatchDecoder:
    def __init__(self, settings: FormatSettings, topic: str) -> None:
        self._read = make_reader(settings, topic)
        self._scans = settings.is_plain_json

    def decode(self, values: Values, headers: Callable[[int], Headers | None]) -> Batch:
        """Raises `TryAgainError` and `StreamBrokenError` as a reader does."""
        if not self._scans:
            return self._read_each(values, headers, list(range(len(values))))
        scanned, declined = _scan(values)
        return _merged(scanned, self._read_each(values, headers, declined)) if declined else scanned

    def _read_each(
        self, values: Values, headers: Callable[[int], Headers | None], indexes: list[int]
    ) -> Batch:
        events: list[Event] = []
        messages: list[int] = []
        rejected = []
        tombstones = 0
        for index in indexes:
            if (value := values[index]) is None:
                tombstones += 1
                continue
            try:
                found = self._read(value, partial(headers, index))
            except BadMessageError as error:
                rejected.append((index, error.with_traceback(None)))
            else:
                events += found
                messages += [index] * len(found)
        users, items, follows = map(list, zip(*events, strict=True)) if events else ([], [], [])
        operations, sources = np.array(follows, np.bool_), np.array(messages, np.int64)
        return Batch(texts(users), texts(items), operations, sources, rejected, tombstones)


def _scan(values: Values) -> tuple[Batch, list[int]]:
    spans = _laid_out(values)
    room = len(spans.data) // plain_json.SHORTEST_EVENT + 2
    events, follows = np.empty((5, room), np.int64), np.empty(room, np.bool_)
    declined = np.empty(len(values), np.bool_)
    count = plain_json.scan(spans.data, spans.starts, spans.ends, events, follows, declined)
    user_starts, user_ends, item_starts, item_ends, messages = events[:, :count]
    users, items = (
        Texts(spans.data, user_starts, user_ends),
        Texts(spans.data, item_starts, item_ends),
    )
    return Batch(users, items, follows[:count], messages), np.flatnonzero(declined).tolist()


def _merged(scanned: Batch, read: Batch) -> Batch:
    """Both batches' events, back in the order of their messages."""
    messages = np.concatenate([scanned.messages, read.messages])
    order = np.argsort(messages, kind="stable")

    def join(first: Texts, second: Texts) -> Texts:
        data = np.concatenate([first.data, second.data])
        data.flags.writeable = False
        starts = np.concatenate([first.starts, second.starts + len(first.data)])
        ends = np.concatenate([first.ends, second.ends + len(first.data)])
        return Texts(data, starts[order], ends[order])

    users, items = join(scanned.users, read.users), join(scanned.items, read.items)
    follows = np.concatenate([scanned.follows, read.follows])[order]
    return Batch(users, items, follows, messages[order], read.rejected, read.tombstones)


def _laid_out(values: Values) -> Texts:
    """The values in one buffer, a null as an empty one.

    MessagePack is the quickest way there: one call copies each value behind its length.
    """
    data = padded(_pack(values))
    starts, ends = np.empty(len(values), np.int64), np.empty(len(values), np.int64)
    _unpack(data, starts, ends)
    return Texts(data, starts, ends)


@kernel
def _unpack(data: U8, starts: I64, ends: I64) -> None:
    at = 1 if len(starts) < 16 else 3 if len(starts) < 1 << 16 else 5  # past the array's header
    for i in range(len(starts)):
        # 0xC0 is null; 0xC4, 0xC5 and 0xC6 come before a length of one, two and four bytes.
        width = 0 if data[at] == 0xC0 else 1 << (int(data[at]) - 0xC4)
        size = 0
        for j in range(at + 1, at + 1 + width):
            size = 256 * size + int(data[j])
        starts[i] = at + 1 + width
        ends[i] = at = starts[i] + size


@kernel
def _equal(
    a: U8, a_starts: I64, a_ends: I64, b: U8, b_starts: I64, b_ends: I64, same: Bools
) -> None:
    for i in range(len(same)):
        size = a_ends[i] - a_starts[i]
        same[i] = size == b_ends[i] - b_starts[i]
        for j in range(size if same[i] else 0):
            same[i] &= a[a_starts[i] + j] == b[b_starts[i] + j]
