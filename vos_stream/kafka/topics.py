"""The service's topics: their names, their settings, and what the brokers say about them."""

import re
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, NewTopic, OffsetSpec, ResourceType  # type: ignore[attr-defined]

from vos_stream.errors import VosError, printable, quoted
from vos_stream.kafka.settings import Connection

TOPIC_NAME = re.compile(r"(?!\.{1,2}$)[A-Za-z0-9._-]{1,249}")
_HOUR_MS = 3_600_000
_TIMEOUT = 10.0
# What a broker says of a partition that is new, or is changing its leader.
_NO_LEADER_YET = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.OFFSET_NOT_AVAILABLE,
)


@dataclass(frozen=True)
class Topics:
    events: str = "vos.events"
    queries: str = "vos.queries"
    replies: str = "vos.replies"
    dead_letters: str = "vos.dead-letters"
    exchange: str = "vos.exchange"

    def __post_init__(self) -> None:
        for name in self.names:
            if not TOPIC_NAME.fullmatch(name):
                raise VosError(
                    f"{quoted(name)} is not a topic name: use letters, digits, '.', '_' and '-'."
                )
            if self.names.count(name) > 1:
                raise VosError(f"The topic {name} is given two jobs. Name a topic for each.")

    @property
    def names(self) -> list[str]:
        return list(asdict(self).values())

    def specs(self, partitions: int) -> list[NewTopic]:
        def spec(name: str, count: int, retention_ms: int, **more: str) -> NewTopic:
            config = {"cleanup.policy": "delete", "retention.ms": str(retention_ms)}
            config |= {key.replace("_", "."): value for key, value in more.items()}
            return NewTopic(name, count, replication_factor=-1, config=config)

        return [
            # Kept for ever, so that a shard can always be rebuilt by replay.
            spec(self.events, partitions, -1, retention_bytes="-1"),
            spec(self.queries, partitions, _HOUR_MS, segment_ms=str(_HOUR_MS)),
            spec(self.replies, 1, _HOUR_MS, segment_ms=str(_HOUR_MS)),
            # A dead letter is larger than its original.
            spec(self.dead_letters, 1, -1, max_message_bytes=str(16 << 20)),
            spec(self.exchange, 1, _HOUR_MS // 6, segment_bytes=str(64 << 20)),
        ]


class MissingTopicError(VosError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"The topic {name} does not exist. Check its name, create it, "
            "or start a worker with --create-topics."
        )


class Cluster:
    """Questions to the brokers. Creating one proves that they can be reached and logged in to.

    A method raises `VosError` for what a retry cannot mend, and `KafkaException` otherwise.
    """

    def __init__(self, connection: Connection, timeout: float = _TIMEOUT) -> None:
        errors: dict[int, str] = {}
        self._admin = connection.admin(lambda error: errors.update({error.code(): error.str()}))
        deadline = time.monotonic() + timeout
        while True:
            try:
                self._admin.list_topics(timeout=min(timeout, 2.0))
                return
            except KafkaException:
                self._admin.poll(0)
                if KafkaError._AUTHENTICATION in errors or time.monotonic() >= deadline:
                    raise _unreachable(connection, errors) from None

    def partition_count(self, topic: str) -> int:
        self._admin.poll(0)  # or the client's log and error events pile up
        found = self._admin.list_topics(topic, timeout=_TIMEOUT).topics[topic]
        if found.error is None:
            return len(found.partitions)
        if found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise MissingTopicError(topic)
        if found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise VosError(f"Access to the topic {topic} is denied. Grant the ACLs that vos needs.")
        raise KafkaException(found.error)

    def create_missing(self, topics: Topics, partitions: int) -> list[str]:
        """Create the topics that do not exist, wait until they do, and return their names."""
        existing = self._admin.list_topics(timeout=_TIMEOUT).topics
        missing = [spec for spec in topics.specs(partitions) if spec.topic not in existing]
        if not missing:
            return []
        for name, result in self._admin.create_topics(missing, request_timeout=30).items():
            error = result.exception()
            if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise VosError(
                    f"Cannot create the topic {name}: {error.args[0].str().rstrip('.')}. "
                    "Grant the Create ACL, or create the topics yourself."
                )
        deadline = time.monotonic() + _TIMEOUT
        for spec in missing:
            while not self._is_served(spec.topic) and time.monotonic() < deadline:
                time.sleep(0.05)
        return [spec.topic for spec in missing]

    def _is_served(self, topic: str) -> bool:
        """A new topic reaches the brokers' metadata first, and its leaders only later."""
        try:
            return bool(self.end_offsets(topic, range(self.partition_count(topic))))
        except (KafkaException, MissingTopicError):
            return False

    def topic_id(self, topic: str, timeout: float = _TIMEOUT) -> str | None:
        """The id that tells a topic from an earlier one of the same name, if brokers have ids."""
        request = self._admin.describe_topics(TopicCollection([topic]), request_timeout=timeout)
        found = request[topic].result().topic_id
        known = found.get_most_significant_bits() or found.get_least_significant_bits()
        # In the URL-safe alphabet, as Kafka's own tools print it.
        return str(found).translate(str.maketrans("+/", "-_")) if known else None

    def is_compacted(self, topic: str, timeout: float = _TIMEOUT) -> bool:
        resource = ConfigResource(ResourceType.TOPIC, topic)
        config = self._admin.describe_configs([resource], request_timeout=timeout)[resource]
        return "compact" in config.result()["cleanup.policy"].value

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """Where each partition ends for a reader of committed events: its last stable offset."""
        return self._offsets(topic, partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def _offsets(self, topic: str, partitions: Iterable[int], spec: OffsetSpec) -> dict[int, int]:
        wanted = {TopicPartition(topic, partition): spec for partition in partitions}
        deadline = time.monotonic() + _TIMEOUT / 5
        while True:
            results = self._admin.list_offsets(
                wanted, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=_TIMEOUT / 2
            )
            try:
                return {where.partition: found.result().offset for where, found in results.items()}
            except KafkaException as error:
                if error.args[0].code() not in _NO_LEADER_YET or time.monotonic() >= deadline:
                    raise
            time.sleep(0.05)


def _unreachable(connection: Connection, errors: dict[int, str]) -> VosError:
    def because(code: int) -> str:
        return printable(connection.redact(errors.get(code, "no answer")))

    if KafkaError._AUTHENTICATION in errors:
        return VosError(
            f"Kafka at {connection.servers} refused the login: "
            f"{because(KafkaError._AUTHENTICATION)}. "
            "Check sasl.mechanism, sasl.username and sasl.password."
        )
    if KafkaError._SSL in errors:
        return VosError(
            f"TLS to Kafka at {connection.servers} failed: {because(KafkaError._SSL)}. "
            "Check security.protocol and ssl.ca.location."
        )
    cause = KafkaError._RESOLVE if KafkaError._RESOLVE in errors else KafkaError._TRANSPORT
    return VosError(
        f"Cannot reach a Kafka broker at {connection.servers}: {because(cause)}. "
        "Check --brokers, that the broker is running, and security.protocol."
    )
