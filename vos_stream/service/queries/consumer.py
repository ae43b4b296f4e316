"""The queries consumer. A query's offset is committed only once its reply is delivered."""

import contextlib
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from vos_stream.kafka.messages import fetch, headers_of
from vos_stream.service.queries.replies import Replies, Request
from vos_stream.service.settings import Settings
from vos_stream.service.telemetry.logs import consumer_error

MAX_PENDING = 10_000
MAX_PENDING_BYTES = 32 << 20
_BATCH = 256
_DRAIN_SECONDS = 2.0


class Ledger:
    """One partition's queries that await a delivered reply, which may come in any order."""

    def __init__(self) -> None:
        self._open: OrderedDict[int, None] = OrderedDict()
        self._end = 0

    def open(self, offset: int) -> None:
        self._open[offset] = None
        self._end = offset + 1

    def close(self, offset: int) -> None:
        self._open.pop(offset, None)

    @property
    def settled(self) -> int:
        """The offset before which every query has its reply."""
        return next(iter(self._open), self._end)


class QueryConsumer:
    """Runs on the queries thread. While too much is pending, new queries wait in Kafka."""

    def __init__(
        self, settings: Settings, replies: Replies, submit: Callable[[list[Request]], None]
    ) -> None:
        self._topic = settings.topics.queries
        self._replies = replies
        self._submit = submit
        self._ledgers: dict[int, Ledger] = {}
        self._moved: set[int] = set()
        self._pending = self._pending_bytes = 0
        self._consumer = settings.connection.consumer(
            f"{settings.group}.queries",
            {
                "auto.commit.interval.ms": 1000,
                "queued.max.messages.kbytes": 16 << 10,
                "topic.metadata.refresh.interval.ms": 10_000,
                # A full consumer does not poll until its queries are answered or run out of time.
                "max.poll.interval.ms": min(
                    300_000 + int(1000 * settings.query_timeout), 86_400_000
                ),
            },
            {"enable.auto.commit": True, "auto.offset.reset": "earliest"},
        )
        self._consumer.subscribe([self._topic], on_revoke=self._revoked, on_lost=self._revoked)

    def step(self) -> None:
        full = self._pending >= MAX_PENDING or self._pending_bytes >= MAX_PENDING_BYTES
        self._replies.poll(0.05 if full else 0)
        self._store_offsets()
        requests = []
        for message in [] if full else fetch(self._consumer, _BATCH):
            if error := message.error():
                consumer_error(error, self._topic)
            else:
                requests.append(self._open(message))
        if requests:
            self._submit(requests)

    def close(self) -> None:
        """Give pending replies a moment. Whoever reads the topic next answers the rest."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        try:
            while self._pending and time.monotonic() < deadline:
                self._replies.poll(0.02)
            self._store_offsets()
        finally:
            self._consumer.close()

    def _open(self, message: Message) -> Request:
        partition, offset = message.partition() or 0, message.offset() or 0
        size = len(message) + len(message.key() or b"")
        size += sum(len(value or b"") for _, value in headers_of(message))
        ledger = self._ledgers.setdefault(partition, Ledger())
        ledger.open(offset)
        self._pending += 1
        self._pending_bytes += size
        return self._replies.request(message, partial(self._close, ledger, partition, offset, size))

    def _close(self, ledger: Ledger, partition: int, offset: int, size: int) -> None:
        ledger.close(offset)
        self._moved.add(partition)
        self._pending -= 1
        self._pending_bytes -= size

    def _store_offsets(self) -> None:
        while self._moved:
            partition = self._moved.pop()
            if ledger := self._ledgers.get(partition):
                settled = TopicPartition(self._topic, partition, ledger.settled)
                with contextlib.suppress(KafkaException):  # no longer ours
                    self._consumer.store_offsets(offsets=[settled])

    def _revoked(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        for where in partitions:
            self._ledgers.pop(where.partition, None)
