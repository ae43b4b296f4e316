"""The worker's decisions, with no broker."""

import pytest
from confluent_kafka import Message

from vos_stream import VosError
from vos_stream.service import health, loops
from vos_stream.service.ingest.applier import unseen
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.shard import Position
from vos_stream.sketch.params import Params

STREAM = EventsTopic("events", "id", 12, Params(memory=256 << 20))


@pytest.mark.parametrize(
    ("offsets", "kept"),
    [
        ([5, 6, 7], [5, 6, 7]),
        ([3, 4, 5], [5]),
        ([6, 9], [6, 9]),
        ([5, 6, 5, 6, 7], [5, 6, 7]),
        ([5, 5, 7], [5, 7]),
        ([1], []),
    ],
)
def test_each_offset_is_applied_once(offsets, kept):
    assert [m.offset() for m in unseen([Message(offset=n) for n in offsets], 5)] == kept


@pytest.mark.parametrize(
    ("saved", "first", "accept", "outcome"),
    [
        (None, 0, False, 0),
        (None, 4, True, 4),
        (None, 4, False, "--accept-partial-history"),
        (4, 4, False, 4),
        (10, 0, False, 10),
        (3, 4, True, "never applied"),
        (11, 0, True, "truncated or replaced"),
    ],
)
def test_a_shard_starts_only_where_no_event_is_missed(saved, first, accept, outcome):
    arguments = 0, saved and Position(saved), first, 10, accept
    if isinstance(outcome, str):
        with pytest.raises(VosError, match=outcome):
            STREAM.starting_point(*arguments)
    else:
        assert STREAM.starting_point(*arguments).offset == outcome


def test_memory_is_shared_among_the_first_partitions():
    assert 0 <= (256 << 20) - 12 * STREAM.shard_params.memory < 12 * 8


def test_a_loop_that_stops_making_progress_fails_the_health_check(monkeypatch):
    running = loops.Loops()
    running.progressed("ingest")
    assert health.why_unhealthy(running) is None
    monkeypatch.setattr(loops, "_STALLED_SECONDS", -1)
    assert health.why_unhealthy(running) == "stalled: ingest"
