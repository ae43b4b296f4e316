import json
import random

import pytest

from vos_stream.messages.records import MAX_DEPTH
from vos_stream.messages.records.json_text import is_too_deep

FOLLOW = b'{"user":"a","item":"b","op":"follow"}'
UNFOLLOW = b'{"user":"a","item":"c","op":"unfollow"}'
BOTH = [("a", "b", True), ("a", "c", False)]


def event(**fields):
    return json.dumps({"user": "a", "item": "b", "op": "follow"} | fields).encode()


def with_extra(raw):
    return FOLLOW[:-1] + b',"extra":' + raw + b"}"


@pytest.mark.parametrize(
    "value",
    [
        b"[" + FOLLOW + b"," + UNFOLLOW + b"]",
        FOLLOW + b"\n" + UNFOLLOW,
        b"\xef\xbb\xbf" + FOLLOW + b"\r\n\r\n[" + UNFOLLOW + b"]\r\n",
        json.dumps([json.loads(FOLLOW), json.loads(UNFOLLOW)], indent=2).encode(),
        b"\x00\x00\x00\x00\x07[" + FOLLOW + b"," + UNFOLLOW + b"]",
    ],
)
def test_several_events_keep_their_order(reading, value):
    assert reading()(value) == BOTH


def test_an_empty_array_holds_no_events(reading):
    assert reading()(b"[]") == []


@pytest.mark.parametrize(
    ("op", "follow"),
    [("+", True), ("SUBSCRIBE", True), ("Follow", True), ("-", False), ("unSubscribe", False)],
)
def test_operations_in_any_case(reading, op, follow):
    assert reading()(event(op=op))[0].follow is follow


@pytest.mark.parametrize(
    "user", [0, -7, 2**53 + 1, 2**64 + 1, -(2**70), 10**1024 - 1, "042", "é" * 512, " a\n"]
)
def test_ids_stay_exact(reading, user):
    assert reading()(event(user=user))[0].user == str(user)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"", "empty_message"),
        (b" \r\n", "empty_message"),
        (b"\xef\xbb\xbf", "empty_message"),
        (FOLLOW[:-1], "bad_json"),
        (FOLLOW + b"x", "bad_json"),
        (b"1,2,follow", "bad_json"),
        (with_extra(b"NaN"), "bad_json"),
        (event(user="\ud800"), "bad_json"),
        (FOLLOW.replace(b'"a"', b'"\xe9"'), "bad_utf8"),
        (FOLLOW.replace(b'"a"', b'"\xed\xa0\x80"'), "bad_utf8"),
        (FOLLOW.decode().encode("utf-16"), "bad_utf8"),
        (FOLLOW.decode().encode("utf-16-be"), "bad_utf8"),
        (b'{"user":"a","op":"+"}', "missing_field"),
        (b'{"user":"a","item":"b"}', "missing_field"),
        (b"null", "wrong_type"),
        (b'"text"', "wrong_type"),
        (b"[[" + FOLLOW + b"]]", "wrong_type"),
        (b"[" + FOLLOW + b",1]", "wrong_type"),
        *((event(user=bad), "wrong_type") for bad in (1.0, True, None, [], {})),
        (FOLLOW.replace(b'"a"', b"1e999"), "wrong_type"),
        (event(op=None), "wrong_type"),
        (event(op="like\x1b[2J" * 500), "unknown_op"),
        (event(op=True), "unknown_op"),
        (event(item=""), "empty_id"),
        (event(item="é" * 513), "id_too_long"),
        (event(item="😀" * 257), "id_too_long"),
        (event(item=10**1024), "id_too_long"),
        (FOLLOW.replace(b'"a"', b"9" * 500_000), "id_too_long"),
        (b"[" * 1_000_000, "too_deep"),
        (with_extra(b'{"a":' * 100_000 + b"1" + b"}" * 100_000), "too_deep"),
    ],
    ids=lambda value: ascii(value[:40]),
)
def test_each_fault_has_its_reason(reading, value, reason):
    assert reading().refusal(value).reason == reason


