"""The worker's ingest rate against other consumers of the same topic."""

import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.cluster import deployment, passes, real_kafka, worker_rate
from benchmarks.graphs import Graph
from benchmarks.report import Report, medians
from tests.support.service import Service

PASSES = 12
CHECKPOINTS = "--checkpoint-interval=5s"  # six times the default's rate, so that a run has some
_CONSUMERS = Path(__file__).parent / "peers" / "consumers.py"
_QUIX = Path(__file__).parents[1] / ".venv-quix" / "bin" / "python"


def peer_rate(service: Service, peer: str, messages: int) -> float:
    python = _QUIX if peer == "quix" else sys.executable
    command = [python, _CONSUMERS, peer, service.servers, service.topics.events, str(messages)]
    done = subprocess.run(
        command, cwd=service.folder, stdout=subprocess.PIPE, check=True, timeout=900
    )
    return messages / float(done.stdout.split()[-1])


def _arrays(messages: Iterator[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
    """A hundred events a message, under a key that each user's events keep."""
    waiting = defaultdict(list)
    for user, value in messages:
        waiting[key := user[-2:]].append(value)
        if len(waiting[key]) == 100:
            yield key, b"[%s]" % b",".join(waiting.pop(key))
    yield from ((key, b"[%s]" % b",".join(rest)) for key, rest in waiting.items())


def run(graphs: list[Graph], report: Report) -> None:
    graph = graphs[0]
    events = PASSES * len(graph)
    with real_kafka() as kafka, deployment(kafka) as single, deployment(kafka) as arrays:
        single.producer = single.connection.producer({"linger.ms": 100})
        single.send(single.topics.events, passes(graph, PASSES))
        arrays.send(arrays.topics.events, _arrays(passes(graph, PASSES)))
        peer_rate(single, "bare", events)  # warms the broker
        rates = medians(
            {
                "bare consume() loop": partial(peer_rate, single, "bare", events),
                "the same, taking four fields": partial(peer_rate, single, "fields", events),
                "worker": partial(worker_rate, single, events, CHECKPOINTS),
                "worker, packed": partial(
                    worker_rate, single, events, CHECKPOINTS, "--store=packed"
                ),
                "worker, 100 events a message": partial(
                    worker_rate, arrays, events, "--checkpoint-interval=1s", "--trust-keys"
                ),
                "json and Python sets": partial(peer_rate, single, "sets", 2 * len(graph)),
                "Quix Streams": partial(peer_rate, single, "quix", len(graph) // 2),
            }
        )
    bare = rates["bare consume() loop"]
    rows = [[name, rate, rate / bare] for name, rate in rates.items()]
    report.table(
        f"Ingest of {events:,} events ({graph.name})", ["Consumer", "Events/s", "Ratio"], rows
    )
    report.at_least("ingest / bare loop", rates["worker"] / bare, 0.7)
    report.at_least("ingest / json and sets", rates["worker"] / rates["json and Python sets"], 2.5)
    report.at_least("ingest / Quix Streams", rates["worker"] / rates["Quix Streams"], 10)
    report.at_least(
        "ingest, 100 a message / bare loop", rates["worker, 100 events a message"] / bare, 1.5
    )
