"""A real Spring `ReplyingKafkaTemplate` asks a worker."""

import json
import subprocess
from pathlib import Path

import pytest
from confluent_kafka.admin import NewTopic

from tests.support.kafka_jars import jars_of
from tests.support.streams import churn
from tests.support.tools import require

pytestmark = pytest.mark.integration
HERE = Path(__file__).parent
QUERIES = [
    *({"id": n, "user": f"u{n}", "other": f"u{n + 1}", "fresh": True} for n in range(15)),
    {"user": "u0", "top": 3, "by": "cosine", "fresh": True},
    {"user": "u0"},
]


def ask_with_spring(service, topic, partition) -> tuple[set[int], list[dict]]:
    jars = jars_of(HERE / "spring-pom.xml") / "*"
    command = ["java", "-XX:TieredStopAtLevel=1", "-cp", jars, HERE / "Ask.java", service.servers]
    command += [service.topics.queries, topic, partition, *map(json.dumps, QUERIES)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr[-4000:]
    lines = [line.split(" ", 1) for line in done.stdout.splitlines()]
    return {int(where) for where, _ in lines}, [json.loads(reply) for _, reply in lines]


def test_each_future_gets_its_own_reply_wherever_the_template_listens(kafka, service):
    require("javac")
    own, admin = f"{service.topics.replies}.spring", service.connection.admin()
    admin.create_topics([NewTopic(own, 3, 1)])[own].result()
    service.publish(churn(seed=1, length=2000))
    service.start("--store=packed").ready()
    expected = [
        reply | ({"id": query["id"]} if "id" in query else {})
        for query, reply in zip(QUERIES, service.ask(*QUERIES), strict=True)
    ]
    assert [reply["status"] for reply in expected] == ["ok"] * 16 + ["invalid"]
    assert ask_with_spring(service, service.topics.replies, "any") == ({0}, expected)
    assert ask_with_spring(service, own, "2") == ({2}, expected)
