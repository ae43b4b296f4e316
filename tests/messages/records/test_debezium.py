import base64
import json

import pytest

from tests.support.encoders import (
    ENVELOPE,
    avro_record,
    avro_serializer,
    change_event,
    make_encoder,
)
from vos_stream.messages.events import Event, StreamBrokenError
from vos_stream.messages.records import registry as fetching

ZERO_UUID = "00000000-0000-0000-0000-000000000000"


def row(user="a", item="b", **more):
    return {"id": 5, "user": user, "item": item, **more}


def envelope(op, before=None, after=None, connector="postgresql"):
    return {"before": before, "after": after, "source": {"connector": connector}, "op": op}


@pytest.fixture(params=["bare", "wrapped"])
def encode(request):
    schema = {"type": "struct", "fields": [{"type": "string", "field": "f"}] * 100}
    if request.param == "bare":
        return lambda payload: json.dumps(payload).encode()
    return lambda payload: json.dumps({"schema": schema, "payload": payload}).encode()


@pytest.mark.parametrize(
    ("change", "events"),
    [
        (envelope("c", after=row()), [("a", "b", True)]),
        (envelope("r", after=row(2**63 - 1, 0)), [(str(2**63 - 1), "0", True)]),
        (envelope("d", row()), [("a", "b", False)]),
        (envelope("u", row(), row(item="c")), [("a", "b", False), ("a", "c", True)]),
        (envelope("u", row(), row(user="z")), [("a", "b", False), ("z", "b", True)]),
        (envelope("u", row(muted=False), row(muted=True)), []),
        (envelope("u", row(1, 2), row("1", "2")), []),
        ({"op": "m", "message": {"prefix": "p", "content": "AA=="}}, []),
        (envelope("d", row(0, 7)), [("0", "7", False)]),
        (envelope("d", {"user": 0, "item": 0, "at": 0}), [("0", "0", False)]),
        (envelope("d", row(0, 0), connector="mysql"), [("0", "0", False)]),
        (row(__deleted="false"), [("a", "b", True)]),
        (row(__deleted="true"), [("a", "b", False)]),
        (row(__deleted=True), [("a", "b", False)]),
        (row(__op="r"), [("a", "b", True)]),
        (row(__op="d"), [("a", "b", False)]),
    ],
)
def test_changes_become_events(reading, encode, change, events):
    assert reading(format="debezium")(encode(change)) == events


@pytest.mark.parametrize(
    "change",
    [
        envelope("d"),
        envelope("d", {"id": 5}),
        envelope("d", row(None, None)),
        envelope("d", row("a", "")),
        envelope("d", row(0, 0, at=0)),
        envelope("d", row(ZERO_UUID, ZERO_UUID)),
        envelope("d", row(item="__debezium_unavailable_value")),
        envelope("u", None, row()),
        envelope("u", {"id": 5}, row()),
        envelope("u", row(), row(item="__debezium_unavailable_value")),
        row(None, None, __deleted="true"),
        row(0, 0, __op="d"),
    ],
)
def test_old_ids_that_were_not_logged_are_never_guessed(reading, encode, change):
    refusal = reading(format="debezium").refusal(encode(change))
    assert refusal.reason == "replica_identity"
    assert "REPLICA IDENTITY FULL" in refusal.detail


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (envelope("c"), "missing_field"),
        (envelope("c", after={"id": 1}), "missing_field"),
        ({"after": row()}, "missing_field"),
        (envelope("c", after=row(None)), "wrong_type"),
        (envelope("c", after='{"user":1}'), "wrong_type"),
        (envelope("u", row(), row(item="")), "empty_id"),
        (envelope("x", after=row()), "unknown_op"),
        (envelope([], after=row()), "unknown_op"),
        (row(__deleted="perhaps"), "unknown_op"),
        (row(__op="x"), "unknown_op"),
        (row(op="follow"), "wrong_format"),
        (row(), "wrong_format"),
        (3, "wrong_type"),
    ],
)
def test_malformed_changes(reading, encode, change, reason):
    assert reading(format="debezium").refusal(encode(change)).reason == reason


@pytest.mark.parametrize("change", [envelope("t"), {"op": "t", "source": {}}, {"__op": "t"}])
def test_a_truncate_breaks_the_stream(reading, encode, change):
    with pytest.raises(StreamBrokenError, match=r"vos\.events was truncated.*--state-dir"):
        reading(format="debezium")(encode(change))


