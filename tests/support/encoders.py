"""Events as the messages of each topic format, written by the real serialisers.

with Registry() as registry:
    encoder = make_encoder("avro", registry.url)
    key, value = encoder.encode(Event("alice", "cats", True))
    encoder.arguments  # for `vos run`
    encoder.settings   # the same, as FormatSettings
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from vos_stream.messages.events import Event
from vos_stream.messages.records import FormatSettings

ENCODINGS = (
    *("json", "json-own-names", "json-nested"),
    *("debezium", "debezium-wrapped", "debezium-avro", "avro", "protobuf"),
)

Message = tuple[bytes, bytes]


@dataclass(frozen=True)
class Encoder:
    """Debezium's messages are keyed by the row's primary key, the others by the user."""

    options: dict[str, str]
    encode: Callable[[Event], Message]

    @property
    def arguments(self) -> list[str]:
        pairs = ((f"--{name.replace('_', '-')}", value) for name, value in self.options.items())
        return [word for pair in pairs for word in pair]

    @property
    def settings(self) -> FormatSettings:
        return FormatSettings(**self.options)

    def messages(self, events: Iterable[Event]) -> list[Message]:
        return [self.encode(event) for event in events]


def make_encoder(encoding: str, registry_url: str | None = None, topic="vos.events") -> Encoder:
    """Those in JSON need no registry. The others register when they first encode."""
    columns = {"user_field": "follower_id", "item_field": "followee_id"}
    registry = {"schema_registry": registry_url}
    if encoding == "json":
        return Encoder({"format": "json"}, _plain_json)
    if encoding == "json-own-names":
        return Encoder({**columns, "op_field": "action"}, _own_names)
    if encoding == "json-nested":
        return Encoder({"user_field": "actor.id", "item_field": "object.id", **_VERBS}, _nested)
    if encoding in ("debezium", "debezium-wrapped"):
        wrap = wrapped if encoding == "debezium-wrapped" else lambda payload: payload
        return Encoder(
            {"format": "debezium", **columns},
            lambda event: (_json(wrap(_primary_key(event))), _json(wrap(change_event(event)))),
        )
    if encoding == "debezium-avro":
        key = avro_serializer(registry_url, _KEY, topic, MessageField.KEY)
        value = avro_serializer(registry_url, ENVELOPE, topic)
        return Encoder(
            {"format": "debezium", **registry, **columns},
            lambda event: (key(_primary_key(event)), value(change_event(event))),
        )
    if encoding == "avro":
        write = avro_serializer(registry_url, FOLLOW_AVRO, topic)
    else:
        follow = proto_class("test.Follow", FOLLOW_PROTO)
        serialize = protobuf_serializer(registry_url, follow, topic)

        def write(fields):
            return serialize(follow(**fields))

    def encode(event: Event) -> Message:
        op = "FOLLOW" if event.follow else "UNFOLLOW"
        return event.user.encode(), write({"user": event.user, "item": event.item, "op": op})

    return Encoder({"format": encoding, **registry}, encode)


def change_event(event: Event) -> dict:
    """An insert or a delete, shaped as the PostgreSQL connector's under REPLICA IDENTITY FULL."""
    row = {**_primary_key(event), "created_at": 1_700_000_000_000_000}
    return {
        "before": None if event.follow else row,
        "after": row if event.follow else None,
        "source": _SOURCE,
        "transaction": None,
        "op": "c" if event.follow else "d",
        **_TIMES,
    }


def wrapped(payload, decimals=()) -> dict:
    """As Connect's JsonConverter writes with schemas on. `decimals` names NUMERIC columns."""

    def schema(name, value):
        if name in decimals:
            decimal = {"name": "org.apache.kafka.connect.data.Decimal", "version": 1}
            return {"type": "bytes", "optional": False, **decimal, "parameters": {"scale": "0"}}
        if name in ("before", "after"):
            value = payload.get("before") or payload.get("after")
        if type(value) is not dict:
            return {"type": "string" if type(value) is str else "int64", "optional": True}
        fields = [schema(inner, each) | {"field": inner} for inner, each in value.items()]
        return {"type": "struct", "fields": fields, "optional": True, "name": f"app.follows.{name}"}

    return {"schema": schema("Value", payload or {}), "payload": payload}


