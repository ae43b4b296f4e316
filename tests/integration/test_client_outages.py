"""One `Client` goes on getting answers while a worker or a broker hangs."""

import signal

import pytest

from tests.support.brokers import Brokers
from tests.support.kafka import PROGRAMS
from tests.support.service import Service
from tests.support.streams import churn, exact_sets
from tests.support.tools import require
from tests.support.topics import unique_topics
from tests.support.waiting import wait_for

pytestmark = pytest.mark.integration
EVENTS = churn(seed=1, length=2000)
SETS = exact_sets(EVENTS)


def ask_in_every_partition(client):
    for other in (f"u{n}" for n in range(1, 9)):
        assert client.similarity("u0", other).common == len(SETS["u0"] & SETS[other])


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_caller_does_not_wait_for_the_group_to_miss_a_worker(kafka, service, fault):
    service.publish(EVENTS)
    options, patient = ["--store=adaptive"], ["-Xsession.timeout.ms=120000"]
    workers = [service.start(*options, f"--replica={name}", quick=patient) for name in "ab"]
    for worker in workers:
        worker.ready()
    client = service.client(timeout=30)

    def both_answer():
        ask_in_every_partition(client)
        return all(worker.metric("vos_queries_total", status="ok") for worker in workers)

    wait_for(both_answer, "the workers to share the queries")
    workers[0].process.send_signal(fault)
    ask_in_every_partition(client)
    queries = service.topics.queries
    wait_for(lambda: any(m.value() == b"{}" for m in service.messages(queries)), "a probe")


def test_a_client_outlives_the_frozen_leader_of_its_topics(tmp_path):
    require(*PROGRAMS)
    with Brokers() as brokers:
        topics = unique_topics()
        led_by_2 = [[2, 3, 1]]
        brokers.create_topics(topics, {topics.queries: led_by_2 * 4, topics.replies: led_by_2})
        with Service(brokers.servers, topics, tmp_path) as service:
            service.publish(EVENTS)
            service.start("--store=adaptive", quick=()).ready()
            busy, unused = service.client(), service.client()
            ask_in_every_partition(busy)
            brokers.nodes[2].freeze()
            try:
                for client in (busy, unused):
                    ask_in_every_partition(client)
            finally:
                brokers.nodes[2].thaw()
            ask_in_every_partition(busy)