def test_a_wrapped_tombstone_is_nothing(reading):
    assert reading(format="debezium")(b'{"schema":null,"payload":null}') == []


@pytest.mark.parametrize("prefix", ["", "after.", "payload.after."])
def test_field_options_name_columns(reading, encode, prefix):
    read = reading(format="debezium", user_field=f"{prefix}fan", item_field=f"{prefix}star")
    assert read(encode(envelope("d", {"fan": 1, "star": 2}))) == [("1", "2", False)]


def test_soft_deletes(reading, encode):
    read = reading(format="debezium", op_field="on", follow_value="true", unfollow_value="false")
    on, off = row(on=True), row(on=False)
    follow, unfollow = [("a", "b", True)], [("a", "b", False)]
    assert read(encode(envelope("c", after=on))) == follow
    assert read(encode(envelope("r", after=off))) == []
    assert read(encode(envelope("u", on, off))) == unfollow
    assert read(encode(envelope("u", off, on))) == follow
    assert read(encode(envelope("d", on))) == unfollow
    assert read(encode(envelope("d", off))) == []
    assert read(encode(off | {"__deleted": "false"})) == unfollow
    assert read.refusal(encode(envelope("d", row(on=None)))).reason == "replica_identity"


@pytest.mark.parametrize("format", ["json", "debezium"])
def test_flattened_rows_through_the_field_options(reading, format):
    read = reading(format=format, op_field="dbz_op", follow_value="c,r,u", unfollow_value="d")
    events = [read(json.dumps(row(dbz_op=op)).encode())[0] for op in "crud"]
    assert [event.follow for event in events] == [True, True, True, False]


def test_an_avro_envelope_names_the_missing_option(reading):
    refusal = reading(format="debezium").refusal(b"\x00\x00\x00\x00\x01\x00\x02")
    assert "--format debezium, and add --schema-registry" in refusal.detail


@pytest.mark.parametrize("written_as", ["json", "struct", "avro"])
def test_an_update_with_no_old_row_is_harmless_if_the_key_holds_both_ids(
    reading, registry, written_as
):
    encoder = make_encoder("debezium-avro", registry.url)
    avro_key, _ = encoder.encode(Event("a", "b", True))
    key = {
        "json": b'{"follower_id":"a","followee_id":"b"}',
        "struct": b"Struct{follower_id=a,followee_id=b}",
        "avro": avro_key,
    }[written_as]
    update = avro_serializer(registry.url, ENVELOPE)(
        change_event(Event("a", "b", True)) | {"op": "u"}
    )
    read = reading(encoder.settings)
    assert read(update, key=key) == []
    assert read.refusal(update, key=b'{"id":7}').reason == "replica_identity"


def test_a_key_that_only_looks_framed_does_not_stall_the_stream(reading, registry, monkeypatch):
    monkeypatch.setattr(fetching, "DOUBT_SECONDS", 0)
    update = avro_serializer(registry.url, ENVELOPE)(
        change_event(Event("a", "b", True)) | {"op": "u"}
    )
    read = reading(make_encoder("debezium-avro", registry.url).settings)
    assert read.refusal(update, key=(7).to_bytes(8)).reason == "replica_identity"


@pytest.mark.parametrize(
    ("scale", "raw", "user"),
    [
        (0, b"\xff\x7f", "-129"),
        (2, b"\x00\xc8", "2"),
        (0, b"\x01" + bytes(8), str(2**64)),
        (1, b"\x0f", None),
    ],
)
def test_a_whole_decimal_is_a_number_in_avro_and_in_json(reading, registry, scale, raw, user):
    column = {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": scale}
    schema = avro_record("Row", user=column, item="string", __op="string")
    frame = b"\0" + registry.register("s", schema).to_bytes(4)
    struct = {"scale": scale, "value": base64.b64encode(raw).decode()}
    for options, value in (
        ({"schema_registry": registry.url}, frame + bytes([2 * len(raw)]) + raw + b"\x02b\x02c"),
        ({}, json.dumps(envelope("c", after=row(struct))).encode()),
    ):
        read = reading(format="debezium", **options)
        if user:
            assert read(value) == [(user, "b", True)]
        else:
            assert read.refusal(value).reason == "wrong_type"
