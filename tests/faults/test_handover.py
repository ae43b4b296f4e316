"""A partition changes hands while the disk hangs."""

import sys

import pytest

from tests.support.waiting import wait_for
from vos_stream.messages.events import Event

pytestmark = pytest.mark.usefixtures("kafka")
# A worker whose every fsync lasts for as long as a file exists, and leaves a sign that it began.
SLOW_DISK = """
import os, pathlib, sys, time
from vos_stream.cli import main

gate, fsync = pathlib.Path(sys.argv.pop(1)), os.fsync

def slow_fsync(file):
    while gate.exists():
        gate.with_suffix(".reached").touch()
        time.sleep(0.02)
    fsync(file)

os.fsync = slow_fsync
main()
"""


def test_shards_keep_up_and_answer_until_their_checkpoints_are_written(service, tmp_path):
    gate, count = tmp_path / "gate", 0

    def follow_and_ask():
        nonlocal count
        events = [Event("ann", f"i{count + n}", True) for n in range(40)]
        service.publish(events, key=lambda event: event.item)  # into every partition
        count += len(events)
        assert service.ask({"user": "ann", "other": "bob"})[0].get("user_items") == count

    def while_the_disk_hangs(begin_handover):
        follow_and_ask()
        gate.touch()
        result = begin_handover()
        wait_for(gate.with_suffix(".reached").exists, "a checkpoint to hang", timeout=150)
        for _ in range(3):
            follow_and_ask()
        gate.unlink()
        return result

    options = "--checkpoint-interval=1h", "--query-timeout=15s"
    slow = service.start(*options, launcher=(sys.executable, "-c", SLOW_DISK, gate)).ready()
    other = while_the_disk_hangs(lambda: service.start(*options))
    service.balanced([slow, other])
    gate.with_suffix(".reached").unlink()
    while_the_disk_hangs(slow.process.terminate)
    slow.stop()
    assert service.finish(service.balanced([other])) == service.undisturbed()
