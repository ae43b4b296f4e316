"""Brokers and topics for every test."""

import os
from collections.abc import Iterator

import pytest

from tests.support.kafka import PROGRAMS, Kafka
from tests.support.tools import missing, require
from tests.support.topics import unique_topics
from vos_stream.kafka.embedded import EmbeddedBroker
from vos_stream.kafka.topics import Topics

# Numba reads this when it is first imported, which nothing above does. Worker processes inherit it.
os.environ["NUMBA_BOUNDSCHECK"] = "1"


@pytest.fixture(scope="session")
def kafka() -> Iterator[Kafka]:
    """A real Apache Kafka, shared by the tests of this process: leave it running."""
    require(*PROGRAMS)
    with Kafka() as running:
        yield running


@pytest.fixture(scope="session")
def broker(request: pytest.FixtureRequest) -> Iterator[Kafka | EmbeddedBroker]:
    """The real Kafka where it can run, and the embedded broker elsewhere."""
    if missing(*PROGRAMS) and not os.environ.get("CI"):
        with EmbeddedBroker() as embedded:
            yield embedded
    else:
        yield request.getfixturevalue("kafka")


@pytest.fixture
def topics(broker: Kafka | EmbeddedBroker) -> Topics:
    """The service's topics under fresh names on `broker`, with four partitions of events."""
    fresh = unique_topics()
    broker.create_topics(fresh, 4)
    return fresh


@pytest.fixture
def service(broker, topics, tmp_path, request):
    """A deployment on `topics`, with no worker yet. A failing test shows its workers' logs."""
    from tests.support.service import Service  # imports numba

    with Service(broker.servers, topics, tmp_path) as deployment:
        yield deployment
        for worker in deployment.workers:
            request.node.add_report_section("teardown", f"worker {worker.port}", worker.log[-6000:])
