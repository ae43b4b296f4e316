"""The clients of the query side, when their topics are replaced or Kafka gives up on them."""

import pytest
from confluent_kafka import TopicPartition

from tests.support.kafka import PROGRAMS, Kafka
from tests.support.service import Service
from tests.support.streams import churn, exact_sets
from tests.support.tools import require
from tests.support.topics import unique_topics
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.integration, pytest.mark.timeout(600)]
EVENTS = churn(seed=3, length=500)
ITEMS = len(exact_sets(EVENTS)["u0"])
PAIR = {"user": "u0", "other": "u1"}


def recreate(kafka, service, topic):
    admin, old = service.connection.admin(), service.cluster.topic_id(topic)
    admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in admin.list_topics(timeout=30).topics, "the topic to go")
    kafka.create_topics(service.topics, 4)
    assert service.cluster.topic_id(topic) != old


def all_answered(service, count=40):
    """Through new clients, since the test's own would stall as a worker's did."""
    with Service(service.servers, service.topics, service.folder) as caller:
        return {reply.get("user_items") for reply in caller.ask(*[PAIR] * count)} == {ITEMS}


def test_each_topic_can_be_recreated_after_a_broker_restart(tmp_path):
    require(*PROGRAMS)
    with Kafka() as kafka:
        kafka.create_topics(topics := unique_topics(), 4)
        with Service(kafka.servers, topics, tmp_path) as service:
            service.publish(EVENTS)
            workers = service.balanced([service.start(), service.start()])
            kafka.restart()  # which raises every leader's epoch
            assert all_answered(service)
            for topic in (topics.queries, topics.replies, topics.exchange):
                recreate(kafka, service, topic)
                assert all_answered(service, 400), topic
            for worker in workers:
                for role in ("queries", "replies", "exchange"):
                    wait_for(
                        lambda w=worker, r=role: w.logged(f"the {r} topic was recreated"), role
                    )


def test_an_offset_committed_for_an_earlier_topic_skips_no_query(kafka, service):
    service.publish(EVENTS)
    ids = service.submit([PAIR] * 100)
    ends = service.cluster.end_offsets(service.topics.queries, range(4))
    latecomer = service.connection.consumer(f"{service.group}.queries")
    offsets = [
        TopicPartition(service.topics.queries, *end, "vos topic_id=old") for end in ends.items()
    ]
    latecomer.commit(offsets=offsets, asynchronous=False)
    latecomer.close()
    worker = service.start()
    assert {reply["user_items"] for reply in service.replies(ids)} == {ITEMS}
    worker.stop()
    successor = service.start().ready()
    service.ask(PAIR)
    assert successor.metric("vos_queries_total") <= 1


def test_a_fenced_queries_consumer_stops_its_worker(kafka, service):
    """Replicas read the events in groups of their own, so only this consumer is fenced."""
    first = service.start("--replica=a", "-Xgroup.instance.id=twin").ready()
    service.ask(*[PAIR] * 20)
    service.start("--replica=b", "-Xgroup.instance.id=twin")
    assert "fenced" in first.failure()
