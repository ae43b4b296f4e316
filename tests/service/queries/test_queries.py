"""One worker, shared by these tests, answers through the topics."""

import json
import subprocess
import sys
from dataclasses import asdict

import pytest
from confluent_kafka.admin import NewTopic

from tests.support.service import Service
from tests.support.streams import as_json, churn, exact_sets
from tests.support.topics import unique_topics
from tests.support.waiting import wait_for
from tests.support.workers import vos
from vos_stream import Sketch, VosError, VosWarning
from vos_stream.messages.events import Event

pytestmark = pytest.mark.xdist_group("queries")
EVENTS = churn(seed=1, length=3000)
SETS = exact_sets(EVENTS)


@pytest.fixture(scope="module")
def running(broker, tmp_path_factory):
    topics = unique_topics()
    broker.create_topics(topics, 4)
    with Service(broker.servers, topics, tmp_path_factory.mktemp("queries")) as service:
        service.publish(EVENTS, key=lambda event: None)  # so each user lies in every partition
        service.start("--store=packed", quick=()).ready()
        yield service


@pytest.fixture(scope="module")
def sketch():
    sketch = Sketch(store="packed")
    sketch.update(*zip(*EVENTS, strict=True))
    return sketch


def test_users_scattered_over_partitions_get_the_answers_of_one_sketch(running, sketch):
    pairs = [(f"u{a}", f"u{b}") for a in range(20) for b in range(20)]
    replies = running.ask(*({"user": a, "other": b} for a, b in pairs))
    assert replies == [asdict(sketch.similarity(a, b)) for a, b in pairs]
    assert [reply["user_items"] for reply in replies] == [len(SETS[a]) for a, _ in pairs]


def test_a_search_gives_the_list_of_one_sketch(running, sketch):
    candidates = ["u1", "u2", "u0", "nobody", 7]
    everyone, chosen = running.ask(
        {"user": "u0", "top": 5}, {"user": "u0", "top": 10, "candidates": candidates}
    )
    assert "spread over partitions" in everyone.pop("warning")
    assert everyone == {
        "status": "ok",
        "user": "u0",
        "user_items": len(SETS["u0"]),
        "lag": 0,
        "similar": [asdict(hit) for hit in sketch.similar("u0", 5)],
    }
    assert chosen["similar"] == [asdict(hit) for hit in sketch.similar("u0", 10, candidates)]
    assert {hit["other"] for hit in chosen["similar"]} == {"u1", "u2", "nobody", 7}
    assert "warning" not in chosen


@pytest.mark.parametrize("by", ["cosine", "common", "containment"])
def test_a_search_obeys_its_criteria(running, sketch, by):
    best = sketch.similar("u3", 1, by=by)[0].other
    options = {"by": by, "min_common": 5, "exclude": [best]}
    found, bad = running.ask({"user": "u3", "top": 4} | options, {"user": "u3", "top": 4, "by": 1})
    assert found["similar"] == [asdict(hit) for hit in sketch.similar("u3", 4, **options)]
    assert (found["by"], len(found["similar"])) == (by, 4)
    assert best not in [hit["other"] for hit in found["similar"]]
    assert (bad["status"], bad["error"][:17]) == ("invalid", "by must be one of")


def test_a_user_never_seen_has_an_empty_set(running):
    pair, search = running.ask({"user": "nobody", "other": "u0"}, {"user": "nobody", "top": 3})
    assert (pair["status"], pair["user_items"], pair["jaccard_high"]) == ("ok", 0, 0)
    assert (search["status"], search["similar"]) == ("ok", [])


def test_more_unfollows_than_follows_is_inconsistent(running):
    running.publish([Event("early", "x", False)])
    replies = running.ask({"user": "early", "other": "u0"}, {"user": "early", "top": 3})
    assert [reply["status"] for reply in replies] == ["inconsistent"] * 2
    assert running.workers[0].metric("vos_negative_users") >= 1


def test_the_client_sees_its_own_events_and_integers_are_their_text(running):
    client, big = running.client(), 2**70 + 1
    for count in range(1, 21):
        client.follow(big, f"c{count}")
        client.follow("42", f"c{count}")
        found = client.similarity(str(big), 42)
        assert (found.user, found.other) == (str(big), 42)
        assert (found.user_items, found.other_items, found.lag) == (count, count, 0)
    client.unfollow(big, "c1")
    with pytest.warns(VosWarning, match="spread over partitions"):
        (hit,) = client.similar(big, top=1)
    assert (hit.user, hit.other, round(hit.common)) == (big, "42", 19)
    with pytest.raises(VosError, match="invalid: top must be"):
        client.similar(big, top=10**6)


def test_bad_queries_are_invalid_and_keep_their_id(running):
    values = [b"\xff", b"[" * 5000, None, b'{"id": "bad-1", "user": 1.5, "other": "b"}']
    running.send(running.topics.queries, [(f"bad{n}", value) for n, value in enumerate(values)])
    running.replies([f"bad{n}" for n in range(len(values))])
    found = {m.key(): json.loads(m.value()) for m in running.messages(running.topics.replies)}
    assert all(found[b"bad%d" % n]["status"] == "invalid" for n in range(len(values)))
    assert found[b"bad3"]["id"] == "bad-1"
    assert "user must be a string or an integer" in found[b"bad3"]["error"]


