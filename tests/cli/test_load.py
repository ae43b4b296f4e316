import gzip
import json
import os
import signal
import subprocess
import sys
import zlib
from collections import defaultdict
from contextlib import ExitStack, contextmanager

import pytest
from click.testing import CliRunner
from confluent_kafka import KafkaError, TopicPartition

from tests.support.topics import unique_topics
from tests.support.waiting import free_port, wait_for
from vos_stream.cli import main
from vos_stream.errors import VosError
from vos_stream.kafka.embedded import EmbeddedBroker
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster
from vos_stream.loading import Loader, LoadOptions, delivered
from vos_stream.loading.sender import Sender
from vos_stream.messages.events import Event, encode_event

EDGES = [(f"u{n % 97}", f"i{n}") for n in range(3000)]


def table(edges):
    return "user,item\n" + "".join(f"{user},{item}\n" for user, item in edges)


def follows(edges):
    return [Event(user, item, True) for user, item in edges]


def by_user(edges):
    items = defaultdict(list)
    for user, item in edges:
        items[user].append(item)
    return items


class Topic:
    """An events topic of four partitions, and ways to load into it and to look at it."""

    def __init__(self, servers, name, journals):
        self.connection, self.name, self.journals = Connection(servers), name, journals
        self.cluster = Cluster(self.connection)
        self.arguments = ["load", "-", "--brokers", servers, "--events-topic", name]
        self.arguments += ["--journal-dir", str(journals)]

    def load(self, text, *more):
        return CliRunner().invoke(main, [*self.arguments, *more], input=text)

    def loader(self, **options):
        return Loader(self.connection, self.name, LoadOptions(journal_dir=self.journals, **options))

    @contextmanager
    def stalled_load(self, edges):
        """A loader that has published these edges and waits for more. It ends with its input."""
        command = [sys.executable, "-m", "vos_stream", *self.arguments]
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:
            process.stdin.write(table(edges))
            process.stdin.flush()
            wait_for(lambda: self.size() == len(edges), "the events to land")
            yield process

    def size(self):
        return sum(self.cluster.end_offsets(self.name, range(4)).values())

    def messages(self):
        consumer = self.connection.consumer("test", fixed={"enable.partition.eof": True})
        consumer.assign([TopicPartition(self.name, partition, 0) for partition in range(4)])
        found, ended = [], set()

        def read_all():
            for message in consumer.consume(10_000, 0.05):
                if message.error():
                    assert message.error().code() == KafkaError._PARTITION_EOF
                    ended.add(message.partition())
                else:
                    found.append(message)
            return len(ended) == 4

        wait_for(read_all, "the end of the topic")
        consumer.close()
        return found

    def holds(self, edges):
        """Each edge once, and each user's edges in order."""
        events = [json.loads(message.value()) for message in self.messages()]
        return by_user((event["user"], event["item"]) for event in events) == by_user(edges)


@pytest.fixture(autouse=True)
def _short_wait_for_stragglers(monkeypatch):
    monkeypatch.setattr(delivered, "_QUIET_SECONDS", 0.1)


@pytest.fixture
def topic(broker, topics, tmp_path):
    return Topic(broker.servers, topics.events, tmp_path)


@pytest.fixture
def embedded(tmp_path):
    with ExitStack() as stack:
        broker, topics = stack.enter_context(EmbeddedBroker()), unique_topics()
        broker.create_topics(topics, 4)
        topic = Topic(broker.servers, topics.events, tmp_path)
        topic.stop_broker = stack.close
        yield topic


class Crash(BaseException):
    """Ends a load as `kill -9` would: with no last entry in its journal."""


def crash_after(events, topic, landing):
    yield from events
    wait_for(lambda: topic.size() >= landing, "the events to land")
    raise Crash


def test_dry_run_prints_events_with_text_ids_and_says_how_it_read_them():
    data = gzip.compress("item;user\n007;José\n".encode("utf-16"))
    result = CliRunner().invoke(main, ["load", "--dry-run", "--undirected", "-"], input=data)
    assert result.exit_code == 0
    assert [json.loads(line) for line in result.stdout.splitlines()] == [
        {"user": "José", "item": "007", "op": "follow"},
        {"user": "007", "item": "José", "op": "follow"},
    ]
    assert "semicolon-separated, header on line 1" in result.stderr


