"""A table in a compacted topic, with Kafka's own cleaner removing rows and then tombstones."""

import signal
import time
from contextlib import closing

import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tests.support.admin import add_partitions, configure
from tests.support.streams import as_json
from tests.support.waiting import wait_for
from vos_stream.messages.events import Event

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("kafka")]
ROWS = "--repeats=rows", "--store=packed"
EAGER_CLEANING = {
    "cleanup.policy": "compact",
    "segment.ms": "100",
    "min.cleanable.dirty.ratio": "0.0",
    "delete.retention.ms": "100",
}


def write(service, rows):
    """Each row's item, or None to delete it."""
    values = [(k, item and as_json(Event("ann", item, True))) for k, item in rows.items()]
    service.send(service.topics.events, values, partition=0)


def log_of(service):
    with closing(service.connection.consumer("test", {"enable.partition.eof": True})) as consumer:
        consumer.assign([TopicPartition(service.topics.events, 0, OFFSET_BEGINNING)])
        log = {}
        while not (message := consumer.poll(60)).error():
            log[message.offset()] = message.key()
        return log


def test_a_stopped_and_a_frozen_worker_that_missed_a_tombstone_read_from_the_start(service):
    def start(name):
        own = f"--group={service.group}{name}", f"--state-dir={service.folder / name}"
        return service.start(*ROWS, *own, quick=())

    for name, value in EAGER_CLEANING.items():
        configure(service, service.topics.events, name, value)
    write(service, {"1": "x", "2": "y", "3": "z"})
    stopped, frozen = (worker.ready() for worker in [start("stopped"), start("frozen")])
    assert stopped.metric("vos_edges") == frozen.metric("vos_edges") == 3
    stopped.stop()
    frozen.process.send_signal(signal.SIGSTOP)
    old_enough = time.monotonic() + 2.5

    write(service, {"3": "z"})  # for the fetch that the frozen worker left open
    time.sleep(1)  # a busy broker would put the tombstone in the same answer
    write(service, {"2": None})
    # The cleaner leaves the newest segment alone, and only a write starts another.
    wait_for(
        lambda: write(service, {"3": "z"}) or b"2" not in log_of(service).values(), "the cleaner"
    )
    wait_for(lambda: time.monotonic() > old_enough, "the least age that counts")
    frozen.process.send_signal(signal.SIGCONT)
    for worker in frozen, start("stopped"):
        wait_for(lambda w=worker: w.logged("compaction may have removed deletes"), "the warning")
        wait_for(lambda w=worker: 0 in w.partitions(), "the replay")
        assert worker.metric("vos_edges") == 2


def test_gaps_are_harmless_within_the_tombstones_retention_but_new_partitions_are_not(service):
    for name, value in (EAGER_CLEANING | {"delete.retention.ms": "3600000"}).items():
        configure(service, service.topics.events, name, value)
    write(service, {"1": "x", "2": "y"})
    service.start(*ROWS).ready().stop()
    write(service, {"2": None, "3": "first"})
    write(service, {"3": "last"})
    wait_for(lambda: write(service, {"1": "x"}) or 3 not in log_of(service), "the cleaner")

    worker = service.start(*ROWS).ready()
    assert worker.metric("vos_edges") == 2
    assert not worker.logged("compaction may")
    add_partitions(service, 5)
    assert "--repeats rows would drop" in worker.failure()