def send_with_headers(service, query_id, headers):
    value = json.dumps({"id": query_id, "user": "u0", "other": "u1"})
    service.send(service.topics.queries, [(None, value)], headers=headers)


def test_spring_headers_choose_the_topic_and_partition(kafka, running):
    topic, admin = f"{running.topics.replies}.spring", running.connection.admin()
    admin.create_topics([NewTopic(topic, 3, 1)])[topic].result()
    wait_for(lambda: topic in admin.list_topics().topics, "the reply topic")
    headers = [
        ("kafka_correlationId", b"stale"),
        ("kafka_correlationId", b"\x00\xff\x01"),
        ("kafka_replyTopic", topic.encode()),
        ("kafka_replyPartition", (2).to_bytes(4, "big")),
    ]
    send_with_headers(running, "spring", headers)
    (reply,) = running.wait_for_messages(topic, 1)
    assert (reply.partition(), reply.key()) == (2, b"spring")
    assert reply.headers() == [("kafka_correlationId", b"\x00\xff\x01")]
    assert running.client(replies_topic=topic).similarity("u0", "u1").status == "ok"


def test_a_reply_that_cannot_go_where_asked_falls_back_and_holds_up_no_other(kafka, running):
    missing = [("kafka_replyTopic", f"{running.topics.replies}.missing".encode())]
    send_with_headers(running, "to-missing", missing)
    send_with_headers(running, "to-events", [("kafka_replyTopic", running.topics.events.encode())])
    send_with_headers(running, "to-nowhere", [("kafka_replyPartition", (99).to_bytes(4, "big"))])
    send_with_headers(running, "plain", [])
    replies = running.replies(["to-missing", "to-events", "to-nowhere", "plain"])
    assert [reply["status"] for reply in replies] == ["ok"] * 4
    keys = [message.key() for message in running.messages(running.topics.replies)]
    assert keys.index(b"plain") < keys.index(b"to-missing")
    assert running.workers[0].metric("vos_reply_failures_total") >= 2


def test_a_reply_diverted_from_a_forbidden_topic_is_counted(running):
    worker = running.workers[0]
    before = worker.metric("vos_reply_failures_total")
    send_with_headers(running, "forbidden", [("kafka_replyTopic", b"elsewhere")])
    assert running.replies(["forbidden"])[0]["status"] == "ok"
    wait_for(lambda: worker.metric("vos_reply_failures_total") == before + 1, "the count")


def test_a_probe_is_answered_but_not_counted(running):
    worker = running.workers[0]
    before = worker.metric("vos_queries_total", status="invalid")
    running.send(running.topics.queries, [("probe", b"{}")], headers=[("vos-probe", b"")])
    assert running.replies(["probe"])[0]["status"] == "invalid"
    running.ask({"user": "u0", "other": "u1"})
    assert worker.metric("vos_queries_total", status="invalid") == before


def test_a_pair_query_overtakes_a_flood_of_searches(kafka, topics, service):
    service.publish(EVENTS)
    worker = service.start("--query-timeout=10m").ready()
    flood = [(None, b'{"user":"u0","top":10}')] * 30_000
    service.send(topics.queries, [*flood, ("last", b'{"user":"u0","other":"u1"}')], partition=0)
    assert service.replies(["last"])[0]["status"] == "ok"
    service.publish([Event("new", "x", True)])
    assert service.ask({"user": "new", "other": "u0"})[0]["user_items"] == 1
    assert worker.metric("vos_queries_total") < len(flood) / 2


def test_a_reply_too_large_for_its_topic_says_so(kafka, running):
    candidates = [f"{n:04d}" + "x" * 1000 for n in range(500)]
    (reply,) = running.ask({"user": "y" * 1000, "top": 500, "candidates": candidates})
    assert reply["status"] == "invalid"
    assert "too large" in reply["error"]


def test_more_queries_than_may_be_pending_are_all_answered(kafka, running):
    replies = running.ask(*[{"user": "u0", "other": "u1", "fresh": False}] * 25_000)
    assert {reply["status"] for reply in replies} == {"ok"}


def test_the_commands_print_answers_and_keep_ids_harmless(running):
    odd = "[red]\x1b[2Jodd"
    running.send(running.topics.events, [(u, as_json(Event(u, "rare", True))) for u in (odd, "o")])
    where = [f"--brokers={running.servers}", f"--queries-topic={running.topics.queries}"]
    where.append(f"--replies-topic={running.topics.replies}")
    reply = json.loads(vos("query", "u0", "u1", "--json", *where).stdout)
    assert round(reply["common"]) == len(SETS["u0"] & SETS["u1"])
    listed = vos("similar", "o", "--top=1", *where)
    assert listed.returncode == 0
    assert "[red]\\x1b[2Jodd" in listed.stdout
    refused = vos("similar", "o", "--top=501", *where)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "from 1 to 500" in refused.stderr


def test_a_client_that_is_never_closed_still_sends_its_events(running):
    code = f"""
from vos_stream import Client
client = Client({running.servers!r}, events_topic={running.topics.events!r})
for n in range(1000):
    client.follow("careless", f"k{{n}}")
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
    assert running.ask({"user": "careless", "other": "u0"})[0]["user_items"] == 1000
