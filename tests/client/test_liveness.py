"""When a late query is asked again, on a simulated clock."""

import pytest

from vos_stream.client.liveness import Liveness

STEP = 0.02


def simulate(answers_at, seconds=10.0):
    """One query waits in partition 0 of 4. `answers_at(partition, now)` times a probe's reply.

    Returns when the query is asked again and where, if ever, and how many probes were sent.
    """
    liveness, on_their_way, probes = Liveness(4), [], 0
    for now in (n * STEP for n in range(int(seconds / STEP))):
        for reply in [reply for reply in on_their_way if reply[1] <= now]:
            on_their_way.remove(reply)
            liveness.heard(reply[0], now)
        if liveness.is_abandoned(0, now):
            return now, {liveness.pick() for _ in range(8)}, probes
        for partition in liveness.probes({0: 0.0}, now):
            probes += 1
            on_their_way.append((partition, answers_at(partition, now)))
    return None, None, probes


def test_a_dead_workers_query_moves_within_a_second_to_a_partition_that_answers():
    moved_at, where, _ = simulate(lambda partition, now: now if partition % 2 else 1e9)
    assert moved_at < 1
    assert where == {1, 3}


def test_a_worker_that_dies_after_answering_a_probe_is_noticed_as_soon():
    moved_at, where, _ = simulate(lambda partition, now: now if partition or now < 3 else 1e9)
    assert 3 < moved_at < 4
    assert where == {1, 2, 3}


def test_a_slow_answer_is_not_asked_for_again():
    moved_at, _, probes = simulate(lambda _, now: now + 0.1)
    assert (moved_at, probes < 30) == (None, True)


@pytest.mark.parametrize("wakes_at", [1.0, 6.0, 1e9])
def test_nothing_is_asked_again_of_a_service_that_pauses_as_a_whole(wakes_at):
    moved_at, _, probes = simulate(lambda p, now: max(now, wakes_at + (0.06 if p == 0 else 0)))
    assert (moved_at, probes < 40) == (None, True)


def test_a_partition_that_answers_again_is_used_again():
    liveness = Liveness(2)
    assert liveness.probes({0: 0.0}, 1.0) == [0]
    assert {liveness.pick() for _ in range(4)} == {1}
    liveness.heard(0, 9.0)
    assert {liveness.pick() for _ in range(4)} == {0, 1}