@pytest.mark.parametrize("shape", [b"[%b,%b]", b"%b\n%b"])
def test_one_bad_event_rejects_the_message_and_is_located(reading, shape):
    refusal = reading().refusal(shape % (FOLLOW, event(op="like")))
    assert refusal.reason == "unknown_op"
    assert refusal.detail.startswith("Record 2 of 2")


@pytest.mark.parametrize("raw", [b"1e999", b"9" * 9000, b'"\xff"', b'"' + b'[{\\"' * 99 + b'"'])
def test_unknown_fields_need_only_be_well_formed(reading, raw):
    assert reading()(with_extra(raw)) == BOTH[:1]


@pytest.mark.parametrize("frames", [0, 700])
def test_the_depth_limit_is_exact_wherever_the_reader_is_called_from(reading, frames):
    read = reading()

    def nested(levels):
        return with_extra(b"[" * (levels - 1) + b"]" * (levels - 1))

    def verdicts(frames):
        if frames:
            return verdicts(frames - 1)
        return read(nested(MAX_DEPTH)), read.refusal(nested(MAX_DEPTH + 1)).reason

    assert verdicts(frames) == (BOTH[:1], "too_deep")


def test_depth_is_not_misled_by_strings():
    rng = random.Random(1)

    def noise():
        return "".join(rng.choices('[]{}"\\a', k=rng.randrange(5)))

    for _ in range(300):
        depth, document = rng.randint(MAX_DEPTH - 2, MAX_DEPTH + 2), noise()
        for _ in range(depth):
            document = rng.choice([[noise(), document, noise()], {noise(): document}])
        assert is_too_deep(json.dumps(document).encode()) == (depth > MAX_DEPTH)


def test_dotted_paths_and_own_values(reading):
    read = reading(
        user_field="actor.id",
        item_field="target.page.id",
        op_field="kind",
        follow_value="Added, 1,true",
        unfollow_value="removed,0,false",
    )

    def message(kind, actor=None):
        actor = {"id": 7} if actor is None else actor
        return json.dumps({"actor": actor, "target": {"page": {"id": "p"}}, "kind": kind}).encode()

    for kind in ("ADDED", 1, "1", True):
        assert read(message(kind)) == [("7", "p", True)]
    for kind in ("removed", 0, False):
        assert read(message(kind)) == [("7", "p", False)]
    assert read(b'{"actor.id":1,"target.page.id":2,"kind":1}') == [("1", "2", True)]
    assert read.refusal(message("follow")).reason == "unknown_op"
    assert "--user-field" in read.refusal(message(1, actor="flat")).detail


def test_one_own_value_leaves_the_other_side_as_it_was(reading):
    read = reading(unfollow_value="block,+")
    assert [read(event(op=op))[0].follow for op in ("follow", "block", "+")] == [True, False, False]
    assert read.refusal(event(op="unfollow")).reason == "unknown_op"


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        (b'{"before":null,"after":{"user":1,"item":2},"op":"c"}', "--format debezium"),
        (b'{"schema":{},"payload":{"op":"c"}}', "--format debezium"),
        (b'{"user":1,"item":2,"__deleted":"false"}', "--format debezium"),
        (b"\x00\x00\x00\x00\x01\x02a\x02b\x00", "--format avro"),
        (b"\x1f\x8b\x08\x00", "compression.type"),
        (b"Obj\x01\x04", "container file"),
    ],
)
def test_other_formats_are_named(reading, value, advice):
    refusal = reading().refusal(value)
    assert refusal.reason == "wrong_format"
    assert advice in refusal.detail


def test_a_schema_id_in_a_header_is_noticed(reading):
    headers = [("__value_schema_id", b"\x01" + bytes(16))]
    assert "--schema-registry" in reading().refusal(b"\x02a\x02b\x00", headers).detail
    assert reading()(FOLLOW, headers) == BOTH[:1]
