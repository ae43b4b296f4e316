"""Names, and the administration that only a real broker has."""

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import ConfigResource, NewTopic

from tests.support.topics import unique_topics
from tests.support.waiting import free_port, wait_for
from vos_stream.errors import VosError
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster, Policy, Topics


@pytest.fixture
def connection(kafka):
    return Connection(kafka.servers)


@pytest.mark.parametrize("name", ["", ".", "..", "a b", "a/b", "é", "a\n", "x" * 250])
def test_a_name_that_kafka_would_refuse_is_refused(name):
    with pytest.raises(VosError, match="is not a topic name"):
        Topics(events=name)


def test_one_topic_cannot_have_two_jobs():
    with pytest.raises(VosError, match=r"vos\.events is given two jobs"):
        Topics(dead_letters="vos.events")


def test_an_unreachable_broker_is_named_with_the_remedy():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(VosError, match=f"Cannot reach a Kafka broker at {address}.*--brokers"):
        Cluster(Connection(address), timeout=0.5)


def test_only_missing_topics_are_created_and_events_never_expire(connection):
    topics, admin, cluster = unique_topics(), connection.admin(), Cluster(connection)
    admin.create_topics([NewTopic(topics.queries, 1)])[topics.queries].result()
    wait_for(lambda: topics.queries in admin.list_topics(timeout=10).topics, "the topic")

    assert set(cluster.create_missing(topics, 3)) == set(topics.names) - {topics.queries}
    assert cluster.create_missing(topics, 3) == {}
    assert cluster.partition_count(topics.queries) == 1
    events = ConfigResource("topic", topics.events)
    config = admin.describe_configs([events])[events].result()
    assert config["retention.ms"].value == config["retention.bytes"].value == "-1"
    assert cluster.policy(topics.events) == Policy(False, 86_400, "")


def test_a_refused_creation_gives_the_brokers_reason(connection):
    # Kafka's metrics cannot tell '.' from '_', so it refuses names that differ only there.
    first = unique_topics()
    cluster = Cluster(connection)
    cluster.create_missing(first, 1)
    second = Topics(*(name.replace(".", "_") for name in first.names))
    with pytest.raises(VosError, match=f"Cannot create the topic {second.events}: .*collides"):
        cluster.create_missing(second, 1)


def test_compaction_is_seen_beside_deletion(connection):
    name, admin = unique_topics().events, connection.admin()
    spec = NewTopic(name, 1, config={"cleanup.policy": "compact,delete"})
    admin.create_topics([spec])[name].result()
    wait_for(lambda: name in admin.list_topics(timeout=10).topics, "the topic")
    assert Cluster(connection).policy(name).compacted


def test_a_recreated_topic_has_another_id(connection, topics):
    admin, cluster = connection.admin(), Cluster(connection)
    before = cluster.topic_id(topics.events)
    admin.delete_topics([topics.events])[topics.events].result()
    wait_for(lambda: topics.events not in admin.list_topics(timeout=10).topics, "the deletion")
    cluster.create_missing(topics, 4)
    assert cluster.topic_id(topics.events) not in (before, None)


def test_the_first_offset_follows_deleted_records(connection, topics):
    producer, admin = connection.producer(), connection.admin()
    for _ in range(5):
        producer.produce(topics.events, b"x", partition=0)
    assert producer.flush(30) == 0
    for result in admin.delete_records([TopicPartition(topics.events, 0, 3)]).values():
        result.result()
    assert Cluster(connection).first_offsets(topics.events, [0, 1]) == {0: 3, 1: 0}


def test_the_end_offset_stops_at_an_open_transaction(connection, topics):
    cluster = Cluster(connection)
    producer = connection.producer(fixed={"transactional.id": topics.events})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topics.events, b"x", partition=0)
    assert producer.flush(30) == 0
    assert cluster.end_offsets(topics.events, [0]) == {0: 0}
    producer.commit_transaction(60)
    wait_for(lambda: cluster.end_offsets(topics.events, [0]) == {0: 2}, "the event and its marker")


def test_our_producer_puts_each_key_where_javas_does(kafka, connection, topics):
    keys = [f"user-{n}" for n in range(200)]
    kafka.produce_with_java(topics.queries, (f"{key}|x" for key in keys), key_separator="|")
    producer, cluster = connection.producer(), Cluster(connection)
    for key in keys:
        producer.produce(topics.events, b"x", key)
    assert producer.flush(30) == 0
    javas = cluster.end_offsets(topics.queries, range(4))
    assert cluster.end_offsets(topics.events, range(4)) == javas
