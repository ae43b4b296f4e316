"""Keeps an eye on the events topic: where its partitions end, and that it is still the same."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future

from confluent_kafka import KafkaException

from vos_stream.kafka.topics import Cluster, MissingTopicError
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.telemetry.logs import warn_sparingly

Ends = Mapping[int, int]

_INTERVAL = 0.5
_POLICY_INTERVAL = 30.0
_MISSING_GRACE = 10.0  # a broker that is starting may not know the topic yet


class TopicMonitor:
    def __init__(
        self, cluster: Cluster, stream: EventsTopic, ends: Ends, sees_policy: bool
    ) -> None:
        self.ends = ends  # replaced, never changed
        self._cluster = cluster
        self._stream = stream
        self._lock = threading.Lock()
        self._wanted = threading.Event()
        self._next: Future[Ends] = Future()
        self._unanswered: Future[Ends] | None = None
        self._seen_at = time.monotonic()
        self._policy_due = self._seen_at + _POLICY_INTERVAL if sees_policy else float("inf")

    def fresh_ends(self) -> Future[Ends]:
        """The ends as read by a request that has not been sent yet. Shared: do not cancel it."""
        with self._lock:
            self._wanted.set()
            return self._next

    def step(self) -> None:
        if self._unanswered is None:
            self._wanted.wait(_INTERVAL)
            with self._lock:
                self._wanted.clear()
                self._unanswered, self._next = self._next, Future()
        try:
            self.ends = self._look()
        except MissingTopicError:
            if time.monotonic() - self._seen_at > _MISSING_GRACE:
                raise
            time.sleep(_INTERVAL)
        except KafkaException as error:
            self._seen_at = time.monotonic()
            warn_sparingly("cannot read the end offsets", error=error.args[0].str())
            time.sleep(_INTERVAL)
        else:
            self._seen_at = time.monotonic()
            self._unanswered.set_result(self.ends)
            self._unanswered = None

    def _look(self) -> Ends:
        topic = self._stream.topic
        # A broker whose metadata lags may report fewer; partitions are never removed.
        count = max(self._cluster.partition_count(topic), len(self.ends))
        self.check_identity()
        self._stream.check_partitions(count)
        if time.monotonic() >= self._policy_due:
            self._policy_due = time.monotonic() + _POLICY_INTERVAL
            if self._cluster.is_compacted(topic):
                raise self._stream.compacted()
        return self._cluster.end_offsets(topic, range(count))

    def check_identity(self) -> None:
        if known := self._stream.topic_id:
            current = self._cluster.topic_id(self._stream.topic)
            if current and current != known:
                raise self._stream.recreated(known, current)