def test_reading_options_are_variables_and_are_checked_as_usage():
    arguments = ["load", "--dry-run", "-"]
    result = CliRunner().invoke(main, arguments, input="a,b\n1,2\n", env={"VOS_HEADER": "1"})
    assert json.loads(result.stdout)["user"] == "1"
    assert CliRunner().invoke(main, [*arguments, "--encoding", "nope"]).exit_code == 2


def test_a_terminal_gets_a_progress_bar(tmp_path):
    (tmp_path / "edges").write_text(table(EDGES))
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "vos_stream", "load", "--dry-run", tmp_path / "edges"]
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        printed = subprocess.check_output(
            command, stderr=terminal, env=os.environ | {"TERM": "xterm"}
        )
        assert b"100%" in screen.read(65536)
    assert len(printed.splitlines()) == len(EDGES)


def test_events_are_keyed_by_user_and_a_finished_load_leaves_no_journal(topic):
    result = topic.load(table(EDGES), "--partitioner", "crc32")
    assert (result.exit_code, result.stdout) == (0, "")
    assert "Published 3,000 events" in result.stderr
    assert topic.holds(EDGES)
    for message in topic.messages():
        assert message.key().decode() == json.loads(message.value())["user"]
        assert message.partition() == zlib.crc32(message.key()) % 4
    assert not list(topic.journals.iterdir())
    assert "no unfinished load" in topic.load(table(EDGES), "--resume").stderr
    assert topic.size() == len(EDGES)


def test_the_default_partitioner_is_that_of_java(kafka, topic):
    kafka.produce_with_java(topic.name, (f"u{n}:java" for n in range(97)), key_separator=":")
    assert topic.load(table(EDGES[:97])).exit_code == 0
    messages = topic.messages()
    assert len(messages) == 2 * 97
    assert len({(message.key(), message.partition()) for message in messages}) == 97


def test_a_load_stopped_by_a_bad_row_resumes_only_as_it_began(topic):
    broken = table([*EDGES[:1000], ("1.2E+17", "x"), *EDGES[1001:]])
    result = topic.load(broken)
    assert result.exit_code == 1
    assert "line 1002" in result.stderr
    assert f"1,000 events are in {topic.name}" in result.stderr

    for text, more, refusal in [
        (table(EDGES), [], "Add --resume"),
        (table(EDGES), ["--resume", "--undirected"], "input has changed"),
        (table(EDGES[:10]), ["--resume"], "input has changed"),
        (table(EDGES), ["--resume", "--partitioner", "crc32"], "the same one"),
    ]:
        result = topic.load(text, *more)
        assert (result.exit_code, topic.size()) == (1, 1000)
        assert refusal in result.stderr

    assert topic.load(table(EDGES), "--resume").exit_code == 0
    assert topic.holds(EDGES)


