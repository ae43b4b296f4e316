import socket
import subprocess
import sys

import pytest

from vos_stream.kafka.embedded import EmbeddedBroker
from vos_stream.kafka.topics import Topics


def test_another_process_can_use_it_and_its_host_stays_quiet(capfd):
    script = (
        "import sys; from confluent_kafka.admin import AdminClient;"
        "print(*AdminClient({'bootstrap.servers': sys.argv[1]}).list_topics(timeout=30).topics)"
    )
    with EmbeddedBroker() as broker:
        broker.create_topics(Topics(), 2)
        command = [sys.executable, "-c", script, broker.servers]
        listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        port = broker.servers.split(":")[1]
    assert sorted(listed.split()) == sorted(Topics().names)
    printed = capfd.readouterr()
    assert port not in printed.err
    assert "bootstrap.servers" not in printed.err


def test_it_listens_on_loopback_and_only_inside_its_block():
    with EmbeddedBroker() as broker:
        host, port = broker.servers.split(":")
        assert host == "127.0.0.1"
        socket.create_connection((host, int(port))).close()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((host, int(port)))
    with pytest.raises(RuntimeError, match="only inside its `with` block"):
        broker.create_topics(Topics(), 1)
