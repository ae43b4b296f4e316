"""The group's committed offsets. They serve lag monitors; no shard ever resumes from one.

Their metadata also tells a worker with an empty state folder how many partitions the topic had
when the group first read it, so that it sizes its shards as the other workers did.
"""

import contextlib
import time
from collections.abc import Iterable

from confluent_kafka import Consumer, KafkaException, TopicPartition

from vos_stream.service.state.checkpoints import Source
from vos_stream.service.telemetry.logs import consumer_error

_COORDINATOR_SECONDS = 30.0


def _label(topic_id: str | None) -> str:
    return f"vos topic_id={topic_id} first_partitions="


def commit(consumer: Consumer, saved: Iterable[Source]) -> None:
    offsets = [
        TopicPartition(s.topic, s.partition, s.offset, f"{_label(s.topic_id)}{s.first_partitions}")
        for s in saved
    ]
    if offsets:
        with contextlib.suppress(KafkaException):  # as in a rebalance; the next one makes up for it
            consumer.commit(offsets=offsets, asynchronous=True)


def first_partitions(consumer: Consumer, topic: str, topic_id: str | None, count: int) -> int:
    """The count that the group has on record for this very topic, or else the present one."""
    for offset in _committed(consumer, [TopicPartition(topic, p) for p in range(count)]):
        before, _, number = (offset.metadata or "").partition(_label(topic_id))
        if not before and number.isdecimal() and 0 < int(number) <= count:
            return int(number)
    return count


def _committed(consumer: Consumer, partitions: list[TopicPartition]) -> list[TopicPartition]:
    deadline = time.monotonic() + _COORDINATOR_SECONDS
    while True:
        try:
            return consumer.committed(partitions, timeout=_COORDINATOR_SECONDS)
        except KafkaException as error:
            # A new cluster elects the group's coordinator only now that it is asked for.
            consumer_error(error.args[0], partitions[0].topic)
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.2)