def avro_record(name: str, /, **fields) -> dict:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def avro_serializer(url, schema, topic="vos.events", field=MessageField.VALUE, **config):
    """A function of a record, and of a list to receive the headers."""
    schema = json.dumps(schema) if isinstance(schema, dict) else schema
    config = {"subject.name.strategy.type": "TOPIC", **config}
    return _bound(AvroSerializer(_client(url), schema, conf=config), topic, field)


def protobuf_serializer(url, message_class, topic="vos.events", **config):
    """A function of a message, and of a list to receive the headers."""
    config = {"subject.name.strategy.type": "TOPIC", **config}
    return _bound(ProtobufSerializer(message_class, _client(url), config), topic)


def proto_class(name: str, *files: str):
    """A message class from file descriptors in text format, as there is no protoc here."""
    pool = descriptor_pool.DescriptorPool()
    for known in ("google/protobuf/wrappers.proto", "google/protobuf/timestamp.proto"):
        pool.AddSerializedFile(descriptor_pool.Default().FindFileByName(known).serialized_pb)
    for text in files:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def _client(url):
    return SchemaRegistryClient({"url": url, "max.retries": 0, "timeout": 10})


def _bound(serializer, topic, field=MessageField.VALUE):
    return lambda datum, headers=None: serializer(
        datum, SerializationContext(topic, field, headers)
    )


def _json(document) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _plain_json(event: Event) -> Message:
    op = "follow" if event.follow else "unfollow"
    return event.user.encode(), _json({"user": event.user, "item": event.item, "op": op})


def _own_names(event: Event) -> Message:
    action = "FOLLOW" if event.follow else "UNFOLLOW"
    return event.user.encode(), _json(_primary_key(event) | {"action": action, "at": _WHEN})


def _nested(event: Event) -> Message:
    activity = {
        "event_id": "0b7e3c1e-5f0a-4d4e-9a53-7c2f6f1d8e42",
        "type": "Follow" if event.follow else "Undo",
        "actor": {"id": event.user, "kind": "person"},
        "object": {"id": event.item, "kind": "page"},
        "published": _WHEN,
    }
    return event.user.encode(), json.dumps(activity, ensure_ascii=False).encode()


def _primary_key(event: Event) -> dict:
    return {"follower_id": event.user, "followee_id": event.item}


_WHEN = "2026-01-05T09:30:00.123Z"
_VERBS = {"op_field": "type", "follow_value": "Follow", "unfollow_value": "Undo"}
_TIMES = {"ts_ms": 1700000000123, "ts_us": 1700000000123456, "ts_ns": 1700000000123456789}
_SOURCE = {
    "version": "3.7.1.Final",
    "connector": "postgresql",
    "name": "app",
    **_TIMES,
    "snapshot": "false",
    "db": "app",
    "sequence": '["24023000","24023128"]',
    "schema": "public",
    "table": "follows",
    "txId": 771,
    "lsn": 24_023_128,
    **dict.fromkeys(("xmin", "origin", "origin_lsn")),
}
_KEY = avro_record("app.public.follows.Key", follower_id="string", followee_id="string")
_ROW = avro_record("Value", follower_id="string", followee_id="string", created_at="long")
ENVELOPE = avro_record(
    "app.public.follows.Envelope",
    before=["null", _ROW],
    after=["null", "Value"],
    source=avro_record(
        "io.debezium.connector.postgresql.Source",
        **{name: "string" if type(v) is str else ["null", "long"] for name, v in _SOURCE.items()},
    ),
    transaction=["null", avro_record("event.block", id="string", total_order="long")],
    op="string",
    **{name: ["null", "long"] for name in _TIMES},
)
FOLLOW_AVRO = avro_record(
    "test.Follow",
    user="string",
    item="string",
    op={"type": "enum", "name": "Op", "symbols": ["FOLLOW", "UNFOLLOW"]},
)
# FOLLOW is the zero value, so a follow has no `op` on the wire.
FOLLOW_PROTO = """
    name: "follow.proto" package: "test" syntax: "proto3"
    enum_type { name: "Op" value { name: "FOLLOW" number: 0 } value { name: "UNFOLLOW" number: 1 } }
    message_type {
      name: "Follow"
      field { name: "user" number: 1 type: TYPE_STRING }
      field { name: "item" number: 2 type: TYPE_STRING }
      field { name: "op" number: 3 type: TYPE_ENUM type_name: ".test.Op" }
    }
"""
