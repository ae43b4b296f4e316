"""python consumers.py bare|fields|sets|quix BROKERS TOPIC MESSAGES

Reads that many messages from the topic's start, and prints the seconds since it was assigned.
"""

import gc
import json
import os
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from confluent_kafka import Consumer, Message

# As in the worker, so that no peer is held back by a default that the worker changes.
TUNED = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100, "socket.nagle.disable": True}
BATCH = 2000  # the bare loop is about a tenth faster than at 10,000
gc.set_threshold(100_000)


def batches(brokers: str, topic: str, total: int) -> Iterator[list[Message]]:
    settings = {"bootstrap.servers": brokers, "group.id": uuid.uuid4().hex, **TUNED}
    settings |= {"enable.auto.commit": False, "enable.auto.offset.store": False}
    consumer, assigned = Consumer(settings | {"auto.offset.reset": "earliest"}), []
    consumer.subscribe([topic], on_assign=lambda *_: assigned.append(time.perf_counter()))
    while total > 0:
        batch = consumer.consume(min(BATCH, total), 0.1)
        total -= len(batch)
        yield batch
    finish(assigned[0])


def finish(started: float) -> None:
    print(time.perf_counter() - started, flush=True)
    os._exit(0)  # tearing down is not measured


def bare(brokers: str, topic: str, total: int) -> None:
    for _ in batches(brokers, topic, total):
        pass


def fields(brokers: str, topic: str, total: int) -> None:
    """Takes from each message what a worker must, in the quickest way, and does nothing with it."""
    for batch in batches(brokers, topic, total):
        for field in (Message.error, Message.partition, Message.key, Message.value):
            list(map(field, batch))


def sets(brokers: str, topic: str, total: int) -> None:
    following = defaultdict(set)
    for batch in batches(brokers, topic, total):
        for message in batch:
            event = json.loads(message.value())
            if event["op"] == "follow":
                following[event["user"]].add(event["item"])
            else:
                following[event["user"]].discard(event["item"])


def quix(brokers: str, topic: str, total: int) -> None:
    """Each edge is its own state key, so an event costs the same however large its user is."""
    from quixstreams import Application, State

    seen, started = 0, 0.0

    def apply(event: dict[str, Any], state: State) -> None:
        nonlocal seen, started
        started = started or time.perf_counter()
        if event["op"] == "follow":
            state.set(event["item"], 1)
        else:
            state.delete(event["item"])
        if (seen := seen + 1) == total:
            finish(started)

    application = Application(
        brokers,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        state_dir=tempfile.mkdtemp(dir="."),
        use_changelog_topics=False,  # the worker has only local checkpoints too
        consumer_extra_config=TUNED,
        loglevel="WARNING",
    )
    application.dataframe(application.topic(topic)).update(apply, stateful=True)
    application.run()


if __name__ == "__main__":
    peers = {"bare": bare, "fields": fields, "sets": sets, "quix": quix}
    peers[sys.argv[1]](*sys.argv[2:4], int(sys.argv[4]))
