"""A worker's ingest rate on the adaptive store with its index live, against the shared store."""

import signal
import time
from functools import partial

from benchmarks.cluster import PARTITIONS, deployment, passes, real_kafka, start
from benchmarks.graphs import Graph
from benchmarks.report import Report, medians
from tests.support.kafka import Kafka
from tests.support.waiting import wait_for

PASSES = 5
_PATIENT = "-Xsession.timeout.ms=120000"


def _rate(kafka: Kafka, messages: list[tuple[str, bytes]], store: str) -> float:
    """The worker is searched, and then frozen while the topic fills."""
    with deployment(kafka) as service, start(service, f"--store={store}", _PATIENT) as worker:
        worker.ready()
        with service.client() as client:
            client.follow("first", "item")
            client.similar("first")
        worker.process.send_signal(signal.SIGSTOP)
        service.producer = service.connection.producer({"linger.ms": 100})
        service.send(service.topics.events, messages)
        worker.process.send_signal(signal.SIGCONT)
        applied = partial(worker.metric, "vos_events_total")
        wait_for(lambda: applied() > PARTITIONS, "the first events")
        before, started = applied(), time.monotonic()
        while (now := applied()) <= len(messages) * 0.95:
            time.sleep(0.1)
        return (now - before) / (time.monotonic() - started)


def run(graphs: list[Graph], report: Report) -> None:
    messages = list(passes(graphs[0], PASSES))
    with real_kafka() as kafka:
        stores = ("shared", "adaptive")
        rates = medians({store: partial(_rate, kafka, messages, store) for store in stores})
    report.table("Ingest while searchable", ["Store", "Events/s"], list(rates.items()))
    report.at_least(
        "ingest, adaptive with index / shared", rates["adaptive"] / rates["shared"], 0.8
    )
