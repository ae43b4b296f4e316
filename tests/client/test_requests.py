"""The client on a real broker. A scripted responder stands in for the workers, so that it can
leave partitions unread, hold replies back, or reply as the first release did."""

import gc
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tests.support.waiting import wait_for
from vos_stream import Client, VosError, VosWarning

RELEASED_PAIR = {"status": "ok", "user_items": 4, "other_items": 6, "beta": 0.0, "lag": 0}
RELEASED_PAIR |= {"common": 2.0, "common_low": 2.0, "common_high": 2.0, "cosine": 0.41}
RELEASED_PAIR |= {"jaccard": 0.25, "jaccard_low": 0.25, "jaccard_high": 0.25}


class Responder:
    """Replies as a released worker would, once `may_reply(queries seen)`; to probes, at once."""

    def __init__(self, service, partitions=range(4), may_reply=lambda _: True, **extra):
        self.queries, self.probes = [], 0
        self._topic, self._may_reply, self._extra = service.topics.replies, may_reply, extra
        self._producer = service.connection.producer(
            {"linger.ms": 0}, {"enable.idempotence": False}
        )
        self._consumer = service.connection.consumer("responder")
        topic = service.topics.queries
        self._consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in partitions])
        self._stopping, self._thread = False, threading.Thread(target=self._run)
        self._thread.start()
        service.callback(self.stop)

    def stop(self):
        self._stopping = True
        self._thread.join()

    def _run(self):
        held = []
        while not self._stopping:
            for message in self._consumer.consume(1000, 0.01):
                if message.error():
                    continue
                if query := json.loads(message.value()):
                    self.queries.append(query)
                    held.append((message.key(), query))
                else:
                    self.probes += 1
                    self._send(message.key(), {"status": "invalid", "error": "user is missing"})
            while held and self._may_reply(self):
                key, query = held.pop()  # the last first
                reply = RELEASED_PAIR | {"user": query["user"], "other": query.get("other", "hit")}
                if "top" in query:
                    reply = {"status": "ok", "similar": [reply]}
                self._send(key, reply | self._extra)
        self._consumer.close()

    def _send(self, key, reply):
        self._producer.produce(self._topic, json.dumps(reply), key)


def test_threads_have_queries_in_flight_together_and_each_gets_its_own_reply(service):
    Responder(service, may_reply=lambda responder: len(responder.queries) >= 16)
    client = service.client()
    with ThreadPoolExecutor(16) as pool:
        found = list(pool.map(lambda n: client.similarity(n, "other"), range(16)))
    assert [pair.user for pair in found] == list(range(16))


def test_queries_get_past_partitions_that_nobody_reads(service):
    Responder(service, partitions=[1])
    client = service.client(timeout=30)
    assert client.similarities(range(6000), range(6000)).user.tolist() == list(range(6000))
    assert [client.similarity(n, "other").user for n in range(8)] == list(range(8))


def test_a_slow_service_is_not_asked_twice(service):
    responder = Responder(service, may_reply=lambda responder: responder.probes >= 5)
    assert service.client().similarity("a", "b").status == "ok"
    assert len(responder.queries) == 1


def test_with_no_worker_the_error_says_what_to_check_and_nothing_is_sent_twice(service):
    with pytest.raises(VosError, match=r"No reply within 2s\. Check that a worker is running"):
        service.client(timeout=2).similarity("a", "b")
    assert sum(m.value() != b"{}" for m in service.messages(service.topics.queries)) <= 1


def test_a_released_worker_answers_what_it_can_and_is_not_believed_beyond_that(service):
    Responder(service)
    client = service.client()
    assert client.similarity("a", "b").containment == 0.5
    assert client.similarities(["a"], ["b"]).containment.tolist() == [0.5]
    assert client.similar("a", by="jaccard", min_score=0, exclude=[])[0].containment == 0.5
    for name, value in [("by", "cosine"), ("min_score", 0.5), ("min_common", 3), ("exclude", [1])]:
        with pytest.raises(VosError, match=f"older release, and ignored {name}"):
            client.similar("a", **{name: value})


@pytest.mark.parametrize("status", ["saturated", "inconsistent"])
def test_the_status_of_an_empty_list_is_issued_as_a_warning(service, status):
    Responder(service, status=status, similar=[])
    with pytest.warns(VosWarning, match=f"^{status}: "):
        assert service.client().similar("ann") == []


def test_a_warning_is_issued_once_from_the_callers_line_and_stays_text(service):
    Responder(service, warning="Mind \x1b[2J this.")
    client = service.client()
    with pytest.warns(VosWarning, match=r"Mind \\x1b\[2J this") as caught:  # noqa: PT031
        client.similar("a")
        client.similarity("a", "b")
        client.similarities(range(600), range(600))
    assert [warning.filename for warning in caught] == [__file__] * 3


@pytest.mark.parametrize("role", ["queries", "replies"])
def test_a_waiting_query_outlives_a_recreated_topic(kafka, service, role):
    client, before = service.client(), Responder(service)
    assert client.similarity("a", "b").status == "ok"
    before.stop()
    topic, admin = getattr(service.topics, role), service.connection.admin()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(client.similarity, "c", "d")
        service.wait_for_messages(service.topics.queries, 2)
        admin.delete_topics([topic])[topic].result()
        wait_for(lambda: topic not in admin.list_topics().topics, "the topic to go")
        kafka.create_topics(service.topics, 2)  # with fewer partitions
        Responder(service, partitions=range(2))
        assert waiting.result().user == "c"
    assert [client.similarity(n, "b").user for n in range(4)] == list(range(4))


def test_a_missing_topic_and_an_oversized_query_fail_at_once(kafka, service):
    with pytest.raises(VosError, match="The topic nowhere does not exist"):
        service.client(replies_topic="nowhere", timeout=200).similarity("a", "b")
    with pytest.raises(VosError, match=r"Cannot send to .*too large"):
        service.client(timeout=200).similar("a", candidates=["x" * 1000] * 2000)


def test_closing_wakes_a_waiting_thread(service):
    client = service.client(timeout=200)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(client.similarity, "a", "b")
        service.wait_for_messages(service.topics.queries, 1)
        client.close()
        assert "closed" in str(waiting.exception(60))
    for use in (client.similarity, client.follow):
        with pytest.raises(VosError, match="closed"):
            use("a", "b")


def test_an_idle_or_forgotten_client_keeps_no_thread(service):
    def listeners():
        return {t for t in threading.enumerate() if t.name == "vos-replies"} - earlier

    earlier = set(threading.enumerate())
    Responder(service)
    queries, replies = service.topics.names[1:3]
    client = Client(service.servers, queries_topic=queries, replies_topic=replies)
    client.similarity("a", "b")
    wait_for(lambda: not listeners(), "the listener to end")
    assert client.similarity("c", "d").user == "c"
    del client
    gc.collect()
    wait_for(lambda: not listeners(), "the listener to end")


def test_a_callable_in_the_settings_is_called(service):
    calls = []
    Responder(service)
    client = service.client(kafka_config={"stats_cb": calls.append, "statistics.interval.ms": 50})
    wait_for(lambda: client.similarity("a", "b") and calls, "the callback")
