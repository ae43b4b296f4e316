"""`Client`: publishes events to a running service, and asks it questions."""

import threading
import time
import uuid
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, Self

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from vos_stream.errors import VosError, printable
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster, Topics
from vos_stream.messages.events import Event, encode_event
from vos_stream.sketch.ids import Id, id_text
from vos_stream.sketch.results import Similarity

_STALE_SECONDS = 2.0  # after this long unused, skip other clients' replies instead of reading them


class Client:
    """A query first waits until this client's events are acknowledged, so a fresh one sees them.

    `kafka_config` holds librdkafka properties. `timeout` is in seconds, and should exceed the
    workers' --query-timeout. Every failure is a `VosError`. Threads may share a client.
    """

    def __init__(
        self,
        brokers: str = Connection.brokers,
        *,
        events_topic: str = Topics.events,
        queries_topic: str = Topics.queries,
        replies_topic: str = Topics.replies,
        kafka_config: Mapping[str, Any] | None = None,
        timeout: float = 45.0,
    ) -> None:
        properties = {key: str(value) for key, value in (kafka_config or {}).items()}
        self._connection = Connection(brokers, properties)
        self._topics = Topics(events_topic, queries_topic, replies_topic)
        self._timeout = timeout
        self._cluster = Cluster(self._connection, timeout=min(timeout, 10.0))
        self._producer = self._connection.producer()
        # So that a program that exits without closing its client still sends its last events.
        self._flush_at_exit = weakref.finalize(self, self._producer.flush, timeout)
        self._consumer: Consumer | None = None
        self._asking = threading.Lock()
        self._listened_at = -_STALE_SECONDS
        self._checked: set[str] = set()
        self._failures: list[str] = []
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def follow(self, user: Id, item: Id) -> None:
        self._publish(user, item, True)

    def unfollow(self, user: Id, item: Id) -> None:
        self._publish(user, item, False)

    def similarity(self, user: Id, other: Id, *, fresh: bool = True) -> Similarity:
        query = {"user": _plain(user, "user"), "other": _plain(other, "other"), "fresh": fresh}
        return msgspec.convert(answered(self._ask(query)), Similarity)

    def similar(
        self,
        user: Id,
        top: int = 10,
        candidates: Iterable[Id] | None = None,
        *,
        fresh: bool = True,
    ) -> list[Similarity]:
        """The users most like this one, most similar first: of all, or of the `candidates`."""
        if isinstance(candidates, str | bytes):
            raise TypeError("candidates must be a sequence of users, not one user")
        query: dict[str, Any] = {"user": _plain(user, "user"), "top": top, "fresh": fresh}
        if candidates is not None:
            query["candidates"] = [_plain(other, "candidate") for other in candidates]
        return msgspec.convert(answered(self._ask(query))["similar"], list[Similarity])

    def flush(self) -> None:
        """Wait until the brokers have acknowledged all that was sent."""
        if waiting := self._producer.flush(self._timeout):
            raise VosError(
                f"{waiting} messages are unacknowledged after {self._timeout:g}s. Check the "
                "brokers. They may still arrive, so flush again and do not send them twice."
            )
        failures, self._failures = self._failures, []
        if failures:
            raise VosError(f"{len(failures)} messages were not delivered: {failures[0]}.")

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._flush_at_exit.detach()
            try:
                self.flush()
            finally:
                if self._consumer:
                    self._consumer.close()

    def _publish(self, user: Id, item: Id, follow: bool) -> None:
        event = Event(id_text(user, "user"), id_text(item, "item"), follow)
        self._send(self._topics.events, encode_event(event), event.user)

    def _send(self, topic: str, value: bytes, key: str, **headers: Any) -> None:
        if self._closed:
            raise VosError("The client is closed. Make a new one.")
        deadline = time.monotonic() + self._timeout
        try:
            if topic not in self._checked:
                self._cluster.partition_count(topic)
                self._checked.add(topic)
            while True:
                try:
                    self._producer.produce(
                        topic, value, key, on_delivery=self._delivered, headers=headers
                    )
                    break
                except BufferError:
                    if time.monotonic() > deadline:
                        raise VosError("The send queue stays full. Check the brokers.") from None
                    self._producer.poll(0.1)
        except KafkaException as error:
            raise VosError(f"Cannot send to {topic}: {error.args[0].str()}.") from None
        self._producer.poll(0)

    def _delivered(self, error: KafkaError | None, _: object) -> None:
        if error:
            self._failures.append(error.str())

    def _ask(self, query: dict[str, Any]) -> dict[str, Any]:
        """Send a query and return its reply, whatever the status."""
        with self._asking:
            self.flush()
            consumer, query_id = self._listen(), uuid.uuid4().hex
            value, replies = msgspec.json.encode({"id": query_id, **query}), self._topics.replies
            self._send(self._topics.queries, value, query_id, kafka_replyTopic=replies)
            self.flush()
            deadline = time.monotonic() + self._timeout
            while time.monotonic() < deadline:
                message = consumer.poll(0.1)
                if message is None:
                    continue
                if (error := message.error()) and "AUTHORIZATION" in error.name():
                    raise VosError(f"Cannot read {self._topics.replies}: {error.str()}.")
                if message.key() == query_id.encode():
                    self._listened_at = time.monotonic()
                    return msgspec.json.decode(message.value() or b"", type=dict[str, Any])
        raise VosError(
            f"No reply within {self._timeout:g}s. Check that a worker is running, that it reads "
            f"{self._topics.queries}, and that it replies on {self._topics.replies}."
        )

    def _listen(self) -> Consumer:
        """Read the replies from where they end now, which is before the query is sent."""
        if self._closed:
            raise VosError("The client is closed. Make a new one.")
        if self._consumer is None:
            settings = {"queued.max.messages.kbytes": 4096, "fetch.wait.max.ms": 20}
            self._consumer = self._connection.consumer("vos.client", settings)
        if time.monotonic() - self._listened_at >= _STALE_SECONDS:
            topic = self._topics.replies
            try:
                ends = self._cluster.end_offsets(topic, range(self._cluster.partition_count(topic)))
            except KafkaException as error:
                raise VosError(f"Cannot read {topic}: {error.args[0].str()}.") from None
            self._consumer.assign([TopicPartition(topic, *end) for end in ends.items()])
        return self._consumer


def answered(reply: dict[str, Any]) -> dict[str, Any]:
    """The reply, unless it holds no answer."""
    if "error" in reply:
        raise VosError(f"The reply is {reply['status']}: {printable(str(reply['error']))}.")
    return reply


def _plain(value: Id, role: str) -> Id:
    """A checked id that JSON can hold, an integer still an integer."""
    text = id_text(value, role)
    return text if isinstance(value, str) else int(text)
