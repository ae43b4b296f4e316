"""All that can be checked before joining the group, where a mistake would disturb the others."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from confluent_kafka import Consumer, KafkaException

from vos_stream.kafka.topics import Cluster
from vos_stream.service.settings import Settings
from vos_stream.service.state import checkpoints, offsets
from vos_stream.service.state.checkpoints import Checkpoint, StateFolder
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.service.telemetry.logs import log
from vos_stream.sketch.arrays import DamagedError

_Result = TypeVar("_Result")
_PATIENCE = 3.0  # the embedded broker never answers what it does not support


def survey(
    settings: Settings, cluster: Cluster, consumer: Consumer, folder: StateFolder
) -> tuple[EventsTopic, TopicMonitor]:
    topic = settings.topics.events
    if settings.create_partitions:
        for name in cluster.create_missing(settings.topics, settings.create_partitions):
            log.info("topic created", topic=name)
    count = {name: cluster.partition_count(name) for name in settings.topics.names}[topic]
    topic_id = _if_allowed(cluster.topic_id, topic, "a recreated topic will go unnoticed")
    compacted = _if_allowed(cluster.is_compacted, topic, "make sure that it is not compacted")

    stream = EventsTopic(topic, topic_id, count, settings.params)
    if compacted:
        raise stream.compacted()
    if checkpoint := _any_checkpoint(folder):
        stream.check_checkpoint(checkpoint)
        first = checkpoint.source.first_partitions
    else:
        first = offsets.first_partitions(consumer, topic, topic_id, count)
    stream = replace(stream, first_partitions=first)
    stream.check_partitions(count)
    ends = cluster.end_offsets(topic, range(count))
    return stream, TopicMonitor(cluster, stream, ends, sees_policy=compacted is not None)


def _if_allowed(ask: Callable[[str, float], _Result], topic: str, risk: str) -> _Result | None:
    try:
        return ask(topic, _PATIENCE)
    except KafkaException as error:
        log.warning(f"cannot describe the topic; {risk}", topic=topic, error=error.args[0].str())
        return None


def _any_checkpoint(folder: StateFolder) -> Checkpoint | None:
    for partition in folder.partitions():
        with contextlib.suppress(OSError):  # restoring deals with these, and with damage
            for path in folder.files(partition):
                with contextlib.suppress(DamagedError):
                    return checkpoints.peek(path)
    return None