@pytest.mark.parametrize(
    "how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_a_load_ended_by_a_signal_resumes_with_nothing_doubled(topic, how):
    with topic.stalled_load(EDGES[:1234]) as process:
        assert "Another `vos load`" in topic.load(table(EDGES), "--resume").stderr
        process.send_signal(how)
        said = process.stderr.read()
    if how != signal.SIGKILL:
        assert process.returncode == 1
        assert "Interrupted. 1,234 events are in" in said
    result = topic.load(table(EDGES), "--resume")
    assert "Published 1,766 events" in result.stderr
    assert topic.holds(EDGES)


@pytest.mark.parametrize("where", ["topic", "embedded"])
def test_resuming_fills_in_the_partitions_that_fell_behind(request, where, monkeypatch):
    topic, events = request.getfixturevalue(where), follows(EDGES)
    send = Sender.send

    def send_but_for_one_partition(sender, key, value, label):
        if int(label.split(":")[1]) < 1000 or zlib.crc32(key.encode()) % 4:
            send(sender, key, value, label)

    arrived = 1000 + sum(zlib.crc32(user.encode()) % 4 != 0 for user, _ in EDGES[1000:1900])
    with monkeypatch.context() as patch:
        patch.setattr(Sender, "send", send_but_for_one_partition)
        with pytest.raises(Crash):
            topic.loader(partitioner="crc32", window=1000).run(
                crash_after(events[:1900], topic, arrived)
            )
    # A live producer's copy of an event that did not land must not be taken for the load's.
    missing = next(event for event in events[1000:] if zlib.crc32(event.user.encode()) % 4 == 0)
    producer = topic.connection.producer()
    producer.produce(topic.name, encode_event(missing), missing.user, partition=0)
    producer.flush()

    def resume(events):
        return topic.loader(partitioner="crc32", window=100, resume=True).run(events)

    with pytest.raises(VosError, match="ends before the last event that was published"):
        resume(events[:1500])
    there = next(n for n in range(1600, 1900) if zlib.crc32(events[n].user.encode()) % 4)
    with pytest.raises(VosError, match="is not the one published"):
        resume([*events[:there], Event("someone", "else", True)])
    resume(events)
    assert topic.holds([*EDGES[:1000], missing[:2], *EDGES[1000:]])


def test_several_files_are_one_load_that_resumes_in_any_of_them(embedded, tmp_path_factory):
    parts = tmp_path_factory.mktemp("parts")
    (parts / "part-1").write_text(table(EDGES[:1000]))
    (parts / "part-2").write_text(table([*EDGES[1000:1500], ("NULL", "x")]))
    (last := tmp_path_factory.mktemp("more") / "last").write_text(table(EDGES[2000:]))
    arguments = ["load", str(parts), str(last), *embedded.arguments[2:]]
    stopped = CliRunner().invoke(main, arguments)
    assert ("part-2, line 502" in stopped.stderr, embedded.size()) == (True, 1500)
    (parts / "part-2").write_text(table(EDGES[1000:2000]))
    assert CliRunner().invoke(main, [*arguments, "--resume"]).exit_code == 0
    assert embedded.holds(EDGES)


def test_a_torn_last_line_of_the_journal_is_ignored_and_a_damaged_one_is_not(embedded):
    embedded.load(table(EDGES[:5]) + "bad\n")
    (journal,) = embedded.journals.iterdir()
    whole = journal.read_bytes()
    journal.write_bytes(whole + b"?\n")
    assert "is damaged" in embedded.load(table(EDGES), "--resume").stderr
    journal.write_bytes(whole[:-20])
    assert embedded.load(table(EDGES), "--resume").exit_code == 0
    assert embedded.holds(EDGES)


def test_resuming_refuses_to_guess_once_the_topic_has_dropped_the_evidence(embedded):
    with pytest.raises(Crash):
        embedded.loader().run(crash_after(follows(EDGES[:100]), embedded, 100))
    producer = embedded.connection.producer()
    for _ in range(12):  # the embedded broker keeps 5 MiB
        producer.produce(embedded.name, os.urandom(600_000), partition=0)
    producer.flush()
    with pytest.raises(VosError, match="no longer holds the messages"):
        embedded.loader(resume=True).run(follows(EDGES))


def test_a_broker_that_goes_away_fails_the_load(embedded):
    def events():
        yield from follows(EDGES[:10])
        embedded.stop_broker()
        yield from follows(EDGES[10:])

    with pytest.raises(VosError, match=r"acknowledged nothing for 1 s.*At least \d+ .*--resume"):
        embedded.loader(timeout=1).run(events())


def test_events_that_the_broker_refuses_fail_the_load(kafka, tmp_path):
    spec = unique_topics().specs(4)[0]
    spec.config = {"max.message.bytes": "100"}
    admin = Connection(kafka.servers).admin()
    admin.create_topics([spec])[spec.topic].result()
    wait_for(lambda: spec.topic in admin.list_topics().topics, "the topic")
    result = Topic(kafka.servers, spec.topic, tmp_path).load(table(EDGES))
    assert result.exit_code == 1
    assert "Message size too large" in result.stderr


def test_what_is_missing_is_named(kafka, topic):
    (topic.journals / "file").touch()
    for more, cause in [
        (["--events-topic", "absent"], "The topic absent does not exist"),
        (["--brokers", f"127.0.0.1:{free_port()}", "--timeout", "0.3s"], "Cannot reach a Kafka"),
        (["--journal-dir", str(topic.journals / "file" / "below")], "Give --journal-dir"),
    ]:
        result = topic.load(table(EDGES), *more)
        assert (result.exit_code, topic.size()) == (1, 0)
        assert cause in result.stderr
