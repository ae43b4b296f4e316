"""The group's committed offsets. They serve lag monitors; no shard ever resumes from one.

Their metadata also tells a worker with no checkpoints how many partitions the topic had when the
service first read it, so that it sizes its shards as the other workers and replicas did.
"""

import contextlib
from collections.abc import Iterator, Mapping

from confluent_kafka import Consumer, KafkaException, TopicPartition

from vos_stream.kafka.topics import Cluster
from vos_stream.service.settings import Settings
from vos_stream.service.state.history import EventsTopic

_COORDINATOR_SECONDS = 5.0


def _label(stream: EventsTopic) -> str:
    return f"vos topic_id={stream.topic_id} first_partitions="


def commit(consumer: Consumer, stream: EventsTopic, saved: Mapping[int, int]) -> None:
    label = f"{_label(stream)}{stream.first_partitions}"
    if offsets := [TopicPartition(stream.topic, *where, label) for where in saved.items()]:
        with contextlib.suppress(KafkaException):  # as in a rebalance; the next one makes up for it
            consumer.commit(offsets=offsets, asynchronous=True)


def first_partitions(settings: Settings, cluster: Cluster, stream: EventsTopic) -> int:
    """The count that any replica has on record for this very topic, or else the stream's own."""
    count = stream.first_partitions
    partitions = [TopicPartition(stream.topic, p) for p in range(count)]
    for group in _groups(settings, cluster):
        with contextlib.closing(settings.connection.consumer(group)) as consumer:
            committed = consumer.committed(partitions, timeout=_COORDINATOR_SECONDS)
        for offset in committed:
            before, _, number = (offset.metadata or "").partition(_label(stream))
            if not before and number.isdecimal() and 0 < int(number) <= count:
                return int(number)
    return count


def _groups(settings: Settings, cluster: Cluster) -> Iterator[str]:
    yield settings.events_group
    for group in sorted(cluster.groups() - {settings.events_group}):
        if group == settings.group or group.startswith(settings.replica_prefix):
            yield group
