"""Protobuf payloads into records, with message classes built from the registry's descriptors."""

import base64
import io
import re
from collections.abc import Callable, Set
from operator import attrgetter
from typing import Any

from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.schema_registry.rule_registry import RuleRegistry
from confluent_kafka.serialization import SerializationError
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from vos_stream.errors import quoted
from vos_stream.messages.events import BadMessageError, StreamBrokenError
from vos_stream.messages.records.fields import TELLTALES, Record, Symbol
from vos_stream.messages.records.framing import bad_indexes, message_indexes
from vos_stream.messages.records.reasons import rejected, too_deep
from vos_stream.messages.records.registry import Fetched

MAX_PROTOBUF_DEPTH = 100  # fixed in the protobuf library

_WRAPPERS = "google/protobuf/wrappers.proto"
_BASE64 = re.compile(r"[A-Za-z0-9+/]*={0,2}")

# Reads one field of a message as a plain value.
_Getter = Callable[[Any], Any]


class ProtobufDecoder:
    """Decodes what one schema wrote, whichever of its message types a frame names."""

    def __init__(self, fetched: Fetched, roots: Set[str]) -> None:
        files = {name: schema.schema_str or "" for name, schema in fetched.references.items()}
        files["vos:root"] = fetched.schema.schema_str or ""
        if not all(map(_BASE64.fullmatch, files.values())):
            raise StreamBrokenError(
                "The Schema Registry gives Protobuf schemas only as text, and vos needs them as "
                "descriptors. Use a registry, or a version of it, that supports format=serialized."
            )
        pool = descriptor_pool.DescriptorPool()
        try:
            for name, text in files.items():
                self._file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text))
                self._file.name = name
                if not _holds(pool, name):  # a well-known file may have come in as an import
                    _add(pool, self._file)
        except Exception as error:  # DecodeError, TypeError or KeyError, by the fault
            raise rejected(
                "unsupported_schema", f"The Protobuf schema is unusable: {quoted(str(error), 150)}."
            ) from None
        self._pool = pool
        self._roots = roots
        self._types: dict[tuple[int, ...], tuple[Any, list[tuple[str, _Getter]]]] = {}
        self._getters: dict[str, list[tuple[str, _Getter]]] = {}

    def records(self, value: bytes, header: bytes | None, id_size: int) -> list[Record]:
        indexes, start = message_indexes(value if header is None else header, id_size)
        deserialize, getters = self._types.get(indexes) or self._learn(indexes)
        try:
            message = deserialize(value[start:] if header is None else value)
        except SerializationError as error:
            raise _undecodable(str(error)) from None
        return [{name: get(message) for name, get in getters}]

    def _learn(self, indexes: tuple[int, ...]) -> tuple[Any, list[tuple[str, _Getter]]]:
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            if not 0 <= index < len(choices):
                raise bad_indexes()
            names.append(choices[index].name)
            choices = choices[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        deserialize = ProtobufDeserializer(
            message_factory.GetMessageClass(descriptor),
            {"schema.id.deserializer": lambda payload, *_: io.BytesIO(payload)},
            rule_registry=RuleRegistry(),  # type: ignore[no-untyped-call]
        )
        getters = [
            (field.name, self._getter(field) if field.name in self._roots else lambda _: None)
            for field in descriptor.fields
            if field.name in self._roots or field.name in TELLTALES
        ]
        self._types[indexes] = deserialize, getters
        return deserialize, getters

    def _record(self, message: Any) -> Record:
        descriptor = message.DESCRIPTOR
        if descriptor.full_name not in self._getters:
            self._getters[descriptor.full_name] = [
                (field.name, self._getter(field)) for field in descriptor.fields
            ]
        return {name: get(message) for name, get in self._getters[descriptor.full_name]}

    def _getter(self, field: Any) -> _Getter:
        """A field that cannot tell unset from zero reads as zero. One that can reads as null."""
        name = field.name
        if field.is_repeated:
            return lambda _: []  # no path leads into it, so its elements do not matter
        get = self._getter_when_set(field)
        if not field.has_presence or field.has_default_value:
            return get
        return lambda message: get(message) if message.HasField(name) else None

    def _getter_when_set(self, field: Any) -> _Getter:
        get = attrgetter(field.name)
        if field.enum_type is not None:
            symbols = _symbols(field.enum_type)
            return lambda message: symbols.get(number := get(message), number)
        if field.type == field.TYPE_STRING and field.has_presence:
            return lambda message: _text(get(message))
        if field.message_type is None:
            return get
        if field.message_type.file.name == _WRAPPERS:
            return lambda message: get(message).value
        return lambda message: self._record(get(message))


def _holds(pool: Any, name: str) -> bool:
    try:
        pool.FindFileByName(name)
    except KeyError:
        return False
    return True


def _add(pool: Any, file: Any) -> None:
    """Add a file, after those well-known imports that registries do not list as references."""
    for name in file.dependency:
        if not _holds(pool, name):
            # Importing the deserialiser has put Google's and Confluent's files in this pool.
            known = descriptor_pool.Default().FindFileByName(name)
            _add(pool, descriptor_pb2.FileDescriptorProto.FromString(known.serialized_pb))
    pool.Add(file)


def _symbols(enum: Any) -> dict[int, Symbol]:
    """In `enum EdgeOp`, `EDGE_OP_FOLLOW = 1` also answers to `1` and to `FOLLOW`."""
    prefix = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", enum.name).upper() + "_"
    symbols: dict[int, Symbol] = {}
    for value in enum.values:
        symbol = symbols.setdefault(value.number, Symbol(value.name))
        spellings = value.name, str(value.number), value.name.removeprefix(prefix)
        symbol.aliases = (*symbol.aliases, *spellings)
    return symbols


def _text(value: str | bytes) -> str:
    if isinstance(value, bytes):  # proto2 does not check strings, and hands a bad one over as bytes
        raise _bad_text()
    return value


def _bad_text() -> BadMessageError:
    return rejected("bad_utf8", "A string in the Protobuf message is not valid UTF-8.")


def _undecodable(cause: str) -> BadMessageError:
    if "UTF-8" in cause:
        return _bad_text()
    if "MaxDepth" in cause:
        return too_deep(MAX_PROTOBUF_DEPTH)
    return rejected(
        "bad_protobuf",
        "The value is cut short or does not match its Protobuf schema. "
        "Check that --schema-registry names the producer's registry.",
    )
