"""A partition changes hands while the disk hangs."""

import pytest

from tests.support.gates import Gate
from tests.support.waiting import wait_for
from vos_stream.messages.events import Event

pytestmark = pytest.mark.usefixtures("kafka")


def test_shards_keep_up_and_answer_until_their_checkpoints_are_written(service, tmp_path):
    gate, count = Gate("os.fsync", tmp_path), 0

    def follow_and_ask():
        nonlocal count
        events = [Event("ann", f"i{count + n}", True) for n in range(40)]
        service.publish(events, key=lambda event: event.item)  # into every partition
        count += len(events)
        assert service.ask({"user": "ann", "other": "bob"})[0].get("user_items") == count

    def while_the_disk_hangs(begin_handover):
        follow_and_ask()
        with gate:
            result = begin_handover()
            wait_for(gate.reached, "a checkpoint to hang", timeout=150)
            for _ in range(3):
                follow_and_ask()
        return result

    options = "--checkpoint-interval=1h", "--query-timeout=15s"
    slow = service.start(*options, launcher=gate.launcher).ready()
    other = while_the_disk_hangs(lambda: service.start(*options))
    service.balanced([slow, other])
    while_the_disk_hangs(slow.process.terminate)
    slow.stop()
    assert service.finish(service.balanced([other])) == service.undisturbed()
