"""The only broker shuts down, and tells whoever asks just then that there are no brokers.

A real broker says so for a few milliseconds. Here a stand-in on its port says it for longer.
"""

import contextlib
import socketserver
import struct
import threading
import time
from functools import partial

import pytest

from tests.support.kafka import PROGRAMS, Kafka
from tests.support.service import Service
from tests.support.tools import require
from tests.support.topics import unique_topics
from tests.support.waiting import wait_for
from vos_stream import VosError

pytestmark = [pytest.mark.integration, pytest.mark.timeout(600)]
METADATA, API_VERSIONS, PRODUCER_ID = 3, 18, 22
LEADER_NOT_AVAILABLE, STILL_LOADING, UNSUPPORTED_VERSION = 5, 14, 35
VERSIONS = METADATA, 1, 1, API_VERSIONS, 0, 0, PRODUCER_ID, 0, 0


def text(value):
    return struct.pack(">h", len(value)) + value.encode()


class Answers(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError):
            while (size := self.rfile.read(4)) and not self.server.gone:
                request = self.rfile.read(int.from_bytes(size))
                key, version, number = struct.unpack_from(">hhi", request)
                body = {
                    API_VERSIONS: struct.pack(
                        ">hi9h", version and UNSUPPORTED_VERSION, 3, *VERSIONS
                    ),
                    PRODUCER_ID: struct.pack(">ihqh", 0, STILL_LOADING, -1, -1),
                }.get(key) or self.server.metadata(request)
                self.wfile.write(struct.pack(">ii", len(body) + 4, number) + body)


class StandIn(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64
    listed, gone, topics = True, False, ()

    def metadata(self, request):
        """In version 1: the brokers, no controller, and each named topic with no leader."""
        host, port = self.server_address
        broker = struct.pack(">i", 1) + text(host) + struct.pack(">ih", port, -1)
        brokers = struct.pack(">i", self.listed) + broker * self.listed
        named = [text(name) for name in self.topics if text(name) in request] or [text("other")]
        topics = [struct.pack(">h", LEADER_NOT_AVAILABLE) + name + bytes(5) for name in named]
        return brokers + struct.pack(">ii", -1, len(topics)) + b"".join(topics)


@contextlib.contextmanager
def stranding(kafka, topics):
    """Strands about half of the clients that are busy in this block, if it lasts some seconds."""
    kafka.stop(kill=True)
    with StandIn(("127.0.0.1", int(kafka.servers.split(":")[1])), Answers) as server:
        server.topics = topics.names
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        yield
        server.listed = False
        time.sleep(7)  # each client asks every 3 s
        server.gone = True
        server.shutdown()
    kafka.start()


def is_delivered(publisher, item):
    try:
        publisher.flush()
    except VosError as error:
        if "1 events are unconfirmed" in str(error):
            publisher.follow("ann", item)
        return False
    return True


def test_workers_and_clients_outlive_being_told_of_no_brokers(tmp_path):
    require(*PROGRAMS)
    with Kafka() as kafka:
        kafka.create_topics(topics := unique_topics(), 2)
        with Service(kafka.servers, topics, tmp_path) as service:
            worker = service.start().ready()
            asker, publishers = (
                service.client(timeout=8),
                [service.client(timeout=3) for _ in "abc"],
            )

            def count():
                with contextlib.suppress(VosError):
                    return asker.similarity("ann", "bob", fresh=True).user_items

            for item, publisher in zip("xyz", publishers, strict=True):
                publisher.follow("ann", item)
                wait_for(partial(is_delivered, publisher, item), "the event")
            assert wait_for(count, "an answer") == 3
            with stranding(kafka, topics):
                for item, publisher in enumerate(publishers):
                    publisher.follow("ann", item)
                assert count() is None
            for item, publisher in enumerate(publishers):
                wait_for(partial(is_delivered, publisher, item), "the event", timeout=120)
            assert wait_for(count, "an answer", timeout=120) == 6
            if not worker.logged("a Kafka client has forgotten every broker"):
                pytest.skip("by chance, all of the worker's clients came back by themselves")
            assert worker.logged("restored from a checkpoint")
            worker.stop()
