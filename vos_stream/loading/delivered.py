"""Finding out from the topic itself which events of a load reached it."""

import time
from collections.abc import Callable

from confluent_kafka import KafkaError, TopicPartition

from vos_stream.errors import VosError
from vos_stream.kafka.settings import Connection

# On each message of a load. Its value is `<load id>:<event number from 0>`.
HEADER = "vos-load"

# A request that the dead loader had already sent may still be on its way into the log.
_QUIET_SECONDS = 2.0


class MessagesDeletedError(Exception):
    """The part of the topic that would tell has been deleted."""


def find_delivered(
    connection: Connection,
    topic: str,
    offsets: dict[int, int],
    load_id: str,
    timeout: float,
    check_stop: Callable[[], None],
) -> dict[int, int]:
    """The load's messages at or after `offsets`: each one's number, and the hash of its value."""
    prefix = f"{load_id}:".encode()
    consumer = connection.consumer(
        "vos-load",  # never joined, and nothing is committed
        fixed={
            "auto.offset.reset": "error",
            "enable.partition.eof": True,
            # Or another producer's open transaction would hide whatever follows it.
            "isolation.level": "read_uncommitted",
        },
    )
    delivered = {}
    try:
        consumer.assign([TopicPartition(topic, *start) for start in offsets.items()])
        unread = set(offsets)
        heard = found = time.monotonic()
        while unread or time.monotonic() - found < _QUIET_SECONDS:
            check_stop()
            messages = consumer.consume(10_000, 0.1)
            now = time.monotonic()
            for message in messages:
                if (error := message.error()) is None:
                    heard = now
                    for name, value in dict(message.headers() or ()).items():
                        if name == HEADER and isinstance(value, bytes) and value.startswith(prefix):
                            delivered[int(value[len(prefix) :])] = hash(message.value())
                            unread.add(message.partition() or 0)
                            found = now
                elif error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(message.partition() or 0)
                elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise MessagesDeletedError
                else:
                    raise VosError(
                        f"Cannot read {topic} to see what was loaded: {error.str()}. "
                        "Resuming needs the Read ACL on the topic."
                    )
            if unread and now - heard > timeout:
                raise VosError(
                    f"Partition {min(unread)} of {topic} gave no answer for {timeout:g} s. "
                    "Check the brokers."
                )
    finally:
        consumer.close()
    return delivered
