"""Query round trips against a bare echo service, idle and while ingesting."""

import itertools
import json
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from confluent_kafka import TopicPartition

from benchmarks.cluster import deployment, echo_service, passes, real_kafka, start, worker_rate
from benchmarks.graphs import Graph
from benchmarks.report import Report
from tests.support.service import Service

TRIPS, ROUNDS = 300, 5
_CHUNK = 2000
_SLACK_SECONDS = 0.05


class Asker:
    def __init__(self, service: Service, pairs: list[list[int]]) -> None:
        self._topics, self._pairs, self._ids = (
            service.topics,
            itertools.cycle(pairs),
            itertools.count(),
        )
        self._producer = service.connection.producer({"linger.ms": 0})
        self._consumer = service.connection.consumer("asker")
        service.callback(self._consumer.close)
        end = service.cluster.end_offsets(service.topics.replies, [0])[0]
        self._consumer.assign([TopicPartition(service.topics.replies, 0, end)])

    def trip(self, fresh: bool = False) -> float:
        """Milliseconds from sending a pair query to reading its reply."""
        key, (user, other) = b"%d" % next(self._ids), next(self._pairs)
        value = json.dumps({"user": f"user{user}", "other": f"user{other}", "fresh": fresh})
        started = time.perf_counter()
        self._producer.produce(self._topics.queries, value, key)
        while (reply := self._consumer.poll(60)).key() != key:
            pass
        took = 1000 * (time.perf_counter() - started)
        self._producer.poll(0)
        if b'"error"' in reply.value():
            raise RuntimeError(reply.value())
        return took


def _percentiles(echo: Asker, vos: Asker) -> dict[str, np.ndarray]:
    """The median over the rounds of each round's p50 and p99. The three kinds take turns."""
    trips = [[echo.trip(), vos.trip(), vos.trip(fresh=True)] for _ in range(TRIPS * (ROUNDS + 1))]
    rounds = np.reshape(trips, (ROUNDS + 1, TRIPS, 3))[1:]
    print(f"Longest trips, ms: {np.max(trips, axis=0).round()}", file=sys.stderr, flush=True)
    figures = np.median(np.percentile(rounds, [50, 99], axis=1), axis=1).T
    return dict(zip(("echo", "query", "fresh query"), figures, strict=True))


@contextmanager
def _load(service: Service, graph: Graph, rate: float) -> Iterator[None]:
    """Publish at this rate through kcat, since a Python producer would need a core of its own."""
    lines = [b"%s|%s\n" % (key.encode(), value) for key, value in passes(graph, 2)]
    chunks = [b"".join(lines[n : n + _CHUNK]) for n in range(0, len(lines), _CHUNK)]
    command = ["kcat", "-P", "-b", service.servers, "-t", service.topics.events, "-K|", "-zlz4"]
    kcat = subprocess.Popen([*command, "-Xpartitioner=murmur2_random"], stdin=subprocess.PIPE)
    stop = threading.Event()

    def feed() -> None:
        # Time that the feeder lost is not made up for: that would be a burst at kcat's full speed,
        # which outruns the worker, and a fresh query would wait out the backlog.
        due = time.monotonic()
        give_up = due + 300
        for chunk in itertools.cycle(chunks):
            due = max(due + _CHUNK / rate, time.monotonic() - _SLACK_SECONDS)
            if due > give_up or stop.wait(max(due - time.monotonic(), 0)):
                break
            kcat.stdin.write(chunk)
        kcat.stdin.close()

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield
    finally:
        stop.set()
        feeder.join()
        kcat.wait()


def run(graphs: list[Graph], report: Report) -> None:
    graph, rows = graphs[0], []
    pairs = graph.pairs(1000).T.tolist()
    with real_kafka() as kafka, deployment(kafka) as service, echo_service(kafka) as echoing:
        service.producer = service.connection.producer({"linger.ms": 100})
        service.send(service.topics.events, passes(graph, 6))
        top = max(worker_rate(service, 6 * len(graph)) for _ in range(2))
        workers = service.balanced([start(service)])
        askers = Asker(echoing, pairs), Asker(service, pairs)

        def measure(setting: str) -> dict[str, np.ndarray]:
            figures = _percentiles(*askers)
            rows.append([setting, *(f"{p50:.1f} / {p99:.1f}" for p50, p99 in figures.values())])
            return figures

        measure("1 worker, idle")
        with _load(service, graph, top / 2):
            before, started = workers[0].metric("vos_events_total"), time.monotonic()
            busy = measure("")
            rate = (workers[0].metric("vos_events_total") - before) / (time.monotonic() - started)
            rows[-1][0] = f"1 worker, ingesting {rate:,.0f}/s, {rate / top:.2f} of its top rate"
        service.balanced([*workers, start(service), start(service)])
        measure("3 workers, idle")
    report.table("Round trips, p50 / p99 in ms", ["Setting", "Echo", "Query", "Fresh query"], rows)
    report.at_most("query p99 while ingesting / echo", busy["query"][1] / busy["echo"][1], 3)
