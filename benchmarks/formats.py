"""Each kind of topic: the worker's ingest rate against a bare loop's and the first release's."""

import copy
import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.cluster import deployment, events_of, real_kafka, worker_rate
from benchmarks.graphs import Graph
from benchmarks.ingest import peer_rate
from benchmarks.report import Report, medians
from tests.support.encoders import make_encoder
from tests.support.registry import Registry
from vos_stream.messages.events import Event

RELEASE = "164743c"
EDGES = 50_000  # followed, unfollowed, followed again, and so on


class Topic(NamedTuple):
    encoding: str
    messages: int
    of_bare: float = 0.0  # the ratios to reach
    of_release: float = 0.0
    mark: str = ""  # added to each id


TOPICS = {
    "our JSON": Topic("json", 3_000_000, of_release=1),
    "own names": Topic("json-own-names", 2_000_000, of_bare=0.55),
    "own names, nested": Topic("json-nested", 2_000_000, of_bare=0.55),
    "own names, non-ASCII ids": Topic("json-own-names", 2_000_000, of_bare=0.55, mark="é名"),
    "Debezium": Topic("debezium", 1_500_000, of_bare=0.4),
    "Debezium with schemas": Topic("debezium-wrapped", 700_000, of_bare=0.4),
    "Avro": Topic("avro", 1_000_000, of_release=3),
    "Protobuf": Topic("protobuf", 1_000_000, of_release=3),
    "Debezium in Avro": Topic("debezium-avro", 500_000, of_release=3),
}


def run(graphs: list[Graph], report: Report) -> None:
    """VOS_BENCH_TOPICS, a list of names separated by semicolons, chooses among the topics."""
    chosen = os.environ.get("VOS_BENCH_TOPICS", ";".join(TOPICS)).split(";")
    follows, rows = events_of(graphs[0])[:EDGES], []
    with real_kafka() as kafka, Registry() as registry, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        release = ("env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "vos_stream")
        for name in chosen:
            with deployment(kafka) as service:
                size, rates = _measure(service, registry.url, TOPICS[name], follows, release)
            bare, released = rates.pop("bare"), rates.pop("release", None)
            for options, rate in rates.items():
                work = f"{name} {options}".strip()
                rows.append(
                    [work, size, bare, rate, rate / bare, rate / released if released else ""]
                )
                if TOPICS[name].of_bare:
                    report.at_least(f"{work} / bare loop", rate / bare, TOPICS[name].of_bare)
                if released:
                    report.at_least(f"{work} / {RELEASE}", rate / released, TOPICS[name].of_release)
    headings = ["Topic", "Bytes", "Bare loop, /s", "Worker, /s", "Of bare", f"Of {RELEASE}"]
    report.table(f"Ingest by format ({len(follows):,} edges of {graphs[0].name})", headings, rows)


def _measure(service, registry: str, topic: Topic, follows: list[Event], release: tuple[str, ...]):
    """The size of a value, and each consumer's messages a second."""
    encoder, count = make_encoder(topic.encoding, registry, service.topics.events), topic.messages
    cycle = encoder.messages(
        Event(user + topic.mark, item + topic.mark, follow)
        for follow in (True, False)
        for user, item, _ in follows
    )
    service.producer = service.connection.producer({"linger.ms": 100})
    service.send(service.topics.events, itertools.islice(itertools.cycle(cycle), count))
    worker = partial(worker_rate, service, count, *encoder.arguments)
    old_service = copy.copy(service)
    old_service.start = partial(service.start, launcher=release)
    old_worker = partial(worker_rate, old_service, count, *encoder.arguments)
    contenders = {"bare": partial(peer_rate, service, "bare", count), "": worker}
    if topic.encoding in ("debezium", "debezium-wrapped"):
        contenders["--repeats rows"] = partial(worker, "--repeats=rows")
    if topic.of_release == 1:
        contenders["release"] = old_worker
    contenders["bare"]()  # warms the broker
    rates = medians(contenders, 5 if topic.of_release == 1 else 3)
    if topic.of_release > 1:  # far enough behind for one slow run to do
        rates["release"] = old_worker()
    return len(cycle[0][1]), rates
