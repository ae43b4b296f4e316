"""A batch decodes exactly as its messages do one by one, whichever the scanner takes."""

import json
import random

import pytest

from tests.support.fuzz import damaged
from vos_stream.messages.batches import BatchDecoder, _scan
from vos_stream.messages.events import BadMessageError
from vos_stream.messages.records import FormatSettings, make_reader

SCANNED = [
    b'{"user":"alice","item":"cats","op":"follow"}',
    b' {"op": "-", "item": 42,\r\n\t"user": -7}\n',
    b'{"user":0,"item":123456789012345678901234,"op":"+","at":1.5,"ok":true,"no":false,"x":null}',
    b'{"id":"e1","user":"a b","item":"{[,:]}","op":"unfollow","n":-12}',
    b'[{"user":1,"item":1,"op":"+"},{"user":1,"item":1,"op":"-"} , {"user":2,"item":1,"op":"+"}]',
    json.dumps({"user": "u" * 1024, "item": "x" * 300, "op": "follow"}).encode(),
]
LEFT_TO_THE_READER = [
    None,
    b"",
    b"[]",
    '{"user":"é","item":"\\u00e9\\n","op":"SUBSCRIBE"}'.encode(),
    b'{"user":"a","user":"b","item":"x","op":"+"}',
    b'{"user":-0,"item":"x","op":"+","meta":{"a":[1]}}',
    b'{"user":1,"item":2,"op":"+"}\n{"user":1,"item":3,"op":"+"}',
    b'{"user":1,"item":2,"op":"+"},{"user":1,"item":3,"op":"+"}',
    b'[{"user":1,"item":2,"op":"+"},',
    b'{"user":1,"item":2,"op":"+"}]',
    b'{"user":"' + b"u" * 70_000 + b'","item":2,"op":"+"}',
]


def spelled(column):
    return [
        column.data[a:b].tobytes().decode() for a, b in zip(column.starts, column.ends, strict=True)
    ]


def assert_same_as_the_reader(values):
    read, events, rejected = make_reader(FormatSettings(), "t"), [], []
    for index, value in enumerate(values):
        try:
            events += [] if value is None else [(*e, index) for e in read(value, lambda: None)]
        except BadMessageError as error:
            rejected.append((index, error.reason))
    batch = BatchDecoder(FormatSettings(), "t").decode(values, lambda _: None)
    columns = (
        spelled(batch.users),
        spelled(batch.items),
        batch.follows.tolist(),
        batch.messages.tolist(),
    )
    assert list(zip(*columns, strict=True)) == events
    assert [(index, error.reason) for index, error in batch.rejected] == rejected
    assert batch.tombstones == values.count(None)


def test_the_scanner_takes_ordinary_events_and_leaves_the_rest():
    values = SCANNED + LEFT_TO_THE_READER
    assert _scan(values)[1] == list(range(len(SCANNED), len(values)))
    assert_same_as_the_reader(values + values[::-1])


@pytest.mark.parametrize("size", [0, 15, 16, 65_535, 65_536])
def test_a_batch_of_any_size_is_laid_out(size):
    assert len(_scan(SCANNED[:1] * size)[0].follows) == size


@pytest.mark.parametrize("seed", range(4))
def test_damaged_messages_mean_what_the_reader_says(seed):
    rng = random.Random(seed)
    values = [damaged(rng.choice(SCANNED[:5]), rng) for _ in range(20_000)]
    assert 1000 < len(_scan(values)[1]) < 19_000
    assert_same_as_the_reader(values)
    for value in values[:2000]:  # last in its buffer, where a read could run off the end
        _scan([value[: rng.randrange(len(value) + 1)]])


def test_a_key_is_compared_with_each_events_user():
    values = [SCANNED[0]] * 4 + [SCANNED[4], LEFT_TO_THE_READER[3]]
    keys = [b"alice", b"alic", b"alicf", None, b"1", "é".encode()]
    batch = BatchDecoder(FormatSettings(), "t").decode(values, lambda _: None)
    assert batch.keyed_by_user(keys).tolist() == [1, 0, 0, 0, 1, 1, 0, 1]
    assert batch.keyed(keys).tolist() == [1, 1, 1, 0, 1, 1, 1, 1]
