"""Messages that name a schema in the registry, each decoded by the schema that wrote it."""

from collections.abc import Callable, Set

from vos_stream.messages.events import BadMessageError
from vos_stream.messages.records.avro import AvroDecoder
from vos_stream.messages.records.fields import Record
from vos_stream.messages.records.framing import GetHeaders, header_frame, schema_id, schema_key
from vos_stream.messages.records.lookalikes import instead_of_framed, json_not_binary
from vos_stream.messages.records.protobuf import ProtobufDecoder
from vos_stream.messages.records.reasons import rejected
from vos_stream.messages.records.registry import Fetched, Registry
from vos_stream.messages.records.settings import FormatSettings

# Takes the value, the frame if it came in a header, and the size of the frame's schema id.
_Decode = Callable[[bytes, bytes | None, int], list[Record]]

_MAX_SCHEMAS = 1000


class FramedDecoder:
    """Schemas never change under their id, so a known one is read through any outage."""

    def __init__(self, settings: FormatSettings, topic: str, roots: Set[str]) -> None:
        self._registry = Registry(settings, topic)
        self._format = settings.format
        self._roots = roots
        self._decoders: dict[bytes, _Decode] = {}

    def records(self, value: bytes, headers: GetHeaders) -> list[Record]:
        header = header_frame(headers)
        key = schema_key(value if header is None else header)
        if key is None:
            raise instead_of_framed(value, self._format)
        decode = self._decoders.get(key) or self._learn(key)
        return decode(value, header, len(key))

    def _learn(self, key: bytes) -> _Decode:
        fetched = self._registry.schema(schema_id(key))
        try:
            decode = self._decoder(fetched)
        except BadMessageError as error:
            decode = _refusal(error.reason, error.detail)
        if len(self._decoders) >= _MAX_SCHEMAS:
            del self._decoders[next(iter(self._decoders))]
        self._decoders[key] = decode
        return decode

    def _decoder(self, fetched: Fetched) -> _Decode:
        kind = str(fetched.schema.schema_type or "AVRO").lower()
        if kind == "json":
            raise json_not_binary("The message's schema is a JSON Schema", self._format)
        if kind not in ("avro", "protobuf"):
            raise rejected("unsupported_schema", "The schema is neither Avro nor Protobuf.")
        if self._format not in (kind, "debezium"):
            raise rejected(
                "wrong_format", f"The message's schema is {kind.title()}. Use --format {kind}."
            )
        if rule_set := fetched.schema.rule_set:
            rules = (*(rule_set.domain_rules or ()), *(rule_set.encoding_rules or ()))
            if any("ENCRYPT" in str(rule.type).upper() and not rule.disabled for rule in rules):
                raise rejected(
                    "unsupported_schema",
                    "The schema has an encryption rule, and ciphertext would pass for ids. "
                    "Send the events to a topic without the rule.",
                )
        if kind == "avro":
            return AvroDecoder(fetched).records
        return ProtobufDecoder(fetched, self._roots).records


def _refusal(reason: str, detail: str) -> _Decode:
    def refuse(_value: bytes, _header: bytes | None, _id_size: int) -> list[Record]:
        raise BadMessageError(reason, detail)

    return refuse
